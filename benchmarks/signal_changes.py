"""Put a known change into a record. An `Array` of sizes has one value for each annotated beat."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.signal import resample_poly

from benchmarks.records import Record
from kernels.core.jit import Array

START_S = 300  # the default start of a change
# Times from the R peak, at which a change starts, is complete, starts to end and has ended.
QRS_CORNERS_S = (-0.14, -0.06, 0.06, 0.14)
ST_CORNERS_S = (0.02, 0.05, 0.2, 0.32)
T_CORNERS_S = (0.08, 0.22, 0.5, 0.62)
QRST_SPAN_S = (-0.08, 0.5)

LEAD_GAINS = {
    "halved": (0.5, 0.5),
    "first lead halved": (0.5, 1),
    "second lead halved": (1, 0.5),
    "gain 1.7": (1.7, 1.7),
    "first lead inverted": (-1, 1),
    "second lead inverted": (1, -1),
}
SUDDEN_CHANGES = (*LEAD_GAINS, "30 % wider")
POSTURE_MIXING = ((0.78, 0.1), (-0.1, 1.15))  # each lead afterwards, from the two leads before
POSTURE_CHANGE_S = 6.0
POSTURE_NOISE_MV = 0.25  # RMS, during the change


def compute_progress(times_s: Array, start_s: float, duration_s: float) -> Array:
    """Return the completed fraction of a ramp at each of `times_s`."""
    return np.clip((times_s - start_s) / duration_s, 0, 1)


def resample_record(record: Record, fs: int) -> Record:
    ratio = Fraction(fs, round(record.fs))
    signal = resample_poly(record.signal, ratio.numerator, ratio.denominator, padtype="edge")
    samples = np.rint(record.beat_times_s * fs).astype(np.int64)
    reference = replace(record.reference, fs=fs, samples=samples, excluded=())
    return record._replace(signal=signal, fs=fs, reference=reference)


def _interpolate_corners(record: Record, corners_s: tuple[float, ...], heights: Array) -> Array:
    """Return a signal through `heights`, (beats, corners), at each beat that has room for it."""
    peaks, fs = record.reference.samples, record.fs
    has_room = np.append(np.diff(peaks) > (corners_s[-1] - corners_s[0]) * fs, True)
    corners = peaks[has_room, None] + fs * np.array(corners_s)
    return np.interp(np.arange(len(record.signal)), corners.ravel(), heights[has_room].ravel())


def read_signal_at(record: Record, positions: Array) -> Array:
    samples = np.arange(len(record.signal))
    return np.column_stack([np.interp(positions, samples, lead) for lead in record.signal.T])


def _delay_samples(record: Record, corners_s: tuple[float, ...], delays_s: Array) -> Record:
    samples = np.arange(len(record.signal))
    moved = samples + record.fs * _interpolate_corners(record, corners_s, delays_s)
    positions = np.interp(samples, np.maximum.accumulate(moved), samples)
    return record._replace(signal=read_signal_at(record, positions))


def widen_qrs(record: Record, factors: Array) -> Record:
    """Return `record` with each QRS wider by its factor, and the same rhythm."""
    delays_s = np.outer(factors - 1, [0, QRS_CORNERS_S[1], QRS_CORNERS_S[2], 0])
    return _delay_samples(record, QRS_CORNERS_S, delays_s)


def delay_t_waves(record: Record, delays_ms: Array) -> Record:
    return _delay_samples(record, T_CORNERS_S, np.outer(delays_ms / 1000, [0, 1, 1, 0]))


def add_st_shift(record: Record, shifts_mv: Array) -> Record:
    """Return `record` with the first lead's ST segments moved by `shifts_mv`."""
    signal = record.signal.copy()
    signal[:, 0] += _interpolate_corners(record, ST_CORNERS_S, np.outer(shifts_mv, [0, 1, 1, 0]))
    return record._replace(signal=signal)


def stretch_segments(record: Record, span_s: tuple[float, float], added_s: Array) -> Record:
    """Return a longer `record`, in which `span_s` from each R peak lasts `added_s` longer."""
    fs, peaks = record.fs, record.reference.samples
    old = (peaks[:, None] + fs * np.array(span_s)).ravel()
    shifts = fs * np.repeat(np.append(0, np.cumsum(added_s)), 2)[1:-1]
    samples = np.arange(len(record.signal) + round(shifts[-1]))
    signal = read_signal_at(record, samples - np.interp(samples, old + shifts, shifts))
    new_peaks = np.rint(peaks + np.interp(peaks, old, shifts)).astype(np.int64)
    return record._replace(signal=signal, reference=replace(record.reference, samples=new_peaks))


def scale_waves(record: Record, span_s: tuple[float, float], gains: Array) -> Record:
    """Return `record` with `span_s` from each R peak scaled about the line between its ends."""
    signal = record.signal.copy()
    spans = np.rint((record.beat_times_s[:, None] + span_s) * record.fs).astype(int)
    for (start, stop), gain in zip(np.clip(spans, 0, len(signal)), gains, strict=True):
        if gain != 1 and len(wave := signal[start:stop]):
            wave += (gain - 1) * (wave - np.linspace(wave[0], wave[-1], len(wave)))
    return record._replace(signal=signal)


def block_beats(record: Record, is_blocked: Array) -> Record:
    """Return `record` without the QRS and T waves of the blocked beats. Their P waves remain."""
    end_s = min(QRST_SPAN_S[1], np.median(np.diff(record.beat_times_s)) - 0.25)
    return scale_waves(record, (QRST_SPAN_S[0], end_s), ~is_blocked).select_beats(~is_blocked)


def add_ramp(record: Record, variable: str, change: float, duration_s: float) -> Record:
    """Return `record` with a ramp from START_S. `change` is a fraction, or in mV or ms."""
    if variable == "amplitude":
        gains = 1 + change * compute_progress(record.sample_times_s, START_S, duration_s)
        return record._replace(signal=record.signal * gains[:, None])
    changes = change * compute_progress(record.beat_times_s, START_S, duration_s)
    if variable == "width":
        return widen_qrs(record, 1 + changes)
    return {"st": add_st_shift, "qtc": delay_t_waves}[variable](record, changes)


def add_sudden_change(record: Record, change: str) -> Record:
    """Return `record` with one of SUDDEN_CHANGES from START_S, and ending a minute later."""
    record = record.cut(0, START_S + 60)
    if change not in LEAD_GAINS:
        return widen_qrs(record, np.where(record.beat_times_s > START_S, 1.3, 1))
    signal, start = record.signal.copy(), round(START_S * record.fs)
    level = np.median(signal[start - round(record.fs) : start], axis=0)
    signal[start:] = level + (signal[start:] - level) * LEAD_GAINS[change]
    return record._replace(signal=signal)


def add_posture_change(record: Record, start_s: float = START_S, st_mv: float = 0.15) -> Record:
    """Return `record` with an axis shift and an ST step at `start_s`, up to 3 minutes later."""
    record = record.cut(0, start_s + 180)
    progress = compute_progress(record.sample_times_s[:, None], start_s, POSTURE_CHANGE_S)
    noise = np.random.default_rng(0).normal(0, POSTURE_NOISE_MV, record.signal.shape)
    signal = record.signal + progress * (
        record.signal @ np.transpose(POSTURE_MIXING) - record.signal
    )
    steps_mv = np.where(record.beat_times_s > start_s + POSTURE_CHANGE_S / 2, st_mv, 0)
    return add_st_shift(record._replace(signal=signal + noise * (progress % 1 > 0)), steps_mv)
