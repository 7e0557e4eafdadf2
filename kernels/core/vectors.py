"""Small vector operations that several stages share."""

import numpy as np

from kernels.core.jit import Array, kernel, reduction
from kernels.core.simd import (
    LANES,
    add_product,
    broadcast,
    load,
    maximum,
    reduce_max,
    reduce_sum,
    store,
    store_sums,
    subtract,
)

EPSILON = 1e-12  # keeps the ratio of two zero signals finite


@kernel
def dot(first: Array, second: Array, offset: int) -> float:
    """Return the inner product of `first` with `second[offset:]`.

    `len(first)` must be a multiple of LANES.
    """
    total = broadcast(0)
    for i in range(0, len(first), LANES):
        total = add_product(total, load(first, i), load(second, offset + i))
    return reduce_sum(total)


@kernel
def correlate(first: Array, second: Array, out: Array) -> None:
    """Set `out[offset]` to `dot(first, second, offset)` for each offset."""
    for offset in range(0, len(out) - 3, 4):
        a = b = c = d = broadcast(0)
        for i in range(0, len(first), LANES):
            values, index = load(first, i), offset + i
            a = add_product(a, values, load(second, index))
            b = add_product(b, values, load(second, index + 1))
            c = add_product(c, values, load(second, index + 2))
            d = add_product(d, values, load(second, index + 3))
        store_sums(out, offset, (a, b, c, d))
    for offset in range(len(out) // 4 * 4, len(out)):
        out[offset] = dot(first, second, offset)


@kernel
def sum_squares(values: Array, offset: int, count: int) -> float:
    """Return the sum of squares of `count` values from `offset`; `count` is a multiple of LANES."""
    total = broadcast(0)
    for i in range(offset, offset + count, LANES):
        total = add_product(total, load(values, i), load(values, i))
    return reduce_sum(total)


@kernel
def blend(average: Array, values: Array, offset: int, rate: float) -> None:
    """Move `average` towards `values[offset:]` by the fraction `rate`.

    `len(average)` must be a multiple of LANES.
    """
    for i in range(0, len(average), LANES):
        decayed = add_product(load(average, i), broadcast(-rate), load(average, i))
        store(average, i, add_product(decayed, broadcast(rate), load(values, offset + i)))


@kernel
def find_min_max(values: Array, offset: int, count: int) -> tuple[float, float]:
    """Return the minimum and maximum of `count` values from `offset`, a multiple of LANES."""
    negated_low = high = broadcast(-np.inf)
    for i in range(offset, offset + count, LANES):
        negated_low, high = (
            maximum(negated_low, subtract(broadcast(0), load(values, i))),
            maximum(high, load(values, i)),
        )
    return -reduce_max(negated_low), reduce_max(high)


@kernel
def squash_ratio(value: float, reference: float) -> float:
    """Map the ratio of `value` to `reference` onto 0 to 1, where 0.5 means that they are equal."""
    return value / (value + reference + EPSILON)


@kernel
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def interpolate_peak_offset(values: Array, index: int) -> float:
    """Return the offset from `index`, under half a sample, of a fitted parabola's vertex."""
    if not 0 < index < len(values) - 1:
        return 0.0
    curvature = 2 * values[index] - values[index - 1] - values[index + 1]
    if curvature == 0:
        return 0.0
    return clamp(0.5 * (values[index + 1] - values[index - 1]) / curvature, -0.49, 0.49)


@reduction
def mean(values: Array, start: int, stop: int) -> float:
    total = np.float32(0)
    for i in range(start, stop):
        total += values[np.uint64(i)]
    return total / (stop - start)


@kernel
def select_by_rank(values: Array, rank: int) -> float:
    """Return `sorted(values)[rank]`. This takes quadratic time, so `values` must be short."""
    best = np.inf
    for value in values:
        count_not_above = 0
        for other in values:
            count_not_above += other <= value
        if count_not_above > rank:
            best = min(best, value)
    return best


@kernel
def median(values: Array) -> float:
    """Return the median of a short array; for an even length, the upper of the middle two."""
    return select_by_rank(values, len(values) // 2)


@kernel
def push_front(latest_first: Array, value: float) -> None:
    """Insert `value` at index 0 of `latest_first`, and drop its last element."""
    for i in range(len(latest_first) - 1, 0, -1):
        latest_first[i] = latest_first[i - 1]
    latest_first[0] = value


@kernel
def fill(values: Array, value: float) -> None:
    for i in range(len(values)):
        values[i] = value
