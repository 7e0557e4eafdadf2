"""Add ventricular beats and runs, copied from labelled patients, to any patient's ECG.

These synthetic beats are labelled by construction.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.random import Generator

from kernels.core.jit import Array
from training.corpus import Excerpt, read_excerpt, remove_linear_baseline
from training.rhythms import retime_beats
from training.variations import draw_log_uniform, measure_qrs_sizes

# The extent of a copied ventricular beat, relative to its annotation.
BEFORE_S = 0.14
QRS_S = 0.1  # the end of the QRS
AFTER_S = 0.46
TEMPLATE_FS = 250
TEMPLATES_PER_DONOR = 40


@cache
def _load_templates(donor: str) -> list[Array]:
    """Return some isolated V beats of `donor`, each (samples, 2), with the larger lead 1 high."""
    record = read_excerpt(donor)
    rr = np.diff(record.times)
    isolated_times = record.times[1:-1][
        (record.labels[1:-1] == "V") & (rr[1:] > 0.65) & (rr[:-1] > 0.42)
    ]
    offsets_s, templates = np.arange(-BEFORE_S, AFTER_S, 1 / TEMPLATE_FS), []
    for time in (
        isolated_times[:: 1 + len(isolated_times) // TEMPLATES_PER_DONOR]
        if len(isolated_times) > 3
        else ()
    ):
        first = max(int((time - 1) * record.fs), 0)
        segment = np.nan_to_num(record.signal[first : first + round(2 * record.fs)])
        rows = (time + offsets_s) * record.fs - first
        leads = [np.interp(rows, np.arange(len(segment)), lead) for lead in segment.T]
        template = remove_linear_baseline(np.column_stack(leads))
        templates.append(template / np.ptp(template, axis=0).max())
    return templates


def draw_ventricular_template(host: Excerpt, donors: list[str], rng: Generator) -> Array:
    """Return a V beat of one of `donors`, projected and scaled to the leads of `host`."""
    available = [templates for donor in donors if (templates := _load_templates(donor))]
    templates = available[rng.integers(len(available))]
    template, count = templates[rng.integers(len(templates))], host.signal.shape[1]
    angles = np.pi / 2 * (np.ptp(template, axis=0).argmax() + np.arange(count))
    angles += rng.normal(0, 0.4, count) + np.pi * rng.integers(2, size=count)
    beat = template @ np.array([np.cos(angles), np.sin(angles)])
    sizes = np.maximum(np.ptp(beat, axis=0), 0.6)
    return beat / sizes * measure_qrs_sizes(host) * draw_log_uniform(rng, 0.6, 2.5)


def add_ventricular_beats(excerpt: Excerpt, donors: list[str], rng: Generator) -> Excerpt:
    """Add single beats, couplets and tachycardia at 105 to 250 bpm, of one or several shapes."""
    old = np.diff(excerpt.times)
    if len(old) < 4:
        return excerpt
    max_run_length = rng.choice([1, 1, 2, 8, 8, 12, 60, 150])
    after = np.unique(rng.integers(len(old), size=1 + len(old) // int(6 + 2 * max_run_length)))
    runs = [_draw_run_times(old[beat], max_run_length, rng) for beat in after]
    intervals = old.copy()
    pauses = [
        run[-1] + old[beat] * rng.uniform(0.9, 1.5) for beat, run in zip(after, runs, strict=True)
    ]
    intervals[after] = np.maximum(old[after], pauses)
    host = retime_beats(excerpt, intervals)
    runs = [host.times[beat] + run for beat, run in zip(after, runs, strict=True)]
    templates = [
        draw_ventricular_template(excerpt, donors, rng) for _ in range(rng.choice([1, 1, 2, 3]))
    ]
    for run in runs:
        add_run(host, run, templates, rng, rng.choice([0.05, 0.15, 0.5]))
    host = _add_beat_labels(host, np.concatenate(runs))
    starts_in_run = len(runs[0]) > 12 and rng.random() < 0.5
    return host.cut(runs[0][0] + 0.1 if starts_in_run else 0, host.duration)


def add_ventricular_pattern(excerpt: Excerpt, donors: list[str], rng: Generator) -> Excerpt:
    """Make every second or third beat ventricular from the start, perhaps barely widened."""
    old = np.diff(excerpt.times)
    if len(old) < 6:
        return excerpt
    after = np.arange(
        0, int(len(old) * rng.choice([1, 1, rng.uniform(0.3, 1)])), rng.choice([1, 1, 2])
    )
    median_rr = np.median(old)
    coupling = np.clip(median_rr * rng.uniform(0.52, 0.85), 0.36, 0.75) * rng.normal(
        1, 0.02, len(after)
    )
    intervals = old.copy()
    intervals[after] = np.maximum(old[after] * rng.uniform(1.7, 2.05), coupling + 0.55)
    host, template = (
        retime_beats(excerpt, intervals),
        draw_ventricular_template(excerpt, donors, rng),
    )
    middle, rows = BEFORE_S * TEMPLATE_FS, np.arange(len(template))
    narrowing = rng.choice([0, rng.uniform(0, 0.7)]) * np.exp(-(((rows - middle) / middle) ** 2))
    rows = middle + (rows - middle) * (1 + narrowing)
    template = np.column_stack(
        [np.interp(rows, np.arange(len(template)), lead) for lead in template.T]
    )
    times = host.times[after] + coupling
    for time in times:
        add_run(host, np.array([time]), [template], rng, twist=0.05)
    return _add_beat_labels(host, times).cut(rng.uniform(0, 2), host.duration)


def widen_beats(excerpt: Excerpt, donors: list[str], rng: Generator) -> Excerpt:
    """Replace the beats of `excerpt` by escape beats of one wide shape, 1.3 s apart."""
    template = draw_ventricular_template(excerpt, donors, rng) * rng.uniform(1, 2)
    template = _widen_template(template, rng.uniform(1, 1.7))
    times = np.arange(rng.uniform(0.3, 1.3), excerpt.duration - 0.5, 1.3)
    white_noise = rng.normal(0, draw_log_uniform(rng, 0.002, 0.015), excerpt.signal.shape).astype(
        "f4"
    )
    labels, unscored = np.full(len(times), "V"), np.empty((0, 2))
    wide = replace(excerpt, signal=white_noise, times=times, labels=labels, unscored=unscored)
    for time in times:
        add_run(wide, np.array([time]), [template], rng, twist=0.05)
    return wide


def _widen_template(template: Array, factor: float) -> Array:
    """Return `template` widened in time by `factor`, with its QRS at the same index."""
    middle = BEFORE_S * TEMPLATE_FS
    rows = middle + (np.arange(int(middle + (len(template) - middle) * factor)) - middle) / factor
    widened = np.column_stack([np.interp(rows, np.arange(len(template)), x) for x in template.T])
    return remove_linear_baseline(widened)


def _add_beat_labels(host: Excerpt, ventricular: Array) -> Excerpt:
    times = np.concatenate([host.times, ventricular])
    labels = np.concatenate([host.labels, np.full(len(ventricular), "V")])
    return replace(host, times=np.sort(times), labels=labels[np.argsort(times)])


def _draw_run_times(rr: float, max_run_length: int, rng: Generator) -> Array:
    count = round(draw_log_uniform(rng, min(3, max_run_length), max_run_length))
    gaps = (
        60 / draw_log_uniform(rng, 105, 250) * rng.normal(1, rng.choice([0.02, 0.05, 0.12]), count)
    )
    gaps[0] = np.clip(rr * rng.uniform(0.5, 0.9), 0.34, 0.8)
    return np.cumsum(np.maximum(gaps, 0.2))


def add_run(
    host: Excerpt, run: Array, templates: list[Array], rng: Generator, twist: float
) -> None:
    leads, step = host.signal.shape[1], TEMPLATE_FS / host.fs
    cycle = np.median(np.diff(run)) if len(run) > 1 else 1.0
    time_scale = min(cycle / 0.6, 1) ** 0.7  # the T wave moves closer to the QRS at high rates
    phases = np.outer(np.arange(len(run)), rng.uniform(0.3, 1.5, leads)) + rng.uniform(0, 6, leads)
    template, switch_probability = templates[rng.integers(len(templates))], rng.choice([0, 0, 0.6])
    for time, gains in zip(run, 1 + twist * np.sin(phases), strict=True):
        template = (
            templates[rng.integers(len(templates))]
            if rng.random() < switch_probability
            else template
        )
        qrs_end = (BEFORE_S + QRS_S) * TEMPLATE_FS
        rows = np.arange(0, qrs_end, step * rng.normal(1, 0.04))
        rows = np.append(rows, np.arange(qrs_end, len(template) - 1, step / time_scale))
        start = int((time - BEFORE_S) * host.fs)
        for lead, segment in enumerate(host.signal[start : start + len(rows)].T):
            wave = np.interp(rows, np.arange(len(template)), template[:, lead])
            segment += gains[lead] * wave[: len(segment)]
