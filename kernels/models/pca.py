"""Incremental principal component analysis, with T², SPE and each variable's contributions.

The mean and covariance are updated with every vector, with exponential forgetting. The caller
decides when to solve the eigenproblem, so that its cost is amortised over many vectors.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel, reduction
from kernels.core.timebase import PATTERN_SIZE
from kernels.models.components import (
    MEAN_EIGENVALUE,
    PRESS,
    VARIANCE,
    XU_KAILATH,
    add_press,
    select_by_mean_eigenvalue,
    select_by_press,
    select_by_variance,
    select_by_xu_kailath,
)
from kernels.models.eigen import diagonalise
from kernels.models.limits import compute_spe_limit, compute_t2_limit

# One layout serves models of every size up to this, so that the code is compiled once.
CAPACITY = PATTERN_SIZE
# The fewest vectors for which the limit of T² holds.
MIN_VECTORS = 20
# A variable with less total weight than this has no usable variance, and is excluded.
MIN_PRESENCE = 5.0
# The minimum variance, which prevents division by zero on noiseless data.
ROUNDING_FLOOR = 1e-12

PCA = np.dtype(
    [
        # Set by the owner.
        ("size", "i8"),
        ("standardised", "?"),
        ("retention", "f8"),  # the forgetting factor per vector
        ("rule", "i8"),
        ("rule_value", "f8"),  # the fraction for VARIANCE, the component count for FIXED
        ("z", "f8"),  # the confidence of the limits, as a standard normal quantile
        ("floor", "f8"),  # a variance added to each eigenvalue in T²
        ("resolution", "f8", CAPACITY),  # the minimum standard deviation, if standardised
        # Learned.
        ("count", "i8"),
        ("weight", "f8"),
        ("squared_weight", "f8"),
        ("presence", "f8", CAPACITY),  # the weight of the vectors that had each variable
        ("mean", "f8", CAPACITY),
        ("alternate_mean", "f8", CAPACITY),  # of a second population, which the owner may swap in
        ("press", "f8", CAPACITY),
        # Fitted.
        ("components", "i8"),  # 0 until there is a basis
        ("fitted_count", "i8"),  # `count` at the last fit; 0 for a basis that was loaded
        ("effective_count", "f8"),
        ("t2_limit", "f8"),  # the textbook's, like the next
        ("spe_limit", "f8"),
        ("centre", "f8", CAPACITY),
        ("gain", "f8", CAPACITY),
        ("eigenvalues", "f8", CAPACITY),
        # Of the vector scored last.
        ("t2", "f8"),
        ("spe", "f8"),
        ("centred", "f8", CAPACITY),
        ("residual", "f8", CAPACITY),  # its squares are the contributions to SPE
        ("whitened", "f8", CAPACITY),  # its squares are the contributions to T²
        ("deviation", "f8", CAPACITY),  # working memory
        ("loadings", "f8", (CAPACITY, CAPACITY)),  # one component per row
        ("scatter", "f8", (CAPACITY, CAPACITY)),  # the weighted sums of products
    ],
    align=True,
)


@kernel
def reset_model(model: Record) -> None:
    """Discard the learned statistics and the fitted basis of `model`."""
    model.count = model.components = model.fitted_count = 0
    model.weight = model.squared_weight = 0.0
    for i in range(model.size):
        model.presence[i] = model.mean[i] = model.alternate_mean[i] = model.press[i] = 0.0
        for j in range(model.size):
            model.scatter[i, j] = 0.0


@reduction
def learn_vector(model: Record, vector: Array) -> None:
    """Update the mean and covariance with `vector`, in which NaN marks an absent variable."""
    size, retention = model.size, model.retention
    model.count += 1
    model.weight = retention * model.weight + 1
    model.squared_weight = retention * retention * model.squared_weight + 1
    for j in range(size):
        model.presence[j] *= retention
        model.deviation[j] = 0.0
        if math.isfinite(vector[j]):
            model.presence[j] += 1
            rate = 1 / model.presence[j]
            step = vector[j] - model.mean[j]
            model.mean[j] += rate * step
            model.deviation[j] = step * math.sqrt(1 - rate)
        if model.fitted_count or not model.components:  # a loaded basis keeps its centre
            model.centre[j] = model.mean[j]
    for i in range(size):
        projection = model.deviation[i]
        for j in range(size):  # a loop of a constant length would be unrolled, and not vectorised
            model.scatter[i, j] = retention * model.scatter[i, j] + projection * model.deviation[j]


@kernel
def cross_validate(model: Record) -> None:
    """Add the last scored vector to PRESS. It is held out, since the basis was fitted before it."""
    if model.rule == PRESS and model.fitted_count:
        for i in range(model.size):
            model.press[i] *= model.retention
        add_press(model.loadings, model.centred, model.size, model.press, model.deviation)


@kernel
def refit_model(model: Record) -> None:
    """Solve the eigenproblem of the learned covariance, and select the number of components."""
    size = model.size
    model.fitted_count = model.count
    model.effective_count = model.weight * model.weight / model.squared_weight
    bias_correction = model.effective_count / (model.effective_count - 1)
    for j in range(size):
        model.centre[j] = model.mean[j]
        model.gain[j] = model.deviation[j] = 0.0
        if model.presence[j] >= min(MIN_PRESENCE, model.weight):
            normaliser = bias_correction / model.presence[j]
            variance = normaliser * model.scatter[j, j] + model.resolution[j] * model.resolution[j]
            model.gain[j] = 1 / math.sqrt(variance + ROUNDING_FLOOR) if model.standardised else 1.0
            model.deviation[j] = model.gain[j] * math.sqrt(normaliser)
    for i in range(size):
        for j in range(size):
            model.loadings[i, j] = model.scatter[i, j] * model.deviation[i] * model.deviation[j]
    diagonalise(model.loadings, size, model.eigenvalues)
    set_component_count(model, _select_component_count(model))


@kernel
def _select_component_count(model: Record) -> int:
    eigenvalues = model.eigenvalues[: model.size]
    if model.rule == VARIANCE:
        return select_by_variance(eigenvalues, model.rule_value)
    if model.rule == XU_KAILATH:
        return select_by_xu_kailath(eigenvalues, model.effective_count)
    if model.rule == PRESS and model.press[0] > 0:
        return select_by_press(model.press[: model.size])
    if model.rule in (MEAN_EIGENVALUE, PRESS):  # PRESS has no data at the first fit
        return select_by_mean_eigenvalue(eigenvalues)
    return int(model.rule_value)


@kernel
def set_component_count(model: Record, components: int) -> None:
    """Retain up to `components`, and set the limits.

    At least one component is left for SPE, and T²'s limit needs two vectors per component.
    """
    model.components = max(1, min(components, model.size - 1, int(model.effective_count / 2)))
    theta1 = theta2 = theta3 = 0.0
    for i in range(model.components, model.size):
        value = model.eigenvalues[i]
        theta1 += value
        theta2 += value * value
        theta3 += value * value * value
    model.t2_limit = compute_t2_limit(model.z, float(model.components), model.effective_count)
    model.spe_limit = compute_spe_limit(model.z, theta1, theta2, theta3)


@reduction
def score_vector(model: Record, vector: Array) -> None:
    """Set T², SPE and their contributions for `vector`. An absent variable is at its mean."""
    for j in range(model.size):
        centred = (vector[j] - model.centre[j]) * model.gain[j]
        model.centred[j] = model.residual[j] = centred if math.isfinite(centred) else 0.0
        model.whitened[j] = 0.0
    t2 = spe = 0.0
    for i in range(model.components):
        projection = 0.0
        for j in range(CAPACITY):
            projection += model.loadings[i, j] * model.centred[j]
        standardised_score = projection / math.sqrt(model.eigenvalues[i] + model.floor)
        t2 += standardised_score * standardised_score
        for j in range(model.size):
            model.residual[j] -= projection * model.loadings[i, j]
            model.whitened[j] += standardised_score * model.loadings[i, j]
    for j in range(CAPACITY):
        spe += model.residual[j] * model.residual[j]
    model.t2, model.spe = t2, spe
