"""Standardise RR for the feature model, by the recent sinus intervals and their variability.

RR in ms is uninformative, since the heart rate varies by far more than a beat's prematurity.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import NORMAL, SUPRAVENTRICULAR

SINUS_INTERVALS = 8
MIN_DEVIATION = 0.025  # of the log ratio
DEVIATION_RATE = 1 / 48
CLIP_DEVIATIONS = 1.5  # an interval is clipped to this when it updates the deviation
EARLY_DEVIATIONS = 2.5
MEAN_TO_STANDARD = math.sqrt(math.pi / 2)
LATE_WEIGHT = 0.4  # sinus arrhythmia lengthens an interval more suddenly than it shortens one
# After this many beats without two consecutive N beats, as in bigeminy, any N beat's RR counts.
MAX_NON_SINUS_BEATS = 16

SINUS = np.dtype(
    [
        ("count", "i8"),
        ("non_sinus_count", "i8"),
        ("deviation", "f8"),  # mean absolute
        ("last_label", "i8"),
        ("last_was_early", "?"),
        ("intervals_ms", "f8", SINUS_INTERVALS),
    ],
    align=True,
)


@kernel
def _compute_median(values: Array, count: int) -> float:
    """Return the median of `values[:count]` by ranking, which for so few is faster than sorting."""
    total = 0.0
    for i in range(count):
        rank = 0
        for j in range(count):
            rank += (values[j] < values[i]) | ((values[j] == values[i]) & (j < i))
        total += values[i] * ((rank == (count - 1) // 2) + (rank == count // 2))
    return total / 2


@kernel
def standardise_rr(sinus: Record, rr_ms: float, label: int) -> float:
    """Update `sinus` with `rr_ms`, and return it in standard deviations from the expected interval.

    Return NaN without a history, and where the previous beat explains the interval: for the pause
    after a premature beat, and for a sinus beat after a ventricular one.
    """
    last_label, after_early = sinus.last_label, sinus.last_was_early
    sinus.last_label, sinus.last_was_early = label, False
    if not 0 < rr_ms < math.inf:
        return np.nan
    change = math.log(
        rr_ms / _compute_median(sinus.intervals_ms, min(sinus.count, SINUS_INTERVALS))
    )
    deviation = max(MEAN_TO_STANDARD * sinus.deviation, MIN_DEVIATION)
    sinus.last_was_early = change < -EARLY_DEVIATIONS * deviation
    is_sinus = label == NORMAL and last_label == NORMAL
    sinus.non_sinus_count = 0 if is_sinus else sinus.non_sinus_count + 1
    if is_sinus and sinus.count:
        size = min(abs(change), CLIP_DEVIATIONS * deviation)
        sinus.deviation += max(DEVIATION_RATE, 1 / sinus.count) * (size - sinus.deviation)
    if is_sinus or (label == NORMAL and sinus.non_sinus_count > MAX_NON_SINUS_BEATS):
        sinus.intervals_ms[sinus.count % SINUS_INTERVALS] = rr_ms
        sinus.count += 1
    is_pause = change > 0 and (after_early or last_label != NORMAL)
    if is_pause or (label == NORMAL and last_label > SUPRAVENTRICULAR):
        return np.nan
    return (change if change < 0 else LATE_WEIGHT * change) / deviation
