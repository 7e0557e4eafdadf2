"""Tables with a row for each sample: find the timing column, the signals and the ECG's rows."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from monitor.protocol.frames import MIN_FS
from replay.records import labels
from replay.records.source import Array, Channel, Source
from replay.records.timing import TimingEstimator, assume_tick, estimate_step, mask_outliers
from replay.records.units import parse_millivolts, parse_seconds

Role = Literal["signal", "time", "index", "other"]
Columns = Sequence[Array]  # of equal length; each has numbers or strings

_SNIFFED_ROWS = 4096
_EPOCH_S = 1e9  # larger values are Unix times in seconds, not sample numbers
_EPOCH_MS = 1e11  # larger values are Unix times in milliseconds
_INDEX_TICK_S = 1 / 250  # any plausible rate is adequate for finding gaps in an index
_MIN_RUNNING_INDEX = 300  # a smaller index may be a counter that wraps
_MAX_CLOCK_RATIO = 1.1  # between two time columns; a late packet skews the first rows
_NUMBERED_LEAD = re.compile(r"e[ck]g[ _]?\d+", re.I)
_SOURCE_TITLE = re.compile(r"source|sensor|stream|signal|channel|lead", re.I)
_SUBJECT_TITLE = re.compile(
    r"(subject|patient|participant|person)[ _.-]?(id|name|no|number)?", re.I
)


class ColumnTitle(NamedTuple):
    name: str = ""
    unit: str = ""
    kind: str = ""  # `kind`, `gain` and `zero` are as in `Channel`
    gain: float = 1.0
    zero: float = 0.0
    is_ignored: bool = False  # known to be neither a signal nor a time column
    default_unit: str = ""  # the whole table's unit, which applies if this is a signal


class Table:
    """The roles of a table's columns, inferred from their `titles` and the `first_columns`."""

    def __init__(
        self, source: Source, titles: Sequence[ColumnTitle], first_columns: Columns
    ) -> None:
        self._source, self._titles = source, titles
        columns = [column[:_SNIFFED_ROWS] for column in first_columns]
        self._row_filters = {
            index: row_filter
            for index, title in enumerate(titles)
            if (row_filter := _make_row_filter(source, title.name, columns[index]))
        }
        columns = self._filter_rows(columns)
        is_zero_blank = list(map(_has_zeros_for_blanks, titles, columns, strict=True))
        for index in np.flatnonzero(is_zero_blank):
            columns[index] = np.where(columns[index] == 0, np.nan, columns[index])
        roles = [
            classify_column(title, column, is_only_column=len(titles) == 1)
            for title, column in zip(titles, columns, strict=True)
        ]
        self.signal_indices = [index for index, role in enumerate(roles) if role == "signal"]
        if not self.signal_indices:
            raise source.make_error("has times or sample numbers, but no column of signal")
        clocks = [i for i, role in enumerate(roles) if role == "time" and _is_advancing(columns[i])]
        clocks.sort(key=lambda index: _compute_clock_rank(titles[index], columns[index]))
        self._clock_steps = [(titles[i].name, estimate_step(columns[i] * 1.0)) for i in clocks]
        counters = [index for index, role in enumerate(roles) if role == "index"]
        self._timing_indices = [*clocks, *counters][:1]
        self.has_clock, self.has_timing = bool(clocks), bool(self._timing_indices)
        times = columns[self._timing_indices[0]] if self.has_timing else np.full(1, np.nan)
        self.has_sort_key = self.has_clock or bool(np.any(times > _MIN_RUNNING_INDEX))
        self._has_timestamp_per_row = np.isfinite(times).mean() > 0.5
        self._is_zero_blank = self.has_timing and is_zero_blank[self._timing_indices[0]]

    def convert_to_rows(self, columns: Columns) -> Array:
        """Return the ECG's rows of `columns`, with the timing column, if any, and the signals."""
        columns = self._filter_rows(columns)
        rows = np.array([columns[i] for i in self._timing_indices + self.signal_indices], float).T
        if self._is_zero_blank:
            rows[rows[:, 0] == 0, 0] = np.nan
        if self._has_timestamp_per_row and np.isnan(rows[:, 0]).any():
            return rows[~np.isnan(rows).all(axis=1)]  # the adjacent timestamps reveal any gap
        return rows

    def create_timing_estimator(self, rows: Array, fs: float | None) -> TimingEstimator:
        """Return an estimator for the timing column, given the first `rows` and any known `fs`."""
        if not self.has_clock:
            return TimingEstimator(_INDEX_TICK_S, is_counter=True)
        tick_s = parse_seconds(self._titles[self._timing_indices[0]].unit)
        step, width = estimate_step(rows[:, 0]), len(self.signal_indices)
        for step_s in [step * tick_s] if tick_s else [step, step / 1000] * bool(fs):
            # Without `fs`, the rows must be too slow for an ECG, and their cells fast enough.
            is_packet = abs(step_s * fs / width - 1) < 0.1 if fs else 2.5 < step_s * MIN_FS < width
            if is_packet and width > 2:
                raise self._source.make_error(
                    f"its rows are {step_s:.3g} s apart, so each seems to be a packet of {width} "
                    "consecutive samples; give each sample its own row"
                )
        for name, other_step in [] if fs else self._clock_steps[1:]:
            ratio = other_step / (self._clock_steps[0][1] or math.inf) or 1
            exponent = math.log(ratio, 1000)  # an integer if only their units differ
            if 1000 ** abs(exponent - round(exponent)) > _MAX_CLOCK_RATIO:
                self._source.add_note(f"its times in {name!r} give another rate; see --fs")
        return TimingEstimator(tick_s or assume_tick(self._source, rows[:, 0], rows[:, 1:], fs))

    def build_channels(self, fs: float) -> list[Channel]:
        return [
            Channel(
                title.name, title.default_unit or title.unit, fs, title.kind, title.gain, title.zero
            )
            for title in (self._titles[index] for index in self.signal_indices)
        ]

    def _filter_rows(self, columns: Columns) -> list[Array]:
        for index, should_keep in self._row_filters.items():
            mask = np.fromiter(map(should_keep, columns[index].tolist()), bool)
            columns = [column[mask] for column in columns]
        return list(columns)


def classify_column(title: ColumnTitle, values: Array, *, is_only_column: bool = False) -> Role:
    """Return a column's role. An ECG falls as often as it rises, and a time column does not."""
    if title.is_ignored or values.dtype.kind not in "iuf" or _SUBJECT_TITLE.fullmatch(title.name):
        return "other"
    if parse_seconds(title.unit):
        return "time"
    if labels.is_lead_name(title.kind or title.name) or parse_millivolts(title.unit):
        return "signal"
    values = mask_outliers(np.asarray(values[:_SNIFFED_ROWS], float))
    steps = np.diff(values := values[np.isfinite(values)])
    is_counter = len(steps) > 0 and np.mean(steps == 1) > 0.9 and values[0] < _EPOCH_MS
    if is_counter and not is_only_column:
        return "index"  # even "time" could be in samples as well as in milliseconds
    if labels.is_time_name(title.name):
        return "time"
    if is_only_column:
        return "signal"
    if labels.is_index_name(title.name):
        return "other"
    rise_count, fall_count = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    if rise_count > max(8 * fall_count, len(steps) / 2):
        wrap_count = np.sum(steps < -np.ptp(values) / 2)
        return "other" if wrap_count > 1 else "time"
    has_packet_timestamps = rise_count and not fall_count and values[0] > _EPOCH_S
    is_reversed = fall_count > 0.9 * len(steps) > 4  # which is rejected later
    return "time" if has_packet_timestamps or is_reversed else "signal"


def _has_zeros_for_blanks(title: ColumnTitle, values: Array) -> bool:
    """Return whether `values` are timestamps on each packet's first row, and 0 on the others."""
    if values.dtype.kind not in "iuf" or not labels.is_time_name(title.name):
        return False
    timestamps = values[values != 0]
    return 2 < len(timestamps) < len(values) / 4 and _is_advancing(timestamps)


def _is_advancing(times: Array) -> bool:
    """Return whether `times` trend in one direction, unlike a column of RR intervals in ms."""
    steps = np.diff(times[np.isfinite(times)].astype(float))
    steps = steps[steps != 0]
    return len(steps) > 0 and (
        abs(steps.sum()) > np.abs(steps).sum() / 2 or np.mean(steps > 0) > 0.9
    )


def _compute_clock_rank(title: ColumnTitle, times: Array) -> tuple[bool, float]:
    """Return a sort key: declared times first, then by jitter, so a sensor precedes its host."""
    times = mask_outliers(times.astype(float))
    is_declared = parse_seconds(title.unit) or labels.is_time_name(title.name)
    step, rows = estimate_step(times) or np.inf, np.flatnonzero(np.isfinite(times))
    rows = rows[~(np.abs(np.diff(times[rows], prepend=np.nan)) < step / 10)]
    errors = np.abs(np.diff(times[rows]) / step - np.diff(rows)) + np.diff(rows) / 1000
    return not (is_declared or np.nanmin(times) > _EPOCH_S), errors.mean() if len(
        errors
    ) else np.inf


def _make_row_filter(source: Source, title: str, cells: Array) -> Callable[[object], bool] | None:
    """Return a predicate for the ECG's rows, if `cells` name each row's source or subject.

    The predicate raises on a row of another lead or subject, which must not be joined to these.
    """
    is_subject, is_source = _SUBJECT_TITLE.fullmatch(title), _SOURCE_TITLE.fullmatch(title)
    if not is_subject and cells.dtype.kind not in "OU":
        return None
    names = [name for cell in cells.tolist() if (name := _normalise_label(cell))]
    frequent = [name for name, count in Counter(names).items() if count > len(cells) / 50]
    signals = [name for name in frequent if not labels.is_non_ecg_name(name)]
    leads = list(filter(labels.is_lead_name, signals)) or signals * bool(is_source)
    is_one_lead = len(leads) == 1 and leads != ["V"]  # "V" is more often a beat's label
    if not (names if is_subject else is_one_lead or (len(leads) > 1 and leads == signals)):
        return None
    # Another source is interleaved with the ECG's rows. A label that only follows them is a phase.
    selected = (names if is_subject else leads)[0]
    interleaved = set(names[names.index(selected) : -names[::-1].index(selected) - 1])

    @lru_cache(maxsize=256)
    def should_keep(cell: object) -> bool:
        if (name := _normalise_label(cell)) in ("", selected):
            return True
        is_other_signal = name not in leads and (
            name in interleaved or labels.is_non_ecg_name(name)
        )
        is_lead = is_source or labels.is_standard_lead(name) or _NUMBERED_LEAD.fullmatch(name)
        if is_subject or name in leads or (is_lead and not is_other_signal):
            raise source.make_error(
                f"has rows for both {selected!r} and {name!r}; give each "
                + ("subject a file of its own" if is_subject else "lead a column of its own")
            )
        if is_other_signal:
            source.add_note(f"only the rows of {selected!r} are read")
        return not is_other_signal

    return should_keep


def _normalise_label(cell: object) -> str:
    return "" if cell != cell else str(cell).strip(" \t'\"")  # NaN is an empty cell
