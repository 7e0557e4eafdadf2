"""`qrsmon report`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from monitor.cli.options import (
    RECORD_HELP,
    add_cohort_options,
    add_config_option,
    add_force_option,
    add_plugin_option,
    add_profile_option,
    add_record_options,
)
from monitor.cli.record_results import OutputGuard, process_records, resolve_output_paths

if TYPE_CHECKING:
    from monitor.settings.load import Config


@click.command(epilog=RECORD_HELP)
@click.argument("record_names", metavar="RECORD...", nargs=-1, required=True)
@click.option(
    "--out",
    "-o",
    "output_path",
    type=click.Path(path_type=Path),
    default=Path(),
    metavar="FILE|DIR",
    help="An .html file, or a directory for NAME.html.  [default: the current directory]",
)
@click.option(
    "--batch",
    type=click.Choice([5, 6]),
    help="Add a PCA of 500 beats as the papers do it. 5 uses the variables PA, RA, QS, PQ and "
    "RR, and 6 uses QA, RA, SA, QS, QR and RR.",
)
@click.option(
    "--batch-start",
    "batch_start_s",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Where the batch begins.  [default: 0]",
)
@click.option(
    "--batch-components",
    metavar="N|RULE",
    help="How many components the batch retains: a number, variance, mean_eigenvalue, press or "
    "xu_kailath.  [default: xu_kailath]",
)
@add_force_option
@add_record_options
@add_plugin_option
@add_config_option
@add_profile_option
@add_cohort_options
def command(
    record_names: Sequence[str],
    output_path: Path,
    batch: int | None,
    batch_start_s: float | None,
    batch_components: str | None,
    force: bool,
    read_options: dict[str, Any],
    config: Config,
    jobs: int,
    scheduler: str | None,
) -> None:
    """Write a record's report as one self-contained HTML file.

    The report has a Holter summary, the heart rate, the PCA models' charts, and an ECG strip of
    each alarm. It replaces an earlier report of the same record, or with --force that of any
    record, and overwrites no other file.
    """
    from monitor.output.writing import check_overwrite, write_file
    from monitor.report.page import SIGNATURE
    from replay.records import find_records

    options: dict[str, Any] = {}
    if batch_start_s is not None:
        options["batch_start_s"] = batch_start_s
    if batch_components is not None:
        is_number = batch_components.isdecimal()
        options["batch_components"] = int(batch_components) if is_number else batch_components
    if options and not batch:
        raise click.UsageError("--batch-start and --batch-components need --batch")

    records = find_records(record_names)
    output_paths = resolve_output_paths(records, output_path, (".html", ".htm"))
    for path in output_paths.values():
        check_overwrite(path, SIGNATURE)
    guard = OutputGuard(output_paths, read_options=read_options, force=force)
    task = partial(_render_report, config=config, batch=batch, **options, **read_options)
    with process_records(task, records, jobs, scheduler) as results:
        for record, (html, batch_summaries) in results:
            write_file(output_paths[record], html)
            guard.mark_written(record)
            click.echo("\n  ".join([f"Wrote {output_paths[record]}", *batch_summaries]))


def _render_report(record: str, config: Config, **options: Any) -> tuple[bytes, list[str]]:
    from monitor.report import make_report
    from replay.records.names import get_base_name

    report = make_report(
        record, settings=config.get_stream_settings(get_base_name(record)), **options
    )
    batch_summaries = (
        [report.batch.describe_faults("t2"), report.batch.describe_faults("spe")]
        if report.batch
        else []
    )
    return report.html.encode(), batch_summaries
