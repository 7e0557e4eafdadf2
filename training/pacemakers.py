"""Add synthetic pacing to an excerpt. Its pulses and beats are labelled by construction."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import signal as sp
from scipy.ndimage import gaussian_filter1d

from kernels.core.jit import Array
from training.corpus import Excerpt
from training.variations import draw_log_uniform
from training.ventricular_runs import BEFORE_S, add_run, draw_ventricular_template

FINE_FS = 20_000
PULSE_TIMES_S = np.arange(-0.1, 0.6, 1 / FINE_FS)
PACED_DELAY_S = 0.06  # a paced beat is annotated this long before the centre of its QRS


def make_pulse_shape(fs: float, rng: Generator, may_be_blurred: bool = True) -> Array:
    """Return a pulse after a random amplifier, in mV at PULSE_TIMES_S, with its peak at 0."""
    draw = rng.random()
    if draw < 0.55:
        shape = _simulate_filtered_pulse(fs, rng)
    elif draw < 0.85:  # sampled by a bedside monitor, and then resampled
        hz = min(rng.choice([62.5, 62.5, 62.5, 120, 125, rng.uniform(60, 250)]), fs / 2)
        window = np.exp(-0.5 * (PULSE_TIMES_S * hz / rng.uniform(1.5, 5)) ** 2)
        sizes = [1, *rng.uniform(-0.9, 0.6, rng.choice([0, 1, 1, 2, 3]))]
        lobes = sum(size * np.sinc(2 * hz * PULSE_TIMES_S - lag) for lag, size in enumerate(sizes))
        shape = lobes * window * draw_log_uniform(rng, 0.3, 5)
    elif draw < 0.93 or not may_be_blurred:  # inserted digitally by a monitor
        width_s = max(rng.uniform(0.001, 0.008), 1 / fs)
        shape = (np.abs(PULSE_TIMES_S) < width_s / 2) * draw_log_uniform(rng, 0.3, 10)
    else:  # smeared by a tape recorder; too like an infant's R wave to remove
        shape = np.exp(-0.5 * (PULSE_TIMES_S / rng.uniform(0.003, 0.0042)) ** 2) * draw_log_uniform(
            rng, 0.4, 3
        )
    return np.roll(shape, np.searchsorted(PULSE_TIMES_S, 0) - np.abs(shape).argmax())


def _simulate_filtered_pulse(fs: float, rng: Generator) -> Array:
    height, width_s = draw_log_uniform(rng, 2, 700), draw_log_uniform(rng, 0.0001, 0.002)
    shape = height * ((PULSE_TIMES_S >= 0) & (width_s > PULSE_TIMES_S))
    if rng.random() < 0.6:
        overshoot = min(height * draw_log_uniform(rng, 0.01, 0.15), rng.uniform(1, 2.5))
        tail = np.exp(-np.abs(PULSE_TIMES_S) / draw_log_uniform(rng, 0.003, 0.11))
        shape -= overshoot * tail * (width_s <= PULSE_TIMES_S)
    hz = min(rng.choice([150, 150, rng.uniform(90, 300)]), fs * rng.uniform(0.33, 0.48))
    design = sp.butter if rng.random() < 0.75 else sp.bessel
    return sp.sosfilt(design(rng.choice([1, 2, 2, 2, 3, 4]), hz, fs=FINE_FS, output="sos"), shape)


def add_pulses(excerpt: Excerpt, times: Array, shape: Array, rng: Generator) -> None:
    count = excerpt.signal.shape[1]
    gains = rng.choice([-1, 1], count) * np.append(1, rng.uniform(0.1, 1, count - 1))
    gains, step = rng.permutation(gains), 1 / excerpt.fs
    for time in times:
        first = max(int((time + PULSE_TIMES_S[0]) * excerpt.fs) + 1, 0)
        segment = excerpt.signal[first : max(int((time + PULSE_TIMES_S[-1]) * excerpt.fs), 0)]
        offsets_s = (first + np.arange(len(segment))) * step - time
        segment += np.outer(shape[((offsets_s - PULSE_TIMES_S[0]) * FINE_FS).astype(int)], gains)


def make_pulse_train(duration_s: float, rng: Generator) -> Array:
    """Return pulse times at a fixed rate, for one chamber or two."""
    times = np.arange(rng.uniform(0, 1), duration_s, 60 / rng.uniform(45, 125))
    return np.append(times, times + rng.uniform(0.12, 0.26)) if rng.random() < 0.3 else times


def pace_without_capture(excerpt: Excerpt, rng: Generator) -> None:
    """Add pulses that are independent of the beats in `excerpt`."""
    add_pulses(
        excerpt, make_pulse_train(excerpt.duration, rng), make_pulse_shape(excerpt.fs, rng), rng
    )


def pace_atria(excerpt: Excerpt, rng: Generator) -> None:
    times = excerpt.times[excerpt.labels == "N"] - rng.uniform(0.2, 0.36)
    add_pulses(excerpt, times, make_pulse_shape(excerpt.fs, rng), rng)


def pace_ventricles(excerpt: Excerpt, donors: list[str], rng: Generator) -> Excerpt:
    """Replace the beats of `excerpt` by wide paced beats. Some pulses may fail to capture."""
    pulses = np.arange(rng.uniform(0.2, 1), excerpt.duration - 0.3, 60 / rng.uniform(50, 115))
    fails = np.cumsum(rng.random(len(pulses)) < rng.choice([0, 0, 0.1])) % 2 == 1
    beats, template = (
        pulses[~fails] + rng.uniform(0.05, 0.11),
        draw_ventricular_template(excerpt, donors, rng),
    )
    baseline = gaussian_filter1d(np.nan_to_num(excerpt.signal), 0.5 * excerpt.fs, axis=0)
    white_noise = rng.normal(0, draw_log_uniform(rng, 0.002, 0.02), baseline.shape)
    paced = replace(
        excerpt,
        signal=(baseline + white_noise).astype("f4"),
        times=beats - PACED_DELAY_S,
        labels=np.full(len(beats), "Q"),
        unscored=np.empty((0, 2)),
    )
    for beat in beats[beats > BEFORE_S]:
        add_run(paced, np.array([beat]), [template], rng, twist=0.03)
    if rng.random() < 0.3:
        pulses = np.append(pulses, pulses - rng.uniform(0.13, 0.22))
    add_pulses(paced, pulses, make_pulse_shape(excerpt.fs, rng, may_be_blurred=False), rng)
    return paced
