"""PCA of a complete matrix, using the kernels of the live models."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from kernels.core.jit import Array
from kernels.models import components as rules
from kernels.models.limits import compute_spe_limit, compute_t2_limit
from kernels.models.pca import (
    CAPACITY,
    MIN_VECTORS,
    PCA,
    ROUNDING_FLOOR,
    refit_model,
    set_component_count,
)
from kernels.models.pca_batch import accumulate_press, learn_rows, score_rows
from monitor.errors import InputError

PRESS_FOLDS = 5


class Projection(NamedTuple):
    """Rows projected onto a model. Each row's contributions sum to its statistic."""

    scores: Array  # (rows, components)
    t2: Array
    spe: Array
    t2_contributions: Array  # (rows, variables)
    spe_contributions: Array


class BatchPCA:
    """The principal components of `rows`, one observation per row; NaN marks a missing value.

    `components` is a number, or the name of a rule that chooses it. `standardise` gives each
    variable unit variance first.
    """

    def __init__(
        self,
        rows: npt.ArrayLike,
        components: str | int = "variance",
        *,
        standardise: bool = False,
        variance_fraction: float = 0.97,
    ) -> None:
        matrix = _as_matrix(rows)
        if len(matrix) < MIN_VECTORS:
            raise InputError(f"PCA needs at least {MIN_VECTORS} rows, got {len(matrix)}")
        self.row_count, variable_count = matrix.shape
        check_component_options(components, variance_fraction, variable_count)
        self._model = model = _fit_model(matrix, standardise)
        self.mean: Array = model["mean"][:variable_count]
        self.eigenvalues: Array = model["eigenvalues"][:variable_count]  # in descending order
        # One eigenvector per row.
        self.eigenvectors: Array = model["loadings"][:variable_count, :variable_count]
        self.press = _cross_validate(matrix, standardise)  # for 1, 2, ... components
        self.component_count_by_rule: dict[str, int] = {
            "variance": min(
                rules.select_by_variance(self.eigenvalues, variance_fraction), variable_count - 1
            ),
            "mean_eigenvalue": rules.select_by_mean_eigenvalue(self.eigenvalues),
            "press": rules.select_by_press(np.append(self.press, 0.0)),
            "xu_kailath": rules.select_by_xu_kailath(self.eigenvalues, float(self.row_count)),
        }
        set_component_count(
            model,
            self.component_count_by_rule[components] if isinstance(components, str) else components,
        )
        self.components = int(model["components"])

    @property
    def covariance(self) -> Array:
        """The covariance matrix of the variables, or their correlation if standardised."""
        return self.eigenvectors.T * self.eigenvalues @ self.eigenvectors

    def compute_limits(self, confidence: float = 0.99) -> tuple[float, float]:
        """Return the theoretical control limits of T² and SPE at `confidence`."""
        if not 0.5 < confidence <= 0.9999:
            raise InputError(f"confidence must be above 0.5 and at most 0.9999, got {confidence}")
        z = NormalDist().inv_cdf(confidence)
        residual_eigenvalues = self.eigenvalues[self.components :]
        thetas = (float(np.sum(residual_eigenvalues**power)) for power in (1, 2, 3))
        spe_limit = compute_spe_limit(z, *thetas) + z * z * ROUNDING_FLOOR
        return compute_t2_limit(z, float(self.components), float(self.row_count)), spe_limit

    def project(self, rows: npt.ArrayLike) -> Projection:
        matrix = _as_matrix(rows)
        if matrix.shape[1] != len(self.mean):
            raise InputError(f"rows must have {len(self.mean)} columns, got {matrix.shape[1]}")
        centred, whitened, residual = np.empty((3, *matrix.shape))
        score_rows(self._model, matrix, centred, whitened, residual)
        scores = centred @ self.eigenvectors[: self.components].T
        t2_contributions, spe_contributions = whitened**2, residual**2
        return Projection(
            scores,
            t2_contributions.sum(axis=1),
            spe_contributions.sum(axis=1),
            t2_contributions,
            spe_contributions,
        )


def check_component_options(
    components: str | int, variance_fraction: float, variable_count: int
) -> None:
    """Raise `InputError` unless the options are valid for `variable_count` variables."""
    if not 0 < variance_fraction < 1:
        raise InputError(f"variance_share must be between 0 and 1, got {variance_fraction}")
    if components not in rules.RULES and components not in range(1, variable_count):
        raise InputError(
            f"components must be 1 to {variable_count - 1} or one of {', '.join(rules.RULES)}, "
            f"got {components!r}"
        )


def _as_matrix(rows: npt.ArrayLike) -> Array:
    matrix = np.ascontiguousarray(rows, dtype=np.float64)
    if matrix.ndim != 2 or not 2 <= matrix.shape[1] <= CAPACITY:
        raise InputError(
            f"rows must be a matrix of 2 to {CAPACITY} columns, got shape {matrix.shape}"
        )
    return matrix


def _fit_model(matrix: Array, standardise: bool) -> np.void:
    model: np.void = np.zeros(1, PCA)[0]
    model["size"], model["standardised"] = matrix.shape[1], standardise
    model["retention"], model["floor"] = 1.0, ROUNDING_FLOOR
    model["rule"] = rules.MEAN_EIGENVALUE
    learn_rows(model, matrix)
    refit_model(model)
    return model


def _cross_validate(matrix: Array, standardise: bool) -> Array:
    """Return the cross-validated squared prediction error per row, for 1, 2, ... components."""
    press = np.zeros(matrix.shape[1])
    folds = np.arange(len(matrix)) % PRESS_FOLDS
    for fold in range(PRESS_FOLDS):
        accumulate_press(
            _fit_model(matrix[folds != fold], standardise), matrix[folds == fold], press
        )
    return press[:-1] / len(matrix)
