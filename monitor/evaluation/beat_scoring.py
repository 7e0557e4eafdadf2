"""Beat-by-beat scoring by ANSI/AAMI EC57, matched as by WFDB's `bxb`, in de Chazal's classes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import numpy.typing as npt
import wfdb
from msgspec import Struct

from monitor.errors import InputError
from monitor.evaluation.manifest import get_record_names
from monitor.files.paths import is_file
from replay.records.wfdb_files import create_memory_directory
from replay.records.wfdb_header import Header, get_header_path

Samples = npt.NDArray[np.int64]
Labels = npt.NDArray[np.str_]

MATCH_WINDOW_S = 0.15
LEARNING_PERIOD_S = 300.0
NO_BEAT = "O"  # EC57's label for the absent half of a missed or a false beat

MEASURES = ("QRS", "V", "S")
CLASS_SYMBOLS = {"N": "NLRBej", "S": "AaJSn", "V": "VEr", "F": "F", "Q": "/fQ?"}
BXB_ESCAPE_SYMBOLS = ("e", "j")  # atrial and junctional escapes: S in bxb, N for de Chazal
CLASS_BY_SYMBOL = {symbol: label for label, symbols in CLASS_SYMBOLS.items() for symbol in symbols}
# For each measure, the true classes whose beats count neither as correct nor as errors.
_IGNORED_CLASSES = {"V": ["F", "Q"], "S": ["Q"]}

DS1 = get_record_names("mitdb", "DS1")
DS2 = get_record_names("mitdb", "DS2")
SPLITS = {"DS1": DS1, "DS2": DS2}


class Counts(Struct, frozen=True):
    """True positives, false negatives and false positives. Adding them gives gross counts."""

    tp: int = 0
    fn: int = 0
    fp: int = 0

    def __add__(self, other: Counts) -> Counts:
        return Counts(self.tp + other.tp, self.fn + other.fn, self.fp + other.fp)

    @property
    def sensitivity(self) -> float | None:
        """The sensitivity in percent, or None if there are no reference beats."""
        return _compute_percent(self.tp, self.tp + self.fn)

    @property
    def predictivity(self) -> float | None:
        """The positive predictivity in percent, or None if there are no detections."""
        return _compute_percent(self.tp, self.tp + self.fp)


def _compute_percent(part: int, total: int) -> float | None:
    return 100 * part / total if total else None


@dataclass(frozen=True)
class Reference:
    """A record's annotated beats, and the spans of fibrillation in which none are scored."""

    fs: float
    samples: Samples
    labels: Labels  # N, S, V, F or Q
    excluded: Sequence[tuple[float, float]] = ()  # first and last sample; inf if never closed
    escape_samples: Sequence[int] = ()  # of the beats with one of BXB_ESCAPE_SYMBOLS

    @property
    def has_classes(self) -> bool:
        """Whether beats are labelled by class; cudb calls every beat normal and vfdb has none."""
        return bool(np.any(self.labels != "N")) or (len(self.labels) > 0 and not self.excluded)

    def to_bxb_classes(self) -> Reference:
        return replace(
            self, labels=np.where(np.isin(self.samples, self.escape_samples), "S", self.labels)
        )

    def is_excluded(self, samples: Samples) -> npt.NDArray[np.bool_]:
        inside = np.zeros(len(samples), bool)
        for first, last in self.excluded:
            inside |= (samples >= first) & (samples <= last)
        return inside


def read_annotations(path: str | Path, annotator: str = "atr") -> wfdb.Annotation:
    """Return the annotations of the WFDB record at `path`, which has no extension."""
    file = Path(f"{path}.{annotator}")
    if not is_file(file):
        raise InputError(f"no annotation file {file}")
    header = get_header_path(Path(path))
    frame_rate = Header(header).fs if is_file(header) else None
    try:
        return _parse_annotations(file.read_bytes(), frame_rate)
    except OSError as error:
        raise InputError(f"cannot read the annotation file {file}: {error.strerror}") from None
    except Exception as error:  # wfdb's parser can raise any exception type
        raise InputError(f"{file} is not a readable WFDB annotation file: {error}") from error


@lru_cache(maxsize=1)
def _parse_annotations(content: bytes, frame_rate: float | None) -> wfdb.Annotation:
    """Cached: scoring a record calls it three times, each a third as slow as the analysis."""
    # Given the real path, wfdb also parses the record's header, and fails on one that it rejects.
    with create_memory_directory({"record.atr": content}) as directory:
        annotations = wfdb.read_annotations(f"{directory}/record.atr")
    annotations.fs = annotations.fs or frame_rate
    return annotations


def read_reference(path: str | Path, fs: float, annotator: str = "atr") -> Reference:
    """Return the annotated beats of a WFDB record, in samples at its ECG's rate `fs`."""
    annotations = read_annotations(path, annotator)
    samples = np.rint(annotations.sample * (fs / (annotations.fs or fs))).astype(np.int64)
    labels = np.array([CLASS_BY_SYMBOL.get(symbol, NO_BEAT) for symbol in annotations.symbol], "U1")
    is_beat = labels != NO_BEAT
    spans = _find_fibrillation_spans(samples.tolist(), annotations.symbol)
    escape_samples = samples[np.isin(annotations.symbol, BXB_ESCAPE_SYMBOLS)].tolist()
    return Reference(fs, samples[is_beat], labels[is_beat], spans, escape_samples)


def _find_fibrillation_spans(samples: list[int], symbols: list[str]) -> list[tuple[float, float]]:
    spans: list[tuple[float, float]] = []
    start = None
    for sample, symbol in zip(samples, symbols, strict=True):
        if symbol == "[" and start is None:
            start = sample
        elif symbol == "]" and start is not None:
            spans.append((start, sample))
            start = None
    return spans if start is None else [*spans, (start, math.inf)]


def match_beats(reference: npt.ArrayLike, detected: npt.ArrayLike, window: float) -> Samples:
    """Return the index in `detected` of each `reference` beat's match, or -1. Both are sorted.

    Of the next reference beat and the next detection, the earlier is matched with the later if
    they are within `window` samples. The exception is when the earlier one's successor is closer
    to the later one and has no better match.
    """
    true_samples = [*np.asarray(reference).tolist(), math.inf]
    detected_samples = [*np.asarray(detected).tolist(), math.inf]
    matches = np.full(len(true_samples) - 1, -1, np.int64)
    i = j = 0
    while i < len(true_samples) - 1 and j < len(detected_samples) - 1:
        if detected_samples[j] < true_samples[i]:
            is_match = _is_match(
                detected_samples[j],
                detected_samples[j + 1],
                true_samples[i],
                true_samples[i + 1],
                window,
            )
        else:
            is_match = _is_match(
                true_samples[i],
                true_samples[i + 1],
                detected_samples[j],
                detected_samples[j + 1],
                window,
            )
        if is_match:
            matches[i] = j
            i, j = i + 1, j + 1
        elif detected_samples[j] < true_samples[i]:
            j += 1
        else:
            i += 1
    return matches


def _is_match(
    early: float, after_early: float, late: float, after_late: float, window: float
) -> bool:
    gap, competing_gap = late - early, abs(late - after_early)
    return gap <= window and (gap < competing_gap or abs(after_late - after_early) < competing_gap)


@dataclass(frozen=True)
class Comparison:
    """The scored beats in time order, with one row per match, missed beat and false beat."""

    samples: Samples  # the reference's, or the detection's for a false beat
    true_labels: Labels  # NO_BEAT for a false beat
    detected_labels: Labels  # NO_BEAT for a missed beat
    detection_indices: Samples  # indices into the detected beats; -1 for a missed beat

    @property
    def qrs(self) -> Counts:
        missed_count = int(np.sum(self.detected_labels == NO_BEAT))
        false_count = int(np.sum(self.true_labels == NO_BEAT))
        return Counts(len(self.samples) - missed_count - false_count, missed_count, false_count)

    @property
    def v(self) -> Counts:
        return self._count_class("V")

    @property
    def s(self) -> Counts:
        return self._count_class("S")

    def find_errors(self, measure: str) -> npt.NDArray[np.bool_]:
        """Return a mask of the rows that are errors for `measure`: "QRS", "V" or "S"."""
        if measure == "QRS":
            return (self.true_labels == NO_BEAT) | (self.detected_labels == NO_BEAT)
        differs = (self.true_labels == measure) != (self.detected_labels == measure)
        return differs & ~np.isin(self.true_labels, _IGNORED_CLASSES[measure])

    def _count_class(self, label: str) -> Counts:
        is_error, is_class = self.find_errors(label), self.true_labels == label
        return Counts(
            *(
                int(mask.sum())
                for mask in (is_class & ~is_error, is_class & is_error, ~is_class & is_error)
            )
        )


def compare_beats(
    reference: Reference,
    samples: npt.ArrayLike,
    labels: Iterable[str] | None = None,
    *,
    start_s: float = LEARNING_PERIOD_S,
) -> Comparison:
    """Match the detections at `samples` with `reference` from `start_s`. `labels` default to N."""
    detected_samples = np.asarray(samples, np.int64)
    detected_labels = (
        np.full(len(detected_samples), "N") if labels is None else np.array(list(labels), "U1")
    )
    is_scored = ~reference.is_excluded(reference.samples)
    true_samples, true_labels = reference.samples[is_scored], reference.labels[is_scored]

    # Match before cutting at `start_s`, so that a pair that straddles it is not split.
    order = np.argsort(detected_samples, kind="stable")
    window = round(MATCH_WINDOW_S * reference.fs)
    matches = np.append(order, -1)[match_beats(true_samples, detected_samples[order], window)]
    false_indices = np.setdiff1d(np.flatnonzero(~reference.is_excluded(detected_samples)), matches)

    row_samples = np.concatenate([true_samples, detected_samples[false_indices]])
    rows = np.argsort(row_samples, kind="stable")
    rows = rows[row_samples[rows] >= start_s * reference.fs]
    detections = np.concatenate([matches, false_indices])[rows]
    true_labels = np.concatenate([true_labels, np.full(len(false_indices), NO_BEAT)])[rows]
    return Comparison(
        row_samples[rows], true_labels, np.append(detected_labels, NO_BEAT)[detections], detections
    )
