"""Classify the last three seconds of one lead, by a convolutional network that counts no beats."""

import math

from kernels.conditioning.window import DECIMATION, MIN_SCALE_MV, extract_normalised_window
from kernels.core.jit import Array, Record, kernel
from kernels.core.network import infer, softmax
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import RATE_HZ
from kernels.core.vectors import EPSILON, correlate, interpolate_peak_offset, sum_squares

# The network's classes. QUIET may contain P waves or slow drift, but no QRS.
BEATS, TACHYCARDIA, FIBRILLATION, ARTEFACT, QUIET = range(5)
WAVEFORM_CLASSES = 5
WAVEFORM_WINDOW = 384  # decimated values
GAIN_INVARIANT_MV = 0.1  # above this scale the amplitude input saturates, so gain has no effect

VALUES_PER_MINUTE = 60 * RATE_HZ / DECIMATION
MIN_CYCLE = 7  # in values: about 1,000 per minute
MAX_CYCLE = 76  # about 100 per minute
COMPARED_VALUES = 176  # the latest values, which are correlated with those one cycle earlier
DIP_CORRELATION = 0.1  # the autocorrelation must fall below this within a cycle
NEARLY_BEST_FRACTION = 0.75  # a shorter cycle that correlates this well is the fundamental


@kernel
def extract_waveform(ecg: Array, now: int, out: Array) -> float:
    """Fill `out` with the window before sample `now`; `out[0]` holds its scale.

    Return the peak-to-peak amplitude of a sine with the same scale. Isolated waves do not count.
    """
    scale = extract_normalised_window(ecg, now - DECIMATION * WAVEFORM_WINDOW, now, out)
    out[0] = 2 * math.log(min(scale / GAIN_INVARIANT_MV, 1.0))
    return math.pi * (scale - MIN_SCALE_MV)


@kernel
def classify_waveform(network: Record, window: Array, probabilities: Array) -> None:
    infer(network, window, probabilities)
    softmax(probabilities)


@kernel
def find_cycle(window: Array) -> tuple[float, float, float]:
    """Return the rate in bpm at which the end of `window` repeats, and that cycle's correlation.

    The third value is the half-cycle symmetry: the depth of the autocorrelation's trough, which is
    1 for a sine.
    """
    first = WAVEFORM_WINDOW - COMPARED_VALUES
    correlations = allocate_on_stack(MAX_CYCLE)  # the longest lag first
    correlate(window[first:], window[first - MAX_CYCLE :], correlations)
    power, best, has_dipped, symmetry = sum_squares(window, first, COMPARED_VALUES), 0.0, False, 0.0
    for i in range(MAX_CYCLE - 1, -1, -1):
        correlations[i] /= math.sqrt(
            power * sum_squares(window, first - MAX_CYCLE + i, COMPARED_VALUES) + EPSILON
        )
        has_dipped |= (
            correlations[i] < DIP_CORRELATION
        )  # any smooth signal correlates at short lags
        correlations[i] *= has_dipped
        best = max(best, correlations[i] if 0 < i <= MAX_CYCLE - MIN_CYCLE else 0.0)
    for i in range(MAX_CYCLE - 1, 0, -1):
        if correlations[i] < min(correlations[i - 1], -symmetry):
            symmetry = -_interpolate_peak_height(correlations, i)
        is_cycle = correlations[i] >= max(NEARLY_BEST_FRACTION * best, correlations[i - 1])
        if i <= MAX_CYCLE - MIN_CYCLE and is_cycle and correlations[i] >= correlations[i + 1]:
            lag = MAX_CYCLE - i - interpolate_peak_offset(correlations, i)
            return VALUES_PER_MINUTE / lag, _interpolate_peak_height(correlations, i), symmetry
    return 0.0, 0.0, 0.0


@kernel
def _interpolate_peak_height(values: Array, index: int) -> float:
    """Return the height of the parabola's vertex at the peak or trough near `index`."""
    slope = values[min(index + 1, len(values) - 1)] - values[index - 1]
    return values[index] + 0.25 * slope * interpolate_peak_offset(values, index)
