"""`qrsmon analyze`."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from monitor.cli.event_formatting import add_json_lines_option, escape_unprintable, format_elapsed
from monitor.cli.options import (
    RECORD_HELP,
    add_baud_option,
    add_cohort_options,
    add_config_option,
    add_plugin_option,
    add_profile_option,
    add_record_options,
)

if TYPE_CHECKING:
    from monitor.offline.summary import Summary
    from monitor.settings.load import Config


@click.command(epilog=RECORD_HELP)
@click.argument("record_names", metavar="RECORD...", nargs=-1, required=True)
@add_json_lines_option
@click.option(
    "--out",
    "output_directory",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write NAME.qrs (WFDB annotations), NAME.beats.csv and NAME.alarms.csv here.",
)
@click.option(
    "--force",
    is_flag=True,
    help="Analyse finished records again, and overwrite any file in the --out directory.",
)
@add_record_options
@add_baud_option
@add_plugin_option
@add_config_option
@add_profile_option
@add_cohort_options
def command(
    record_names: Sequence[str],
    as_json: bool,
    output_directory: Path | None,
    force: bool,
    read_options: dict[str, Any],
    config: Config,
    jobs: int,
    scheduler: str | None,
) -> None:
    """Analyse records without a daemon, and print a Holter summary of each.

    If you give a single record, it also prints the extremes, each hour and the first alarms. A
    record that cannot be read is reported, and the others are still analysed. With --out, a second
    run skips the records that are finished.
    """
    from monitor.offline.analyze_task import AnalyzeTask, SummaryCache, unpack_event_lines
    from monitor.offline.cohort import run_cohort
    from replay.records import find_records, get_absolute_name, make_stream_ids
    from replay.records.names import get_base_name

    records = find_records(record_names)
    id_by_record = dict(zip(records, make_stream_ids(records), strict=True))
    is_in_process = not scheduler and (jobs == 1 or len(records) == 1)
    task = AnalyzeTask(
        stream_ids={
            get_absolute_name(name): id
            for name, id in id_by_record.items()
            if id != get_base_name(name)
        },
        read_options=read_options,
        config=config,
        output_directory=output_directory and output_directory.absolute(),
        overwrite=force,
        pack_events=as_json and not is_in_process,
        on_line=click.echo if as_json and is_in_process else None,
        show_progress=is_in_process and not (as_json and sys.stdout.isatty()),
    )
    should_reuse = not (force or as_json)
    cache = SummaryCache(task, output_directory, reuse=should_reuse) if output_directory else None
    counts: Counter[str] = Counter()
    outcomes = run_cohort(task, records, jobs=jobs, scheduler=scheduler, cache=cache)
    with closing(outcomes):
        for outcome in outcomes:
            summary = outcome.result
            if summary is None:
                counts["failed"] += 1
                click.echo(f"Error: {outcome.error}", err=True)
                continue
            counts["skipped" if outcome.is_cached else "done"] += 1
            if scheduler or outcome.is_cached:  # otherwise this process has already logged them
                for note in summary.notes:
                    click.echo(f"{outcome.record}: {note}", err=True)
            for message in summary.plugin_errors:
                counts["plugin_errors"] += 1
                click.echo(f"Error: {outcome.record}: {escape_unprintable(message)}", err=True)
            if as_json:
                for lines in unpack_event_lines(summary):
                    click.echo(lines, nl=False)
            else:
                click.echo("\n".join(_format_summary_lines(summary, is_detailed=len(records) == 1)))
    if len(records) > 1 or counts["skipped"]:
        template = "{done} analysed, {skipped} skipped as finished, {failed} failed"
        click.echo(template.format_map(counts), err=True)
    if counts["failed"] or counts["plugin_errors"]:
        sys.exit(1)


def _format_summary_lines(summary: Summary, *, is_detailed: bool) -> Iterator[str]:
    from monitor.offline.summary_text import format_summary

    yield from format_summary(summary, format_elapsed, is_detailed=is_detailed)
    if is_detailed:
        for alarm in summary.first_alarms:
            message = escape_unprintable(alarm.message)
            yield f"    {format_elapsed(alarm.t)}  {alarm.kind:<15}  {message}"
        if omitted_count := sum(summary.alarms.values()) - len(summary.first_alarms):
            yield f"    and {omitted_count} more; --out or --json gives them all"
