"""`qrsmon predict`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
import msgspec

from monitor.cli.options import (
    RECORD_HELP,
    add_cohort_options,
    add_force_option,
    add_record_options,
)
from monitor.cli.record_results import OutputGuard, process_records, resolve_output_paths


@click.command(epilog=RECORD_HELP)
@click.argument("record_names", metavar="RECORD...", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of tables.")
@click.option(
    "--plot",
    "plot_path",
    type=click.Path(path_type=Path),
    metavar="FILE|DIR",
    help="Plot the predicted beats over the real ones, in a .png, .svg or .pdf file, or as "
    "NAME.png in a directory.",
)
@click.option(
    "--labels",
    default="N",
    show_default=True,
    metavar="N,S",
    help="The beats to use, by the monitor's labels. Paced beats are Q.",
)
@click.option(
    "--variance-share",
    type=float,
    default=0.97,
    show_default=True,
    metavar="SHARE",
    help="Retain the fewest components that explain this fraction of the variance.",
)
@add_force_option
@add_record_options
@add_cohort_options
def command(
    record_names: Sequence[str],
    as_json: bool,
    plot_path: Path | None,
    labels: str,
    variance_share: float,
    force: bool,
    read_options: dict[str, Any],
    jobs: int,
    scheduler: str | None,
) -> None:
    """Predict the second half of a record's QRS complexes from the first half.

    The method is that of Khawaja and Dössel, who fit a line through the scores of each principal
    component. The command prints the accuracy of the prediction, and that of simpler predictors.
    """
    from monitor.output.writing import IMAGE_SUFFIXES
    from monitor.papers.predict.experiment import check_options, predict_qrs
    from monitor.papers.predict.formatting import compute_prediction_metrics, format_predictions
    from replay.records import find_records

    labels = labels.upper().replace(",", "").replace(" ", "")
    check_options(labels, variance_share)
    records = find_records(record_names)
    plot_paths = resolve_output_paths(records, plot_path, IMAGE_SUFFIXES) if plot_path else {}
    guard = OutputGuard(plot_paths, read_options=read_options, force=force)
    task = partial(predict_qrs, labels=labels, variance_share=variance_share, **read_options)
    with process_records(task, records, jobs, scheduler) as results:
        predictions = []
        for record, prediction in results:
            predictions.append(prediction)
            for note in prediction.notes:
                click.echo(f"{record}: {note}", err=True)
            if plot_paths:
                prediction.plot(plot_paths[record])
                guard.mark_written(record)
                click.echo(f"Wrote {plot_paths[record]}", err=True)
        if predictions and as_json:
            click.echo(msgspec.json.encode(compute_prediction_metrics(predictions)))
        elif predictions:
            click.echo(format_predictions(predictions))
