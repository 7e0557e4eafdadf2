"""A lead's principal components, and a linear regression of each one's scores over time."""

from typing import NamedTuple, Self

import numpy as np

from kernels.core.jit import Array
from kernels.models.components import select_by_variance

VARIANCE_FRACTION = 0.97  # the paper's


class ScoreRegression(NamedTuple):
    mean: Array
    components: Array  # one per row
    variance_fractions: Array  # explained by each component
    slopes: Array
    intercepts: Array

    @classmethod
    def fit(
        cls, waves: Array, positions: Array, variance_fraction: float = VARIANCE_FRACTION
    ) -> Self:
        """Fit `waves`, one row per beat, against their `positions`: beat numbers or times."""
        mean = waves.mean(axis=0)
        # A QRS at 2 kHz has far more samples than the live PCA's capacity.
        _, singular_values, directions = np.linalg.svd(waves - mean, full_matrices=False)
        variances = singular_values**2
        components = directions[: select_by_variance(variances, variance_fraction)]
        # A component's sign is arbitrary; choose it so that a higher score is a larger QRS.
        components = components * np.where(components @ mean < 0, -1, 1)[:, None]
        variance_fractions = variances[: len(components)] / (variances.sum() or 1)
        slopes, intercepts = np.polyfit(positions, (waves - mean) @ components.T, 1)
        return cls(mean, components, variance_fractions, slopes, intercepts)

    def compute_scores(self, waves: Array) -> Array:
        return (waves - self.mean) @ self.components.T

    def predict_scores(self, positions: Array) -> Array:
        """Return the scores on the regression lines, one row for each of `positions`."""
        return np.outer(positions, self.slopes) + self.intercepts

    def predict_waves(self, positions: Array) -> Array:
        return self.mean + self.predict_scores(positions) @ self.components
