"""Two matched filters per lead, which model the slope of the patient's beats.

One tracks the dominant beat, and the other the latest beat that differs from it, such as a
recurring ectopic. They swap roles when the second becomes the more frequent.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.ring import read_ring
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import TICK_SAMPLES, to_samples
from kernels.core.vectors import EPSILON, blend, clamp, correlate, dot, sum_squares

FILTER_SAMPLES = to_samples(192)
MAX_SHIFT = to_samples(24)  # between the envelope's peak and the same point of a matched filter
WINDOW_SAMPLES = FILTER_SAMPLES + 2 * MAX_SHIFT
WIDE_SHIFT = to_samples(80)  # available by the earliest second pass
_WIDE_SAMPLES = FILTER_SAMPLES + 2 * WIDE_SHIFT
_WIDE_OFFSETS = 2 * WIDE_SHIFT
SAME_SHAPE_CORRELATION = 0.8
LEARNING_RATE = 1 / 8
MAX_SIZE = 3.0  # relative to the filter; a larger beat is learned at a lower rate
SUPPORT_DECAY = 0.06  # per beat
NOISE_CORRELATION = 0.92  # noise can reach this
CLEAR_CORRELATION = 0.98  # noise cannot reach this

MATCHED_FILTER_FIELDS = [
    ("matched_filters", "f4", (2, FILTER_SAMPLES)),
    ("filter_support", "f4", 2),
    ("dominant_filter", "i8"),
]


@kernel
def read_window(lead: Record, tick: int, out: Array) -> None:
    """Fill `out` with WINDOW_SAMPLES of slope around `tick`: a filter's length plus its shifts."""
    read_ring(lead.slope, tick * TICK_SAMPLES + (TICK_SAMPLES - WINDOW_SAMPLES) // 2, out)


@kernel
def apply_filter(taps: Array, window: Array) -> tuple[float, float, int]:
    """Return the correlation, size and offset of the best match of `taps` within `window`.

    The size is relative to `taps`.
    """
    best, offset = np.float32(0), MAX_SHIFT
    for coarse in range(0, 2 * MAX_SHIFT + 1, 2):
        product = dot(taps, window, coarse)
        best, offset = (product, coarse) if product > best else (best, offset)
    for fine in (max(offset - 1, 0), min(offset + 1, 2 * MAX_SHIFT)):
        product = dot(taps, window, fine)
        best, offset = (product, fine) if product > best else (best, offset)
    power = dot(taps, taps, 0) + EPSILON
    correlation = best / math.sqrt(power * sum_squares(window, offset, FILTER_SAMPLES) + EPSILON)
    return correlation, best / power, offset


@kernel
def match_curvature(lead: Record, tick: int) -> tuple[float, float, int]:
    """Like `apply_filter` for the dominant beat, but on the curvature and over WIDE_SHIFT.

    Motion artefact has little curvature, so this finds a QRS near or under an artefact's peak.
    """
    taps, dominant = allocate_on_stack(FILTER_SAMPLES), lead.matched_filters[lead.dominant_filter]
    for i in range(FILTER_SAMPLES):
        taps[i] = dominant[i + 1] - dominant[i - 1] if 0 < i < FILTER_SAMPLES - 1 else 0.0
    window, products = allocate_on_stack(_WIDE_SAMPLES), allocate_on_stack(_WIDE_OFFSETS)
    first = tick * TICK_SAMPLES + (TICK_SAMPLES - _WIDE_SAMPLES) // 2
    mask = len(lead.slope) - 1
    for i in range(_WIDE_SAMPLES):
        window[i] = lead.slope[(first + i + 1) & mask] - lead.slope[(first + i - 1) & mask]
    correlate(taps, window, products)
    power, best, best_offset = dot(taps, taps, 0) + EPSILON, -1.0, WIDE_SHIFT
    for offset in range(_WIDE_OFFSETS):
        correlation = products[offset] / math.sqrt(
            power * sum_squares(window, offset, FILTER_SAMPLES) + EPSILON
        )
        best, best_offset = (correlation, offset) if correlation > best else (best, best_offset)
    return max(best, 0.0), max(products[best_offset], 0.0) / power, best_offset - WIDE_SHIFT


@kernel
def learn_filter(lead: Record, tick: int, clarity: float) -> tuple[float, float]:
    """Update a filter with the beat at `tick`. Return its correlation and its revised `clarity`.

    A beat that matches a known shape is clear at any noise level. An unclear beat has little
    weight, so the filters survive a burst of noise.
    """
    window = allocate_on_stack(WINDOW_SAMPLES)
    read_window(lead, tick, window)
    selected = lead.dominant_filter
    correlation, size, offset = apply_filter(lead.matched_filters[selected], window)
    if correlation < SAME_SHAPE_CORRELATION:
        selected = 1 - selected
        dominant_correlation = correlation
        correlation, size, offset = apply_filter(lead.matched_filters[selected], window)
        if correlation < SAME_SHAPE_CORRELATION:
            lead.filter_support[selected] = 0
            correlation, offset = max(correlation, dominant_correlation), MAX_SHIFT
    clarity = max(
        clarity,
        clamp(
            (correlation - NOISE_CORRELATION) / (CLEAR_CORRELATION - NOISE_CORRELATION), 0.0, 1.0
        ),
    )
    for index in range(2):
        lead.filter_support[index] *= 1 - clarity * SUPPORT_DECAY
    lead.filter_support[selected] += clarity
    rate = clarity * max(LEARNING_RATE, 1 / lead.filter_support[selected])
    # A baseline excursion of the same shape must not dominate the filter.
    if lead.filter_support[selected] > clarity:
        rate /= max(1.0, size / MAX_SIZE)
    blend(lead.matched_filters[selected], window, offset, rate)
    if lead.filter_support[selected] > lead.filter_support[lead.dominant_filter]:
        lead.dominant_filter = selected
    return correlation, clarity
