"""The inputs and outputs of the networks that locate the boundaries of the P wave, QRS and T wave.

Each network is fully convolutional, and gives every bin a logit for each boundary. That the
boundary is in none of the searched bins has the fixed logit 0.
"""

import math

import numpy as np

from kernels.core.jit import Array, kernel
from kernels.core.network import GROUP_SIZE
from kernels.core.stack import allocate_on_stack
from kernels.core.vectors import EPSILON, fill

CONVOLUTIONS = ((8, 4), (3, 1), (3, 1), (5, 1))  # the kernel size and stride of each layer
FRAME_BINS = CONVOLUTIONS[0][1]
MARGIN_BINS = 18  # on either side of the searched bins, consumed by the convolutions
MAX_BINS = 128  # of a network's input
ONSET, END = range(2)  # the outputs of a network that locates both boundaries

# The input channels that `describe_waves` fills.
WAVE_CHANNELS = 4
SLOPE, SPEED, CURVATURE, PROMINENCE = range(WAVE_CHANNELS)
PROMINENCE_BINS = 5  # from a peak to the two bins that it is compared with
CURVATURE_BINS = 2


@kernel
def describe_waves(waves: Array, out: Array, channel_count: int) -> None:
    """Fill the first WAVE_CHANNELS of each bin of `out` from `waves`, (leads, bins).

    `waves` has PROMINENCE_BINS more than `out` on either side. The leads form one vector, so their
    order and their signs have no effect. SLOPE is taken along the most prominent peak.
    """
    bin_count = waves.shape[1] - 2 * PROMINENCE_BINS
    slope, speed = allocate_on_stack(MAX_BINS), allocate_on_stack(MAX_BINS)
    curvature, prominence = allocate_on_stack(MAX_BINS), allocate_on_stack(MAX_BINS)
    for values in (slope, speed, curvature, prominence):
        fill(values, 0)
    for lead in range(len(waves)):
        wave = waves[lead]
        for i in range(bin_count):
            centre = i + PROMINENCE_BINS
            value, step = wave[centre], wave[centre + 1] - wave[centre - 1]
            bend = value + value - wave[centre - CURVATURE_BINS] - wave[centre + CURVATURE_BINS]
            speed[i] += step * step
            curvature[i] += bend * bend
            prominence[i] += (value - wave[i]) * (value - wave[centre + PROMINENCE_BINS])
    peak, norm = 0, EPSILON
    for i in range(bin_count):
        peak = i if prominence[i] > prominence[peak] else peak
    for lead in range(len(waves)):
        wave, centre = waves[lead], peak + PROMINENCE_BINS
        height = wave[centre] + wave[centre] - wave[peak] - wave[centre + PROMINENCE_BINS]
        norm += height * height
        for i in range(bin_count):
            slope[i] += height * (wave[i + PROMINENCE_BINS + 1] - wave[i + PROMINENCE_BINS - 1])
    gain = np.float32(1 / math.sqrt(norm))
    for i in range(bin_count):
        slope[i] = _compress(gain * slope[i])
        speed[i] = _compress(np.sqrt(speed[i]))
        curvature[i] = _compress(np.sqrt(curvature[i]))
        prominence[i] = _compress(np.copysign(np.sqrt(abs(prominence[i])), prominence[i]))
    for i in range(bin_count):
        offset = i * channel_count
        out[offset + SLOPE], out[offset + SPEED] = slope[i], speed[i]
        out[offset + CURVATURE], out[offset + PROMINENCE] = curvature[i], prominence[i]


@kernel
def _compress(value: np.float32) -> np.float32:
    """Return about `value` if it is below 1, and its signed square root if it is far above."""
    return value / np.sqrt(abs(value) + np.float32(1))


@kernel
def locate_boundary(
    logits: Array, output: int, first: int, stop: int, radius: int
) -> tuple[float, float]:
    """Return the mean bin and the probability of the most probable window of bins.

    The window spans `radius` bins to either side, and lies in the bins from `first` to `stop` of
    the network's `output`.
    """
    odds, max_logit = allocate_on_stack(MAX_BINS), np.float32(0)
    for i in range(first, stop):
        odds[i] = logits[i // FRAME_BINS * GROUP_SIZE + output * FRAME_BINS + i % FRAME_BINS]
        max_logit = max(max_logit, odds[i])
    total = math.exp(-np.float64(max_logit))
    for i in range(first, stop):
        odds[i] = math.exp(max(odds[i] - max_logit, np.float32(-80)))
        total += odds[i]
    best_mass = best_weighted_sum = mass = weighted_sum = 0.0
    for i in range(first, stop):
        mass, weighted_sum = mass + odds[i], weighted_sum + i * odds[i]
        dropped = i - 2 * radius - 1
        if dropped >= first:
            mass, weighted_sum = mass - odds[dropped], weighted_sum - dropped * odds[dropped]
        if mass > best_mass:
            best_mass, best_weighted_sum = mass, weighted_sum
    return best_weighted_sum / best_mass, best_mass / total
