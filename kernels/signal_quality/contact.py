"""Assess electrode contact from the unfiltered signal: its level, interference and clipping."""

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.ring import compute_curvature, get_sample
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import RATE_HZ
from kernels.core.vectors import clamp, median, push_front

BLOCKS_PER_SECOND = 8
BLOCK_POINTS = 16
_SECOND_POINTS = BLOCKS_PER_SECOND * BLOCK_POINTS
CURVATURE_LAG_S = 0.008  # about half a mains period; between QRSs, an ECG is straight over this
WHITE_NOISE_CURVATURE = 1.95  # the mean absolute second difference of white noise with RMS 1

# A detaching electrode shifts the level for a while, whereas a QRS or a shock is brief. The shift
# must exceed both of these.
EXCURSION_MV = 2.0
EXCURSION_LEVELS = 4.0  # multiples of the lead's level: about 1.6 times the QRS amplitude

# Mains or white noise that appears as the beats vanish must exceed both of these.
INTERFERENCE_MV = 0.1
INTERFERENCE_RISE = 3.0  # ratio to the typical interference while there were beats
INTERFERENCE_LEARNING_RATE = 1 / 8  # per second
SPIKE_CONTRAST = 2.0  # ratio of the range before filtering to the range after it
NOISE_RANGE = 9.0  # multiple of its RMS within which mains or white noise stays

# Noise or resampling after the amplifier blurs its limits, and overshoots them.
RAIL_TOLERANCE = 0.015  # of the range, on either side of a limit
MAX_OVERSHOOT = 0.12  # of the range
MIN_RAIL_FRACTION = 0.08  # of a second, at each of the amplifier's two limits
CLIPPED_FRACTION = 0.3  # of a second, at both limits together; a sine has 0.22
MIN_RAILS_MV = 1.0  # between the limits, since a quiet signal may alternate between two ADC codes
OVERSIZED_MV = 30.0  # a larger range within a second is not physiological
OVERSIZED_S = 4  # threshold of a counter that rises in such a second and falls in others

# With the wrong byte order, values jump over half their range, or oscillate near zero.
NEARLY_ZERO_MV = 1e-20
NEARLY_ZERO_FRACTION = 1e-7  # of an oversized range
JUMP_FRACTION = 0.5  # of the range
CORRUPT_POINTS = 10  # jumps per second
CORRUPT_S = 4  # for which the lead then counts as corrupt

CONTACT_FIELDS = [
    ("offsets_mv", "f4", 2 * BLOCKS_PER_SECOND),  # the level in each block, the latest first
    ("offsets_known", "i8"),
    ("interference_mv", "f4"),
    ("range_mv", "f4"),
    ("is_clipped", "?"),
    ("oversized_s", "i8"),
    ("corrupt_s", "i8"),  # counts down once the range is physiological again
    ("typical_interference_mv", "f4"),
]


@kernel
def measure_contact(source: Record, lead: Record, raw: Array, now: int) -> None:
    """Update the lead's contact measures with the second before analysis sample `now`."""
    fs, curvatures = source.step * RATE_HZ, allocate_on_stack(BLOCKS_PER_SECOND)
    lag, spacing = max(1, round(CURVATURE_LAG_S * fs)), fs / (BLOCKS_PER_SECOND * BLOCK_POINTS)
    points = allocate_on_stack(_SECOND_POINTS)
    for block in range(BLOCKS_PER_SECOND):
        start = (now - RATE_HZ) * source.step + block * BLOCK_POINTS * spacing
        level = curvature = np.float32(0)
        for point in range(BLOCK_POINTS):
            index = int(start + point * spacing)
            points[block * BLOCK_POINTS + point] = get_sample(raw, index)
            level += get_sample(raw, index)
            curvature += abs(compute_curvature(raw, index, lag))
        is_known = not np.isnan(curvature)
        curvatures[block] = curvature / (BLOCK_POINTS * WHITE_NOISE_CURVATURE) if is_known else 0.0
        push_front(lead.offsets_mv, level / BLOCK_POINTS)
        lead.offsets_known = min(lead.offsets_known + 1, 2 * BLOCKS_PER_SECOND) if is_known else 0
    lead.interference_mv = median(curvatures)
    low, high = np.float32(np.inf), np.float32(-np.inf)
    for value in points:  # which may be NaN
        low, high = value if value < low else low, value if value > high else high
    lead.range_mv = max(high - low, 0.0)
    lead.is_clipped = lead.range_mv > MIN_RAILS_MV and _is_clipped(points, low, high)
    _check_values(lead, points, raw, int((now - RATE_HZ) * source.step), int(now * source.step))


@kernel
def _is_clipped(points: Array, low: float, high: float) -> bool:
    """Return whether `points`, which range from `low` to `high`, dwell at two limits."""
    min_count, margin = MIN_RAIL_FRACTION * len(points), np.float32(MAX_OVERSHOOT * (high - low))
    low_count = high_count = 0
    for value in points:
        low_count += value < low + margin
        high_count += value > high - margin
    if min(low_count, high_count) < min_count:  # as in nearly every ECG
        return False
    low_count = _count_rail_points(points, low, high - low)
    high_count = _count_rail_points(points, high, high - low)
    is_at_both = min(low_count, high_count) >= min_count
    return is_at_both and low_count + high_count >= CLIPPED_FRACTION * len(points)


@kernel
def _count_rail_points(points: Array, extreme: float, range_mv: float) -> int:
    """Return the largest number of `points` at any one level near `extreme`."""
    max_count, tolerance = 0, np.float32(RAIL_TOLERANCE * range_mv)
    for level in points:
        if abs(level - extreme) < MAX_OVERSHOOT * range_mv:
            count = 0
            for value in points:
                count += abs(value - level) <= tolerance
            max_count = max(max_count, count)
    return max_count


@kernel
def _check_values(lead: Record, points: Array, raw: Array, start: int, stop: int) -> None:
    """Detect oversized and corrupt values in `points`, which sample `raw` in `start:stop`."""
    near_zero_count = 0
    for value in points:
        near_zero_count += (value != 0) & (abs(value) < np.float32(NEARLY_ZERO_MV))
    is_oversized = lead.range_mv > OVERSIZED_MV
    lead.oversized_s = clamp(lead.oversized_s + (1 if is_oversized else -1), 0, 2 * OVERSIZED_S)
    is_suspect = is_oversized or 2 * near_zero_count > len(points)
    jump_count = _count_returns_to_zero(points, lead.range_mv) if is_suspect else 0
    if is_oversized:
        jump_count += _count_jumps(raw, start, stop, JUMP_FRACTION * lead.range_mv)
    is_corrupt = jump_count >= CORRUPT_POINTS
    is_plausible = not is_oversized and lead.oversized_s < OVERSIZED_S
    lead.corrupt_s = CORRUPT_S if is_corrupt else max(lead.corrupt_s - is_plausible, 0)


@kernel
def _count_jumps(raw: Array, start: int, stop: int, min_jump_mv: float) -> int:
    """Count the jumps between adjacent samples, since a brief one may fall between two points."""
    count = 0
    for index in range(start + 1, stop):
        count += abs(np.float64(get_sample(raw, index)) - get_sample(raw, index - 1)) > min_jump_mv
    return count


@kernel
def _count_returns_to_zero(points: Array, range_mv: float) -> int:
    is_oversized, count = range_mv > OVERSIZED_MV, 0
    nearly_zero = NEARLY_ZERO_FRACTION * range_mv if is_oversized else NEARLY_ZERO_MV
    for i in range(1, len(points) - 1):
        rise, fall = np.float64(points[i]) - points[i - 1], np.float64(points[i]) - points[i + 1]
        count += 0 < abs(points[i]) < nearly_zero and rise * fall > 0
    return count


@kernel
def measure_excursion_mv(lead: Record) -> float:
    """Return the sustained level shift over the last two seconds, or 0 if below the threshold."""
    low, high = np.inf, -np.inf
    for block in range(lead.offsets_known - 2):
        level = median(lead.offsets_mv[block : block + 3])
        low, high = min(low, level), max(high, level)
    return high - low if high - low > max(EXCURSION_MV, EXCURSION_LEVELS * lead.level) else 0.0


@kernel
def has_spikes(source: Record, lead: Record, raw: Array, now: int) -> bool:
    """Return whether the last second has waves too sharp for the filters, like a rodent's QRS."""
    low, high = np.inf, -np.inf
    for index in range(int((now - RATE_HZ) * source.step), int(now * source.step)):
        low, high = min(low, get_sample(raw, index)), max(high, get_sample(raw, index))
    return high - low > max(SPIKE_CONTRAST * lead.amplitude_mv, NOISE_RANGE * lead.interference_mv)


@kernel
def has_interference(lead: Record) -> bool:
    typical_mv = lead.typical_interference_mv
    return lead.interference_mv > max(INTERFERENCE_MV, INTERFERENCE_RISE * typical_mv)


@kernel
def learn_interference(lead: Record) -> None:
    """Update the typical interference. Call this only for a second with beats on this lead."""
    lead.typical_interference_mv += INTERFERENCE_LEARNING_RATE * (
        lead.interference_mv - lead.typical_interference_mv
    )
