"""Extract a window of one lead for the convolutional networks, normalised in gain and sign."""

import numpy as np

from kernels.core.jit import Array, reduction
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import RING_MASK
from kernels.core.vectors import median

DECIMATION = 2  # analysis samples per value; the signal has no power above 48 Hz
HIGHPASS_POLE = np.float32(0.9)  # a first-order high-pass at 2 Hz, to suppress motion artefact
SCALE_BLOCKS = 8  # the scale is their median, so it is robust to a brief baseline excursion
MIN_SCALE_MV = np.float32(0.008)  # added to the scale, so that a flat line is not amplified
MAX_NORMALISED = np.float32(200)  # in units of the scale


@reduction
def extract_normalised_window(ecg: Array, start: int, available_stop: int, out: Array) -> float:
    """Fill `out` from sample `start` of the ring buffer `ecg`, zero-padded from `available_stop`.

    Return the scale in mV by which the values were divided.
    """
    count = min(len(out), (available_stop - start) // DECIMATION)
    last, highpassed = ecg[(start - 1) & RING_MASK] + ecg[(start - 2) & RING_MASK], np.float32(0)
    for i in range(count):
        pair = (
            ecg[(start + DECIMATION * i) & RING_MASK]
            + ecg[(start + DECIMATION * i + 1) & RING_MASK]
        )
        highpassed = HIGHPASS_POLE * highpassed + (pair - last) * np.float32(1 / DECIMATION)
        out[i], last = highpassed, pair
    block_means, block_length = allocate_on_stack(SCALE_BLOCKS), count // SCALE_BLOCKS
    for block in range(SCALE_BLOCKS):
        total = np.float32(0)
        for i in range(count - (block + 1) * block_length, count - block * block_length):
            total += abs(out[np.uint64(i)])
        block_means[block] = total / block_length
    scale = np.float32(median(block_means)) + MIN_SCALE_MV
    skew = np.float32(0)
    for i in range(count):  # a square root keeps both P waves and excursions in range
        value = min(max(out[i] / scale, -MAX_NORMALISED), MAX_NORMALISED)
        out[i] = value / np.sqrt(np.float32(1) + abs(value))
        skew += out[i] ** 3
    for i in range(count):
        out[i] = out[i] if skew > 0 else -out[i]
    for i in range(count, len(out)):
        out[i] = 0
    return scale
