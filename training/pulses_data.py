"""Training examples for the pulse network: sharp peaks of all origins, at every sampling rate."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import signal as sp

from kernels.conditioning.pulses import MIN_CURVATURE_MV, PULSE_INPUTS, describe_peak, is_sharp_peak
from kernels.core.jit import Array, Record, kernel
from kernels.state import create_state
from training import pacemakers, synthetic
from training import variations as vary
from training.augmented import cut_random_excerpt, pick_name
from training.corpus import Excerpt, list_arrhythmia_records, list_fit_records, read_excerpt
from training.self_labelled import read_unlabelled

EXCERPT_S = 8
RATES = (100, 125, 128, 130, 200, 250, 250, 250, 256, 300, 360, 360, 500, 500, 720, 1000, 2000)
UNPACED_DATABASES = ("chapman", "chapman500", "challenge2017", "healthy")
AT_PULSE_S = 0.007  # a peak within this distance of a pulse is that pulse
RINGING_S = 0.05  # other peaks within this distance are its ringing, and are excluded


def _draw_unpaced_excerpt(rng: Generator) -> Excerpt:
    """Return one lead without removable pulses. mitdb's are smeared into the QRS, and must stay."""
    draw = rng.random()
    if draw < 0.25:
        base = synthetic.draw_synthetic_excerpt(rng, EXCERPT_S, fs=1000)
    elif draw < 0.5:
        base = cut_random_excerpt(
            read_excerpt(pick_name(list_arrhythmia_records(), rng)), EXCERPT_S, rng
        )
    elif draw < 0.57:
        base = cut_random_excerpt(
            read_excerpt(pick_name(list_fit_records("mitdb", "paced"), rng)), EXCERPT_S, rng
        )
    else:
        database = rng.choice(UNPACED_DATABASES, p=[0.3, 0.3, 0.3, 0.1])
        base = cut_random_excerpt(
            read_unlabelled(pick_name(list_fit_records(database), rng)), EXCERPT_S, rng
        )
    lead = np.nan_to_num(base.signal[:, [rng.integers(base.signal.shape[1])]])
    base = replace(base, signal=lead * vary.draw_log_uniform(rng, 0.5, 3))
    # An infant's or a small animal's ECG resembles an adult's played faster.
    speed = rng.choice([1, rng.uniform(1, 2.2), rng.uniform(2.2, 5)], p=[0.5, 0.44, 0.06])
    return base if draw < 0.57 and "Q" in base.labels else vary.change_speed(base, speed)


def _resample_excerpt(base: Excerpt, fs: int, rng: Generator) -> Excerpt:
    """Resample `base` to `fs`, either with an anti-aliasing filter or nearly without one."""
    if rng.random() < 0.6:
        signal = sp.resample_poly(base.signal, fs, round(base.fs), padtype="edge")
    else:
        fine = sp.resample_poly(base.signal[:, 0], 4, 1, padtype="edge")
        rows = np.arange(0, len(fine) - 1, 4 * base.fs / fs)
        signal = np.interp(rows, np.arange(len(fine)), fine)[:, None]
    return replace(base, fs=fs, signal=signal.astype("f4"))


def _add_notches(excerpt: Excerpt, rng: Generator) -> None:
    """Displace one sample on a slope of each QRS, as a faulty resampler or a scar does."""
    lead, max_lag = excerpt.signal[:, 0], max(round(0.016 * excerpt.fs), 1)
    rows = np.rint((excerpt.times + rng.uniform(-0.01, 0.025, len(excerpt.times))) * excerpt.fs)
    sources = rows + rng.integers(-max_lag, max_lag + 1, len(rows))
    rows, sources = np.clip([rows, sources], 0, len(lead) - 1).astype(int)
    lead[rows] = lead[sources]


def build_examples(rng: Generator) -> tuple[Array, Array, Array]:
    """Return the inputs, targets and weights of the sharp peaks in one random excerpt."""
    base = _draw_unpaced_excerpt(rng)
    excerpt = _resample_excerpt(base, rng.choice(RATES), rng) if rng.random() < 0.8 else base
    if rng.random() < 0.25:
        _add_notches(excerpt, rng)
    pulses, ecg_only = np.empty(0), excerpt.signal[:, 0].copy()
    if rng.random() < 0.4 and excerpt.fs <= 2000:
        excerpt.signal[:] *= rng.choice([0, 1, 1])
        pulses = pacemakers.make_pulse_train(excerpt.duration, rng)
        if len(excerpt.times) and rng.random() < 0.4:
            pulses = excerpt.times - rng.uniform(0.04, 0.1) * (excerpt.labels != "Q")
        ecg_only = excerpt.signal[:, 0].copy()
        pacemakers.add_pulses(
            excerpt, pulses, pacemakers.make_pulse_shape(excerpt.fs, rng, False), rng
        )
    pulse_mv = np.abs(excerpt.signal[:, 0] - ecg_only)
    if rng.random() < 0.4:
        add_noise = rng.choice([vary.add_noise, vary.add_broadband_noise, vary.add_muscle_spikes])
        add_noise(excerpt, rng, rng.uniform(3, 30))
    excerpt.signal[:] += rng.normal(
        0, vary.draw_log_uniform(rng, 0.0005, 0.02), excerpt.signal.shape
    )
    if rng.random() < 0.15:
        limit = np.median(excerpt.signal) + rng.choice([-1, 1], 1) * vary.draw_log_uniform(
            rng, 1, 10
        )
        excerpt.signal[:] = np.clip(excerpt.signal, -abs(limit) - 1, abs(limit) + 1)
    rows, inputs = _find_sharp_peaks(excerpt)
    distance = np.abs(rows[:, None] / excerpt.fs - pulses).min(axis=1, initial=np.inf)
    is_pulse = (distance <= max(AT_PULSE_S, 1.2 / excerpt.fs)) & (
        pulse_mv[rows] > MIN_CURVATURE_MV / 2
    )
    is_selected = is_pulse | (distance > RINGING_S)
    return inputs[is_selected].astype("f2"), is_pulse[is_selected], np.ones(is_selected.sum(), "f4")


def _find_sharp_peaks(excerpt: Excerpt) -> tuple[Array, Array]:
    count = len(excerpt.signal)
    ring = np.pad(excerpt.signal[:, 0], (0, 2 ** count.bit_length() - count)).astype("f4")
    rows, inputs = np.zeros(count, np.int64), np.zeros((count, PULSE_INPUTS), "f4")
    source = create_state(excerpt.fs, 1, 0)[0][0]["source"]
    peak_count = _scan_sharp_peaks(source, ring, round(0.2 * excerpt.fs), rows, inputs)
    return rows[:peak_count], inputs[:peak_count]


@kernel
def _scan_sharp_peaks(source: Record, ring: Array, margin: int, rows: Array, inputs: Array) -> int:
    half_width, lag, count = source.pulse_half_width, source.curvature_lag, 0
    for index in range(margin, len(rows) - margin):
        curvature = abs(np.float32(2) * ring[index] - ring[index - lag] - ring[index + lag])
        if curvature > MIN_CURVATURE_MV and is_sharp_peak(
            ring[index - half_width :], half_width, lag, curvature
        ):
            rows[count] = index
            count += describe_peak(source, ring, index, 0.0, inputs[count]) > 0
    return count
