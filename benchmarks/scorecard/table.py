"""Format the comparison of two sides as a table."""

from collections.abc import Iterable

import numpy as np

from benchmarks.scorecard.run import Measurement
from monitor.evaluation.paired import compute_interval
from monitor.output.writing import format_table

HEADER = ["row", "measure", "base", "now", "change (95 %)", "", "better / worse", "worst"]


def format_number(value: float, digits: int, sign: str = "") -> str:
    return "-" if np.isnan(value) else f"{value:{sign}z.{digits}f}"


def format_comparison(measurements: Iterable[Measurement]) -> str:
    return format_table([HEADER, *map(_format_row, measurements)], left_column_count=2)


def _format_row(measurement: Measurement) -> list[str]:
    row, (base_counts, counts) = measurement.row, measurement.counts
    base, now = values = row.compute_value(measurement.counts)
    lower, upper = compute_interval(counts, base_counts, row.compute_value)
    interval = " to ".join(format_number(bound, row.digits) for bound in (lower, upper))
    verdict = ""
    if round(lower, row.digits) > 0 or round(upper, row.digits) < 0:
        verdict = "better" if np.diff(row.compute_loss(values)) < 0 else "WORSE"
    base_losses, losses = row.compute_loss(row.compute_patient_values(measurement.counts))
    error_sizes = row.compute_error_sizes(counts)
    change = (
        "" if np.isnan(now - base) else f"{format_number(now - base, row.digits, '+')} ({interval})"
    )
    return [
        row.key,
        row.title,
        format_number(base, row.digits),
        format_number(now, row.digits),
        "none" if np.array_equal(base_counts, counts) else change,
        verdict,
        f"{np.sum(losses < base_losses)} / {np.sum(losses > base_losses)} of {len(counts)}",
        measurement.patients[error_sizes.argmax()] if error_sizes.any() else "",
    ]
