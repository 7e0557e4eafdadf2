import numpy as np
import pytest

from monitor.evaluation.paired import compute_gross_ratio, compute_interval


def test_the_ratio_is_gross_and_nan_without_a_denominator():
    assert compute_gross_ratio(np.array([[1, 1], [0, 9]])) == 0.1
    assert np.isnan(compute_gross_ratio(np.zeros((3, 2))))


def test_the_interval_is_that_of_the_patients_and_not_of_their_beats():
    ratios = np.random.default_rng(0).normal(0.5, 0.1, 100)
    lower, upper = compute_interval(np.column_stack([ratios, np.ones(100)]) * 10**6)
    assert (upper - lower) / 2 == pytest.approx(1.96 * ratios.std() / 10, rel=0.1)


def test_pairing_removes_the_differences_between_patients():
    base_counts = np.column_stack([np.arange(0, 100, 5), np.full(20, 100)])
    assert compute_interval(base_counts + np.array([1, 0]), base_counts) == pytest.approx(
        (0.01, 0.01)
    )
