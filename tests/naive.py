"""Naive numpy and SciPy references for the signal kernels, on a complete signal at once."""

import numpy as np
from scipy import interpolate, ndimage
from scipy import signal as filters
from scipy.signal import lfilter


def resample(values, taps, step, count):
    """Return `count` outputs, each from the row of `taps` at or below its fractional position."""
    phases, length = taps.shape
    positions = np.arange(count) * step
    rows = (positions % 1 * phases + 1e-6).astype(int).clip(max=phases - 1)
    windows = np.lib.stride_tricks.sliding_window_view(values, length)[positions.astype(int)]
    return np.sum(windows * taps[rows], axis=1)


def remove_baseline(values, hz, fs):
    """Apply a second-order Butterworth high-pass whose initial state is the first value."""
    return filters.sosfilt(
        filters.butter(2, hz, "highpass", fs=fs, output="sos"), values - values[0]
    )


def compute_gaussian_slope(values, scale):
    """Convolve with a Gaussian's first derivative, scaled so that a unit step gives 1."""
    return ndimage.gaussian_filter1d(values, scale, order=1) * scale * np.sqrt(2 * np.pi)


def compute_envelope(values, scales, tick):
    fine, middle, coarse = (compute_gaussian_slope(values, scale) for scale in scales)
    products = np.maximum(fine * middle, 0) + np.maximum(middle * coarse, 0)
    ticks = products.reshape(-1, tick).mean(axis=1)
    return np.sqrt(np.convolve(ticks, [1 / 8, 1 / 4, 1 / 4, 1 / 4, 1 / 8], "same"))


def find_best_match(taps, window):
    """Return the correlation, relative size and offset at which the inner product is greatest."""
    products = np.correlate(window, taps)
    offset = products.argmax()
    part = window[offset : offset + len(taps)]
    norm = np.linalg.norm
    return (
        products[offset] / norm(taps) / norm(part),
        products[offset] / norm(taps) ** 2,
        offset,
    )


def measure_noise_floor(envelope):
    return envelope[envelope <= envelope.mean()].mean()


def extract_pattern(values, positions):
    curve = interpolate.CubicHermiteSpline(np.arange(len(values)), values, np.gradient(values))
    return curve(positions) - curve(positions[:3]).mean()


def run_network(layers, values):
    for layer in layers:
        spans = [values[i * layer.stride :][: len(layer.weights)] for i in range(layer.positions)]
        logits = (np.array(spans) @ layer.weights + layer.biases).ravel()
        values = np.maximum(logits, 0)
    return logits


def extract_window(ecg, count):
    values = lfilter([1, -1], [1, -0.9], ecg.reshape(-1, 2).mean(axis=1) - ecg[:2].mean())[1:]
    blocks = np.sort(abs(values[count % 8 :]).reshape(8, -1).mean(axis=1))
    values = values / (blocks[4] + 0.008)
    values = values / np.sqrt(1 + abs(values))
    return values * np.sign(np.sum(values**3))


def compute_heart_rate(intervals_ms, beats, span_ms):
    totals = np.cumsum(intervals_ms[::-1][:beats])
    count = min(np.searchsorted(totals, span_ms) + 1, len(totals))
    return 60_000 * count / totals[count - 1]
