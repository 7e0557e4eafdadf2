"""Write the accuracy tables of docs/figures.md."""

import re
from collections.abc import Sequence

import click

from benchmarks.scorecard.rows import Row
from benchmarks.scorecard.run import Measurement, measure_rows, select_rows
from benchmarks.scorecard.sides import Side
from benchmarks.scorecard.table import format_number
from benchmarks.scorecard.trials import TRIALS
from monitor.evaluation.paired import compute_interval
from training.jobs import ROOT

PAGE = ROOT / "docs" / "figures.md"
# A table follows a comment that lists the prefixes of its rows' keys.
_TABLE = re.compile(r"^(<!-- scorecard: (.+) -->\n)(?:\n(?:\|.*\n)+)?", re.MULTILINE)


def write_figures() -> None:
    """Score the report-only records, and rewrite the tables of docs/figures.md.

    A row that has no such record is scored on the validation patients, with the validation weights.
    """
    PAGE.write_text(_TABLE.sub(_make_table, PAGE.read_text(encoding="utf-8")), encoding="utf-8")


def _make_table(match: re.Match[str]) -> str:
    click.echo(f"Scoring {match[2]}")
    rows = select_rows(match[2].split())
    trials = [trial for trial in TRIALS if not set(rows).isdisjoint(trial.rows)]
    peers = [peer for peer in trials[0].peers if all(peer in trial.peers for trial in trials)]
    unseen = _measure_rows(rows, ".:shipped", peers, "report")
    validated = _measure_rows([row for row in rows if row not in unseen], ".", peers, "validate")
    lines = [["measure", "patients", "qrsmon (95 % interval)", *peers], ["---"] * (3 + len(peers))]
    for row in rows:
        if measurement := unseen.get(row) or validated.get(row):
            lines.append(_format_cells(measurement, row in unseen))
    return match[1] + "\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _measure_rows(
    rows: Sequence[Row], name: str, peers: Sequence[str], role: str
) -> dict[Row, Measurement]:
    sides = [Side.from_name(side_name) for side_name in (name, *peers)]
    return {item.row: item for item in measure_rows(rows, sides, [role])}


def _format_cells(measurement: Measurement, is_unseen: bool) -> list[str]:
    row, patient_count = measurement.row, len(measurement.patients)
    own, *others = (format_number(v, row.digits) for v in row.compute_value(measurement.counts))
    if row.key.startswith("bench"):  # its signals are no sample of patients
        return [row.title, "synthetic", own]
    bounds = compute_interval(measurement.counts[0], statistic=row.compute_value)
    if patient_count > 1 and bounds[0] != bounds[1]:
        own += f" ({' to '.join(format_number(bound, row.digits) for bound in bounds)})"
    return [row.title, f"{patient_count}{' unseen' * is_unseen}", own, *others]
