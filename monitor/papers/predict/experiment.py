"""The paper's experiment: fit the first half of a record's beats, and predict the second."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kernels.core.jit import Array
from kernels.core.labels import LABELS
from monitor.errors import InputError
from monitor.offline.analyze import AnalysedRecord, analyse_in_memory
from monitor.papers.predict import conditioning
from monitor.papers.predict.accuracy import Accuracy, LeadPrediction, average_accuracy
from monitor.papers.predict.score_regression import VARIANCE_FRACTION, ScoreRegression

MIN_BEATS = 4  # in each half; a regression on fewer is meaningless


@dataclass(frozen=True, repr=False)
class Prediction:
    """The result of the experiment on one record."""

    record: str
    times_ms: Array  # of a complex's samples, from its R peak
    training_count: int  # of beats
    predicted_count: int
    leads: list[LeadPrediction]
    notes: list[str]  # warnings for the user

    @property
    def accuracy(self) -> dict[str, Accuracy]:
        """The accuracy by predictor, averaged over the leads."""
        return average_accuracy([lead.accuracy for lead in self.leads])

    def plot(self, path: str | Path) -> None:
        """Plot every lead's predicted and actual complexes to `path` (.png, .svg or .pdf)."""
        from monitor.papers.predict.plot import plot_prediction

        line = self.accuracy["line"]
        title = (
            f"{self.record}: {self.predicted_count} beats predicted "
            f"from the first {self.training_count}. "
            f"Similarity {line.similarity_percent:.2f} %, RMS error {line.rms_error_uv:.1f} µV"
        )
        plot_prediction(title, self.leads, self.times_ms, path)

    def __repr__(self) -> str:
        return f"<Prediction of {self.record!r}: {self.accuracy['line']}>"


def predict_qrs(
    record: str | Path,
    *,
    labels: Sequence[str] = "N",
    variance_share: float = VARIANCE_FRACTION,
    **reading: Any,
) -> Prediction:
    """Learn a linear trend from the first half of a record's beats, and predict the second half.

    Parameters
    ----------
    record
        Any record that the commands take.
    labels
        Use only the beats that the monitor gives one of these labels.
    variance_share
        The fraction of the variance that the retained components must explain.
    **reading
        `fs`, `units`, `leads` and `variable`, as for `analyze`.

    Returns
    -------
    Prediction
        The predicted and the real complexes of each lead, and the `accuracy` of the trend beside
        that of simpler predictors.

    Examples
    --------
    >>> prediction = qrsmon.predict_qrs("synthetic:sinus")
    >>> prediction.accuracy["line"].similarity_percent > 95
    True
    """
    check_options(labels, variance_share)
    analysed = analyse_in_memory(record, **reading)
    beat_numbers = _select_usable_beats(analysed, labels)
    first_half_count = (len(beat_numbers) + 1) // 2
    offsets, waves = _extract_aligned_complexes(
        analysed, analysed.peaks[beat_numbers], first_half_count
    )

    leads, notes = [], []
    for index, name in enumerate(analysed.leads):
        is_usable = _find_non_flat_beats(
            analysed.signal[:, index], analysed.peaks[beat_numbers], offsets
        )
        is_usable &= np.isfinite(waves[:, index]).all(axis=1)
        training_count = int(is_usable[:first_half_count].sum())
        if min(training_count, is_usable.sum() - training_count) < MIN_BEATS:
            notes.append(f"lead {name} is left out: it is flat or missing at too many beats")
            continue
        lead_waves, lead_beat_numbers = waves[is_usable, index], beat_numbers[is_usable]
        model = ScoreRegression.fit(
            lead_waves[:training_count], lead_beat_numbers[:training_count], variance_share
        )
        leads.append(LeadPrediction(name, lead_beat_numbers, lead_waves, training_count, model))
    if not leads:
        raise InputError(f"no lead of {analysed.name} has {MIN_BEATS} whole beats in each half")
    times_ms = offsets * 1000 / analysed.fs
    return Prediction(
        analysed.name,
        times_ms,
        first_half_count,
        len(beat_numbers) - first_half_count,
        leads,
        notes,
    )


def check_options(labels: Sequence[str], variance_share: float) -> None:
    if not labels or not set(labels) <= set(LABELS):
        raise InputError(f"labels must be some of {', '.join(LABELS)}, got {labels!r}")
    if not 0 < variance_share < 1:
        raise InputError(f"variance_share must be between 0 and 1, got {variance_share}")


def _select_usable_beats(analysed: AnalysedRecord, labels: Sequence[str]) -> Array:
    margin = (conditioning.SEARCH_S + conditioning.MAX_SHIFT_S) * analysed.fs
    is_inside = (analysed.peaks > margin) & (analysed.peaks < len(analysed.signal) - 1 - margin)
    beat_numbers = np.flatnonzero(is_inside & np.isin(analysed.labels, list(labels)))
    if len(beat_numbers) < 2 * MIN_BEATS:
        label_counts = ", ".join(
            f"{n} {label}" for label, n in Counter(analysed.labels).most_common()
        )
        raise InputError(
            f"prediction needs {2 * MIN_BEATS} beats labelled {' or '.join(labels)}, "
            f"and {analysed.name} has {label_counts or 'none'}"
        )
    return beat_numbers


def _extract_aligned_complexes(
    analysed: AnalysedRecord, peaks: Array, first_half_count: int
) -> tuple[Array, Array]:
    """Return the sample offsets from R, and the aligned complexes (beats, leads, samples).

    Only the first `first_half_count` of `peaks` determine the offsets and the template.
    """
    conditioned = conditioning.filter_signal(analysed.signal, analysed.fs)
    onset, end = np.median(
        conditioning.delineate_qrs(conditioned, analysed.fs, peaks[:first_half_count]), axis=0
    )
    min_half_width = round(conditioning.MIN_HALF_WIDTH_S * analysed.fs)
    offsets = np.arange(min(round(onset), -min_half_width), max(round(end), min_half_width) + 1)
    positions = conditioning.align_beats(conditioned, analysed.fs, peaks, offsets, first_half_count)
    return offsets, conditioning.extract_waves(conditioned, positions, offsets)


def _find_non_flat_beats(lead: Array, peaks: Array, offsets: Array) -> Array:
    """Return a mask of the `peaks` at which the unfiltered `lead` is not constant.

    The filtered lead cannot be used, because filtering adds rounding noise to a flat one.
    """
    return np.ptp(lead[peaks[:, None] + offsets], axis=1) > 0
