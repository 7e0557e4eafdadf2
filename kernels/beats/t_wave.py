"""Locate the peak and the end of a T wave, on all leads together.

The leads form one vector, which is decomposed along and across the wave's own direction, so the
number and the signs of the leads have no effect. A convolutional network gives each bin's
probability of containing the end. If that distribution is wide, or the end lies beyond the bins,
the end is not reported.
"""

import math

import numpy as np

from kernels.beats.boundaries import FRAME_BINS, MARGIN_BINS, locate_boundary
from kernels.beats.templates import BIN_SAMPLES
from kernels.core.jit import Array, Record, kernel
from kernels.core.network import GROUP_SIZE, infer
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import to_samples
from kernels.core.vectors import EPSILON, fill, interpolate_peak_offset

# A T wave is stored from the R peak on, in bins of 8 ms.
T_BINS = to_samples(800) // BIN_SAMPLES
# The network's input channels for each bin.
CHANNELS = 4
ALONG, ACROSS, SPEED, PHASE = range(CHANNELS)
SPEED_GAIN = 3.0  # scales the difference over two bins to about the range of the other channels
# The search for the end starts 160 ms after R.
FIRST_BIN = 20
FRAMES = (T_BINS - FIRST_BIN) // FRAME_BINS
INPUT_START = FIRST_BIN - MARGIN_BINS
T_INPUTS = (T_BINS + MARGIN_BINS - INPUT_START) * CHANNELS
T_OUTPUTS = FRAMES * GROUP_SIZE  # only the first FRAME_BINS of each frame are used

MIN_ST_BINS = to_samples(64) // BIN_SAMPLES  # from the QRS's end to the T wave's peak
PEAK_BINS = to_samples(200) // BIN_SAMPLES  # the peak is within this before the end
MIN_T_WAVE_MV = 0.03  # a smaller wave has no measurable end
NEAR_BINS = to_samples(48) // BIN_SAMPLES
MIN_PROBABILITY = 0.6  # that the end is within NEAR_BINS of the estimate

T_WAVE_FIELDS = [("t_wave", "f4", T_BINS), ("t_template", "f4", T_BINS), ("t_weight", "f4")]
# The bins between one QRS and the next.
T_WINDOW = np.dtype(
    [
        ("start", "i8"),
        ("p_onset", "i8"),  # of the next beat; `stop` if there is none
        ("stop", "i8"),
        ("qt_scale_bins", "f8"),  # bins per second, times the square root of the prevailing RR in s
    ],
    align=True,
)


@kernel
def describe_t_wave(leads: Array, window: Record, out: Array) -> float:
    """Fill `out` with the network's inputs, normalised in height. Return that height in mV."""
    start, stop = max(window.start, INPUT_START), window.stop
    power, along, speed = (
        allocate_on_stack(T_BINS),
        allocate_on_stack(T_BINS),
        allocate_on_stack(T_BINS),
    )
    for values in (power, along, speed):
        fill(values, 0)
    fill(out, 0)
    max_weight = EPSILON
    for index in range(len(leads)):
        wave, weight = leads[index].t_wave, leads[index].t_weight
        if weight > 0:
            max_weight = max(max_weight, weight)
            for i in range(start, stop):
                power[i] += weight * wave[i] * wave[i]
            for i in range(start + 1, stop - 1):
                speed[i] += weight * (wave[i + 1] - wave[i - 1]) * (wave[i + 1] - wave[i - 1])
    peak = min(start + MIN_ST_BINS, T_BINS - 1)
    for i in range(peak, window.p_onset):
        peak = i if power[i] > power[peak] else peak
    for index in range(len(leads)):
        wave, weight = leads[index].t_wave, leads[index].t_weight
        if weight > 0:
            for i in range(start, stop):
                along[i] += weight * wave[peak] * wave[i]
    gain = 1 / (power[peak] + EPSILON)
    for i in range(start, stop):
        offset, projection = (i - INPUT_START) * CHANNELS, gain * along[i]
        out[offset + ALONG] = projection
        out[offset + ACROSS] = math.sqrt(max(gain * power[i] - projection * projection, 0.0))
        out[offset + SPEED] = SPEED_GAIN * math.sqrt(gain * speed[i])
        out[offset + PHASE] = 2 * i / window.qt_scale_bins if i < window.p_onset else -1.0
    return math.sqrt(power[peak] / max_weight)


@kernel
def find_t_wave(network: Record, leads: Array, window: Record) -> tuple[float, float]:
    """Return the T peak and the T end in bins, or NaN for both if the end is uncertain."""
    inputs, logits = allocate_on_stack(T_INPUTS), allocate_on_stack(T_OUTPUTS)
    if not describe_t_wave(leads, window, inputs) >= MIN_T_WAVE_MV:
        return np.nan, np.nan
    frames = max(math.ceil((window.stop - FIRST_BIN) / FRAME_BINS), 1)  # before the next beat
    infer(network, inputs, logits[: frames * GROUP_SIZE])
    first, stop = get_search_range(window)
    end, probability = locate_boundary(logits, 0, first, stop, NEAR_BINS)
    if not probability >= MIN_PROBABILITY:
        return np.nan, np.nan
    return _find_peak_before(inputs, window, FIRST_BIN + round(end)), FIRST_BIN + end


@kernel
def get_search_range(window: Record) -> tuple[int, int]:
    """Return the first and the stop of the bins that may hold the end, counted from FIRST_BIN."""
    return max(window.start + MIN_ST_BINS - FIRST_BIN, 0), window.stop - FIRST_BIN


@kernel
def _find_peak_before(inputs: Array, window: Record, end: int) -> float:
    """Return the bin before `end` where the wave is furthest from its level at `end`."""
    first = max(end - PEAK_BINS, window.start + MIN_ST_BINS // 2, INPUT_START)
    heights, peak = allocate_on_stack(T_BINS), first
    fill(heights, 0)
    level = inputs[(end - INPUT_START) * CHANNELS + ALONG]
    for i in range(first, end):
        heights[i] = abs(inputs[(i - INPUT_START) * CHANNELS + ALONG] - level)
        peak = i if heights[i] > heights[peak] else peak
    return peak + (interpolate_peak_offset(heights, peak) if peak > first else 0.0)
