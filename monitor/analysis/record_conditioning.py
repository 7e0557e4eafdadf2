"""The live path's conditioning and pattern extraction, applied to a complete signal."""

import math

import numpy as np
import numpy.typing as npt

from kernels.beats.pattern_vector import extract_pattern
from kernels.beats.templates import MAX_SHIFT
from kernels.core.jit import Array
from kernels.core.timebase import PATTERN_SIZE, RATE_HZ, to_samples
from kernels.core.vectors import interpolate_peak_offset
from monitor.analysis.analyzer import Analyzer

CHUNK_S = 10  # shorter than the ring buffer
TAIL_S = 0.2  # more than the filters' delay
HALF_QRS = to_samples(96)


def condition_signal(signal: npt.ArrayLike, fs: float) -> Array:
    """Return `signal` conditioned: (samples at 250 Hz, leads), undelayed, 0 where missing."""
    signal = np.asarray(signal, np.float32)
    signal = signal[:, None] if signal.ndim == 1 else signal
    analyzer = Analyzer(fs, [str(lead) for lead in range(signal.shape[1])])
    padded = np.concatenate([signal, np.repeat(signal[-1:], round(TAIL_S * fs), axis=0)])
    chunks, chunk_length = [np.empty((0, signal.shape[1]), np.float32)], round(CHUNK_S * fs)
    for start in range(0, len(padded), chunk_length):
        previous_end = analyzer.waveform_end
        analyzer.push(padded[start : start + chunk_length])
        chunks.append(analyzer.waveform(previous_end, analyzer.waveform_end).values)
    return np.nan_to_num(np.concatenate(chunks)[: math.ceil(len(signal) * RATE_HZ / fs)])


def extract_patterns(conditioned: Array, times_s: npt.ArrayLike) -> Array:
    """Return pattern vectors, (beats, leads, PATTERN_SIZE), for the R peaks near `times_s`.

    As in the live path, each beat is first aligned by its slopes, here with the median beat.
    """
    positions = np.asarray(times_s, float) * RATE_HZ
    patterns = np.empty((len(positions), conditioned.shape[1], PATTERN_SIZE), np.float32)
    if len(positions):
        positions = _align_beats(conditioned, np.rint(positions).astype(int))
    for lead, signal in enumerate(np.array(conditioned.T, np.float32, order="C")):
        for position, pattern in zip(positions, patterns[:, lead], strict=True):
            extract_pattern(signal, position, pattern)
    return patterns


def _align_beats(conditioned: Array, centres: Array) -> Array:
    radius = HALF_QRS + MAX_SHIFT + 1
    rows = np.clip(centres[:, None] + np.arange(-radius, radius + 1), 0, len(conditioned) - 1)
    slopes = conditioned[rows[:, 2:]] - conditioned[rows[:, :-2]]
    shifted = np.lib.stride_tricks.sliding_window_view(slopes, 2 * HALF_QRS + 1, axis=1)
    median_slopes = np.median(shifted[:, MAX_SHIFT], axis=0)
    correlations = np.einsum("bslt,lt->bs", shifted, median_slopes).astype(np.float32, order="C")
    best_shifts = correlations.argmax(axis=1)
    refined = [
        index + interpolate_peak_offset(correlation, index)
        for correlation, index in zip(correlations, best_shifts, strict=True)
    ]
    # A beat of another shape has its maximum at the edge of the range, and is not shifted.
    return centres + np.where(best_shifts % (2 * MAX_SHIFT) == 0, 0, np.array(refined) - MAX_SHIFT)
