"""The recent RR intervals, and an estimate of the patient's sinus interval."""

import math

import numpy as np

from kernels.core.jit import Record, kernel
from kernels.core.vectors import clamp, fill

HISTORY_LENGTH = 16
DEFAULT_RR_MS = 800.0  # assumed until there is an interval
MAX_RR_MS = 3000.0  # longer pauses are clipped, since they add no information on the rhythm
# The heart rate is the mean over the shorter of these two windows.
RATE_BEATS = 8
RATE_SPAN_MS = 5000.0
SINUS_TOLERANCE = 0.12  # maximum log ratio of a sinus interval to the sinus estimate
REPEAT_TOLERANCE = 0.035  # maximum relative difference of two intervals that count as equal
# Learning rates per interval.
SINUS_RATE = 1 / 4
NON_SINUS_RATE = 1 / 32  # positive, so that a new rhythm is eventually learned
PATTERN_RATE = 1 / 32
ALTERNATION_RATE = 1 / 6
LONG_TERM_RATE = 1 / 256

RHYTHM = np.dtype(
    [
        ("intervals", "f8", HISTORY_LENGTH),  # in ms, the latest first
        ("count", "i8"),
        ("contiguous_count", "i8"),  # intervals since the last gap
        ("sinus_ms", "f8"),
        ("long_term_ms", "f8"),
        ("jitter", "f8"),  # the mean absolute log ratio of successive sinus intervals
        # Running fractions of the intervals. In atrial fibrillation all are low.
        ("on_time_fraction", "f8"),  # close to the sinus one
        ("repeating_fraction", "f8"),  # close to one of the three before
        ("alternating_fraction", "f8"),  # closer to the second before than to the first
        ("premature_run", "i8"),
        (
            "run_onset",
            "f8",
        ),  # log ratio of the current premature run's first interval to the sinus one
    ],
    align=True,
)


@kernel
def reset_rhythm(rhythm: Record) -> None:
    fill(rhythm.intervals, DEFAULT_RR_MS)
    rhythm.sinus_ms = rhythm.long_term_ms = DEFAULT_RR_MS
    rhythm.count = rhythm.contiguous_count = rhythm.premature_run = 0
    rhythm.jitter = rhythm.on_time_fraction = rhythm.repeating_fraction = (
        rhythm.alternating_fraction
    ) = rhythm.run_onset = 0.0


@kernel
def add_interval(rhythm: Record, rr_ms: float, is_between_dominant_beats: bool) -> None:
    """Add `rr_ms`, the interval before a beat, which is NaN if it contains a gap."""
    if np.isnan(rr_ms):
        rhythm.contiguous_count = 0
        return
    for i in range(HISTORY_LENGTH - 1, 0, -1):
        rhythm.intervals[i] = rhythm.intervals[i - 1] if rhythm.count else rr_ms
    rhythm.intervals[0] = rr_ms
    rhythm.count += 1
    rhythm.contiguous_count += 1
    rr_ms = min(rr_ms, MAX_RR_MS)
    log_ratio = math.log(rr_ms / rhythm.sinus_ms)
    change = math.log(rr_ms / rhythm.intervals[1])
    _update_pattern_fractions(rhythm, log_ratio)
    is_sinus = is_between_dominant_beats and abs(log_ratio) < SINUS_TOLERANCE
    rate = max(SINUS_RATE if is_sinus else NON_SINUS_RATE, 1 / rhythm.count)
    rhythm.sinus_ms += rate * (rr_ms - rhythm.sinus_ms)
    rhythm.long_term_ms += max(LONG_TERM_RATE, 1 / rhythm.count) * (rr_ms - rhythm.long_term_ms)
    if is_sinus and rhythm.premature_run == 0:
        rhythm.jitter += (min(abs(change), SINUS_TOLERANCE) - rhythm.jitter) / HISTORY_LENGTH
    if log_ratio > -SINUS_TOLERANCE:
        rhythm.premature_run, rhythm.run_onset = 0, 0.0
    else:
        rhythm.premature_run += 1
        if rhythm.premature_run == 1:
            rhythm.run_onset = clamp(log_ratio, -1.0, 0.0)


@kernel
def _update_pattern_fractions(rhythm: Record, log_ratio: float) -> None:
    rr, rate = rhythm.intervals[0], max(PATTERN_RATE, 1 / (rhythm.count + 1))
    first, second = abs(rr - rhythm.intervals[1]), abs(rr - rhythm.intervals[2])
    nearest = min(first, second, abs(rr - rhythm.intervals[3]))
    rhythm.on_time_fraction += rate * (
        (abs(log_ratio) < SINUS_TOLERANCE / 2) - rhythm.on_time_fraction
    )
    rhythm.repeating_fraction += rate * (
        (nearest < REPEAT_TOLERANCE * rr) - rhythm.repeating_fraction
    )
    alternates = first > 2 * second + REPEAT_TOLERANCE * rr
    rhythm.alternating_fraction += ALTERNATION_RATE * (alternates - rhythm.alternating_fraction)


@kernel
def compute_heart_rate(rhythm: Record) -> float:
    """Return the heart rate in bpm, or NaN if there is no interval since the last gap."""
    total, count = 0.0, 0
    while count < min(rhythm.contiguous_count, RATE_BEATS) and total < RATE_SPAN_MS:
        total += rhythm.intervals[count]
        count += 1
    return 60_000 * count / total if count else np.nan


@kernel
def compute_steady_fraction(rhythm: Record, tolerance: float) -> float:
    """Return the fraction of recent intervals within `tolerance` of one of the two before."""
    steady_count = 0
    for i in range(HISTORY_LENGTH - 2):
        rr = rhythm.intervals[i]
        nearest = min(abs(rr - rhythm.intervals[i + 1]), abs(rr - rhythm.intervals[i + 2]))
        steady_count += nearest < tolerance * rr
    return steady_count / (HISTORY_LENGTH - 2)
