"""Compute a record's heart-rate variability and its spectrum in five-minute windows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lombscargle

from kernels.core.jit import Array
from kernels.models.hrv import MIN_INTERVALS, NN50_MS, NN_HISTORY, WINDOW_S, mask_intervals
from monitor.protocol.events import Beat

LF_HZ = (0.04, 0.15)  # the low-frequency band
HF_HZ = (0.15, 0.4)  # the high-frequency band
TREND_HZ = 0.03  # slower changes are subtracted, since gaps would leak their power into LF
# One frequency for each independent estimate of a window, in the middle of its bin.
SPECTRUM_HZ = (np.arange(round(HF_HZ[1] * WINDOW_S)) + 0.5) / WINDOW_S
MIN_SPECTRUM_S = 120.0  # required to resolve the LF band
MIN_NN_COVERAGE = 0.75  # fraction of a spectrum's span that NN intervals must cover


class Variability(NamedTuple):
    """HRV of the window that ends at `end_s`. The band powers are NaN without a spectrum."""

    end_s: float
    interval_count: int
    sdnn_ms: float
    rmssd_ms: float
    pnn50_percent: float
    lf_ms2: float
    hf_ms2: float
    hz: Array
    density: Array  # ms²/Hz

    @property
    def lf_over_hf(self) -> float:
        return self.lf_ms2 / self.hf_ms2 if self.hf_ms2 else np.nan


def extract_nn_intervals(beats: Sequence[Beat]) -> tuple[Array, Array]:
    """Return each beat's time in seconds and its preceding interval in ms, NaN unless N to N.

    Artefacts and premature beats also give NaN, by the rule of `kernels.models.hrv`.
    """
    is_normal = np.array([beat.label == "N" for beat in beats], bool)
    intervals_ms = np.array([beat.rr_ms for beat in beats], float)
    mask_intervals(np.zeros(1, NN_HISTORY)[0], intervals_ms, is_normal)
    return np.array([beat.t for beat in beats], float), intervals_ms


def compute_windowed_variability(beats: Sequence[Beat]) -> list[Variability]:
    """Return the HRV of consecutive windows, in time order, up to the last of `beats`.

    A window with fewer than MIN_INTERVALS is omitted.
    """
    times_s, intervals_ms = extract_nn_intervals(beats)
    ends_s = np.arange(times_s[-1], times_s[0], -WINDOW_S)[::-1] if len(beats) else np.empty(0)
    windows = (compute_variability(times_s, intervals_ms, end_s) for end_s in ends_s)
    return [window for window in windows if window]


def compute_variability(times_s: Array, intervals_ms: Array, end_s: float) -> Variability | None:
    window = slice(*np.searchsorted(times_s, [end_s - WINDOW_S, end_s], side="right"))
    times_s, intervals_ms = times_s[window], intervals_ms[window]
    differences_ms, is_nn = np.diff(intervals_ms), np.isfinite(intervals_ms)
    differences_ms, nn_ms = differences_ms[np.isfinite(differences_ms)], intervals_ms[is_nn]
    if len(nn_ms) < MIN_INTERVALS or not len(differences_ms):
        return None
    sdnn, rmssd = nn_ms.std(ddof=1), np.sqrt(np.mean(differences_ms**2))
    pnn50 = 100 * np.sum(np.abs(differences_ms) > NN50_MS) / len(nn_ms)
    hz, density = _compute_spectrum(times_s, intervals_ms)
    lf, hf = (_compute_band_power(hz, density, band) for band in (LF_HZ, HF_HZ))
    return Variability(end_s, len(nn_ms), sdnn, rmssd, pnn50, lf, hf, hz, density)


def _compute_spectrum(times_s: Array, intervals_ms: Array) -> tuple[Array, Array]:
    """Return frequencies, and the Lomb-Scargle density of the `intervals_ms` that are not NaN.

    Each missing interval leaks the power of slow changes into higher frequencies. So LF is
    estimated after subtracting the trend, and HF from the successive differences (prewhitening).
    """
    is_nn = np.isfinite(intervals_ms)
    elapsed_s, nn_ms = times_s[is_nn] - times_s[is_nn][0], intervals_ms[is_nn]
    span_s, step_s = elapsed_s[-1], nn_ms.mean() / 1000
    if span_s < MIN_SPECTRUM_S or nn_ms.sum() / 1000 < MIN_NN_COVERAGE * span_s:
        return np.empty(0), np.empty(0)
    cosines = np.cos(np.pi * np.outer(elapsed_s / span_s, np.arange(int(2 * TREND_HZ * span_s))))
    detrended_ms = nn_ms - cosines @ np.linalg.lstsq(cosines, nn_ms)[0]
    low_hz, high_hz = np.split(SPECTRUM_HZ, [np.searchsorted(SPECTRUM_HZ, HF_HZ[0])])
    low = lombscargle(elapsed_s, detrended_ms, 2 * np.pi * low_hz)
    differences_ms = np.diff(intervals_ms)
    is_pair = np.isfinite(differences_ms)
    middles_s = (times_s[1:] + times_s[:-1]) / 2
    high = lombscargle(middles_s[is_pair], differences_ms[is_pair], 2 * np.pi * high_hz)
    high /= (2 * np.sin(np.pi * high_hz * step_s)) ** 2  # the gain of the differencing
    is_alias = 0.5 / step_s < SPECTRUM_HZ  # above half the heart rate
    return SPECTRUM_HZ, np.where(is_alias, 0.0, 2 * step_s * np.append(low, high))


def _compute_band_power(hz: Array, density: Array, band: tuple[float, float]) -> float:
    return density[(hz >= band[0]) & (hz < band[1])].sum() / WINDOW_S if len(hz) else np.nan
