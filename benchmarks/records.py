"""The recordings that the scorecard and the tests analyse, with their annotated beats."""

import os
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb

from kernels.core.jit import Array
from monitor.evaluation.beat_scoring import Reference, read_reference
from monitor.evaluation.manifest import find_record
from replay.synthetic import LEADS, Episode, Patient

DATA = Path(os.environ.get("QRSMON_DATA", "../shared/data"))
NOT_ECG = ("PLETH", "ABP", "RESP")


class Record(NamedTuple):
    signal: Array  # mV, (samples, leads)
    fs: float
    leads: list[str]
    reference: Reference

    @classmethod
    def from_signal(cls, signal: Array, fs: float, beat_times_s: Array = ()) -> Record:
        """Return the one lead `signal` as a record, with normal beats at `beat_times_s`."""
        samples = np.rint(np.multiply(beat_times_s, fs)).astype(np.int64)
        return cls(signal[:, None], fs, ["II"], Reference(fs, samples, np.full(len(samples), "N")))

    @property
    def duration_s(self) -> float:
        return len(self.signal) / self.fs

    @property
    def sample_times_s(self) -> Array:
        return np.arange(len(self.signal)) / self.fs

    @property
    def beat_times_s(self) -> Array:
        return self.reference.samples / self.fs

    def select_leads(self, *indices: int) -> Record:
        leads = [self.leads[index] for index in indices]
        return self._replace(signal=self.signal[:, indices], leads=leads)

    def select_beats(self, is_selected: Array) -> Record:
        old = self.reference
        new = Reference(self.fs, old.samples[is_selected], old.labels[is_selected], old.excluded)
        return self._replace(reference=new)

    def cut(self, start_s: float, duration_s: float) -> Record:
        first, old = round(start_s * self.fs), self.reference
        signal = self.signal[first : first + round(duration_s * self.fs)]
        excluded = [(start - first, end - first) for start, end in old.excluded]
        reference = Reference(self.fs, old.samples - first, old.labels, excluded)
        is_inside = (reference.samples >= 0) & (reference.samples < len(signal))
        return self._replace(signal=signal, reference=reference).select_beats(is_inside)

    def measure_qrs_sizes(self) -> Array:
        """Return each lead's median peak-to-peak amplitude of the annotated beats."""
        offsets = np.arange(-round(0.06 * self.fs), round(0.06 * self.fs) + 1)
        rows = np.clip(self.reference.samples[:, None] + offsets, 0, len(self.signal) - 1)
        return np.nanmedian(np.ptp(self.signal[rows], axis=1), axis=0)


def get_record_path(name: str) -> Path:
    """Return the base path of the record `name`, such as `svdb/801`."""
    return find_record(DATA, *name.split("/"))


@lru_cache(maxsize=4)
def load_record(name: str) -> Record:
    """Return the ECG leads of the record `name`. Its reference is empty without an .atr file."""
    path = get_record_path(name)
    record = wfdb.read_record(path, layout="uniform", resolution=32)
    fs, channels = record.metadata.fs, record.metadata.signals
    indices = [index for index, channel in enumerate(channels) if channel.name not in NOT_ECG]
    signal = np.ascontiguousarray(record.signals.values[:, indices])
    signal.flags.writeable = False
    reference = Reference(fs, np.empty(0, np.int64), np.empty(0, "U1"))
    if Path(f"{path}.atr").exists():
        reference = read_reference(path, fs)
    return Record(signal, fs, [channels[index].name for index in indices], reference)


def make_steady_record(seed: int = 0, seconds: float = 1500, bpm: float = 66) -> Record:
    """Return a synthetic record in sinus rhythm, with no change of its own."""
    patient = Patient([Episode("sinus", seconds, bpm)], seed)
    peaks = np.array([round(beat.t * patient.fs) for beat in patient.generate_beats()])
    reference = Reference(patient.fs, peaks, np.full(len(peaks), "N"), [])
    return Record(patient.generate_signal(), patient.fs, list(LEADS), reference)
