"""Read another detector's beats from an annotation file or a function, and score them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from kernels.core.jit import Array
from monitor.errors import InputError
from monitor.evaluation.beat_scoring import CLASS_BY_SYMBOL, Samples, read_reference
from monitor.evaluation.record import (
    RecordScore,
    ScoringOptions,
    find_reference,
    get_annotation_base,
    open_scored_record,
    score_beats,
)
from monitor.files.paths import is_file
from monitor.protocol.error_messages import describe_exception
from replay.records import Recording

Detector = Callable[[Array, float], Any]

_MIN_MEDIAN_INTERVAL_S = 0.05  # shorter than any RR interval, so the positions are not samples


@dataclass(frozen=True)
class AnnotationFiles:
    """The beats in each record's WFDB annotation file with the extension `name`."""

    name: str

    def read_beats(self, record: Recording) -> tuple[Samples, str]:
        base = get_annotation_base(record.path)
        path = Path(f"{base}.{self.name}")
        if is_file(path) and not path.stat().st_size:  # a file without beats has a terminator
            raise InputError(f"the annotation file {path} is empty")
        beats = read_reference(base, record.fs, self.name)
        _reject_seconds(beats.samples, record.fs, record.length or 0, str(path))
        return beats.samples, "".join(beats.labels)


@dataclass(frozen=True)
class DetectorFunction:
    """The beats that `function` returns for each record's signal and sampling rate."""

    function: Detector

    @property
    def name(self) -> str:
        name = getattr(self.function, "__name__", "")
        return name if name.isidentifier() else "detector"

    def read_beats(self, record: Recording) -> tuple[Samples, str]:
        signal = record.read().astype(np.float64)
        try:
            result = self.function(signal, record.fs)
        except Exception as error:
            raise InputError(f"{self.name} raised {describe_exception(error)}") from error
        is_pair = isinstance(result, tuple) and len(result) == 2 and np.iterable(result[0])
        positions, symbols = result if is_pair else (result, None)
        samples = self._convert_positions(positions, record.fs, len(signal))
        labels = self._convert_symbols(symbols, len(samples))
        order = np.argsort(samples, kind="stable")
        return samples[order], "".join(labels[index] for index in order)

    def _convert_positions(self, positions: Any, fs: float, sample_count: int) -> Samples:
        expected = f"{self.name} must return sample indices, or a tuple of those and their labels"
        try:
            values = np.asarray(positions, np.float64)
        except TypeError, ValueError:
            values = np.empty(())
        if values.ndim != 1:
            found = f"shape {values.shape}" if values.ndim else type(positions).__name__
            raise InputError(f"{expected}, got {found}")
        if len(values) == sample_count:
            raise InputError(f"{expected}, got a value for each sample; use np.flatnonzero")
        if len(invalid := values[~((values >= 0) & (values <= sample_count))]):
            raise InputError(
                f"{self.name} returned {invalid[0]:g}, but the signal's sample indices at "
                f"{fs:g} Hz are 0 to {sample_count - 1}"
            )
        _reject_seconds(values, fs, sample_count, self.name)
        return np.rint(values).astype(np.int64)

    def _convert_symbols(self, symbols: Any, beat_count: int) -> list[str]:
        if symbols is None:
            return ["N"] * beat_count
        texts = list(map(str, symbols)) if np.iterable(symbols) else []
        if len(texts) != beat_count:
            raise InputError(f"{self.name} returned {beat_count} beats and {len(texts)} labels")
        if unknown := sorted(set(texts) - set(CLASS_BY_SYMBOL)):
            raise InputError(
                f"{self.name} returned the label {unknown[0]!r}; a label is N, S, V, F, Q or "
                "another WFDB beat symbol"
            )
        return [CLASS_BY_SYMBOL[text] for text in texts]


BeatSource = AnnotationFiles | DetectorFunction


def create_beat_source(test_annotator: str | None, detector: Detector | None) -> BeatSource | None:
    if detector is None:
        return None if test_annotator is None else AnnotationFiles(test_annotator.lstrip("."))
    if test_annotator is not None:
        raise InputError("give test_annotator or detector, not both")
    if not callable(detector):
        raise InputError(f"detector must be a function of (signal, fs), got {detector!r}")
    return DetectorFunction(detector)


def score_external_beats(
    beat_source: BeatSource, own_score: RecordScore, options: ScoringOptions
) -> RecordScore:
    """Score the beats of `beat_source` on the record and the period of qrsmon's `own_score`."""
    record = open_scored_record(own_score.source, options)
    samples, labels = beat_source.read_beats(record)
    score = RecordScore(
        source=own_score.source,
        database=own_score.database,
        record=own_score.record,
        leads=own_score.leads,
        start_s=own_score.start_s,
        samples=samples.tolist(),
        labels=labels,
    )
    reference = find_reference(record, options)
    assert reference is not None
    score_beats(score, reference)
    return score


def omit_unused_classes(scores: list[RecordScore]) -> list[RecordScore]:
    """Return `scores` with only the QRS measure if every label is N, as from a plain detector."""
    if any(score.labels.strip("N") for score in scores):
        return scores
    return [
        replace(
            score,
            counts={"QRS": score.counts["QRS"]},
            confusion={},
            misses=[replace(miss, measures=["QRS"]) for miss in score.filter_misses(["QRS"])],
        )
        for score in scores
    ]


def _reject_seconds(positions: Array, fs: float, sample_count: int, origin: str) -> None:
    """Raise `InputError` if `positions`, which come from `origin`, are evidently in seconds."""
    if len(positions) < 2 or positions.max() > sample_count / fs + 1:
        return
    if np.median(np.diff(np.sort(positions))) < _MIN_MEDIAN_INTERVAL_S * fs:
        raise InputError(
            f"the beats of {origin} end at {positions.max():g} in a signal of {sample_count} "
            f"samples, so they seem to be in seconds; multiply them by the rate, {fs:g} Hz"
        )
