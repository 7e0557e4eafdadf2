"""Moody's pattern vector: the QRS of one lead, at fixed times around its R peak."""

import math

from kernels.core.jit import Array, kernel
from kernels.core.timebase import PATTERN_SIZE, PATTERN_TIMES_MS, SAMPLE_MS
from kernels.core.vectors import clamp, mean

ISOELECTRIC_VALUES = 3  # the first values are between the P wave and the QRS


@kernel
def extract_pattern(signal: Array, position: float, out: Array) -> None:
    """Fill `out` with the pattern of `signal` around `position`, which may be fractional."""
    for i in range(PATTERN_SIZE):
        out[i] = _interpolate_cubic(signal, position + PATTERN_TIMES_MS[i] / SAMPLE_MS)
    level = mean(out, 0, ISOELECTRIC_VALUES)
    for i in range(PATTERN_SIZE):
        out[i] -= level


@kernel
def _interpolate_cubic(signal: Array, position: float) -> float:
    """Return the Catmull-Rom interpolation of `signal` at `position`, clamped to its ends."""
    position = clamp(position, 1.0, len(signal) - 3.0)
    index = math.floor(position)
    t = position - index
    a, b, c, d = signal[index - 1], signal[index], signal[index + 1], signal[index + 2]
    return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
