"""A record's annotated rhythms, as time spans in seconds."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from monitor.evaluation.beat_scoring import (
    MATCH_WINDOW_S,
    Reference,
    read_annotations,
    read_reference,
)
from monitor.files.paths import is_file
from replay.records.wfdb_header import Header, get_header_path

Span = tuple[float, float]

VENTRICULAR_FIBRILLATION = ("VF", "VFIB", "VFL")
ATRIAL_FIBRILLATION = ("AFIB", "AF")
CHALLENGE_ALARM_S = 300.0
CHALLENGE_KINDS = {
    "Asystole": "asystole",
    "Bradycardia": "brady",
    "Tachycardia": "tachy",
    "Ventricular_Tachycardia": "vtach",
    "Ventricular_Flutter_Fib": "vfib",
}
# These duplicate the alarms' default limits, so that changing a default cannot alter the reference.
ASYSTOLE_S = 4.0
VTACH_BEATS = 5  # consecutive V beats
VTACH_BPM = 100.0
BRADY_INTERVALS = 4  # RR intervals over which the rate is averaged
BRADY_BPM = 40.0
TACHY_INTERVALS = 8  # RR intervals over which the rate is averaged
TACHY_BPM = 140.0
SVT_BEATS = 5  # consecutive S beats
SVT_BPM = 150.0
PAUSE_S = 2.0


@dataclass(frozen=True)
class GroundTruth:
    """A record's annotated beats and rhythms."""

    beats: Reference
    rhythms: list[tuple[str, Span]]
    duration_s: float

    def find_rhythm_spans(self, *names: str) -> list[Span]:
        return merge_spans([span for name, span in self.rhythms if name in names])

    def find_fibrillation_spans(self) -> list[Span]:
        """Return ventricular fibrillation or flutter, from `[` and `]` or else by rhythm label."""
        fs = self.beats.fs
        bracketed_spans = [(a / fs, min(b / fs, self.duration_s)) for a, b in self.beats.excluded]
        return bracketed_spans or self.find_rhythm_spans(*VENTRICULAR_FIBRILLATION)

    def find_vtach_spans(self) -> list[Span]:
        """Return each run of V beats in which VTACH_BEATS in a row exceed VTACH_BPM."""
        return self.find_label_spans("V+", VTACH_BEATS, VTACH_BPM)

    def find_svt_spans(self) -> list[Span]:
        return self.find_label_spans("S+", SVT_BEATS, SVT_BPM)

    def find_label_spans(self, pattern: str, beat_count: int = 2, bpm: float = 0) -> list[Span]:
        """Return each match of `pattern` in the labels, if `beat_count` in a row exceed `bpm`."""
        times_s = self._times_s
        runs = (times_s[slice(*m.span())] for m in re.finditer(pattern, "".join(self.beats.labels)))
        return [
            (float(run[0]), float(run[-1]))
            for run in runs
            if np.any(_compute_rates_bpm(run, beat_count - 1) > bpm)
        ]

    def find_pause_spans(self) -> list[Span]:
        return self._find_run_spans(1, np.diff(self._times_s) >= PAUSE_S)

    def find_asystole_spans(self) -> list[Span]:
        """Return labelled asystole, and RR intervals of at least ASYSTOLE_S - MATCH_WINDOW_S."""
        gaps = self._find_run_spans(1, np.diff(self._times_s) >= ASYSTOLE_S - MATCH_WINDOW_S)
        return merge_spans(gaps + self.find_rhythm_spans("ASYS"))

    def find_extreme_brady_spans(self) -> list[Span]:
        return self._find_run_spans(
            BRADY_INTERVALS, _compute_rates_bpm(self._times_s, BRADY_INTERVALS) < BRADY_BPM
        )

    def find_extreme_tachy_spans(self) -> list[Span]:
        fast_spans = self._find_run_spans(
            TACHY_INTERVALS, _compute_rates_bpm(self._times_s, TACHY_INTERVALS) > TACHY_BPM
        )
        return merge_spans(fast_spans + self.find_fibrillation_spans())

    @property
    def _times_s(self) -> np.ndarray:
        return self.beats.samples / self.beats.fs

    def _find_run_spans(self, interval_count: int, is_selected: np.ndarray) -> list[Span]:
        """Return the merged spans of `interval_count` intervals from each selected beat.

        A span that overlaps fibrillation is omitted.
        """
        times_s, fibrillation_spans = self._times_s, self.find_fibrillation_spans()
        spans = [
            (float(times_s[i]), float(times_s[i + interval_count]))
            for i in np.flatnonzero(is_selected)
        ]
        return merge_spans(
            [span for span in spans if not compute_overlap_s([span], fibrillation_spans)]
        )


def _compute_rates_bpm(times_s: np.ndarray, interval_count: int) -> np.ndarray:
    return (
        60 * interval_count / np.maximum(times_s[interval_count:] - times_s[:-interval_count], 1e-3)
    )


def read_ground_truth(path: Path, fs: float, sample_count: int) -> GroundTruth | None:
    """Return the annotations of the record at `path`, or None if it has no .atr file."""
    if not is_file(Path(f"{path}.atr")):
        return None
    annotations, duration_s = read_annotations(path), sample_count / fs
    changes = [
        (sample / (annotations.fs or fs), note.strip("(\0 "))
        for sample, symbol, note in zip(
            annotations.sample.tolist(), annotations.symbol, annotations.aux_note, strict=True
        )
        if note.startswith("(") and symbol not in ("s", "T")  # these open ST and T episodes
    ]
    ends = [time for time, _ in changes[1:]] + [duration_s]
    rhythms = [(name, (start, end)) for (start, name), end in zip(changes, ends, strict=False)]
    return GroundTruth(read_reference(path, fs), rhythms, duration_s)


def read_bedside_alarm(path: Path) -> tuple[str, bool] | None:
    """Return a Challenge 2015 record's alarm kind and whether it was true; otherwise None."""
    if not is_file(get_header_path(path)):
        return None
    comments = Header(get_header_path(path)).comments
    kinds = [CHALLENGE_KINDS[comment] for comment in comments if comment in CHALLENGE_KINDS]
    truth_values = [c == "True alarm" for c in comments if c in ("True alarm", "False alarm")]
    return (kinds[0], truth_values[0]) if kinds and truth_values else None


def merge_spans(spans: list[Span]) -> list[Span]:
    """Return `spans` sorted, with those that overlap or touch merged."""
    merged_spans: list[Span] = []
    for start, end in sorted(spans):
        if merged_spans and start <= merged_spans[-1][1]:
            merged_spans[-1] = (merged_spans[-1][0], max(merged_spans[-1][1], end))
        else:
            merged_spans.append((start, end))
    return merged_spans


def compute_overlap_s(first: list[Span], second: list[Span]) -> float:
    """Return the duration of the intersection of two lists of disjoint spans."""
    return sum(max(0.0, min(b, d) - max(a, c)) for a, b in first for c, d in second)
