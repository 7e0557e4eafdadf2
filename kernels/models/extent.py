"""Measure a pattern's height and width, and bound the changes that posture can explain."""

import math

from kernels.core.jit import Array, kernel
from kernels.models.pca import CAPACITY

# The largest log ratios that posture explains.
WIDTH_LIMIT = 0.13  # over all leads
AMPLITUDE_LIMIT = 0.40  # over all leads
LEAD_FALL_LIMIT = 0.50  # for a fall in any one lead
MIN_LEAD_HEIGHT_MV = 0.15  # a smaller lead is too noisy for that test


@kernel
def measure_extent(pattern: Array) -> tuple[float, float]:
    """Return the height of `pattern` in mV, and its width in samples, which is NaN if it is flat.

    The spread in time of the squared slope hardly falls when a sharp QRS narrows, and height²
    over the summed squared slope moves with the heart's axis. Their geometric mean does neither.
    """
    low = high = pattern[0]
    energy = first_moment = second_moment = 0.0
    for j in range(1, CAPACITY):
        low, high = min(low, pattern[j]), max(high, pattern[j])
        power = (pattern[j] - pattern[j - 1]) * (pattern[j] - pattern[j - 1])
        energy += power
        first_moment += power * j
        second_moment += power * j * j
    middle = first_moment / energy
    spread = math.sqrt(second_moment / energy - middle * middle)
    return high - low, (high - low) * math.sqrt(spread / energy)


@kernel
def compare_extents(old: Array, new: Array) -> tuple[float, float, float]:
    """Return a lead's weight and the log ratios of height and width of `new` to `old`; 0 if flat.

    The weight is the square of the old height.
    """
    old_height, old_width = measure_extent(old)
    height, width = measure_extent(new)
    if not (old_width > 0 and width > 0):
        return 0.0, 0.0, 0.0
    return old_height * old_height, math.log(height / old_height), math.log(width / old_width)


@kernel
def has_fallen(weight: float, height: float) -> bool:
    """Return whether a lead's height fell by more than posture explains; see `compare_extents`."""
    return height < -LEAD_FALL_LIMIT and weight > MIN_LEAD_HEIGHT_MV**2


@kernel
def is_resized(total_weight: float, height_sum: float, width_sum: float) -> bool:
    """Return whether the weighted sums of `compare_extents` exceed what posture explains."""
    return (
        abs(width_sum) > WIDTH_LIMIT * total_weight
        or abs(height_sum) > AMPLITUDE_LIMIT * total_weight
    )
