"""Score QRS onsets and ends against per-lead annotations (marks), as in the LU database."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from kernels.core.jit import Array
from monitor.evaluation.beat_scoring import MATCH_WINDOW_S, Reference, match_beats, read_annotations
from monitor.files.paths import is_file
from monitor.protocol.events import Beat


class QrsMarks(NamedTuple):
    """One lead's annotated QRS complexes, in samples."""

    onsets: Array
    peaks: Array
    ends: Array


class BoundaryErrors(Struct):
    """Detected minus reference time, in ms, for each matched beat."""

    onset_ms: list[float]
    end_ms: list[float]


def find_marked_leads(path: Path, leads: Sequence[str]) -> list[str]:
    """Return those of `leads` that have an annotation file with the lead name as extension."""
    return [lead for lead in leads if lead.isalnum() and is_file(Path(f"{path}.{lead}"))]


def read_marks(path: Path, lead: str, fs: float) -> QrsMarks:
    """Return the complexes annotated as `(`, `N`, `)` on `lead`. Incomplete ones are skipped."""
    annotations = read_annotations(path, lead)
    samples = np.rint(annotations.sample * (fs / (annotations.fs or fs))).astype(np.int64)
    symbols = annotations.symbol
    onset_indices = np.array(
        [i for i in range(len(symbols)) if symbols[i : i + 3] == list("(N)")], int
    )
    return QrsMarks(samples[onset_indices], samples[onset_indices + 1], samples[onset_indices + 2])


def build_reference(marks: Sequence[QrsMarks], fs: float) -> Reference:
    """Return the beats of the lead with most `marks`, excluding the time before and after them."""
    peaks = max((lead.peaks for lead in marks), key=len)
    margin = MATCH_WINDOW_S * fs
    start, end = (peaks[0] - margin, peaks[-1] + margin) if len(peaks) else (np.inf, np.inf)
    return Reference(fs, peaks, np.full(len(peaks), "N"), [(0, start), (end, np.inf)])


def compute_boundary_errors(
    marks: Sequence[QrsMarks], beats: Sequence[Beat], fs: float
) -> dict[str, BoundaryErrors]:
    """Return the errors of `beats` against the median and the outermost of the leads' `marks`.

    The monitor gives one onset and one end for all leads, so either is a valid reference.
    """
    onsets, ends = np.full((2, len(beats), len(marks)), np.nan)
    for index, lead in enumerate(marks):
        matches = match_beats(lead.peaks, [b.sample for b in beats], round(MATCH_WINDOW_S * fs))
        is_matched = matches >= 0
        onsets[matches[is_matched], index] = lead.onsets[is_matched]
        ends[matches[is_matched], index] = lead.ends[is_matched]
    has_reference = np.isfinite(onsets).any(axis=1)
    onsets, ends = onsets[has_reference], ends[has_reference]
    detected = np.array([(b.qrs_onset_sample, b.qrs_end_sample) for b in beats]).reshape(-1, 2)
    detected = detected[has_reference]

    def subtract_reference(onset: Array, end: Array) -> BoundaryErrors:
        return BoundaryErrors(*((detected.T - [onset, end]) * 1000 / fs).tolist())

    return {
        "median": subtract_reference(np.nanmedian(onsets, axis=1), np.nanmedian(ends, axis=1)),
        "outermost": subtract_reference(np.nanmin(onsets, axis=1), np.nanmax(ends, axis=1)),
    }
