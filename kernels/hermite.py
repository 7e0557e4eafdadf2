"""QRS complexes as a few Hermite functions, after Sandryhaila, Kovačević and Püschel.

A wave is approximated as Σ cₗ ψₗ((t − centre) / scale). Both methods of selecting terms stop as
soon as ‖approximation − wave‖ ≤ error · ‖wave‖ on the wave's own samples.
"""

import math
from functools import cache

import numpy as np
from scipy.special import roots_hermite

from kernels.core.jit import Array, allocating, kernel, reduction

ORDERS = 31  # as in the paper, one for each sample of 124 ms at 250 Hz
UNREACHED = -1  # returned instead of a term count if no selection meets the bound

# A function must retain this fraction of the largest energy after the selected ones are projected
# out. Less would need huge coefficients that cancel, and so do not survive quantisation.
_MIN_NEW_ENERGY = 1e-6
# For the same reason, prefer the better conditioned of two functions with similar gains.
_RIDGE = 3e-5


@allocating
def evaluate_hermite_functions(x: Array) -> Array:
    """Return ψ₀ to ψ₃₀ at each `x`, one row per order, by the normalised recurrence."""
    functions = np.empty((ORDERS, len(x)))
    for i in range(len(x)):
        functions[0, i] = math.pi**-0.25 * math.exp(-0.5 * x[i] ** 2)
        functions[1, i] = math.sqrt(2.0) * x[i] * functions[0, i]
    for order in range(2, ORDERS):
        current_gain, previous_gain = math.sqrt(2 / order), math.sqrt((order - 1) / order)
        for i in range(len(x)):
            functions[order, i] = (
                current_gain * x[i] * functions[order - 1, i]
                - previous_gain * functions[order - 2, i]
            )
    return functions


@cache
def compute_quadrature() -> tuple[Array, Array]:
    """Return the Hermite polynomial's roots, and the matrix from values there to coefficients.

    The functions at the roots form an orthogonal matrix once each root's column is normalised.
    """
    roots = roots_hermite(ORDERS)[0]
    functions = evaluate_hermite_functions(roots)
    return roots, functions / np.sum(functions**2, axis=0)


@reduction
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@allocating
def keep_largest(waves: Array, functions: Array, coefficients: Array, error: float) -> Array:
    """Zero all but each wave's largest `coefficients`, as in the paper, and return their counts."""
    counts = np.empty(len(waves), np.int64)
    for i in range(len(waves)):
        residual = waves[i].copy()
        max_residual_energy = error**2 * _dot(residual, residual)
        counts[i] = 0
        for order in np.argsort(-np.abs(coefficients[i])):
            if _dot(residual, residual) <= max_residual_energy:
                coefficients[i, order] = 0.0
                continue
            for sample in range(len(residual)):
                residual[sample] -= coefficients[i, order] * functions[order, sample]
            counts[i] += 1
        if _dot(residual, residual) > max_residual_energy:
            counts[i] = UNREACHED
    return counts


@allocating
def fit_greedily(waves: Array, functions: Array, coefficients: Array, error: float) -> Array:
    """Fill `coefficients` by least squares on greedily selected functions; return the counts."""
    counts = np.empty(len(waves), np.int64)
    for i in range(len(waves)):
        counts[i] = _fit_wave_greedily(waves[i], functions, coefficients[i], error)
    return counts


@allocating
def _fit_wave_greedily(wave: Array, functions: Array, coefficients: Array, error: float) -> int:
    """Orthogonal least squares: add the function that most reduces the residual, and refit."""
    selected = np.empty(ORDERS, np.int64)
    # Row k holds every function's component along the k-th orthogonalised selected function,
    # and `projections[k]` holds the wave's.
    components = np.empty((ORDERS, ORDERS))
    projections = np.empty(ORDERS)
    # For each function, with the selected ones projected out:
    overlap, energy = np.empty(ORDERS), np.empty(ORDERS)
    max_energy = 0.0
    for order in range(ORDERS):
        overlap[order] = _dot(functions[order], wave)
        energy[order] = _dot(functions[order], functions[order])
        max_energy = max(max_energy, energy[order])
        coefficients[order] = 0.0

    residual_energy = _dot(wave, wave)
    max_residual_energy = error**2 * residual_energy
    count = 0
    while residual_energy > max_residual_energy:
        best = _select_best_order(overlap, energy, max_energy)
        if best == UNREACHED:
            return UNREACHED
        norm = math.sqrt(energy[best])
        selected[count], projections[count] = best, overlap[best] / norm
        for order in range(ORDERS):
            component = _dot(functions[order], functions[best])
            for earlier in range(count):
                component -= components[earlier, order] * components[earlier, best]
            component /= norm
            components[count, order] = component
            overlap[order] -= component * projections[count]
            energy[order] -= component**2
        residual_energy -= projections[count] ** 2
        count += 1

    for k in range(count - 1, -1, -1):
        for later in range(k + 1, count):
            projections[k] -= components[k, selected[later]] * coefficients[selected[later]]
        coefficients[selected[k]] = projections[k] / components[k, selected[k]]
    return count


@kernel
def _select_best_order(overlap: Array, energy: Array, max_energy: float) -> int:
    best, best_gain = UNREACHED, 0.0
    for order in range(ORDERS):
        gain = overlap[order] ** 2 / (energy[order] + _RIDGE * max_energy)
        if energy[order] > _MIN_NEW_ENERGY * max_energy and gain > best_gain:
            best, best_gain = order, gain
    return best
