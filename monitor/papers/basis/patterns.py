"""Extract from a record the pattern vectors that a basis is fitted on."""

from typing import NamedTuple

import numpy as np

from kernels.core.jit import Array
from kernels.core.timebase import PATTERN_TIMES_MS
from monitor.analysis.record_conditioning import condition_signal, extract_patterns
from monitor.evaluation.beat_scoring import read_reference
from monitor.offline.analyze import analyse_in_memory
from replay.records import Recording


class Patterns(NamedTuple):
    """The pattern vectors of one lead of one record, one row per beat."""

    record: str
    lead: str
    samples: Array
    times_s: Array
    labels: Array
    vectors_mv: Array


def cut_record(recording: Recording, annotator: str | None = None) -> list[Patterns]:
    """Return each lead's patterns at the beats of `annotator`, or at detected beats if None."""
    if annotator is None:
        analysed = analyse_in_memory(recording)
        signal, samples, labels = analysed.signal, analysed.peaks, analysed.labels
    else:
        reference = read_reference(recording.path, recording.fs, annotator)
        signal, samples, labels = recording.read(), reference.samples, reference.labels
    return cut_beats(recording.name, recording.leads, signal, recording.fs, samples, labels)


def cut_beats(
    name: str, leads: list[str], signal: Array, fs: float, samples: Array, labels: Array
) -> list[Patterns]:
    """Return each lead's patterns at `samples`, except those that are flat or incomplete."""
    first = samples + int(np.floor(PATTERN_TIMES_MS[0] * fs / 1000))
    last = samples + int(np.ceil(PATTERN_TIMES_MS[-1] * fs / 1000))
    is_inside = (first >= 0) & (last < len(signal))
    samples = samples[is_inside]
    labels = labels[is_inside]
    first = first[is_inside]
    last = last[is_inside]

    vectors = extract_patterns(condition_signal(signal, fs), samples / fs)
    patterns = []
    for index, lead in enumerate(leads):
        missing_counts = np.cumsum(np.append(0, ~np.isfinite(signal[:, index])))
        change_counts = np.cumsum(np.append(0, signal[1:, index] != signal[:-1, index]))
        is_usable = (missing_counts[first] == missing_counts[last + 1]) & (
            change_counts[first] < change_counts[last]
        )
        is_usable &= np.isfinite(vectors[:, index]).all(axis=1)
        beat_columns = samples[is_usable], samples[is_usable] / fs, labels[is_usable]
        patterns.append(Patterns(name, lead, *beat_columns, vectors[is_usable, index]))
    return patterns
