"""The labelled recordings that the networks are fitted on, as the manifest lists them."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import numpy.typing as npt
import wfdb

from kernels.core.jit import Array
from monitor.evaluation.beat_scoring import read_reference
from monitor.evaluation.manifest import find_record, get_record_names

DATA = Path(os.environ.get("QRSMON_DATA", "../shared/data"))
FIT_NOISE_FRACTION = 2 / 3  # of each noise record; the rest has the role `validate`

fit_roles: tuple[str, ...] = ("fit",)  # of the records that this process fits on


@dataclass(frozen=True)
class Excerpt:
    """A segment of ECG and its reference beats."""

    source: str
    fs: float
    signal: Array  # mV, (samples, leads)
    times: Array  # of the beats, in seconds
    labels: Array
    unscored: Array  # spans in seconds, (n, 2), that have no reference

    @property
    def duration(self) -> float:
        return len(self.signal) / self.fs

    def cut(self, start_s: float, duration_s: float) -> Excerpt:
        first = round(start_s * self.fs)
        signal = self.signal[first : first + round(duration_s * self.fs)].copy()
        times = self.times - first / self.fs
        is_inside = (times >= 0) & (times < len(signal) / self.fs)
        return replace(
            self,
            signal=signal,
            times=times[is_inside],
            labels=self.labels[is_inside],
            unscored=self.unscored - first / self.fs,
        )

    def is_scored(self, times: Array) -> Array:
        return ~is_within(times, self.unscored)


def remove_linear_baseline(segment: Array) -> Array:
    return segment - np.linspace(segment[0], segment[-1], len(segment))


def is_within(times: Array, spans: npt.ArrayLike) -> Array:
    """Return whether each of `times` is in one of `spans`."""
    starts, ends = np.sort(np.reshape(spans, (-1, 2)), axis=0).T
    return np.searchsorted(starts, times, "right") > np.searchsorted(ends, times, "left")


@cache
def read_excerpt(name: str, annotator: str = "atr") -> Excerpt:
    """Return the complete record `name`, such as `mitdb/101`."""
    record = wfdb.read_record(get_record_path(name), layout="uniform", resolution=32)
    signal, fs = record.signals.values, record.metadata.fs
    reference = read_reference(get_record_path(name), fs, annotator)
    times = reference.samples / fs
    unscored = np.reshape(reference.excluded, (-1, 2)) / fs
    if annotator != "atr":  # ludb does not annotate its first and last beats
        unscored = np.array([[-np.inf, times[0] - 0.2], [times[-1] + 0.4, np.inf]])
    return Excerpt(name, fs, signal, times, reference.labels, unscored)


@cache
def load_noise(kind: str) -> Array:
    """Return nstdb's noise `bw`, `em` or `ma` at 360 Hz, with unit power excluding slow drift."""
    record = wfdb.read_record(get_record_path(f"nstdb/{kind}"), layout="uniform", resolution=32)
    signal = record.signals.values
    if "validate" not in fit_roles:
        signal = signal[: int(FIT_NOISE_FRACTION * len(signal))]
    seconds = signal[: len(signal) // 360 * 360].reshape(-1, 360, 2)
    return (signal - signal.mean(axis=0)) / np.sqrt(seconds.var(axis=1).mean())


def get_record_path(name: str) -> Path:
    """Return the base path of the record `name`, such as `svdb/801`."""
    return find_record(DATA, *name.split("/"))


def list_fit_records(database: str, *sets: str) -> list[str]:
    """Return names such as `svdb/801`: those in `sets`, or in any, that have one of `fit_roles`."""
    return [f"{database}/{name}" for name in get_record_names(database, *sets, roles=fit_roles)]


def list_arrhythmia_records() -> list[str]:
    """Return the half-hour records that have beat classes."""
    return list_fit_records("mitdb") + list_fit_records("svdb")


def list_other_labelled_records() -> list[str]:
    """Return the labelled records that have few ectopic beats."""
    return list_fit_records("qtdb", "beats") + list_fit_records("edb")
