"""Decide whether a channel is an ECG, independently of its unit.

This only separates ECG from other recorded signals; the analysis does not use these detections.
QRS complexes are prominent in their band, unlike noise and EEG; correlate with each other, unlike
EMG bursts; make up much of the amplitude, unlike the upstroke of a pulse wave; and return to the
baseline, unlike the edge of a trigger.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from replay.records.source import Array

MIN_DURATION_S = 4.0  # a shorter signal cannot be classified
MIN_LEVELS = 8  # distinct values; a digital channel or a flat line's quantisation noise has fewer
_WINDOW_S = 8.0
_SLOW_WINDOW_S = 16.0  # contains three beats at 15 bpm
_WORKING_FS = 200.0  # in Hz; every window is resampled to this rate
_QRS_BAND_HZ = 7.0, 32.0
_ABOVE_QRS_HZ = 65.0, 95.0  # between the mains frequency and its harmonics
_BASELINE_HZ = 0.5  # the corner of the high-pass filter
_DRIFT_DEGREE = 5  # of the polynomial that is subtracted before filtering
_COMPLEX_HALF_WIDTH_S = 0.12
_REFRACTORY_S = 0.2
_MAX_INTERVAL_S = 3.0  # between beats, in strict detection
_MIN_PEAK_FRACTION = 0.3  # of the typical envelope peak
_MIN_PROMINENCE = 4.0  # the median peak divided by the envelope's lower quartile
_MIN_CORRELATION = 0.93  # between complexes, in strict detection
_MIN_NOISY_CORRELATION = 0.85  # in lenient detection
_MIN_BAND_FRACTION = 0.3  # of a complex's height that is in the QRS band
_MAX_STEP = 0.55  # level shift across a complex divided by its height, in strict detection
_MAX_WIDE_STEP = 0.8  # in lenient detection, which accepts wide complexes
_FIBRILLATION_HZ = 2.8, 9.0
_TACHYCARDIA_HZ = 1.8, 9.0
_MIN_POWER_FRACTION = 0.6  # of the total power that must be in one of these two bands
_MIN_DETECTED_FRACTION = 0.2  # of the windows that must pass strict detection
_MIN_POSSIBLE_FRACTION = 0.1  # of the windows that must pass lenient detection
_SAME_BEAT_S = 0.12  # the maximum lag between two leads' peaks in one wide or paced complex
_MAX_SAME_BEAT_FRACTION = 0.18  # of the RR interval; an upper bound on that lag
_MIN_MATCHED_FRACTION = 0.7  # of a channel's beats; half as many may coincide by chance
_MIN_STEP_CORRELATION = -0.9  # of successive differences; two interleaved channels give -1
# A pulse wave is smooth, or slow with one steep edge in each cycle.
_MIN_PULSE_SLOW_FRACTION = 0.3  # of the power, below the band of fibrillation
_MAX_ECG_SLOW_FRACTION = 0.6  # the same, in an ECG that fails strict detection
_MAX_SMOOTH_FRACTION = 0.005  # of the power, above 10 Hz
_MAX_EDGE_FRACTION = 0.1  # of the slope's power, above 15 Hz
_MIN_EDGE_SKEWNESS = 1.0  # of the slope


class Heartbeats(NamedTuple):
    times: Array  # in seconds
    height: float  # of the median complex, in the channel's unit


def detect_heartbeats(values: Array, fs: float, *, is_strict: bool = True) -> Heartbeats | None:
    """Return the heartbeats in `values`, or None if too few windows pass the detection."""
    windows = _split_windows(values, fs, _WINDOW_S)
    detections = [
        beats for window in windows if (beats := _detect_complexes(*window, is_strict=is_strict))
    ]
    if len(detections) <= _MIN_DETECTED_FRACTION * len(windows):
        return None
    times, heights = zip(*detections, strict=True)
    return Heartbeats(np.concatenate(times), float(np.median(heights)))


def are_synchronous(first: Heartbeats | None, second: Heartbeats) -> bool:
    """Return whether the beats of `first` and `second` coincide; either may lack some."""
    if first is None:
        return False
    interval_s = min(float(np.median(np.diff(beats.times))) for beats in (first, second))
    lags_s = np.abs(first.times[:, None] - second.times)
    comparable_count = min(np.sum((lags_s < 1).any(axis=axis)) for axis in (0, 1))
    matched_count = np.sum(lags_s <= min(_SAME_BEAT_S, _MAX_SAME_BEAT_FRACTION * interval_s))
    return bool(matched_count >= _MIN_MATCHED_FRACTION * comparable_count)


def is_pulse_wave(values: Array, fs: float, *, has_beats: bool) -> bool:
    """Return whether the median window of `values` has the shape of a pleth or a pressure."""
    features = [
        (
            _compute_power_fraction(wave, (0, _FIBRILLATION_HZ[0])),
            _compute_power_fraction(wave, (10, _WORKING_FS)),
            _compute_power_fraction(slope := np.diff(wave), (15, _WORKING_FS)),
            abs(np.mean(slope**3)) / slope.std() ** 3,
        )
        for wave, _ in _split_windows(values, fs, _WINDOW_S)
    ]
    slow, fast, fast_slope, skewness = np.median(features or [(0, 0, 0, 0)], axis=0)
    has_one_edge = fast_slope < _MAX_EDGE_FRACTION and skewness > _MIN_EDGE_SKEWNESS
    return bool(
        fast < _MAX_SMOOTH_FRACTION
        or (has_one_edge and slow > _MIN_PULSE_SLOW_FRACTION)
        or (not has_beats and slow > _MAX_ECG_SLOW_FRACTION)
    )


def may_be_ecg(values: Array, fs: float, *, is_known_lead: bool) -> bool:
    """Return whether `values` pass lenient detection, or have the spectrum of fibrillation.

    Lenient detection accepts noisy, wide and very slow complexes. A smooth ventricular tachycardia
    resembles a pulse wave or gait, so it is accepted only if `is_known_lead`.
    """
    band_hz = _TACHYCARDIA_HZ if is_known_lead else _FIBRILLATION_HZ
    for window_s in (_WINDOW_S, _SLOW_WINDOW_S):
        windows = _split_windows(values, fs, window_s)
        match_count = sum(
            bool(
                _detect_complexes(wave, times, is_strict=False)
                or _compute_power_fraction(wave, band_hz) > _MIN_POWER_FRACTION
            )
            for wave, times in windows
        )
        if match_count > _MIN_POSSIBLE_FRACTION * len(windows):
            return True
    return False


def is_rate_overestimated(values: Array, fs: float) -> bool:
    """Return whether `values` have the high-frequency power of an ECG read at too high an `fs`."""
    quarters = np.array_split(values[np.isfinite(values)], 4)
    return all(
        _compute_band_power(quarter, fs, _ABOVE_QRS_HZ)
        > _compute_band_power(quarter, fs, _QRS_BAND_HZ) / 4
        for quarter in quarters
    )


def _split_windows(values: Array, fs: float, window_s: float) -> list[tuple[Array, Array]]:
    """Return (resampled signal, its times in seconds) for each window with an analogue signal."""
    window_count = max(round(len(values) / (window_s * fs)), 1)
    windows = []
    for indices in np.array_split(np.arange(len(values)), window_count):
        finite_indices = indices[np.isfinite(values[indices])]
        if len(finite_indices) >= MIN_DURATION_S * fs and _is_analogue(
            samples := values[finite_indices].astype(float)
        ):
            wave = _filter_and_resample(samples, fs)
            windows.append(
                (wave, finite_indices[np.arange(len(wave)) * len(finite_indices) // len(wave)] / fs)
            )
    return windows


def _is_analogue(samples: Array) -> bool:
    """Return False for a counter, interleaved channels, or a mostly constant status byte."""
    counts, steps = np.unique(samples, return_counts=True)[1], np.diff(samples)
    if len(counts) < MIN_LEVELS or not 0.05 < np.mean(steps[steps != 0] > 0) < 0.95:
        return False
    min_correlation = _MIN_STEP_CORRELATION if counts.max() < len(samples) / 2 else 0.1
    return bool(steps[1:] @ steps[:-1] > min_correlation * steps @ steps)


def _filter_and_resample(samples: Array, fs: float) -> Array:
    """Return `samples` at _WORKING_FS, without baseline drift or mains interference."""
    position = np.linspace(-1, 1, len(samples))
    samples = samples - np.polyval(np.polyfit(position, samples, _DRIFT_DEGREE), position)
    mirrored = np.concatenate([samples, samples[::-1]])  # makes the signal periodic for the FFT
    spectrum = np.fft.rfft(mirrored)
    frequencies_hz = np.fft.rfftfreq(len(mirrored), 1 / fs)
    spectrum *= _compute_low_pass_gain(frequencies_hz, _QRS_BAND_HZ[1]) * (
        1 - _compute_low_pass_gain(frequencies_hz, _BASELINE_HZ)
    )
    length = round(len(samples) * _WORKING_FS / fs)
    return np.fft.irfft(spectrum, 2 * length)[:length] * length / len(samples)


def _compute_low_pass_gain(frequencies_hz: Array, corner_hz: float) -> Array:
    return 1 / (1 + (frequencies_hz / corner_hz) ** 12)


def _compute_band_power(wave: Array, fs: float, band_hz: tuple[float, float]) -> float:
    spectrum = np.fft.rfft((wave - wave.mean()) * np.hanning(len(wave)))
    frequencies_hz = np.fft.rfftfreq(len(wave), 1 / fs)
    return float(
        np.sum(np.abs(spectrum[(frequencies_hz > band_hz[0]) & (frequencies_hz < band_hz[1])]) ** 2)
    )


def _compute_power_fraction(wave: Array, band_hz: tuple[float, float]) -> float:
    total_power = _compute_band_power(wave, _WORKING_FS, (0, _WORKING_FS))
    return _compute_band_power(wave, _WORKING_FS, band_hz) / total_power


def _detect_complexes(wave: Array, times: Array, *, is_strict: bool) -> Heartbeats | None:
    """Return the QRS complexes in one resampled window, or None if they fail any test."""
    spectrum = np.fft.fft(np.concatenate([wave, wave[::-1]]))
    frequencies_hz = np.fft.fftfreq(len(spectrum), 1 / _WORKING_FS)
    spectrum *= (
        2 * (frequencies_hz > 0) * (1 - _compute_low_pass_gain(frequencies_hz, _QRS_BAND_HZ[0]))
    )
    analytic = np.fft.ifft(spectrum)[: len(wave)]
    band_passed, envelope = analytic.real, np.abs(analytic)

    half_width = round(_COMPLEX_HALF_WIDTH_S * _WORKING_FS)
    peaks = _find_peaks(envelope)
    max_interval_s = np.diff(peaks, prepend=0, append=len(wave)).max() / _WORKING_FS
    peaks = peaks[(peaks >= half_width) & (peaks < len(wave) - half_width)]
    if len(peaks) < 3 or (is_strict and max_interval_s > _MAX_INTERVAL_S):
        return None
    complex_indices = peaks[:, None] + np.arange(-half_width, half_width + 1)
    heights = np.ptp(wave[complex_indices], axis=1)
    height = float(np.median(heights))
    correlation = _compute_complex_correlation(analytic[complex_indices])
    level_shift = np.median(np.abs(wave[peaks + half_width] - wave[peaks - half_width]) / heights)
    if not (
        np.median(envelope[peaks]) > _MIN_PROMINENCE * np.percentile(envelope, 25)
        and correlation > (_MIN_CORRELATION if is_strict else _MIN_NOISY_CORRELATION)
        and np.median(np.ptp(band_passed[complex_indices], axis=1) / heights) > _MIN_BAND_FRACTION
        and level_shift < (_MAX_STEP if is_strict else _MAX_WIDE_STEP)
    ):
        return None
    return Heartbeats(times[peaks], height)


def _find_peaks(envelope: Array) -> Array:
    min_distance = round(_REFRACTORY_S * _WORKING_FS)
    local_maxima = sliding_window_view(np.pad(envelope, min_distance), 2 * min_distance + 1).max(
        axis=1
    )
    typical_peak = np.median([quarter.max() for quarter in np.array_split(envelope, 4)])
    return np.flatnonzero(
        (envelope == local_maxima) & (envelope > _MIN_PEAK_FRACTION * typical_peak)
    )


def _compute_complex_correlation(complexes: Array) -> float:
    """Return the median second-highest correlation of `complexes`; the highest may be chance."""
    normalised = complexes / np.linalg.norm(complexes, axis=1, keepdims=True)
    # The last column is each complex's correlation with itself.
    correlations = np.sort(np.abs(normalised @ normalised.conj().T), axis=1)
    return float(np.median(correlations[:, -3]))
