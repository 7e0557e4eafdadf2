import math

import numpy as np
import pytest
from scipy.special import eval_hermite

from kernels.hermite import (
    ORDERS,
    UNREACHED,
    compute_quadrature,
    evaluate_hermite_functions,
    fit_greedily,
    keep_largest,
)

X = np.arange(-15, 16) / 3.0


def make_waves(count=50):
    """Return `count` smooth QRS-like waves, with a little noise."""
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(count, 8)) @ evaluate_hermite_functions(X * 1.2 - 0.3)[:8]
    return shapes + rng.normal(0, 0.005, shapes.shape)


def compute_relative_errors(approximations, originals):
    return np.linalg.norm(approximations - originals, axis=1) / np.linalg.norm(originals, axis=1)


def test_functions_match_their_closed_form():
    for order, row in enumerate(evaluate_hermite_functions(X)):
        norm = math.sqrt(2.0**order * math.factorial(order) * math.sqrt(math.pi))
        assert row == pytest.approx(eval_hermite(order, X) * np.exp(-(X**2) / 2) / norm, abs=1e-12)


def test_quadrature_at_the_roots_inverts_the_functions():
    roots, analysis = compute_quadrature()
    assert analysis @ evaluate_hermite_functions(roots).T == pytest.approx(
        np.eye(ORDERS), abs=1e-12
    )


def test_largest_coefficients_of_an_orthogonal_basis_follow_parseval():
    basis = np.ascontiguousarray(np.linalg.qr(evaluate_hermite_functions(X).T)[0].T)
    coefficients = make_waves() @ basis.T
    energy = np.sort(coefficients**2, axis=1).cumsum(axis=1)
    expected = np.sum(energy > 0.1**2 * energy[:, -1:], axis=1)

    assert keep_largest(make_waves(), basis, coefficients, 0.1).tolist() == expected.tolist()
    assert np.count_nonzero(coefficients, axis=1).tolist() == expected.tolist()


def fit_greedily_by_lstsq(wave, functions, error):
    def fit(orders):
        solution = np.linalg.lstsq(functions[orders].T, wave)[0]
        return np.linalg.norm(solution @ functions[orders] - wave), orders, solution

    residual_norm, orders = np.inf, []
    while residual_norm > error * np.linalg.norm(wave):
        candidates = (fit([*orders, order]) for order in range(ORDERS) if order not in orders)
        residual_norm, orders, solution = min(candidates, key=lambda candidate: candidate[0])
    coefficients = np.zeros(ORDERS)
    coefficients[orders] = solution
    return coefficients


def test_pursuit_matches_repeated_least_squares():
    functions, coefficients = evaluate_hermite_functions(X), np.empty((10, ORDERS))
    fit_greedily(make_waves(10), functions, coefficients, 0.15)
    expected = [fit_greedily_by_lstsq(wave, functions, 0.15) for wave in make_waves(10)]
    assert coefficients == pytest.approx(np.array(expected), abs=1e-9)


@pytest.mark.parametrize("error", [0.03, 0.1, 0.25])
def test_pursuit_meets_its_bound(error):
    functions, coefficients = evaluate_hermite_functions(X), np.empty((50, ORDERS))
    counts = fit_greedily(make_waves(), functions, coefficients, error)
    assert counts.tolist() == np.count_nonzero(coefficients, axis=1).tolist()
    assert compute_relative_errors(coefficients @ functions, make_waves()).max() <= error


def test_a_zero_wave_needs_no_terms_and_an_unreachable_bound_is_reported():
    functions = evaluate_hermite_functions(X / 2)
    hard = np.array([np.zeros(31), (-1.0) ** np.arange(31)])
    assert fit_greedily(hard, functions, np.empty((2, ORDERS)), 0.1).tolist() == [0, UNREACHED]
    assert keep_largest(hard, functions, hard @ functions.T, 0.1).tolist() == [0, UNREACHED]
