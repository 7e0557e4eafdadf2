"""Design the one FIR filter that low-passes, rejects mains interference and resamples."""

import math
from functools import lru_cache

import numpy as np

from kernels.core.jit import Array
from kernels.core.simd import LANES

SPAN_S = 0.112  # half of it is the filter's delay
PASS_HZ = 28.0
STOP_HZ = 48.0
MAINS_HZ = (50.0, 60.0)
MAINS_WIDTH_HZ = 0.5  # on either side, since both the mains frequency and sampling clocks drift
MAINS_WEIGHT = 3000.0
PHASES = 64  # fractional output positions between two source samples


@lru_cache(maxsize=64)
def design_lowpass(fs: float) -> Array:
    """Return least-squares FIR taps, of shape (PHASES, tap count), for the source rate `fs`.

    Row p gives the filtered signal at p / PHASES of a sample after input `tap_count // 2 - 1`.
    """
    tap_count = LANES * max(2, round(SPAN_S * fs / LANES))
    hz, gain, weight = _build_target_response(fs)
    radians = 2 * math.pi * hz / fs
    lags = np.arange(tap_count) - (tap_count // 2 - 1)
    response = np.exp(1j * np.outer(radians, lags))
    target = gain[:, None] * np.exp(1j * np.outer(radians, np.arange(PHASES) / PHASES))
    weighted = response.conj().T * weight
    rows = np.linalg.solve((weighted @ response).real, (weighted @ target).real).T
    return np.ascontiguousarray(rows / rows.sum(axis=1, keepdims=True), dtype=np.float32)


def _build_target_response(fs: float) -> tuple[Array, Array, Array]:
    """Return frequencies in Hz, the target gain at each, and its least-squares weight."""
    hz = np.linspace(0, fs / 2, round(2 * fs))
    # At low sampling rates the mains frequency is aliased, and may fall below the stop band.
    aliased_mains_hz = [abs(mains_hz - fs * round(mains_hz / fs)) for mains_hz in MAINS_HZ]
    stop_hz = min(STOP_HZ, min(aliased_mains_hz) - 2)
    slope = np.clip((hz - PASS_HZ) / (stop_hz - PASS_HZ), 0, 1)
    gain = (1 + np.cos(math.pi * slope)) / 2
    weight = np.where(hz <= PASS_HZ, 1.0, np.where(hz < stop_hz, 0.01, 3.0))
    for mains_hz in aliased_mains_hz:
        weight[abs(hz - mains_hz) <= MAINS_WIDTH_HZ] = MAINS_WEIGHT
    return hz, gain, weight
