"""`qrsmon compress`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import click
import msgspec
from click.core import ParameterSource

from monitor.cli.event_formatting import escape_unprintable
from monitor.cli.options import (
    RECORD_HELP,
    add_cohort_options,
    add_force_option,
    add_record_options,
)
from monitor.cli.record_results import OutputGuard, process_records, resolve_output_paths

Runner = Callable[[Callable[[str], Any]], AbstractContextManager[Any]]

JSON_VERSION = 1
_CODING_OPTIONS = ("error", "method", "window_ms")
# The options that do not apply in each mode.
_INAPPLICABLE_OPTIONS = {
    "--compare": (*_CODING_OPTIONS, "restore", "output_path", "plot_path", "force"),
    "--restore": (*_CODING_OPTIONS, "as_json", "fs", "units", "leads", "variable"),
}


def _parse_error_bound(_: click.Context, __: click.Parameter, text: str) -> float:
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is neither a fraction (0.1) nor a percentage (10%)"
        ) from None
    return number / 100 if "%" in text or number >= 1 else number


@click.command(epilog=RECORD_HELP)
@click.argument("record_names", metavar="RECORD...", nargs=-1, required=True)
@click.option(
    "--error",
    default="10%",
    show_default=True,
    callback=_parse_error_bound,
    metavar="BOUND",
    help="The largest relative error of any beat on any lead, from 1% (or 0.01) to 50%.",
)
@click.option(
    "--method",
    type=click.Choice(["fitted", "roots"]),
    default="fitted",
    show_default=True,
    help="The method roots is the paper's. The method fitted uses least squares, and needs fewer"
    " coefficients.",
)
@click.option(
    "--window",
    "window_ms",
    type=float,
    default=120,
    show_default=True,
    metavar="MS",
    help="The duration to retain around each R peak, from 60 to 300. Wide beats need about 200.",
)
@click.option(
    "--out",
    "-o",
    "output_path",
    type=click.Path(path_type=Path),
    default=Path(),
    metavar="FILE|DIR",
    help="A .qrsh file, or a directory for NAME.qrsh. With --restore, it is a .csv file or a"
    " directory for NAME.qrs.csv.  [default: the current directory]",
)
@click.option(
    "--plot",
    "plot_path",
    type=click.Path(path_type=Path),
    metavar="FILE|DIR",
    help="Plot some restored beats, in a .png, .svg or .pdf file, or as NAME.png in a directory.",
)
@click.option("--restore", is_flag=True, help="Convert .qrsh files back to waveforms, as CSV.")
@click.option(
    "--compare",
    is_flag=True,
    help="Write nothing, and compare the compression ratios with those of other transforms, as "
    "the paper does.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the metrics as one JSON object.")
@add_force_option
@add_record_options
@add_cohort_options
def command(
    record_names: Sequence[str],
    output_path: Path,
    plot_path: Path | None,
    restore: bool,
    compare: bool,
    as_json: bool,
    force: bool,
    read_options: dict[str, Any],
    jobs: int,
    scheduler: str | None,
    **coding_options: Any,
) -> None:
    """Compress each QRS complex to a few Hermite coefficients, or restore it.

    The method is that of Sandryhaila, Kovačević and Püschel. It keeps the complexes with their
    times and labels, but not the signal between them. It replaces an earlier result of the same
    record, or with --force that of any record, and overwrites no other file.
    """
    from monitor.output.writing import IMAGE_SUFFIXES
    from replay.records import find_records

    if compare or restore:
        _reject_inapplicable_options("--compare" if compare else "--restore")
    records = list(record_names) if restore else find_records(record_names)
    plot_paths = resolve_output_paths(records, plot_path, IMAGE_SUFFIXES) if plot_path else {}
    runner = partial(process_records, records=records, jobs=jobs, scheduler=scheduler)
    if compare:
        _compare_transforms(runner, read_options, as_json)
    elif restore:
        output_paths = resolve_output_paths(records, output_path, (".qrs.csv", ".csv"))
        _restore_files(runner, output_paths, plot_paths, force)
    else:
        output_paths = resolve_output_paths(records, output_path, (".qrsh",))
        _compress_records(
            runner, output_paths, plot_paths, coding_options, read_options, as_json, force
        )


def _reject_inapplicable_options(mode: str) -> None:
    context = click.get_current_context()
    for option in context.command.params:
        is_given = context.get_parameter_source(str(option.name)) == ParameterSource.COMMANDLINE
        if is_given and option.name in _INAPPLICABLE_OPTIONS[mode]:
            raise click.UsageError(f"{option.opts[0]} cannot be used with {mode}")


def _compress_records(
    runner: Runner,
    output_paths: dict[str, Path],
    plot_paths: dict[str, Path],
    coding_options: dict[str, Any],
    read_options: dict[str, Any],
    as_json: bool,
    force: bool,
) -> None:
    from monitor.output.writing import check_overwrite
    from monitor.papers.compress.complexes import check_options, compress_with_originals
    from monitor.papers.compress.ratios import compute_file_metrics, format_file_metrics
    from monitor.papers.compress.restore import plot_restored
    from monitor.papers.compress.storage import MAGIC

    check_options(**coding_options)
    for record, path in output_paths.items():
        if record.endswith(".qrsh"):
            raise click.UsageError(f"{record} is compressed already; --restore reads it")
        check_overwrite(path, MAGIC)
    guard = OutputGuard(output_paths, plot_paths, read_options=read_options, force=force)
    with runner(partial(compress_with_originals, **coding_options, **read_options)) as results:
        metrics = []
        for record, (compressed, originals) in results:
            compressed.save(output_paths[record])
            metrics.append(compute_file_metrics(compressed, originals, output_paths[record]))
            if plot_paths:
                plot_restored(compressed, originals, plot_paths[record])
            guard.mark_written(record)
        if metrics and as_json:
            click.echo(msgspec.json.encode({"v": JSON_VERSION, "records": metrics}))
        elif metrics:
            click.echo(format_file_metrics(metrics))


def _restore_files(
    runner: Runner, csv_paths: dict[str, Path], plot_paths: dict[str, Path], force: bool
) -> None:
    from monitor.output.writing import check_overwrite
    from monitor.papers.compress import CompressedQrs
    from monitor.papers.compress.restore import CSV_SIGNATURE, plot_restored, write_waveforms

    for path in csv_paths.values():
        check_overwrite(path, CSV_SIGNATURE)
    guard = OutputGuard(csv_paths, plot_paths, read_options={}, force=force)
    with runner(CompressedQrs.load) as results:
        for file, compressed in results:
            write_waveforms(compressed, csv_paths[file])
            leads = escape_unprintable(", ".join(compressed.leads))
            click.echo(f"Wrote {csv_paths[file]}: {len(compressed.labels)} beats on {leads}")
            if plot_paths:
                plot_restored(compressed, None, plot_paths[file])
            guard.mark_written(file)


def _compare_transforms(runner: Runner, read_options: dict[str, Any], as_json: bool) -> None:
    from monitor.papers.compress.compare import (
        compute_comparison_metrics,
        count_record_terms,
        format_comparison,
    )

    with runner(partial(count_record_terms, **read_options)) as results:
        term_counts = [counts for _, counts in results]
        if term_counts and as_json:
            click.echo(
                msgspec.json.encode({"v": JSON_VERSION} | compute_comparison_metrics(term_counts))
            )
        elif term_counts:
            click.echo(format_comparison(term_counts))
