"""The scorecard's rows, and the trials that measure them.

A trial makes cases from each patient's record. A case scores a result as tallies, each of which
adds to the numerator and the denominator of one row for that patient.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from benchmarks.records import Record
from benchmarks.scorecard.result import Result
from kernels.core.jit import Array
from monitor.evaluation.paired import compute_gross_ratio
from monitor.offline.alarm_spans import AlarmSpan

HIGH, LOW = math.inf, -math.inf  # goals: as high or as low as possible
ROWS: dict[str, Row] = {}  # by key, in the order of their definition


class Tally(NamedTuple):
    key: str  # of the row
    numerator: float
    denominator: float
    error_times_s: Sequence[float] = ()  # for the plots


@dataclass(frozen=True)
class Row:
    """A ratio of sums over patients, times `scale`. Creating a row adds it to ROWS."""

    key: str  # ROWS= selects by prefix
    title: str
    goal: float  # HIGH, LOW or the ideal value
    scale: float = 100
    digits: int = 1
    plot_s: float = 8  # the duration of a plot around an error
    quantile: float | None = None  # if given, of the patients' own ratios

    def __post_init__(self) -> None:
        ROWS[self.key] = self

    def compute_value(self, counts: Array) -> Array:
        """Return the row's value for `counts`, whose shape is (..., patients, 2)."""
        if self.quantile is None:
            return self.scale * compute_gross_ratio(counts)
        with warnings.catch_warnings(action="ignore"):  # it is NaN if no patient has a value
            return np.nanquantile(self.compute_patient_values(counts), self.quantile, axis=-1)

    def compute_patient_values(self, counts: Array) -> Array:
        return self.scale * compute_gross_ratio(counts[..., None, :])

    def compute_loss(self, values: Array) -> Array:
        """Return a measure that is lower for better `values`."""
        if math.isfinite(self.goal):
            return np.abs(values - self.goal)
        return -values if self.goal == HIGH else values

    def compute_error_sizes(self, counts: Array) -> Array:
        """Return each patient's part of the row's distance from a perfect value."""
        perfect_ratio = {HIGH: 1, LOW: 0}.get(self.goal, self.goal / self.scale)
        return np.abs(counts[:, 0] - perfect_ratio * counts[:, 1])

    def count_fraction(self, is_counted: npt.ArrayLike, times_s: npt.ArrayLike = 0.0) -> Tally:
        """Return the fraction of the items at `times_s` for which `is_counted` holds."""
        is_counted, times_s = np.broadcast_arrays(np.atleast_1d(is_counted).astype(bool), times_s)
        error_times_s = times_s[is_counted != (self.goal > 0)]
        return Tally(self.key, is_counted.sum(), len(is_counted), error_times_s)

    def count_alarms(self, alarms: Sequence[AlarmSpan], duration_s: float) -> Tally:
        return Tally(self.key, len(alarms), duration_s, [span.start_s for span in alarms])

    def count_mean(self, values: Array, times_s: Array) -> Tally:
        """Return the mean of those `values` at `times_s` that are not NaN."""
        values, times_s = values[np.isfinite(values)], times_s[np.isfinite(values)]
        return Tally(self.key, values.sum(), len(values), times_s[np.argsort(-abs(values))[:3]])


def make_hourly_row(key: str, title: str, plot_s: float = 20) -> Row:
    """Return a row of unwanted events per bed-hour. Its denominators are in seconds."""
    return Row(key, f"{title}, an hour", LOW, scale=3600, digits=2, plot_s=plot_s)


@dataclass(frozen=True)
class Case:
    label: str  # distinguishes the cases of one patient
    record: Record
    score: Callable[[Result], Iterable[Tally]]
    settings: dict[str, Any] = field(default_factory=dict)
    polls_rate: bool = False
    is_timed: bool = False


@dataclass(frozen=True)
class Trial:
    """`list_patients` takes the manifest's roles, and `make_cases` a patient and those roles."""

    key_prefixes: tuple[str, ...]  # of the rows that it measures
    list_patients: Callable[[Sequence[str]], list[str]]
    make_cases: Callable[[str, Sequence[str]], Iterable[Case]]
    peers: tuple[str, ...] = ()  # that the published figures are compared with

    @property
    def rows(self) -> list[Row]:
        return [row for key, row in ROWS.items() if key.startswith(self.key_prefixes)]
