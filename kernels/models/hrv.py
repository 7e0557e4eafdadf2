"""Heart-rate variability over the last five minutes of N-to-N intervals.

The measures are those of the Task Force, Circulation 93(5), 1996. Successive differences are
taken only between intervals that share a beat. A pause, a missed beat or a false one is left out
by the threshold rule of Kubios HRV: an interval is an artefact if it is far from the local median.

An atrial beat that is labelled N is left out too, with the interval after it. As in Lipponen and
Tarvainen (J. Med. Eng. Technol. 43(3), 2019), the threshold follows the patient's own successive
differences, so a strong sinus arrhythmia is kept.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import NORMAL
from kernels.core.vectors import push_front, select_by_rank

WINDOW_S = 300.0
MAX_INTERVALS = 1024  # five minutes at 200 bpm
MIN_INTERVALS = 30
NN50_MS = 50.0
MEDIAN_INTERVALS = 11  # the latest between N beats, including the one under test
ARTEFACT_FRACTION = 0.45  # of their median: the rule's mildest threshold, 0.45 s at 60 bpm
MAX_ARTEFACT_FRACTION = 0.7  # for a long interval in sinus arrhythmia; a missed beat gives 1
MIN_PREMATURITY = 0.1  # the log ratio by which a premature beat's interval is short
DIFFERENCE_COUNT = 32  # of the latest successive differences
UNUSUAL_DIFFERENCES = 5.0  # a change is unusual beyond this multiple of their median

NN_HISTORY = np.dtype(
    [
        ("count", "i8"),
        ("last_s", "f8"),  # the time of the beat whose final label is pending
        ("last_rr_ms", "f8"),
        ("was_normal", "?"),  # the beat before that one
        ("was_premature", "?"),  # it was labelled N, but does not count as normal
        ("labelled_s", "f8"),  # the time of that beat
        ("candidates", "i8"),  # valid entries of the next field
        ("recent_ms", "f4", MEDIAN_INTERVALS),
        ("follows_candidate", "?"),  # the previous interval is the first of `recent_ms`
        ("last_nn_ms", "f8"),
        ("difference_count", "i8"),  # valid entries of the next field
        ("differences", "f4", DIFFERENCE_COUNT),  # absolute log ratios of adjacent candidates
        ("intervals_ms", "f4", MAX_INTERVALS),  # between all beats; negative unless N to N
    ],
    align=True,
)
HRV = np.dtype(
    [("sdnn_ms", "f8"), ("rmssd_ms", "f8"), ("pnn50_percent", "f8"), ("intervals", "i8")],
    align=True,
)


@kernel
def add_beat(history: Record, time_s: float, rr_ms: float, previous_label: int) -> None:
    """Append the interval that ended at the previous beat, whose `previous_label` is now final."""
    is_nn = _accept_interval(history, history.last_rr_ms, previous_label == NORMAL)
    elapsed_ms = 1000 * (history.last_s - history.labelled_s)
    history.intervals_ms[history.count % MAX_INTERVALS] = (
        history.last_rr_ms if is_nn else -elapsed_ms
    )
    history.count += 1
    history.labelled_s = history.last_s
    history.last_s, history.last_rr_ms = time_s, rr_ms


@kernel
def mask_intervals(history: Record, intervals_ms: Array, is_normal: Array) -> None:
    """Set those of `intervals_ms` that are not N to N to NaN. `is_normal` is of each last beat."""
    for i in range(len(intervals_ms)):
        if not _accept_interval(history, intervals_ms[i], is_normal[i]):
            intervals_ms[i] = np.nan


@kernel
def _accept_interval(history: Record, rr_ms: float, is_normal: bool) -> bool:
    """Return whether `rr_ms` is N to N. `is_normal` says if the beat that ends it is labelled N."""
    follows_normal, history.was_normal = history.was_normal, is_normal
    # The pause after a premature beat that is labelled N is a candidate, though never accepted.
    is_candidate = is_normal and (follows_normal or history.was_premature) and rr_ms > 0
    if is_candidate and history.follows_candidate:
        push_front(history.differences, abs(math.log(rr_ms / history.recent_ms[0])))
        history.difference_count = min(history.difference_count + 1, DIFFERENCE_COUNT)
    history.follows_candidate, history.was_premature = is_candidate, False
    if not is_candidate:
        return False
    push_front(history.recent_ms, rr_ms)
    history.candidates = count = min(history.candidates + 1, MEDIAN_INTERVALS)
    median = select_by_rank(history.recent_ms[:count], (count - 1) // 2)
    prematurity = math.log(min(median, history.last_nn_ms or median) / rr_ms)
    if prematurity > MIN_PREMATURITY and _is_unusual(history, prematurity):
        history.was_normal, history.was_premature = False, True
        return False
    excess = rr_ms / median - 1
    if not (follows_normal and -ARTEFACT_FRACTION <= excess <= MAX_ARTEFACT_FRACTION):
        return False
    if excess > ARTEFACT_FRACTION and _is_unusual(history, excess):
        return False
    history.last_nn_ms = rr_ms
    return True


@kernel
def _is_unusual(history: Record, change: float) -> bool:
    """Return whether the relative `change` is large for this patient's successive differences."""
    differences = history.differences[: history.difference_count]
    return change > UNUSUAL_DIFFERENCES * select_by_rank(differences, len(differences) // 2)


@kernel
def measure_hrv(history: Record, out: Record) -> None:
    """Fill `out` from the intervals of the last WINDOW_S. With too few, `out.intervals` is 0."""
    age_ms = 1000 * (history.last_s - history.labelled_s)
    count = pair_count = nn50_count = 0
    total = squares = squared_differences = later = 0.0
    for i in range(history.count - 1, max(history.count - MAX_INTERVALS, 0) - 1, -1):
        if age_ms >= 1000 * WINDOW_S:
            break
        interval = np.float64(history.intervals_ms[i % MAX_INTERVALS])
        if interval > 0:
            count, total, squares = count + 1, total + interval, squares + interval * interval
            if later > 0:
                pair_count, squared_differences = (
                    pair_count + 1,
                    squared_differences + (later - interval) * (later - interval),
                )
                nn50_count += abs(later - interval) > NN50_MS
        later, age_ms = interval, age_ms + abs(interval)
    out.intervals = count if count >= MIN_INTERVALS and pair_count else 0
    if out.intervals:
        out.sdnn_ms = math.sqrt(max(squares - total * total / count, 0.0) / (count - 1))
        out.rmssd_ms, out.pnn50_percent = (
            math.sqrt(squared_differences / pair_count),
            100 * nn50_count / count,
        )
