"""The three-scale wavelet transform of Chaouch's framework paper, and the QRS envelope.

The wavelet is the first derivative of a Gaussian. The paper multiplies all three scales, which
loses wide ventricular beats, as they have little at the finest. Here neighbouring scales are
multiplied and the two products added.
"""

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.ring import read_ring, write_ring
from kernels.core.simd import (
    LANES,
    add_product,
    broadcast,
    load,
    maximum,
    multiply,
    store,
    subtract,
)
from kernels.core.timebase import RING_TICKS, SAMPLE_MS, TICK_MASK, TICK_SAMPLES, to_samples

SCALES_MS = (6.0, 12.0, 24.0)  # the Gaussians' standard deviations: bands at 27, 13 and 7 Hz
HALF_WIDTH = to_samples(64)  # of the widest wavelet; a multiple of TICK_SAMPLES
HALF_WIDTH_TICKS = HALF_WIDTH // TICK_SAMPLES
SMOOTHING_TICKS = 2  # on either side, to merge the slopes of one QRS into one envelope peak
ENVELOPE_LAG = HALF_WIDTH_TICKS + SMOOTHING_TICKS

WAVELET_FIELDS = [
    ("slope", "f4", RING_TICKS * TICK_SAMPLES),  # the middle scale
    ("fine_product", "f4", RING_TICKS),  # fine · middle, summed over a tick
    ("coarse_product", "f4", RING_TICKS),  # middle · coarse
    ("envelope", "f4", RING_TICKS),
]


# The signal has no power above 48 Hz, so every other tap of a wavelet is sufficient.
LAGS = np.arange(1, HALF_WIDTH, 2)


def _design_half_wavelet(scale_ms: float) -> Array:
    """Return the taps at LAGS for `scale_ms`, normalised so that a step of 1 mV gives 1."""
    deviations = LAGS * SAMPLE_MS / scale_ms
    taps = (deviations * np.exp(-0.5 * deviations**2))[deviations < 3.5]
    return (taps / taps.sum()).astype(np.float32)


FINE, MIDDLE, COARSE = (_design_half_wavelet(scale) for scale in SCALES_MS)


@kernel
def transform_wavelet(ecg: Array, slope: Array, fine_product: Array, coarse_product: Array) -> None:
    """Compute the middle scale and both products for `ecg`, except HALF_WIDTH at each end.

    Every array needs capacity up to the next multiple of LANES.
    """
    zero = broadcast(0)
    for i in range(0, len(slope), LANES):
        fine = middle = coarse = zero
        for k in range(len(LAGS)):
            difference = subtract(
                load(ecg, i + HALF_WIDTH + LAGS[k]), load(ecg, i + HALF_WIDTH - LAGS[k])
            )
            fine = add_product(fine, broadcast(FINE[k]), difference) if k < len(FINE) else fine
            middle = (
                add_product(middle, broadcast(MIDDLE[k]), difference) if k < len(MIDDLE) else middle
            )
            coarse = add_product(coarse, broadcast(COARSE[k]), difference)
        store(slope, i, middle)
        # Scales with opposite signs indicate noise rather than an edge.
        store(fine_product, i, maximum(multiply(fine, middle), zero))
        store(coarse_product, i, maximum(multiply(middle, coarse), zero))


@kernel
def extend_envelope(lead: Record, start: int, stop: int, scratch: Array) -> None:
    """Extend the lead's envelope, given new conditioned signal for ticks `start` to `stop`."""
    count = (stop - start) * TICK_SAMPLES
    first = start * TICK_SAMPLES - HALF_WIDTH
    ecg, slope = scratch[0, : count + 2 * HALF_WIDTH], scratch[1, :count]
    fine_product, coarse_product = scratch[2], scratch[3]
    read_ring(lead.ecg, first - HALF_WIDTH, ecg)
    transform_wavelet(ecg, slope, fine_product, coarse_product)
    write_ring(lead.slope, first, slope)
    for i in range(stop - start):
        fine_sum = coarse_sum = np.float32(0)
        for sample in range(TICK_SAMPLES):
            fine_sum += fine_product[i * TICK_SAMPLES + sample]
            coarse_sum += coarse_product[i * TICK_SAMPLES + sample]
        tick = (start + i - HALF_WIDTH_TICKS) & TICK_MASK
        lead.fine_product[tick], lead.coarse_product[tick] = fine_sum, coarse_sum
    for tick in range(start - ENVELOPE_LAG, stop - ENVELOPE_LAG):
        total = smooth_product(lead.fine_product, tick) + smooth_product(lead.coarse_product, tick)
        lead.envelope[tick & TICK_MASK] = np.sqrt(total)


@kernel
def smooth_product(product: Array, tick: int) -> float:
    """Return the mean of `product` around `tick`, with half weight on the outermost two ticks."""
    inner = product[(tick - 1) & TICK_MASK] + product[tick & TICK_MASK]
    inner += product[(tick + 1) & TICK_MASK]
    outer = product[(tick - 2) & TICK_MASK] + product[(tick + 2) & TICK_MASK]
    return (inner + outer * np.float32(0.5)) * np.float32(1 / (4 * TICK_SAMPLES))
