"""`qrsmon evaluate`."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec
from click.core import ParameterSource

from monitor.cli.options import (
    add_cohort_options,
    add_config_option,
    add_plugin_option,
    add_record_options,
)

if TYPE_CHECKING:
    from monitor.settings.load import Config

_MEASURES = ("QRS", "V", "S")
_DIRECTORY_TYPE = click.Path(file_okay=False, path_type=Path)


@click.command(context_settings={"default_map": {"jobs": os.process_cpu_count}})
@click.argument("record_names", metavar="DIR|RECORD...", nargs=-1, required=True)
@click.option(
    "--split",
    type=click.Choice(["DS1", "DS2"], case_sensitive=False),
    metavar="DS1|DS2",
    help="Score only this half of mitdb's unpaced records. DS1 is for tuning, and DS2 for "
    "reporting.",
)
@click.option("--first-lead", is_flag=True, help="Analyse only the first lead.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of tables.")
@click.option(
    "--misses", "list_misses", is_flag=True, help="List each missed, false and mislabelled beat."
)
@click.option(
    "--plot",
    "plot_directory",
    type=_DIRECTORY_TYPE,
    metavar="DIR",
    help="Plot up to twelve misses of each record here.",
)
@click.option(
    "--measure",
    "measures",
    type=click.Choice(_MEASURES, case_sensitive=False),
    metavar="QRS|V|S",
    multiple=True,
    help="List and plot only the misses that count against this. May be repeated.",
)
@click.option(
    "--annotator",
    default="atr",
    show_default=True,
    metavar="EXT",
    help="The extension of the files with the reference beats.",
)
@click.option(
    "--test-annotator",
    metavar="EXT",
    help="Also score another detector's beats, from the WFDB annotation files RECORD.EXT, and "
    "compare them with qrsmon's.",
)
@click.option(
    "--start",
    "start_s",
    type=float,
    metavar="SECONDS",
    help="Score beats from this time on.  [default: 300, or 0 for a shorter record]",
)
@click.option(
    "--out",
    "output_directory",
    type=_DIRECTORY_TYPE,
    metavar="DIR",
    help="Store each record's score here, so that a rerun skips those that are finished.",
)
@add_record_options
@add_plugin_option
@add_config_option
@add_cohort_options
def command(
    record_names: Sequence[str],
    as_json: bool,
    list_misses: bool,
    plot_directory: Path | None,
    measures: Sequence[str],
    output_directory: Path | None,
    read_options: dict[str, Any],
    config: Config,
    **options: Any,
) -> None:
    """Score the monitor against annotated records, by the standard ANSI/AAMI EC57.

    It prints the sensitivity (Se) and the positive predictivity (+P) for QRS complexes, V beats and
    S beats, for each record and in total. It also prints how long a beat takes to be published. If
    the annotations have rhythms, ST episodes or wave boundaries, it scores the alarms and the
    boundaries too. Projections and forecasts need no annotations, only six minutes of signal.

    It uses all cores unless you give --jobs. A record that cannot be read is reported, and the
    others are still scored.
    """
    from monitor.evaluation import evaluate

    jobs_source = click.get_current_context().get_parameter_source("jobs")
    if options["scheduler"] and jobs_source != ParameterSource.COMMANDLINE:
        options["jobs"] = 1
    evaluation = evaluate(
        record_names, settings=config, keep_in=output_directory, **options, **read_options
    )

    listed_measures = (
        (measures or _MEASURES) if list_misses or (measures and not plot_directory) else ()
    )
    if as_json:
        click.echo(msgspec.json.encode(evaluation.figures(listed_measures)))
    elif evaluation.scores or evaluation.predictions:
        click.echo(evaluation.format_text(listed_measures))
    if evaluation.unannotated:
        names = ", ".join(evaluation.unannotated)
        click.echo(f"Only predictions are scored, with no annotations: {names}", err=True)
    if evaluation.cached_count:
        click.echo(
            f"{evaluation.cached_count} skipped as finished; "
            f"their scores were in {output_directory}",
            err=True,
        )
    for failure in evaluation.failures:
        click.echo(f"Error: {failure}", err=True)
    if plot_directory:
        plot_paths = evaluation.plot_misses(plot_directory, measures or _MEASURES)
        click.echo(f"Sheets of misses written in {plot_directory}: {len(plot_paths)}", err=True)
    if evaluation.failures:
        sys.exit(1)
