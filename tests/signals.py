"""Signals with known beat times, and helpers that analyse them."""

from typing import NamedTuple

import numpy as np

from monitor import Analyzer


class Ecg(NamedTuple):
    signal: np.ndarray
    fs: float
    times: np.ndarray


def read_excerpt(path, seconds):
    import wfdb

    from monitor.evaluation.beat_scoring import read_reference

    record = wfdb.read_record(path, layout="uniform", stop=seconds * 360)
    signal, fs = record.signals.values, record.metadata.fs
    times = read_reference(path, fs).samples / fs
    signal.flags.writeable = False
    return Ecg(signal, fs, times[times < seconds])


def make_gaussian_ecg(bpm, seconds, fs=360.0, t_wave=0.3):
    """Return one noiseless lead of Gaussian waves. P and T move closer to R as `bpm` rises."""
    sample_times_s, rr_s = np.arange(round(seconds * fs)) / fs, 60 / bpm
    times, time_scale = np.arange(0.5, seconds - 0.3, rr_s), min(rr_s / 0.85, 1) ** 0.7
    waves = [
        (-0.16 * time_scale, 0.022 * time_scale, 0.14),
        (0.27 * time_scale, 0.045 * time_scale, t_wave),
    ]
    waves += [(-0.026, 0.008, -0.12), (0, 0.01, 1.0), (0.026, 0.009, -0.25)]
    offsets_s = sample_times_s[:, None] - times
    signal = sum(
        mv * np.exp(-0.5 * ((offsets_s - centre_s) / width) ** 2) for centre_s, width, mv in waves
    )
    return Ecg(signal.sum(axis=1, keepdims=True), fs, times)


def analyse_signal(signal, fs, block_length=None):
    analyzer = Analyzer(fs, [f"lead {lead}" for lead in range(signal.shape[1])])
    block_length, events = block_length or max(len(signal), 1), []
    for start in range(0, len(signal), block_length):
        events += analyzer.push(signal[start : start + block_length])
    return events + analyzer.flush()


def detect_beats(signal, fs):
    return [event for event in analyse_signal(signal, fs) if event.type == "beat"]


def find_detection_errors(beats, times):
    """Return the times of the missed beats and of the false ones, given the true `times`."""
    detected = np.array([beat.t for beat in beats])
    is_match = np.abs(detected[:, None] - times) <= 0.15
    return times[~is_match.any(axis=0)].round(2).tolist(), detected[~is_match.any(axis=1)].round(
        2
    ).tolist()


def make_noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)
