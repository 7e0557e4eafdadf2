import numpy as np
import pytest

from kernels.models import components
from tests import naive_models as naive


def test_variance_rule_selects_the_fewest_that_explain_the_fraction():
    values = np.array([60.0, 30, 6, 3, 1])
    counts = [
        components.select_by_variance(values, fraction) for fraction in (0.5, 0.9, 0.97, 0.999)
    ]
    assert counts == [1, 2, 4, 5]


def test_mean_eigenvalue_rule():
    assert components.select_by_mean_eigenvalue(np.array([5.0, 2.1, 1.9, 0.5, 0.5])) == 2
    assert components.select_by_mean_eigenvalue(np.ones(4)) == 1


@pytest.mark.parametrize("seed", range(5))
def test_xu_kailath_matches_the_naive_test(seed):
    rows = np.random.default_rng(seed).normal(size=(200, 12)) * (1 + 3 * 0.6 ** np.arange(12))
    values = np.array(naive.fit_pca(rows)[2])
    assert components.select_by_xu_kailath(values, 200.0) == naive.select_by_xu_kailath(values, 200)


def test_press_equals_refitting_without_each_variable():
    rows = naive.make_low_rank_rows(3, 8)
    mean, _, _, vectors = naive.fit_pca(rows[1:])
    press = np.zeros(8)
    components.add_press(vectors.T.copy(), rows[0] - mean, 8, press, np.empty(8))
    expected = [
        naive.compute_press(rows[0] - mean, vectors, component_count)
        for component_count in range(1, 8)
    ]
    np.testing.assert_allclose(press[:-1], expected, rtol=1e-6)


def test_rules_keep_one_component_of_no_variance():
    zeros = np.zeros(6)
    assert components.select_by_variance(zeros, 0.97) == 1
    assert components.select_by_mean_eigenvalue(zeros) == 1
    assert components.select_by_xu_kailath(zeros, 100.0) == 1
    assert components.select_by_press(zeros) == 1
