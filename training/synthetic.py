"""Synthetic ECG from Gaussian waves, for the rates and shapes that the recordings lack."""

import numpy as np
from numpy.random import Generator

from kernels.core.jit import Array
from training.corpus import Excerpt
from training.variations import draw_log_uniform

FS = 250


def draw_synthetic_excerpt(rng: Generator, duration_s: float, fs: int = FS) -> Excerpt:
    return (make_simulator_excerpt if rng.random() < 0.25 else make_gaussian_excerpt)(
        rng, duration_s, fs
    )


def make_simulator_excerpt(rng: Generator, duration_s: float, fs: int = FS) -> Excerpt:
    """Return an ECG simulator's waveform: triangular QRSs, and T waves that are half sines."""
    cycle = 60 / (draw_log_uniform(rng, 25, 260) if rng.random() < 0.5 else rng.uniform(55, 110))
    times = np.arange(rng.uniform(0.1, 0.9), duration_s, cycle)
    offsets_s = (np.arange(round(duration_s * fs)) / fs - times[0] + cycle / 3) % cycle - cycle / 3
    width, dip = rng.uniform(0.035, 0.13), rng.choice([0, 0.15, rng.uniform(0, 0.4)])
    knots = width * np.array([-0.5, rng.uniform(-0.1, 0.1), 0.5 - 0.15 * (dip > 0), 0.501])
    signal = np.interp(offsets_s, knots, [0, 1, -dip, 0])
    t_width, t_end = rng.uniform(0.14, 0.24), rng.uniform(0.28, 0.42)
    if t_end < 2 * cycle / 3 and rng.random() < 0.7:
        t_wave = np.sin(np.pi * np.clip((t_end - offsets_s) / t_width, 0, 1))
        signal += t_wave * rng.choice([rng.uniform(0.1, 0.5), rng.uniform(0.5, 2.4)], p=[0.3, 0.7])
    signal *= draw_log_uniform(rng, 0.3, 5) * (np.arange(len(signal)) / fs > times[0] - cycle / 3)
    signal += rng.normal(0, rng.choice([0, 0.003, 0.01]), len(signal))
    labels = np.full(len(times), "N")
    return Excerpt("synthetic", fs, signal[:, None].astype("f4"), times, labels, np.empty((0, 2)))


def make_gaussian_excerpt(rng: Generator, duration_s: float, fs: int = FS) -> Excerpt:
    """Return a patient at 20 to 300 bpm with occasional rate steps, and perhaps ectopic beats."""
    leads = rng.choice([1, 1, 2, 3])
    shapes = {"N": _draw_normal_waves(rng, leads), "V": _draw_ventricular_waves(rng, leads)}
    shapes["S"] = shapes["N"] * np.where(np.arange(5) == 0, rng.uniform(-1, 1), 1)[:, None] ** (
        np.arange(2 + leads) >= 2
    )
    times, labels = _draw_rhythm(rng, duration_s)
    time_s = np.arange(round(duration_s * fs)) / fs
    signal = np.zeros((len(time_s), leads))
    cycles = np.diff(times, append=times[-1] + np.median(np.diff(times)))
    gains = rng.choice([0, 0.03, 0.1]) * np.sin(times * rng.uniform(1, 2)) + 1
    scale_exponent = rng.choice([0.5, 0.5, 1.0])
    for time, label, cycle, size in zip(times, labels, cycles, gains, strict=True):
        near = slice(max(0, int((time - 0.5) * fs)), int((time + 0.8) * fs))
        time_scale = (
            min(cycle / 0.85, 1.15) ** scale_exponent
        )  # P and T move closer to the QRS at high rates
        for delay, width, *heights in shapes[label]:
            if abs(delay) > 0.1:
                delay, width = delay * time_scale, width * max(time_scale, 0.55)
            wave = np.exp(-0.5 * ((time_s[near] - time - delay) / width) ** 2)
            signal[near] += size * np.outer(wave, heights)
    signal += rng.normal(0, rng.choice([0, 0.003, 0.01, 0.03]), signal.shape)
    return Excerpt("synthetic", fs, signal.astype("f4"), times, labels, np.empty((0, 2)))


def _draw_rhythm(rng: Generator, duration_s: float) -> tuple[Array, Array]:
    times, labels = [rng.uniform(0.1, 0.8)], ["N"]
    if rng.random() < 0.2:  # it begins in ventricular tachycardia
        times = list(rng.uniform(-0.5, 0) + _draw_tachycardia_times(rng))
        labels = ["V"] * len(times)
    sinus = times[-1] + 0.4 * (labels[-1] == "V")
    while times[-1] < duration_s:
        rr = 60 / (draw_log_uniform(rng, 20, 300) if rng.random() < 0.5 else rng.uniform(50, 110))
        jitter, ectopy = rng.choice([0, 0.01, 0.04]), rng.choice([0, 0, 0.1, 1]) * (0.55 < rr < 1.6)
        ectopic = rng.choice(["V", "V", "S"]) if ectopy < 1 else "V"
        until = times[-1] + draw_log_uniform(rng, 8, 80)
        while times[-1] < until:
            if labels[-1] == "N" and rng.random() < ectopy:
                times.append(times[-1] + rr * rng.uniform(0.55, 0.75))
                labels.append(ectopic)
                sinus = sinus + rr if ectopic == "V" else times[-1]
            sinus = max(sinus + rr * (1 + rng.normal(0, jitter)), times[-1] + 0.195)
            times.append(sinus)
            labels.append("N")
        if rng.random() < 0.4:
            run = times[-1] + 0.15 + _draw_tachycardia_times(rng)
            times, labels, sinus = [*times, *run], labels + ["V"] * len(run), run[-1] + 0.4
    inside = (np.array(times) >= 0) & (np.array(times) < duration_s)
    return np.array(times)[inside], np.array(labels)[inside]


def _draw_tachycardia_times(rng: Generator) -> Array:
    jitter = rng.normal(1, rng.choice([0, 0.02]), round(draw_log_uniform(rng, 4, 90)))
    return 60 / rng.uniform(110, 250) * np.cumsum(jitter)


def _draw_normal_waves(rng: Generator, leads: int) -> Array:
    """Return a row for each of P, Q, R, S and T: delay and width in seconds, and lead heights."""
    qrs = rng.uniform(0.007, 0.014)
    tall_t = rng.uniform(0.8, 2) if rng.random() < 0.25 else rng.uniform(0.1, 0.45)
    delays = [-rng.uniform(0.14, 0.22), -2.6 * qrs, 0, 2.6 * qrs, rng.uniform(0.22, 0.33)]
    widths = [rng.uniform(0.018, 0.03), qrs, qrs, qrs, rng.uniform(0.032, 0.065)]
    heights = np.array([0.15, -0.12, 1, -0.25, tall_t])[:, None] * rng.uniform(0.6, 1.3, (5, leads))
    return np.column_stack([delays, widths, heights * rng.uniform(0.5, 1.5, leads)])


def _draw_ventricular_waves(rng: Generator, leads: int) -> Array:
    """Return the rows of a wide deflection, a second one that slurs it, and an opposite T wave."""
    qrs = rng.uniform(0.02, 0.048)
    size = rng.uniform(0.8, 2, leads) * rng.choice([-1, 1], leads)
    heights = np.outer([1, rng.uniform(-0.6, 0.5), -rng.uniform(0.2, 0.65)], size)
    delays = [0, min(rng.uniform(1.2, 2.4) * qrs, 0.09), rng.uniform(0.22, 0.32)]
    return np.column_stack(
        [delays, [qrs, rng.uniform(0.6, 1) * qrs, rng.uniform(0.05, 0.09)], heights]
    )


def make_fibrillation(length: int, rng: Generator) -> Array:
    """Return the sum of one to three waves of 3.5 to 8 Hz, with varying frequency and size."""
    time_s, centre_hz = np.arange(length) / FS, rng.uniform(4, 7)

    def draw_modulation(spread: float) -> Array:
        knots = np.arange(0, time_s[-1] + 1, rng.uniform(0.2, 1))
        return np.interp(time_s, knots, rng.normal(1, spread, len(knots)))

    total = np.zeros(length)
    for _ in range(rng.integers(1, 4)):
        hz = centre_hz * rng.uniform(0.8, 1.25) * draw_modulation(rng.uniform(0, 0.15))
        phase = 2 * np.pi * (np.cumsum(hz) / FS + rng.random())
        total += rng.uniform(0.15, 0.6) * draw_modulation(rng.uniform(0, 0.35)) * np.sin(phase)
    return total


def make_slow_waves(length: int, rng: Generator) -> Array:
    """Return merged, very wide complexes at 50 to 150 per minute, which is too slow for flutter."""
    bpm = rng.uniform(50, 150)
    phase = 2 * np.pi * bpm / 60 * np.arange(length) / FS
    # The slower the rate, the more of a complex's power lies in its harmonics.
    sizes = [1, *(rng.uniform(0, 1, 5) * (130 / bpm) / np.arange(2, 7) ** rng.uniform(0.7, 2))]
    return sum(size * np.sin(n * phase + rng.uniform(0, 7)) for n, size in enumerate(sizes, 1))


def make_monomorphic_tachycardia(length: int, rng: Generator) -> Array:
    """Return ventricular tachycardia at 150 to 225 bpm whose complexes merge, but are no sine."""
    phase = 2 * np.pi * np.cumsum(rng.uniform(150, 225) / 60 * rng.normal(1, 0.1, length)) / FS
    sizes = [1, rng.uniform(0.12, 0.6), *(rng.uniform(0, 0.9, 5) / np.arange(3, 8) ** 1.5)]
    return sum(size * np.sin(n * phase + rng.uniform(0, 7)) for n, size in enumerate(sizes, 1))


def make_flutter(length: int, rng: Generator) -> Array:
    """Return a sine wave of 3.4 to 8 Hz."""
    return np.sin(2 * np.pi * rng.uniform(3.4, 8) * np.arange(length) / FS + rng.uniform(0, 7))


def make_asystole(length: int, rng: Generator) -> Array:
    """Return faint white noise on a wandering baseline."""
    time_s = np.arange(length) / FS
    wander = draw_log_uniform(rng, 0.001, 0.6) * np.sin(2 * np.pi * rng.uniform(0.1, 0.6) * time_s)
    decay = rng.choice([0, 1]) * rng.normal(0, 5) * np.exp(-time_s / draw_log_uniform(rng, 0.5, 5))
    return wander + decay + rng.normal(0, draw_log_uniform(rng, 0.0002, 0.06), length)
