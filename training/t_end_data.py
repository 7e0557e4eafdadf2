"""Training examples for the T-end network: averaged T waves with the cardiologists' annotations.

Each is augmented in what differs between patients and recorders: the leads and their mixture, the
rate, the wave's duration, a long QT, a U wave, the ST level, the baseline and noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from kernels.beats.repolarisation import QRS_MARGIN
from kernels.beats.t_wave import (
    FIRST_BIN,
    T_BINS,
    T_INPUTS,
    T_WAVE_FIELDS,
    T_WINDOW,
    describe_t_wave,
    get_search_range,
)
from kernels.beats.templates import BIN_SAMPLES
from kernels.core.jit import Array
from kernels.core.timebase import RATE_HZ, to_samples
from monitor.analysis.analyzer import Analyzer
from monitor.analysis.batch import Batch, run_kernels
from monitor.analysis.kernel_state import KernelState
from monitor.protocol.events import Beat
from training.wave_marks import ABSENT, read_independent_leads, read_wave_marks

WARMUP_S = 40  # of a long record, before its first annotation
SAME_MARK_S = 0.15  # between the leads' annotations of one wave
LEAD_COUNTS = (1, 1, 2, 2, 2, 3, 8)
LONG_QT_FRACTION = 0.35  # of the examples
MAX_END_BINS = to_samples(960) // BIN_SAMPLES  # beyond T_BINS, where the end must not be reported
LEADS = np.dtype(T_WAVE_FIELDS)
BINS = np.arange(T_BINS)


class TWave(NamedTuple):
    waves: Array  # mV, (leads, T_BINS)
    weights: Array
    window: Array  # a `T_WINDOW` array of one element
    end: float  # in bins


def read_t_ends(name: str) -> Array:
    """Return the annotated T ends of `name` in seconds, as the median over the leads."""
    ends = np.sort(np.concatenate([table["t"][:, 2] for table in read_wave_marks(name)]))
    ends = ends[np.isfinite(ends)]
    groups = np.split(ends, np.flatnonzero(np.diff(ends) > SAME_MARK_S) + 1)
    return np.array([np.median(group) for group in groups if len(group)])


def extract_t_waves(name: str) -> list[TWave]:
    """Return the annotated T waves of the record `name` that the monitor would measure."""
    ends = read_t_ends(name)
    if not len(ends):
        return []
    signal, fs = read_independent_leads(name)
    ends *= fs
    first = max(round(ends[0] - WARMUP_S * fs), 0)
    signal, ends = signal[first : round(ends[-1] + 3 * fs)], (ends - first) * RATE_HZ / fs
    leads = [str(index) for index in range(signal.shape[1])]
    beats = [event for event in Analyzer(fs, leads).push(signal) if isinstance(event, Beat)]
    engine, t_waves = KernelState(fs, leads, Analyzer(fs, leads).models), []
    pending = engine.stream["pending_beat"]
    for decided in sorted({beat.decided_sample for beat in beats}):
        origin = round((pending["r"] + pending["centre_offset"]).item()) + 0.5
        pending["t_window"]["stop"] = 0  # so that an unmeasured beat can be recognised
        run_kernels(Batch.from_block(engine.handle, signal[engine.received.value : decided + 1]))
        window, state = pending["t_window"].copy(), engine.leads
        marks = (ends - origin) / BIN_SAMPLES
        t_waves += [
            TWave(state["t_wave"].copy(), state["t_weight"].copy(), window, end)
            for end in marks[(marks > 0) & (marks < window["stop"] + QRS_MARGIN / BIN_SAMPLES)]
            if state["t_weight"].any()
        ]
    return t_waves


def as_leads(wave: TWave) -> Array:
    leads = np.zeros(len(wave.waves), LEADS)
    leads["t_wave"], leads["t_weight"] = wave.waves, wave.weights
    return leads


def build_examples(waves: list[TWave], count: int, rng: Generator) -> tuple[Array, Array, Array]:
    """Return inputs, targets and weights. A target is the end and the range of searched bins."""
    inputs, targets = np.empty((count, T_INPUTS), "f4"), np.empty((count, 1, 3), "f4")
    for row, target in zip(inputs, targets, strict=True):
        wave = _add_disturbances(
            _warp_time(_mix_leads(waves[rng.integers(len(waves))], rng), rng), rng
        )
        window = wave.window[0]
        describe_t_wave(as_leads(wave), window, row)
        is_beyond_window = wave.end >= T_BINS + 1
        target[0] = ABSENT if is_beyond_window else wave.end - FIRST_BIN, *get_search_range(window)
    end, first, stop = targets[:, 0].T
    is_valid = (first < stop) & ((end == ABSENT) | ((end > first - 1) & (end < stop + 1)))
    return inputs[is_valid].astype("f2"), targets[is_valid], np.ones(is_valid.sum(), "f4")


def _mix_leads(wave: TWave, rng: Generator) -> TWave:
    usable = np.flatnonzero(wave.weights)
    count = min(rng.choice(LEAD_COUNTS), len(usable))
    mixture = np.eye(len(usable))[rng.permutation(len(usable))[:count]]
    mixture += rng.choice([0, 0.3]) * rng.normal(size=mixture.shape)
    gains = np.exp(rng.normal(0, 0.3, (count, 1)))
    return wave._replace(waves=gains * mixture @ wave.waves[usable], weights=np.ones(count))


def _warp_time(wave: TWave, rng: Generator) -> TWave:
    """Return `wave` at another rate, with a longer or shorter ST segment and diastole."""
    start, p_onset, stop, qt_scale_bins = wave.window.item()
    time_scale, delay = np.exp(rng.normal(0, 0.13)), rng.normal(0, 3)
    duration = max(wave.end - start, 3)
    is_long = rng.random() < LONG_QT_FRACTION
    # A long QT has a flat ST segment, a slow rise of the T wave, or a wide T wave.
    knee = start + duration * (rng.uniform(0.15, 0.75) if is_long else 0.3)
    after = max(wave.end + 3, knee + 1)
    old = np.array([0, start, start + 0.1 * duration, knee, after, max(p_onset, after + 1), 1e3])
    diastole_scale = np.exp(rng.normal(-0.1, 0.4))
    lengths = np.diff(old) * (1, time_scale, time_scale, time_scale, diastole_scale, 1)
    lengths[2] = max(lengths[2] + delay, 1)
    if is_long:
        added = max(MAX_END_BINS - wave.end, 0) * rng.random() ** 1.4
        widening = min(added, lengths[3]) * rng.choice([0, rng.random()])
        lengths[2:4] += added - widening, widening
        # The rate is slower by the added time, or the diastole is shorter.
        shortening = min(added, lengths[4] - 1) * rng.choice([0, rng.random()])
        lengths[4] -= shortening
        qt_scale_bins = np.sqrt(qt_scale_bins**2 + (added - shortening) * RATE_HZ / BIN_SAMPLES)
    new = np.append(0, np.cumsum(lengths))
    sources = np.minimum(np.interp(BINS, new, old), stop - 1)
    end, *bounds = np.interp([wave.end, p_onset, stop], old, new)
    p_onset, stop = np.minimum(bounds, T_BINS).astype(int)
    if rng.random() < 0.15:  # the next P wave is not found
        p_onset = stop
    window = np.array(
        [(start, p_onset, stop, qt_scale_bins * time_scale * rng.normal(1, 0.07))], T_WINDOW
    )
    waves = np.array([np.interp(sources, BINS, lead) for lead in wave.waves])
    return TWave(waves, wave.weights, window, end)


def _add_disturbances(wave: TWave, rng: Generator) -> TWave:
    start, _, stop, _ = wave.window.item()
    count, t_segment = len(wave.waves), wave.waves[:, start : max(round(wave.end), start + 1)]
    height = np.abs(t_segment).max()
    peaks = t_segment[np.arange(count), np.abs(t_segment).argmax(axis=1)]
    u_wave = np.exp(-0.5 * ((BINS - wave.end - rng.uniform(8, 16)) / rng.uniform(3.5, 6)) ** 2)
    st_level = np.clip((wave.end - BINS) / max(0.5 * (wave.end - start), 1), 0, 1)
    wander = np.sin(np.pi * (BINS + 6) / (stop + 12))
    added = np.outer(peaks * rng.uniform(-0.1, 0.35, count), u_wave) * (rng.random() < 0.25)
    added += np.outer(rng.normal(0, 0.4 * height, count), st_level) * (rng.random() < 0.25)
    added += np.outer(rng.normal(0, rng.choice([0, 0.1, 0.25]) * height, count), wander)
    noise = rng.normal(0, rng.choice([0, 0.01, 0.04]) * height, (count, T_BINS + 1))
    return wave._replace(waves=wave.waves + added + noise[:, 1:] + noise[:, :-1])
