"""Random augmentations of an excerpt."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import maximum_filter1d
from scipy.signal import butter, lfilter, sosfilt

from kernels.core.jit import Array
from training.corpus import Excerpt, load_noise
from training.self_labelled import HANDHELD_FS, load_contact_artefacts

NOISE_FS = 360
MIN_QRS_MV = 0.12  # a random gain does not take the largest lead below this


def draw_log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def measure_qrs_sizes(excerpt: Excerpt) -> Array:
    """Return each lead's median peak-to-peak QRS amplitude."""
    if len(excerpt.times) == 0:
        return np.ones(excerpt.signal.shape[1])
    offsets = np.arange(-round(0.06 * excerpt.fs), round(0.06 * excerpt.fs) + 1)
    rows = (excerpt.times[:60, None] * excerpt.fs).astype(int) + offsets
    beats = np.nan_to_num(excerpt.signal[np.clip(rows, 0, len(excerpt.signal) - 1)])
    return np.median(np.ptp(beats, axis=1), axis=0)


def mix_leads(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Return `excerpt` with its own leads, one of them, or linear mixtures, at random gains."""
    signal, draw = excerpt.signal, rng.random()
    count = signal.shape[1]
    if count > 2:
        signal = signal[:, rng.permutation(count)[: rng.choice([1, 1, 2, 2, 3, count])]]
    elif count == 2 and draw < 0.38:
        signal = signal[:, [int(draw < 0.14)]]
    elif count == 2 and draw < 0.68:
        angles = rng.uniform(0, np.pi) + np.array([0, rng.uniform(0.6, 2.5)])
        signal = signal @ np.array([np.cos(angles), np.sin(angles)], "f4")
        if draw < 0.48:
            signal = signal[:, :1]
    gains = np.array([draw_log_uniform(rng, 0.3, 2.0) for _ in range(signal.shape[1])])
    largest_mv = np.max(gains * measure_qrs_sizes(replace(excerpt, signal=signal)))
    gains *= np.clip(MIN_QRS_MV / (largest_mv + 1e-9), 1, 1 / gains.min() + 1)
    return replace(excerpt, signal=signal * gains.astype("f4"))


def change_speed(excerpt: Excerpt, factor: float) -> Excerpt:
    """Return the same samples at a sampling rate that is higher by `factor`."""
    fs = (
        excerpt.fs if factor == 1 else round(excerpt.fs * factor, -1)
    )  # rounded, so that few filters are designed
    time_scale = excerpt.fs / fs
    return replace(
        excerpt, fs=fs, times=excerpt.times * time_scale, unscored=excerpt.unscored * time_scale
    )


def add_noise(excerpt: Excerpt, rng: Generator, snr_db: float) -> None:
    """Add bursts of recorded noise. By this `snr_db`, nstdb is some 6 dB noisier than its names."""
    recorded = load_noise(rng.choice(["em", "em", "em", "ma", "ma", "bw"]))
    seconds = np.arange(len(excerpt.signal)) / excerpt.fs
    rows = (seconds * NOISE_FS * rng.uniform(0.85, 1.2)).astype(int) + rng.integers(len(recorded))
    bursts = _draw_bursts(excerpt, rng, draw_log_uniform(rng, 2, 100))
    sizes = measure_qrs_sizes(excerpt)
    clean_lead = rng.integers(len(sizes)) if len(sizes) > 1 and rng.random() < 0.3 else None
    swap = rng.integers(2)
    for lead, size in enumerate(sizes):
        if lead != clean_lead:
            rms = compute_noise_rms(size, snr_db + rng.normal(0, 2))
            channel = recorded[(rows + lead // 2 * 9000) % len(recorded), (lead + swap) % 2]
            excerpt.signal[:, lead] += rng.choice([-1, 1]) * rms * bursts * channel


def make_contact_noise(length: int, fs: float, rng: Generator, segments: list[Array]) -> Array:
    """Return `length` samples of cross-faded hand-held artefacts, with about unit power."""
    step = HANDHELD_FS / fs * rng.uniform(0.8, 1.25)
    total, fade = np.zeros(int(length * step) + 3 * len(segments[0]), "f4"), HANDHELD_FS // 4
    taper = np.interp(
        np.arange(len(segments[0])),
        [0, fade, len(segments[0]) - fade, len(segments[0])],
        [0, 1, 1, 0],
    )
    for start in range(0, len(total) - len(taper), len(taper) - fade):
        segment = segments[rng.integers(len(segments))]
        total[start : start + len(taper)] += (
            rng.choice([-1, 1]) * taper * (segment - np.median(segment))
        )
    rows = rng.uniform(0, len(taper)) + step * np.arange(length)
    return np.interp(rows, np.arange(len(total)), total)


def add_contact_noise(excerpt: Excerpt, rng: Generator, snr_db: float) -> None:
    """Add hand-held artefacts, continuously or in bursts, and the same on every lead or not."""
    length, segments = len(excerpt.signal), load_contact_artefacts()
    bursts = _draw_bursts(excerpt, rng, draw_log_uniform(rng, 1, 60))
    shared = make_contact_noise(length, excerpt.fs, rng, segments) if rng.random() < 0.5 else None
    for lead, size in enumerate(measure_qrs_sizes(excerpt)):
        trace = make_contact_noise(length, excerpt.fs, rng, segments) if shared is None else shared
        excerpt.signal[:, lead] += (
            compute_noise_rms(size, snr_db + rng.normal(0, 3)) * bursts * trace
        )


def add_broadband_noise(excerpt: Excerpt, rng: Generator, snr_db: float) -> None:
    """Add white or coloured noise, as from muscles or a poor amplifier."""
    noise_samples = lfilter(
        [1], [1, -rng.choice([0, 0.6, 0.9])], rng.normal(size=excerpt.signal.shape), 0
    )
    bursts = _draw_bursts(excerpt, rng, draw_log_uniform(rng, 1, 200))[:, None]
    excerpt.signal[:] += (
        compute_noise_rms(measure_qrs_sizes(excerpt), snr_db)
        * bursts
        * noise_samples
        / noise_samples.std()
    )


def add_muscle_spikes(excerpt: Excerpt, rng: Generator, snr_db: float) -> None:
    """Add the action potentials of motor units: brief spikes, a few of them large."""
    shape = excerpt.signal.shape
    is_firing = rng.random(shape) < draw_log_uniform(rng, 60, 2000) / excerpt.fs
    spikes = is_firing * rng.normal(size=shape) * rng.lognormal(0, rng.uniform(0.3, 1.1), shape)
    band_hz = rng.uniform(10, 30), min(rng.uniform(100, 400), 0.47 * excerpt.fs)
    spikes = sosfilt(butter(2, band_hz, "bandpass", fs=excerpt.fs, output="sos"), spikes, axis=0)
    rms = compute_noise_rms(measure_qrs_sizes(excerpt), max(snr_db, 0) + 6)
    bursts = _draw_bursts(excerpt, rng, draw_log_uniform(rng, 1, 200))[:, None]
    excerpt.signal[:] += rms * bursts * spikes / (spikes.std() + 1e-9)


def add_tremor(excerpt: Excerpt, rng: Generator, snr_db: float) -> None:
    """Add bursts at 3 to 9 Hz, as from a swinging cable, a tremor or tooth brushing."""
    hz = rng.uniform(3, 9) * rng.normal(1, rng.uniform(0, 1.5), len(excerpt.signal))
    phase = 2 * np.pi * np.cumsum(hz) / excerpt.fs
    wave = np.sin(phase) + rng.uniform(0, 0.3) * np.sin(2 * phase + rng.uniform(0, 7))
    sizes = compute_noise_rms(
        measure_qrs_sizes(excerpt), max(snr_db, 0) + rng.normal(0, 2, excerpt.signal.shape[1])
    )
    excerpt.signal[:] += np.outer(
        wave * _draw_bursts(excerpt, rng, draw_log_uniform(rng, 2, 10)), sizes
    )


def add_any_noise(excerpt: Excerpt, rng: Generator, snr_db: float) -> None:
    kinds = add_noise, add_contact_noise, add_broadband_noise, add_muscle_spikes, add_tremor
    rng.choice(kinds, p=[0.43, 0.41, 0.07, 0.05, 0.04])(excerpt, rng, snr_db)


def compute_noise_rms(qrs_size: Array, snr_db: float) -> Array:
    return qrs_size / np.sqrt(8) * 10 ** (-snr_db / 20)


def _draw_bursts(excerpt: Excerpt, rng: Generator, mean_s: float) -> Array:
    """Return a mask that is 1 during bursts of about `mean_s`, and 0 between them."""
    edges = np.cumsum(rng.exponential(mean_s, 400) + 0.5)
    seconds = np.arange(len(excerpt.signal)) / excerpt.fs + edges[0] * (rng.random() < 0.6)
    return np.interp(seconds, np.add.outer(edges, [0, 0.3]).ravel(), np.tile([0, 1, 1, 0], 200))


def add_initial_excursion(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Add an electrode attachment artefact of up to 300 mV, and drop the beats that it masks."""
    time_s = np.arange(len(excerpt.signal)) / excerpt.fs - rng.choice([0, rng.uniform(0, 1)])
    length_s = draw_log_uniform(rng, 0.03, 2)
    phase, inside = time_s / length_s, (time_s >= 0) & (time_s < length_s)
    knots = np.sort(rng.random(rng.integers(2, 9)))
    excursion = [
        inside * 1.0,
        (time_s >= 0) * 1.0,
        (time_s >= 0) * np.exp(-6 * np.abs(phase)) * np.cos(rng.choice([0, 10, 25]) * phase),
        inside * np.sin(np.pi * rng.integers(1, 6) * phase),
        inside * rng.normal(0, 0.4, len(time_s)),
        np.interp(phase, [0, *knots, 1], [0, *rng.uniform(-1, 1, len(knots)), 0]),
    ][rng.integers(6)]
    sizes = draw_log_uniform(rng, 3, 300) * rng.uniform(0.5, 1, excerpt.signal.shape[1])
    excerpt.signal[:] += np.outer(excursion, rng.choice([-1, 1]) * sizes)
    steepness = np.abs(np.gradient(excursion)) * sizes[0] * excerpt.fs  # mV/s
    is_masked = (
        maximum_filter1d(steepness, round(0.3 * excerpt.fs)) > 60 * measure_qrs_sizes(excerpt)[0]
    )
    is_retained = ~is_masked[np.minimum((excerpt.times * excerpt.fs).astype(int), len(time_s) - 1)]
    return replace(excerpt, times=excerpt.times[is_retained], labels=excerpt.labels[is_retained])


def _draw_spans(excerpt: Excerpt, rng: Generator, min_s: float, max_s: float) -> list[slice]:
    """Return one random span for about every 25 s of `excerpt`."""
    starts = rng.integers(len(excerpt.signal), size=1 + int(excerpt.duration / 25))
    return [
        slice(start, start + 2 + int(draw_log_uniform(rng, min_s, max_s) * excerpt.fs))
        for start in starts
    ]


def _draw_leads(excerpt: Excerpt, rng: Generator) -> slice:
    lead = rng.integers(excerpt.signal.shape[1])
    return slice(None) if rng.random() < 0.5 else slice(lead, lead + 1)


def change_gain(excerpt: Excerpt, rng: Generator) -> None:
    excerpt.signal[:] -= np.nanmedian(excerpt.signal, axis=0)
    span = _draw_spans(excerpt, rng, 10, 40)[0]
    excerpt.signal[span, _draw_leads(excerpt, rng)] *= draw_log_uniform(rng, 2, 6) ** rng.choice(
        [-1, 1]
    )


def disconnect_lead(excerpt: Excerpt, rng: Generator) -> None:
    """Make one of several leads missing, flat, quiet or very noisy for some spans."""
    lead = rng.integers(excerpt.signal.shape[1])
    for span in _draw_spans(excerpt, rng, 1, 40) if excerpt.signal.shape[1] > 1 else ():
        segment = excerpt.signal[span, lead]
        noise_samples = rng.normal(0, draw_log_uniform(rng, 0.003, 2), len(segment))
        segment[:] = [np.nan, segment[0], rng.uniform(-5, 5), segment[0] + noise_samples][
            min(rng.integers(6), 3)
        ]


def start_flat(excerpt: Excerpt, rng: Generator) -> Excerpt:
    """Flatten every lead up to a random time between two beats."""
    if len(excerpt.times) < 4:
        return excerpt
    first = rng.integers(1, len(excerpt.times) // 2)
    flat = excerpt.signal[: int(excerpt.times[first - 1 : first + 1].mean() * excerpt.fs) + 1]
    flat[:] = flat[-1] + rng.normal(0, rng.choice([0, 0.003, 0.02]), flat.shape)
    return replace(excerpt, times=excerpt.times[first:], labels=excerpt.labels[first:])


def add_artefacts(excerpt: Excerpt, rng: Generator) -> None:
    """Add decaying steps and brief transients, one of them at the very start."""
    first = int(rng.uniform(0, 1) * excerpt.fs)
    for span in [slice(first, first + int(0.3 * excerpt.fs)), *_draw_spans(excerpt, rng, 0.01, 2)]:
        segment = excerpt.signal[span, _draw_leads(excerpt, rng)]
        phase = np.linspace(0, 1, len(segment))
        shapes = [np.exp(-5 * phase), np.ones_like(phase), rng.normal(0, 0.5, len(segment))]
        size = draw_log_uniform(rng, 1, 50) * rng.choice([-1, 1])
        segment += size * shapes[rng.integers(len(shapes))][:, None]


def raise_t_waves(excerpt: Excerpt, rng: Generator) -> None:
    """Add T waves of up to twice the QRS amplitude."""
    rr = np.median(np.diff(excerpt.times)) if len(excerpt.times) > 2 else 1.0
    delay, width = rng.uniform(0.25, 0.34) * np.sqrt(min(rr, 1.2)), rng.uniform(0.03, 0.06)
    impulses = np.zeros(len(excerpt.signal))
    rows = ((excerpt.times + delay) * excerpt.fs).astype(int)
    impulses[rows[rows < len(impulses)]] = 1
    wave = np.exp(-0.5 * np.linspace(-4, 4, int(8 * width * excerpt.fs) | 1) ** 2)
    if rng.random() < 0.3:
        wave = np.sin(np.linspace(0, np.pi, int(4 * width * excerpt.fs) | 1))
    heights = measure_qrs_sizes(excerpt) * rng.uniform(0.5, 2.1) * rng.choice([-1, 1, 1])
    excerpt.signal[:] += np.convolve(impulses, wave, "same")[:, None] * heights
