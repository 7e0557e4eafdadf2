"""Four rules for the number of principal components. Eigenvalues are in descending order."""

import math

from kernels.core.jit import Array, kernel
from kernels.models.limits import compute_chi2_quantile

RULES = ("variance", "mean_eigenvalue", "press", "xu_kailath")
VARIANCE, MEAN_EIGENVALUE, PRESS, XU_KAILATH, FIXED = range(len(RULES) + 1)

# Xu and Kailath's test is made at the 0.1 % level, since a live model repeats it at every refit.
EQUALITY_Z = 3.09
# A fraction of the total variance that is rounding error.
NEGLIGIBLE = 1e-12


@kernel
def select_by_variance(eigenvalues: Array, fraction: float) -> int:
    """Return the smallest number of components that explain `fraction` of the variance."""
    total = 0.0
    for i in range(len(eigenvalues)):
        total += eigenvalues[i]
    cumulative = 0.0
    for i in range(len(eigenvalues)):
        cumulative += eigenvalues[i]
        if cumulative >= fraction * total:
            return i + 1
    return len(eigenvalues)


@kernel
def select_by_mean_eigenvalue(eigenvalues: Array) -> int:
    """Return the number of eigenvalues above their mean."""
    total = 0.0
    for i in range(len(eigenvalues)):
        total += eigenvalues[i]
    component_count = 1
    while (
        component_count < len(eigenvalues)
        and eigenvalues[component_count] * len(eigenvalues) > total
    ):
        component_count += 1
    return component_count


@kernel
def select_by_xu_kailath(eigenvalues: Array, count: float) -> int:
    """Return the smallest number of components after which the eigenvalues test as equal.

    `count` is the number of vectors that they were estimated from.
    """
    for component_count in range(1, len(eigenvalues) - 1):
        remaining_count = len(eigenvalues) - component_count
        total = squares = 0.0
        for i in range(component_count, len(eigenvalues)):
            total += eigenvalues[i]
            squares += eigenvalues[i] * eigenvalues[i]
        if total <= NEGLIGIBLE * eigenvalues[0]:
            return component_count
        # The logarithm of their quadratic mean over their arithmetic mean: 0 if all are equal.
        inequality = 0.5 * math.log(remaining_count * squares / (total * total))
        freedom = remaining_count * (remaining_count + 1) / 2 - 1
        if (count - component_count) * remaining_count * inequality <= compute_chi2_quantile(
            EQUALITY_Z, freedom
        ):
            return component_count
    return len(eigenvalues) - 1


@kernel
def add_press(loadings: Array, centred: Array, size: int, press: Array, scratch: Array) -> None:
    """Add to `press[k - 1]` the squared error of predicting each variable from the others.

    `loadings` has one component per row, and must have been fitted without `centred`. The error of
    a least-squares fit on k components without variable j is its ordinary residual divided by one
    minus its leverage, so no fit is repeated.
    """
    scores = scratch
    for i in range(size):
        scores[i] = 0.0
        for j in range(size):
            scores[i] += loadings[i, j] * centred[j]
    for j in range(size):
        residual, freedom = centred[j], 1.0
        for i in range(size - 1):
            residual -= scores[i] * loadings[i, j]
            freedom -= loadings[i, j] * loadings[i, j]
            # A variable that is a component by itself cannot be predicted from the others.
            error = residual / freedom if freedom > NEGLIGIBLE else centred[j]
            press[i] += error * error


@kernel
def select_by_press(press: Array) -> int:
    """Return the smallest number of components that minimises `press`, from `add_press`."""
    best = 0
    for i in range(1, len(press) - 1):
        if press[i] < press[best] - NEGLIGIBLE * press[0]:
            best = i
    return best + 1
