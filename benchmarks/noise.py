"""Add recorded or synthetic noise to a record."""

import numpy as np
from numpy.random import Generator
from scipy import signal as sp

from benchmarks.records import Record, load_record
from kernels.core.jit import Array
from training.corpus import FIT_NOISE_FRACTION

BURST_S = 120  # as in nstdb, noise and its absence alternate with this duration
MUSCLE_BAND_HZ = (20, 250)


def get_burst_mask(times_s: Array) -> Array:
    """Return whether each of `times_s` is in a burst. The first starts after one minute."""
    return (times_s + 60) // BURST_S % 2 == 1


def make_recorded_noise(record: Record, kind: str, rng: Generator) -> Array:
    """Return nstdb's noise `bw`, `em` or `ma` for each lead, with unit power above slow drift.

    It comes from the part that the validation weights were not fitted on.
    """
    noise = load_record(f"nstdb/{kind}")
    values = noise.signal[int(FIT_NOISE_FRACTION * len(noise.signal)) :]
    seconds = values[: len(values) // 360 * 360].reshape(-1, 360, 2)
    values = (values - values.mean(axis=0)) / np.sqrt(seconds.var(axis=1).mean(axis=0))
    values = np.vstack([values, values[::-1]])  # so that it repeats without a step
    rows = (record.sample_times_s * noise.fs + rng.integers(len(values))) % len(values)
    leads = [np.interp(rows, np.arange(len(values)), lead) for lead in values.T]
    return np.column_stack(leads[: len(record.leads)])


def compute_noise_rms(record: Record, snr_db: float) -> Array:
    """Return each lead's noise RMS at `snr_db`, with the QRS taken as a sine wave as in nstdb."""
    return record.measure_qrs_sizes() / np.sqrt(8) * 10 ** (-snr_db / 20)


def add_noise_bursts(record: Record, kind: str, snr_db: float, rng: Generator) -> Record:
    """Return `record` with recorded noise on every lead for half of the time."""
    gain = sp.lfilter([0.05], [1, -0.95], get_burst_mask(record.sample_times_s))[:, None]
    noise = gain * make_recorded_noise(record, kind, rng) * compute_noise_rms(record, snr_db)
    return record._replace(signal=record.signal + noise)


def add_muscle_noise(record: Record, rms_mv: float, rng: Generator) -> Record:
    """Return `record` with heavy-tailed noise: a few motor units give isolated, large spikes."""
    band_hz = MUSCLE_BAND_HZ[0], min(MUSCLE_BAND_HZ[1], 0.45 * record.fs)
    sections = sp.butter(2, band_hz, "bandpass", fs=record.fs, output="sos")
    shape = record.signal.shape
    noise = sp.sosfilt(sections, rng.normal(size=shape) * rng.lognormal(size=shape), axis=0)
    return record._replace(signal=record.signal + rms_mv * noise / noise.std())
