"""Group a record's beats by shape, as the templates do, with the annotations of their waves."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from kernels.beats.templates import (
    ANCHOR,
    BEAT_SAMPLES,
    MAX_SHIFT,
    QRS_SAMPLES,
    SAME_SHAPE_CORRELATION,
    TEMPLATE_FIELDS,
)
from kernels.core.jit import Array
from kernels.core.timebase import RATE_HZ, RING_SAMPLES, to_samples
from monitor.analysis.weights.files import load_networks
from training.conditioned import condition_lead
from training.corpus import load_noise
from training.detection import find_beats, to_seconds
from training.wave_marks import read_independent_leads, read_wave_marks

BEFORE_SAMPLES = to_samples(1600)  # of a beat's segment, which includes the previous beat
AFTER_SAMPLES = to_samples(320)
SEGMENT_TIMES = np.arange(-BEFORE_SAMPLES, AFTER_SAMPLES)  # in samples from the anchor
WINDOW_TIMES = np.arange(BEAT_SAMPLES) - ANCHOR
WARMUP_S = 20  # of a long record, before its first annotation
MAX_QRS_DISTANCE_S = 0.12  # from a beat's anchor to its annotated peak
MAX_WAVE_DISTANCE_S = 0.7  # from the anchor to the peak of its P or T wave
P_ONSET, P_END, QRS_ONSET, QRS_END, T_END = range(5)
# As in the scorecard, a wave lasts from the first quartile of the leads' onsets to the third of
# their ends.
MARK_QUANTILES = (0.25, 0.75, 0.25, 0.75, 0.5)
LEAD_COUNTS = (1, 1, 1, 2, 2, 3, 8, 8)
BEAT_COUNTS = (1, 1, 2, 3, 5, 8, 20)  # that are averaged
LEADS = np.dtype(TEMPLATE_FIELDS, align=True)


class BeatGroup(NamedTuple):
    segments: Array  # conditioned, (beats, leads, SEGMENT_TIMES)
    intervals: Array  # (beats, 2): the RR before each beat and the one before that; samples or NaN
    marks: Array  # (beats, leads, 5), in samples from the anchor; NaN where not annotated


@cache
def load_detector() -> Array:
    return load_networks("pulses", "qrs_shape", "detector")


def read_beat_groups(name: str) -> list[BeatGroup]:
    """Return the groups of the record `name`, largest first: for ludb and qtdb, annotated beats."""
    signal, fs = read_independent_leads(name)
    if name.startswith("chapman"):
        return group_beats(signal, fs, [])
    tables = read_wave_marks(name)
    peaks_s = np.concatenate([table["qrs"][:, 1] for table in tables])
    first = max(round((peaks_s.min() - WARMUP_S) * fs), 0)
    tables = [{wave: rows - first / fs for wave, rows in table.items()} for table in tables]
    return group_beats(signal[first : round((peaks_s.max() + 2) * fs)], fs, tables)


def group_beats(signal: Array, fs: float, tables: list[dict[str, Array]]) -> list[BeatGroup]:
    """Return the groups of `signal`, largest first. Given `tables`, only annotated beats count."""
    times_s = to_seconds(find_beats(signal, fs, load_detector())[0]["tick"])
    ecg = np.array([condition_lead(lead, fs)[0] for lead in signal.T])
    slopes, samples = np.gradient(ecg, axis=1), np.rint(times_s * RATE_HZ).astype(int)
    rr = np.diff(samples, prepend=[np.nan, np.nan])
    intervals = np.column_stack([rr[1:], rr[:-1]])
    shapes: list[Array] = []
    members: list[list[tuple[Array, Array, Array]]] = []
    for index in np.flatnonzero((times_s > 0.5) & (times_s < len(signal) / fs - 0.6)):
        if tables and np.isnan(_get_marks(tables, times_s[index], 0, 0)[:, QRS_ONSET]).all():
            continue
        group, anchor = _match_shape(shapes, slopes, RING_SAMPLES + samples[index])
        if group == len(members):
            members.append([])
        marks = np.full((len(ecg), len(MARK_QUANTILES)), np.nan)
        if tables:
            previous_s, next_s = np.r_[-np.inf, times_s, np.inf][[index, index + 2]]
            marks[:] = _get_marks(tables, (anchor - RING_SAMPLES) / RATE_HZ, previous_s, next_s)
        members[group].append((ecg[:, anchor + SEGMENT_TIMES], intervals[index], marks))
    groups = [BeatGroup(*map(np.array, zip(*beats, strict=True))) for beats in members]
    return sorted(groups, key=lambda group: -len(group.segments))


def _match_shape(shapes: list[Array], slopes: Array, sample: int) -> tuple[int, int]:
    """Return the index in `shapes` of the beat near `sample`, and its anchor. Add a new shape."""
    offsets = np.arange(-QRS_SAMPLES // 2 - MAX_SHIFT, QRS_SAMPLES // 2 + MAX_SHIFT)
    energy = (slopes[:, sample + offsets] ** 2).sum(axis=0) + 1e-12
    centre = sample + round(np.average(offsets, weights=energy))
    windows = sliding_window_view(slopes[:, centre + offsets], QRS_SAMPLES, axis=1)
    windows = windows / (np.linalg.norm(windows, axis=(0, 2), keepdims=True) + 1e-12)
    for index, shape in enumerate(shapes):
        correlations = np.einsum("lsi,li->s", windows, shape)
        if correlations.max() >= SAME_SHAPE_CORRELATION:
            return index, centre + correlations.argmax() - MAX_SHIFT
    shapes.append(windows[:, MAX_SHIFT])
    return len(shapes) - 1, centre


def _get_marks(
    tables: list[dict[str, Array]], time_s: float, previous_s: float, next_s: float
) -> Array:
    """Return each table's marks for the beat at `time_s`, which is between the other two times."""

    def find_wave(rows: Array, start_s: float, stop_s: float) -> Array:
        rows = rows[(rows[:, 1] > start_s) & (rows[:, 1] < stop_s)]
        return rows[np.abs(rows[:, 1] - time_s).argmin(), ::2] if len(rows) else np.full(2, np.nan)

    marks = [
        np.r_[
            find_wave(table["p"], max(previous_s, time_s - MAX_WAVE_DISTANCE_S), time_s),
            find_wave(table["qrs"], time_s - MAX_QRS_DISTANCE_S, time_s + MAX_QRS_DISTANCE_S),
            find_wave(table["t"], time_s, min(next_s, time_s + MAX_WAVE_DISTANCE_S))[1],
        ]
        for table in tables
    ]
    return (np.array(marks) - time_s) * RATE_HZ


def summarise_marks(group: BeatGroup) -> Array:
    """Return each lead's median marks, (leads, 5). A lead that lacks one takes the others'."""
    with warnings.catch_warnings(action="ignore"):  # a boundary that no lead has is NaN
        marks = np.nanmedian(group.marks, axis=0)
        return np.where(np.isnan(marks), np.nanmedian(marks, axis=0), marks)


def draw_leads(marks: Array, rng: Generator) -> tuple[Array, Array]:
    """Return a random matrix that selects and mixes leads, and the marks of the selected ones.

    `marks` is the result of `summarise_marks`.
    """
    selected = rng.permutation(len(marks))[: LEAD_COUNTS[rng.integers(len(LEAD_COUNTS))]]
    mixture = np.eye(len(marks))[selected]
    if rng.random() < 0.4:
        mixture += rng.normal(0, 0.5 / np.sqrt(len(marks)), mixture.shape)
    ranks, columns = np.multiply(MARK_QUANTILES, len(selected) - 1), np.arange(marks.shape[1])
    ordered = np.sort(marks[selected], axis=0)
    low, high = (ordered[rounded(ranks).astype(int), columns] for rounded in (np.floor, np.ceil))
    return mixture * np.exp(rng.normal(0, 0.3, (len(selected), 1))), low + ranks % 1 * (high - low)


def draw_beats(group: BeatGroup, rng: Generator) -> Array:
    """Return the indices of some beats of `group`, to be averaged."""
    return rng.permutation(len(group.segments))[: BEAT_COUNTS[rng.integers(len(BEAT_COUNTS))]]


def read_segment(segment: Array, times: Array) -> Array:
    """Interpolate `segment`, (leads, SEGMENT_TIMES), at `times`. Its ends are repeated."""
    positions = np.minimum(np.maximum(times + BEFORE_SAMPLES, 0), len(SEGMENT_TIMES) - 1.001)
    indices = positions.astype(int)
    return segment[:, indices] + positions % 1 * (segment[:, indices + 1] - segment[:, indices])


@cache
def _load_conditioned_noise() -> Array:
    """Return conditioned noise of unit power: rows of muscle, electrode and white noise."""
    recorded = [load_noise(kind)[:100_000, 0] for kind in ("ma", "em")]
    rows = [*recorded, np.random.default_rng(0).normal(size=100_000)]
    noise = np.array([condition_lead(row, 360)[0][RING_SAMPLES:-RING_SAMPLES] for row in rows])
    return noise / noise.std(axis=1, keepdims=True)


def draw_noise(heights: Array, length: int, beat_count: int, rng: Generator) -> Array:
    """Return the noise in an average of `beat_count` beats, for leads with QRSs of `heights`."""
    noise = _load_conditioned_noise()
    starts = rng.integers(noise.shape[1] - length, size=(len(heights), 1))
    rms = (0, 0.004, 0.01, 0.025, 0.06)[rng.integers(5)] * rng.random() / np.sqrt(beat_count)
    slopes = rng.normal(0, 2e-4, (len(heights), 1)) * np.arange(length)
    return heights[:, None] * (rms * noise[rng.integers(3), starts + np.arange(length)] + slopes)


def make_leads(shapes: Array) -> Array:
    """Return reliable leads whose first template is `shapes`, (leads, BEAT_SAMPLES)."""
    leads = np.zeros(len(shapes), LEADS)
    leads["shapes"][:, 0], leads["shape_beats"], leads["reliability"] = shapes, 1, 1
    return leads
