"""Ring buffers whose length is a power of two: sample n is at index `n & (length - 1)`."""

import numpy as np

from kernels.core.jit import Array, kernel
from kernels.core.simd import LANES, load, store


@kernel
def get_sample(ring: Array, number: int) -> float:
    return ring[
        np.uint64(number & (len(ring) - 1))
    ]  # unsigned, to skip numba's negative-index check


@kernel
def compute_curvature(ring: Array, number: int, lag: int) -> float:
    """Return the negated second difference at sample `number`, with a step of `lag` samples."""
    before, after = get_sample(ring, number - lag), get_sample(ring, number + lag)
    return 2 * get_sample(ring, number) - before - after


@kernel
def read_ring(ring: Array, start: int, out: Array) -> None:
    """Fill `out` with the samples from number `start` on."""
    mask, done_count = len(ring) - 1, 0
    while done_count < len(out):
        slot = (start + done_count) & mask
        if done_count + LANES <= len(out) and slot + LANES <= len(ring):
            store(out, done_count, load(ring, slot))
            done_count += LANES
        else:
            out[done_count] = ring[slot]
            done_count += 1


@kernel
def write_ring(ring: Array, start: int, values: Array) -> None:
    """Store `values` as the samples from number `start` on."""
    mask, done_count = len(ring) - 1, 0
    while done_count < len(values):
        slot = (start + done_count) & mask
        if done_count + LANES <= len(values) and slot + LANES <= len(ring):
            store(ring, slot, load(values, done_count))
            done_count += LANES
        else:
            ring[slot] = values[done_count]
            done_count += 1
