"""Khawaja and Dössel's offline preparation: filtering, Haar delineation and alignment."""

import numpy as np
import pywt
from scipy import ndimage
from scipy.signal import butter, sosfiltfilt

from kernels.core.jit import Array

BASELINE_HZ = 0.5  # below the slowest heart rate
BASELINE_WAVELET = "sym8"  # smooth and nearly symmetric, so QRS shapes do not leak into it
LOW_PASS_HZ = 40.0  # as in the live path
LOW_PASS_ORDER = 4

SEARCH_S = 0.14  # on each side of the R peak, enough for the widest QRS
FLAT_SLOPE_FRACTION = 0.07  # of the steepest slope: a slope below it lies outside the QRS
MIN_FLAT_S = 0.012  # minimum duration below that slope, which also vanishes at each peak
MIN_HALF_WIDTH_S = 0.02  # lower bound on the delineated QRS, on each side of its R peak
MAX_SHIFT_S = 0.04  # in alignment: where R and S are similar, the detector may mark either
_ALIGNMENT_PASSES = 2  # the second pass has a sharper mean beat as its template


def filter_signal(signal: Array, fs: float) -> Array:
    """Remove baseline and noise from `signal` (samples, leads) at zero phase. NaN stays NaN."""
    sections = butter(LOW_PASS_ORDER, LOW_PASS_HZ, fs=fs, output="sos")
    conditioned = np.full(signal.shape, np.nan, np.float32)
    for lead, is_present in enumerate(np.isfinite(signal).T):
        if is_present.any():
            interpolated = np.interp(
                np.arange(len(signal)), is_present.nonzero()[0], signal[is_present, lead]
            )
            filtered = sosfiltfilt(sections, interpolated - estimate_baseline(interpolated, fs))
            conditioned[is_present, lead] = filtered[is_present]
    return conditioned


def estimate_baseline(samples: Array, fs: float) -> Array:
    """Return the wavelet approximation of `samples` whose band ends nearest to BASELINE_HZ."""
    lengths = []
    for _ in range(round(np.log2(fs / 2 / BASELINE_HZ))):
        lengths.append(len(samples))
        samples = pywt.dwt(samples, BASELINE_WAVELET)[0]
    for length in reversed(lengths):
        samples = pywt.idwt(samples, None, BASELINE_WAVELET)[:length]
    return samples


def delineate_qrs(conditioned: Array, fs: float, peaks: Array) -> Array:
    """Return each QRS's onset and end in samples from its R peak, by all leads' Haar details."""
    half_width, min_flat_length = round(SEARCH_S * fs), max(2, round(MIN_FLAT_S * fs))
    bounds = np.empty((len(peaks), 2), int)
    for beat, peak in enumerate(peaks):
        window = conditioned[
            np.clip(peak + np.arange(-half_width, half_width + 2), 0, len(conditioned) - 1)
        ]
        # First-level Haar details, undecimated so that they don't depend on the peak's parity.
        details = np.diff(np.nan_to_num(window), axis=0) / np.sqrt(2)
        slope = np.linalg.norm(details, axis=1)
        is_flat = slope <= FLAT_SLOPE_FRACTION * slope.max()
        bounds[beat] = (
            -_find_first_run(is_flat[half_width::-1], min_flat_length),
            _find_first_run(is_flat[half_width:], min_flat_length),
        )
    return bounds


def _find_first_run(flags: Array, length: int) -> int:
    """Return the start of the first run of `length` true `flags`, or else the last index."""
    starts = np.flatnonzero(np.convolve(flags, np.ones(length), "valid") == length)
    return int(starts[0]) if len(starts) else len(flags) - 1


def extract_waves(conditioned: Array, positions: Array, offsets: Array) -> Array:
    """Interpolate at `positions` + `offsets`. Return (beats, leads, samples), NaN if missing."""
    coordinates = (positions[:, None] + offsets)[None]
    leads = []
    for lead in conditioned.T:
        waves = ndimage.map_coordinates(
            np.nan_to_num(lead), coordinates, np.float64, mode="nearest"
        )
        missing = ndimage.map_coordinates(np.isnan(lead), coordinates, np.float64, order=1, cval=1)
        leads.append(np.where(missing > 0, np.nan, waves))
    return np.stack(leads, axis=1)


def align_beats(
    conditioned: Array, fs: float, peaks: Array, offsets: Array, training_count: int
) -> Array:
    """Return the positions near `peaks` at which the beats correlate best with a template.

    The template is the mean of the first `training_count` beats. All leads shift together, with
    sub-sample resolution.
    """
    signal = np.nan_to_num(conditioned)
    max_shift = max(2, round(MAX_SHIFT_S * fs))
    positions = peaks.astype(float)
    for _ in range(_ALIGNMENT_PASSES):
        template = (
            np.nan_to_num(extract_waves(signal, positions[:training_count], offsets)).mean(axis=0).T
        )
        correlations = np.array(
            [
                _correlate_with_template(signal, peaks + shift, offsets, template)
                for shift in range(-max_shift, max_shift + 1)
            ]
        )
        positions = peaks - max_shift + _interpolate_peaks(correlations)
    return positions


def _correlate_with_template(
    signal: Array, positions: Array, offsets: Array, template: Array
) -> Array:
    beats = signal[np.clip(positions[:, None] + offsets, 0, len(signal) - 1)].astype(float)
    norms = np.linalg.norm(beats, axis=(1, 2))
    return np.tensordot(beats, template) / np.where(norms > 0, norms, 1)


def _interpolate_peaks(curves: Array) -> Array:
    """Return the fractional row of each column's maximum, by parabolic interpolation."""
    best = np.clip(curves.argmax(axis=0), 1, len(curves) - 2)
    left, middle, right = (curves[best + step, np.arange(len(best))] for step in (-1, 0, 1))
    curvature = 2 * middle - left - right
    fraction = np.divide(right - left, 2 * curvature, out=np.zeros(len(best)), where=curvature > 0)
    return best + np.clip(fraction, -1, 1)
