"""Beats and artefacts of the recordings that have no beat labels.

These beats are model-labelled. sleepecg's detector proposes them, and the recording's median beat
confirms them. The signal around an unconfirmed proposal is left unscored.
"""

import csv
from functools import cache
from itertools import product

import numpy as np
import sleepecg
import wfdb
from scipy import signal as sp

from kernels.core.jit import Array
from monitor.errors import InputError
from monitor.evaluation.manifest import get_record_names, list_database_directories
from training import corpus
from training.conditioned import has_pulses
from training.corpus import (
    Excerpt,
    get_record_path,
    list_fit_records,
    remove_linear_baseline,
)

HANDHELD = "challenge2017"
HANDHELD_FS = 300
LABEL_FILES = "REFERENCE-v3.csv", "REFERENCE.csv"  # the final version of the labels comes first
# Correlations with the median beat.
CONFIRMED_CORRELATION = 0.9
NORMAL_CORRELATION = 0.8  # sufficient in a recording whose diagnosis is normal
SIMILAR_CORRELATION = 0.6  # sufficient to subtract the median beat from an artefact
BEFORE_BEDSIDE_ALARM_S = 270  # excludes the seconds that the challenge is scored on
ARTEFACT_S = 4
MIN_ARTEFACT = (
    0.22  # RMS relative to the QRS height, so that a residual beat is small by comparison
)
NOT_ECG = ("PLETH", "ABP", "RESP")


@cache
def load_diagnoses(*roles: str) -> dict[str, str]:
    """Return the experts' label, N, A, O or ~, of each hand-held recording with one of `roles`.

    The default is `corpus.fit_roles`.
    """
    roles = roles or corpus.fit_roles
    names = [f"{HANDHELD}/{name}" for name in get_record_names(HANDHELD, roles=roles)]
    labels: dict[str, str] = {}
    for file, directory in product(LABEL_FILES, list_database_directories(corpus.DATA, HANDHELD)):
        for table in sorted(directory.rglob(file)):
            for path, label in csv.reader(table.read_text(encoding="utf-8").splitlines()):
                labels.setdefault(f"{HANDHELD}/{path.rpartition('/')[2]}", label)
    if missing := [name for name in names if name not in labels]:
        raise InputError(f"no {' or '.join(LABEL_FILES)} in {corpus.DATA} labels {missing[0]}")
    return {name: labels[name] for name in names}


def list_bedside_records() -> list[str]:
    return list_fit_records("challenge2015")


@cache
def read_unlabelled(name: str) -> Excerpt:
    """Return the ECG leads of the first 300 s of the record `name`."""
    record = wfdb.read_record(get_record_path(name), layout="uniform", resolution=32)
    fs, channels = record.metadata.fs, record.metadata.signals
    leads = [index for index, channel in enumerate(channels) if channel.name not in NOT_ECG]
    signal = np.ascontiguousarray(record.signals.values[: round(300 * fs), leads])
    everything = np.array([[-np.inf, np.inf]])
    return Excerpt(name, fs, signal, np.empty(0), np.empty(0, "U1"), everything)


@cache
def read_self_labelled(name: str) -> Excerpt | None:
    """Return `name` with model-labelled beats, all of class N, or None if too few are confirmed."""
    record = read_unlabelled(name).cut(0, BEFORE_BEDSIDE_ALARM_S)
    if has_pulses(record):  # sleepecg detects them as beats
        return None
    proposals = [_propose_beats(lead, record.fs) for lead in record.signal.T]
    rows, correlations = max(
        proposals, key=lambda proposal: np.sum(proposal[1] > CONFIRMED_CORRELATION)
    )
    if load_diagnoses().get(name) == "N":  # a dissimilar proposal there is not an ectopic beat
        rows, correlations = (
            rows[correlations > NORMAL_CORRELATION],
            np.ones(np.sum(correlations > NORMAL_CORRELATION)),
        )
    times, is_confirmed = rows / record.fs, correlations > CONFIRMED_CORRELATION
    if is_confirmed.sum() < 8 or is_confirmed.mean() < 0.5:
        return None
    # A long interval may hide a beat of another shape, and a short one may end at a T wave.
    rr = np.diff(times)
    is_trusted = is_confirmed[1:] & is_confirmed[:-1] & (abs(np.log(rr / np.median(rr))) < 0.4)
    spans = np.column_stack([times[:-1], times[1:]])[~is_trusted] + np.array([-0.15, 0.15])
    ends = [[-np.inf, times[0] + 0.15], [times[-1] - 0.15, np.inf]]
    labels = np.full(len(times), "N")
    return Excerpt(name, record.fs, record.signal, times, labels, np.vstack([spans, ends]))


@cache
def read_resting(name: str) -> Excerpt | None:
    """Return two leads of a 10 s resting ECG repeated for 3 minutes, or None unless it is sinus.

    Its beats are N, whatever their shape. Respiration and white noise make each repetition differ.
    """
    record, rng = read_self_labelled(name), np.random.default_rng(list(name.encode()))
    if record is None or len(record.unscored) > 2:
        return None
    rr = np.diff(record.times)
    if np.abs(np.diff(rr)).max() > 0.1 * np.median(rr) or np.median(rr) < 0.5:
        return None
    first, last = ((record.times[[1, -1]] - 0.3 * rr[[0, -1]] - 0.08) * record.fs).astype(int)
    cycle = remove_linear_baseline(
        record.signal[first:last, rng.permutation(record.signal.shape[1])[:2]]
    )
    repeats = int(180 * record.fs / len(cycle))
    starts = (np.arange(repeats)[:, None] * len(cycle) - first) / record.fs
    signal = np.tile(cycle, (repeats, 1))
    breathing = np.sin(np.arange(len(signal)) / record.fs * rng.uniform(1, 2))[:, None]
    signal = signal * (1 + rng.uniform(0, 0.1, 2) * breathing) + rng.normal(0, 0.008, signal.shape)
    times = (starts + record.times[1:-1]).ravel()
    labels = np.full(len(times), "N")
    return Excerpt(name, record.fs, signal.astype("f4"), times, labels, np.empty((0, 2)))


def _bandpass(lead: Array, fs: float, low_hz: float) -> Array:
    sections = sp.butter(2, (low_hz, 35), "bandpass", fs=fs, output="sos")
    return sp.sosfiltfilt(sections, np.nan_to_num(lead))


def _propose_beats(lead: Array, fs: float) -> tuple[Array, Array]:
    """Return the sample of each beat in `lead`, aligned to the median beat, and its correlation."""
    band, half_width, max_shift = _bandpass(lead, fs, 3), round(0.1 * fs), round(0.03 * fs)
    try:
        rows = sleepecg.detect_heartbeats(np.nan_to_num(lead).astype(float), fs)
    except ValueError:  # a flat lead
        rows = np.empty(0, int)
    rows = rows[(rows > half_width + max_shift) & (rows < len(band) - half_width - max_shift - 1)]
    if len(rows) < 4:
        return rows, np.zeros(len(rows))
    beats = np.lib.stride_tricks.sliding_window_view(band, 2 * half_width + 1)
    shifted = beats[rows[:, None] - half_width + np.arange(-max_shift, max_shift + 1)]
    shifted = shifted / (np.linalg.norm(shifted, axis=2, keepdims=True) + 1e-9)
    best = np.full(len(rows), max_shift)
    for _ in range(2):
        median_beat = np.median(shifted[np.arange(len(rows)), best], axis=0)
        fits = shifted @ median_beat / (np.linalg.norm(median_beat) + 1e-9)
        best = fits.argmax(axis=1)
    return rows + best - max_shift, fits.max(axis=1)


@cache
def load_contact_artefacts(*roles: str) -> list[Array]:
    """Return the artefact-dominated segments of hand-held recordings, with the beats subtracted.

    Only normal and noisy recordings are used: in the others, the residual may be ectopic beats.
    """
    names = [name for name, label in load_diagnoses(*roles).items() if label in "N~"]
    return [
        segment
        for name in names
        for segment in _extract_artefacts(read_unlabelled(name).signal[:, 0])
    ]


def _extract_artefacts(lead: Array) -> list[Array]:
    rows, correlations = _propose_beats(lead, HANDHELD_FS)
    offsets, length = np.arange(-75, 135), ARTEFACT_S * HANDHELD_FS
    padded = np.pad(lead, len(offsets), "edge")
    spans = rows[correlations > SIMILAR_CORRELATION, None] + offsets + len(offsets)
    if len(spans) < 4:
        return []
    median_beat = np.median(padded[spans] - np.median(padded[spans], axis=1, keepdims=True), axis=0)
    median_beat -= np.linspace(median_beat[0], median_beat[-1], len(median_beat))
    np.subtract.at(padded, spans, np.broadcast_to(median_beat, spans.shape))
    residual = padded[len(offsets) : -len(offsets)]
    band, segments, start = _bandpass(residual, HANDHELD_FS, 1.5), [], 0
    while start + length <= len(residual):
        rms = band[start : start + length].std()
        if rms > MIN_ARTEFACT * np.ptp(median_beat):
            segments.append((residual[start : start + length] / rms).astype("f4"))
            start += length // 2
        start += length // 4
    return segments
