"""The wave boundaries that cardiologists marked in ludb and qtdb."""

import warnings

import numpy as np
import wfdb

from benchmarks.records import get_record_path
from kernels.core.jit import Array
from monitor.evaluation.beat_scoring import match_beats, read_annotations

BOUNDARIES = ("p_onset_sample", "qrs_onset_sample", "qrs_end_sample", "t_end_sample")
# A wave lasts from its first onset to its last end on any lead. Quartiles of the leads' marks are
# robust to one wrong mark. The T end is so uncertain on a flat lead that its median is used.
BOUNDARY_QUANTILES = (0.25, 0.25, 0.75, 0.5)


def extract_boundaries(annotations: wfdb.Annotation) -> Array:
    """Return one row per QRS: its peak, then each of `BOUNDARIES`, NaN where not annotated."""
    symbols, samples = ["", *annotations.symbols, ""], [np.nan, *annotations.sample_indices, np.nan]
    rows, p_onset = [], np.nan
    for index in range(1, len(symbols) - 1):
        onset = samples[index - 1] if symbols[index - 1] == "(" else np.nan
        end = samples[index + 1] if symbols[index + 1] == ")" else np.nan
        if symbols[index] == "p":
            p_onset = onset
        elif symbols[index] == "t" and rows and not np.isnan(end):
            rows[-1][-1] = end
        elif symbols[index] not in "()tu":
            rows.append([samples[index], p_onset, onset, end, np.nan])
            p_onset = np.nan
    return np.array(rows, float).reshape(-1, 1 + len(BOUNDARIES))


def read_boundaries(name: str, annotators: list[str], window: float) -> Array:
    """Return the rows of `extract_boundaries` for all `annotators` of the record `name` together.

    Their beats are the same one if they are within `window` samples.
    """
    path = get_record_path(name)
    tables = [extract_boundaries(read_annotations(path, annotator)) for annotator in annotators]
    peaks = max((table[:, 0] for table in tables), key=len)
    no_marks = np.full(1 + len(BOUNDARIES), np.nan)  # at index -1, which means no match
    marks = np.array(
        [np.vstack([table, no_marks])[match_beats(peaks, table[:, 0], window)] for table in tables]
    )
    with warnings.catch_warnings(action="ignore"):  # a boundary that no lead has is NaN
        columns = [
            np.nanquantile(marks[:, :, index], quantile, axis=0)
            for index, quantile in enumerate(BOUNDARY_QUANTILES, start=1)
        ]
    return np.column_stack([peaks, *columns])
