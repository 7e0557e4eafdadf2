"""Synthesise new rhythms from a patient's own beats. They are labelled by construction."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from kernels.core.jit import Array
from training.corpus import Excerpt, remove_linear_baseline
from training.variations import MIN_QRS_MV, draw_log_uniform, measure_qrs_sizes

P_START_S = 0.26  # before R
P_END_S = 0.06
MIN_RR_S = 0.3


def is_sinus(excerpt: Excerpt) -> bool:
    rr = np.diff(excerpt.times)
    is_steady = len(rr) > 8 and np.median(np.abs(np.diff(rr)) / rr[1:]) < 0.05
    return bool(
        is_steady
        and np.mean(excerpt.labels == "N") > 0.9
        and excerpt.is_scored(excerpt.times).mean() > 0.8
    )


def retime_beats(excerpt: Excerpt, intervals: Array) -> Excerpt:
    """Move each beat, with its P and T waves, to the new `intervals`. Overlapping waves add."""
    fs, old = excerpt.fs, np.diff(excerpt.times)
    starts = (excerpt.times[1:] - np.minimum(P_START_S, old / 2)) * fs
    shifts = np.rint(np.cumsum([0, *(intervals - old)]) * fs).astype(int)
    rows = np.arange(len(excerpt.signal))
    moved = np.maximum(rows + shifts[np.searchsorted(starts, rows)], 0)
    steps = np.diff(np.nan_to_num(excerpt.signal), axis=0, prepend=0)
    signal = np.column_stack([np.bincount(moved, lead).cumsum() for lead in steps.T])
    unscored = excerpt.unscored + np.interp(excerpt.unscored, excerpt.times, shifts / fs)
    times = excerpt.times + shifts / fs
    return replace(excerpt, signal=signal.astype("f4"), times=times, unscored=unscored)


def add_atrial_ectopy(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Add premature beats with a different P wave: single, every second or third, or in runs."""
    intervals, labels = np.diff(excerpt.times), excerpt.labels.copy()
    earliness, p_scale = rng.uniform(0.58, 0.9), rng.uniform(-1, 1.2, excerpt.signal.shape[1])
    if rng.random() < 0.15:  # barely premature, but with a clearly different P wave
        earliness, p_scale = rng.uniform(0.88, 0.96), np.minimum(p_scale, 0.3)
    spacing = draw_log_uniform(rng, 3, 60)
    is_incessant = rng.random() < 0.15  # from the first beats on
    beat = 1 if is_incessant else rng.integers(1, 20)
    while beat < len(labels) - 2:
        kind = rng.choice(["single", "recurring", "run"], p=[0.7, 0.15, 0.15])
        kind = rng.choice(["recurring", "recurring", "run"]) if is_incessant else kind
        length = {"single": 1, "recurring": 80, "run": 40}[kind]
        length = round(draw_log_uniform(rng, min(2, length), length))
        step = rng.choice([2, 2, 3]) if kind == "recurring" else 1
        stop = min(beat + step * length, len(labels) - 1)
        if np.all(labels[beat - 1 : stop + 1] == "N"):
            for early in range(beat, stop, step):
                rr_ratio = earliness * rng.normal(1, 0.03) * (0.85 if kind == "run" else 1)
                intervals[early - 1] = max(intervals[early - 1] * min(rr_ratio, 0.97), MIN_RR_S)
                intervals[early] *= 1 if step == 1 and early + 1 < stop else rng.uniform(1, 1.2)
                labels[early] = "S"
                _scale_p_wave(excerpt, early, p_scale)
        beat = stop + 1 + int(rng.exponential(1 if is_incessant else spacing))
    return replace(retime_beats(excerpt, intervals), labels=labels)


def add_sinus_arrhythmia(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Modulate the rate with respiration, and delay occasional beats. No beat is ectopic."""
    intervals = np.diff(excerpt.times)
    phase = np.cumsum(rng.normal(1, 0.3, len(intervals))) * 2 * np.pi / rng.uniform(4, 12)
    late = np.where(rng.random(len(intervals)) < rng.choice([0, 0.03]), rng.uniform(1.2, 2.2), 1)
    return retime_beats(excerpt, intervals * (1 + rng.uniform(0.03, 0.16) * np.sin(phase)) * late)


def change_sinus_rate(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Raise or lower the rate over 3.5 to 20 s, as at the start and the end of exercise."""
    intervals, times = np.diff(excerpt.times), excerpt.times[1:]
    spans = [
        (rng.uniform(5, 30), draw_log_uniform(rng, 3.5, 20))
        for _ in range(len(intervals) // 20 + 1)
    ]
    knots, count = np.cumsum(spans), len(spans) + 1
    levels = np.repeat(rng.uniform(np.resize([0.9, 0.5], count), np.resize([1.25, 0.8], count)), 2)[
        1:-1
    ]
    return retime_beats(excerpt, np.maximum(intervals * np.interp(times, knots, levels), 0.36))


def block_ventricles(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Simulate complete heart block: slow beats, and independent P waves that may be sharp."""
    sizes, escape_rr_s = measure_qrs_sizes(excerpt), 60 / draw_log_uniform(rng, 16, 48)
    if len(excerpt.times) < 3 or sizes.max() < 0.6:
        return excerpt
    blocked = retime_beats(excerpt, escape_rr_s * rng.normal(1, 0.04, len(excerpt.times) - 1))
    blocked = blocked.cut(0, excerpt.duration)
    width, cycle = draw_log_uniform(rng, 0.007, 0.026), 60 / rng.uniform(55, 150)
    offsets_s = (np.arange(len(blocked.signal)) / blocked.fs + rng.random()) % cycle - cycle / 2
    heights = np.minimum(rng.uniform(0.02, 0.35, len(sizes)) * sizes, rng.uniform(0.15, 0.38))
    for lead, height in zip(blocked.signal.T, heights, strict=True):
        wave = np.exp(-0.5 * (offsets_s / width) ** 2) * (1 + rng.normal(0, 1) * offsets_s / width)
        lead += wave * rng.choice([-1, 1]) * height / np.ptp(wave)
    return blocked


def dissociate_ventricles(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Simulate heart block with the patient's own P waves: slow beats at a rate of their own.

    Without escape beats, every second or third P wave is conducted, or conduction stops.
    """
    fs, atria = excerpt.fs, excerpt.signal.copy()
    onset_s, p_start_s = rng.uniform(0.06, 0.1), rng.uniform(0.22, 0.3)
    complexes = []
    for time, rr in zip(excerpt.times, np.diff(excerpt.times), strict=False):
        start, stop = int((time - onset_s) * fs), int((time + min(rr - p_start_s, 0.55)) * fs)
        if 0 <= start < stop:
            complexes.append((time, remove_linear_baseline(atria[start:stop])))
            atria[start:stop] -= complexes[-1][1]
    draw = rng.random()
    if draw < 0.15:
        beats = complexes[:: rng.choice([2, 2, 3])]
    elif draw < 0.5:
        beats = complexes[: int(rng.uniform(0.4, 0.85) * len(complexes))]
    else:
        escape_rr_s = 60 / draw_log_uniform(rng, 22, 50)
        times = rng.uniform(0.2, 1.5) + escape_rr_s * np.arange(len(complexes))
        beats = [(time, wave) for time, (_, wave) in zip(times, complexes, strict=True)]
    beats = [(time, wave) for time, wave in beats if time < complexes[-1][0]]
    for time, wave in beats:
        segment = atria[int((time - onset_s) * fs) :][: len(wave)]
        segment += wave[: len(segment)]
    times = np.array([time for time, _ in beats])
    blocked = Excerpt(excerpt.source, fs, atria, times, np.full(len(times), "N"), np.empty((0, 2)))
    return blocked.cut(0, complexes[-1][0])


def fibrillate_atria(excerpt: Excerpt, rng: Generator, median_rr_s: float) -> Excerpt:
    """Simulate atrial fibrillation from a random beat on. Its beats get the label A."""
    intervals = np.diff(excerpt.times)
    first = rng.integers(len(intervals) // 2) * rng.integers(2)
    spread = rng.normal(0, rng.uniform(0.1, 0.28), len(intervals) - first)
    intervals[first:] = np.maximum(median_rr_s * np.exp(spread), MIN_RR_S)
    for beat in range(first, len(excerpt.times)):
        _scale_p_wave(excerpt, beat, np.zeros(1))
    excerpt = retime_beats(excerpt, intervals)
    f_waves = excerpt.signal[int(excerpt.times[first] * excerpt.fs) :]
    phase = np.cumsum(rng.normal(rng.uniform(5, 8), 20, len(f_waves))) * 2 * np.pi / excerpt.fs
    f_waves += np.outer(np.sin(phase), rng.uniform(0.005, 0.06, f_waves.shape[1]))
    is_changed = (np.arange(len(excerpt.times)) > first) & np.isin(excerpt.labels, ["N", "S"])
    return replace(excerpt, labels=np.where(is_changed, "A", excerpt.labels))


def _scale_p_wave(excerpt: Excerpt, beat: int, scale: Array) -> None:
    start, stop = ((excerpt.times[beat] - np.array([P_START_S, P_END_S])) * excerpt.fs).astype(int)
    if start >= 0:
        wave = excerpt.signal[start:stop]
        wave += (scale - 1) * remove_linear_baseline(wave)


def shrink_beats(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Shrink alternate beats, random ones or all conducted ones, as in a lead across their axis."""
    count = len(excerpt.times)
    is_small = [
        np.arange(count) % 2 == rng.integers(2),
        rng.random(count) < rng.uniform(0.1, 0.8),
        ~np.isin(excerpt.labels, ["V", "F"]),
    ][rng.choice([0, 0, 1, 2])]
    min_gain = MIN_QRS_MV / max(measure_qrs_sizes(excerpt).max(), MIN_QRS_MV)
    gain = max(draw_log_uniform(rng, 0.13, 0.5), min_gain)
    starts_s = excerpt.times - rng.choice([0.09, P_START_S])
    stops_s = np.minimum(excerpt.times + 0.5, np.append(starts_s[1:], np.inf))
    spans = np.maximum(np.column_stack([starts_s, stops_s])[is_small] * excerpt.fs, 0).astype(int)
    for start, stop in spans:
        if len(wave := excerpt.signal[start:stop]):
            wave += (gain - 1) * remove_linear_baseline(wave)
    return excerpt


def prolong_qt(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Lengthen each ST segment and T wave by up to 350 ms, and each RR interval with them."""
    span_s = rng.uniform(0.07, 0.11), rng.choice([0.15, rng.uniform(0.15, 0.36)])
    added_s, fs = rng.uniform(0.08, 0.35), excerpt.fs
    old_s = np.maximum.accumulate(np.add.outer(excerpt.times, span_s).ravel())
    new_s = old_s + added_s * ((np.arange(len(old_s)) + 1) // 2)
    times_s = np.arange(len(excerpt.signal)) / fs
    sources_s = times_s - np.interp(times_s, new_s, new_s - old_s)
    signal = np.column_stack([np.interp(sources_s, times_s, lead) for lead in excerpt.signal.T])
    times, unscored = (
        values + np.interp(values, old_s, new_s - old_s)
        for values in (excerpt.times, excerpt.unscored)
    )
    prolonged = replace(excerpt, signal=signal.astype("f4"), times=times, unscored=unscored)
    return prolonged.cut(0, excerpt.duration)


def stop_ventricles(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Erase runs of beats, which gives asystole, or heart block where the P waves remain."""
    is_retained = np.ones(len(excerpt.times), bool)
    centres = (excerpt.times * excerpt.fs).astype(int)
    qrs_margin, p_wave = int(0.09 * excerpt.fs), int(0.28 * excerpt.fs)
    noise_mv = draw_log_uniform(rng, 0.002, 0.03)
    for first in rng.integers(1, max(2, len(centres)), size=1 + len(centres) // 60):
        last = min(first + int(draw_log_uniform(rng, 1, 25)), len(centres) - 1)
        blocked = rng.random() < 0.6 and np.all(excerpt.labels[first : last + 1] == "N")
        runs = [(i, i + 1) for i in range(first, last)] if blocked else [(first, last)]
        for start, end in runs if last > first else ():
            begin = max(centres[start] - qrs_margin, 0)
            stop = max(centres[end] - p_wave, (centres[end - 1] + 2 * centres[end]) // 3)
            line = np.linspace(excerpt.signal[begin], excerpt.signal[stop], stop - begin)
            excerpt.signal[begin:stop] = line + rng.normal(0, noise_mv, line.shape)
            is_retained[start:end] = False
    return replace(excerpt, times=excerpt.times[is_retained], labels=excerpt.labels[is_retained])
