"""`qrsmon basis`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from monitor.analysis.settings import MAX_COMPONENTS, ComponentRule
from monitor.cli.options import RECORD_HELP, add_record_options

if TYPE_CHECKING:
    from monitor.papers.basis import Basis

COMPONENT_RULES = get_args(ComponentRule)


def _parse_components(_: click.Context, __: click.Parameter, text: str) -> str | int:
    if (rule := text.lower().replace("-", "_")) in COMPONENT_RULES:
        return rule
    if text in map(str, range(1, MAX_COMPONENTS + 1)):
        return int(text)
    raise click.BadParameter(
        f"{text!r} is not 1 to {MAX_COMPONENTS} or {', '.join(COMPONENT_RULES)}"
    )


@click.command(epilog=RECORD_HELP)
@click.argument("record_names", metavar="RECORD...", nargs=-1, required=True)
@click.option(
    "--out",
    "output_directory",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write basis.json, which the models.basis setting loads, and the tables and plots here.",
)
@click.option(
    "--annotator",
    metavar="EXT",
    help="Take the beats from the annotation file with this extension, such as atr.  [default: "
    "detect them]",
)
@click.option(
    "--labels",
    default="NSVFQ",
    show_default=True,
    metavar="LETTERS",
    help="Fit on the beats of these classes; use N for the daemon. Every beat is exported.",
)
@click.option(
    "--components",
    default="variance",
    show_default=True,
    metavar="RULE|N",
    callback=_parse_components,
    help="How many components to retain: a number, or one of the rules "
    f"{', '.join(COMPONENT_RULES)}.",
)
@click.option(
    "--variance-share",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.97,
    show_default=True,
    metavar="SHARE",
    help="The fraction of the variance that the variance rule retains.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the summary as one line of JSON.")
@add_record_options
def command(
    record_names: Sequence[str],
    output_directory: Path | None,
    as_json: bool,
    read_options: dict[str, Any],
    **fit_options: Any,
) -> None:
    """Fit the principal components of the QRS shapes in one record or many.

    Each lead gets a basis of its own. With --out, it also writes the beats, the covariance, the
    components and the scores as CSV files, and plots them.
    """
    import msgspec

    from monitor.papers.basis import check_export_directory, fit_basis

    if output_directory:
        check_export_directory(output_directory)
    basis = fit_basis(record_names, **fit_options, **read_options, progress=True)
    for note in basis.notes:
        click.echo(note, err=True)
    files = basis.export(output_directory) if output_directory else []
    click.echo(
        msgspec.json.encode(basis.summarise_leads()) if as_json else _format_basis_table(basis)
    )
    if files:
        click.echo(
            f"Wrote {', '.join(file.name for file in files)} in {output_directory}", err=True
        )


def _format_basis_table(basis: Basis) -> str:
    from monitor.output.writing import format_table

    rows = [["lead", "beats", "kept", "variance %", "residual µV", *COMPONENT_RULES]]
    for lead, lead_summary in basis.summarise_leads().items():
        counts = f"{lead_summary['beats']:,}", str(lead_summary["components"])
        metrics = f"{lead_summary['variance_percent']:.1f}", f"{lead_summary['residual_uv']:.1f}"
        counts_by_rule = [str(lead_summary["by_rule"][rule]) for rule in COMPONENT_RULES]
        rows.append([lead, *counts, *metrics, *counts_by_rule])
    return format_table(rows, [("", 4), ("components by rule", len(COMPONENT_RULES))])
