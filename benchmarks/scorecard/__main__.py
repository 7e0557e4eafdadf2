"""The scorecard's commands."""

import click

from benchmarks.scorecard.figures import write_figures
from benchmarks.scorecard.plots import plot_worst_cases
from benchmarks.scorecard.run import measure_rows, select_rows
from benchmarks.scorecard.sides import WORKING_TREE, Side
from benchmarks.scorecard.table import format_comparison

SIDE_HELP = "A commit or `.`, optionally with a set of weights as in `.:seed-1`; or a peer."


@click.group()
def main() -> None:
    """Measure the analysis on the recordings in $QRSMON_DATA."""


@main.command("compare")
@click.argument("prefixes", metavar="[ROW]...", nargs=-1)
@click.option("--base", type=Side.from_name, default="HEAD", help=SIDE_HELP)
@click.option("--now", type=Side.from_name, default=WORKING_TREE, help="The side to judge.")
@click.option(
    "--role",
    "roles",
    type=click.Choice(["validate", "fit"]),
    multiple=True,
    default=["validate"],
    help="The patients to use. Study failures and tune on `fit`.",
)
@click.option("--plot", is_flag=True, help="Also plot each row's worst cases.")
def compare_sides(
    prefixes: tuple[str, ...], base: Side, now: Side, roles: tuple[str, ...], plot: bool
) -> None:
    """Compare two sides on the rows whose keys start with a ROW, by default on all."""
    try:
        rows = select_rows(prefixes)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="ROW") from None
    measurements = list(measure_rows(rows, (base, now), roles))
    click.echo(format_comparison(measurements))
    for side in base, now:
        if side.has_seen_validation_patients:
            click.echo(f"The weights of {side.name} were fitted on the validation patients.")
    for measurement in measurements if plot else ():
        click.echo(plot_worst_cases(measurement, (base, now), roles))


main.command("figures")(write_figures)

if __name__ == "__main__":
    main()
