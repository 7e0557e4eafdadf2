"""One lead's predicted complexes, and the accuracy of the prediction and of three baselines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernels.core.jit import Array
from monitor.papers.predict.score_regression import ScoreRegression

PREDICTORS = ("line", "mean_beat", "last_beat", "previous_beat")


class Accuracy(NamedTuple):
    """Metrics that are computed per beat, then averaged over beats, then over leads."""

    similarity_percent: float  # the normalised inner product
    root_similarity_percent: float  # its square root, as the paper prints the formula
    absolute_error_uv: float
    rms_error_uv: float


def average_accuracy(accuracies: Sequence[dict[str, Accuracy]]) -> dict[str, Accuracy]:
    return {
        predictor: Accuracy(
            *np.mean([accuracy[predictor] for accuracy in accuracies], axis=0).tolist()
        )
        for predictor in PREDICTORS
    }


@dataclass(frozen=True, repr=False)
class LeadPrediction:
    """One lead's aligned QRS complexes in mV, and a model of the first `training_count`."""

    name: str
    beat_numbers: Array  # the index of each complex among all the record's beats
    waves_mv: Array
    training_count: int
    model: ScoreRegression

    @property
    def actual_mv(self) -> Array:
        return self.waves_mv[self.training_count :]

    @property
    def predicted_mv(self) -> Array:
        return self.model.predict_waves(self.beat_numbers[self.training_count :])

    @property
    def accuracy(self) -> dict[str, Accuracy]:
        """The accuracy by predictor. Only `previous_beat` uses data from the second half."""
        predictions = (
            self.predicted_mv,
            self.model.mean,
            self.waves_mv[self.training_count - 1],
            self.waves_mv[self.training_count - 1 : -1],
        )
        return {
            predictor: compute_accuracy(predicted, self.actual_mv)
            for predictor, predicted in zip(PREDICTORS, predictions, strict=True)
        }


def compute_accuracy(predicted: Array, actual: Array) -> Accuracy:
    """Compare `predicted` with `actual`, one row per beat. `predicted` may be a single wave."""
    norms = np.linalg.norm(predicted, axis=-1) * np.linalg.norm(actual, axis=-1)
    similarity = np.sum(predicted * actual, axis=-1) / np.where(norms > 0, norms, 1)
    error_uv = 1000 * (predicted - actual)
    return Accuracy(
        float(100 * similarity.mean()),
        float(100 * np.sqrt(similarity.clip(min=0)).mean()),
        float(np.abs(error_uv).mean()),
        float(np.sqrt(np.mean(error_uv**2, axis=-1)).mean()),
    )
