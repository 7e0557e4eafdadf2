import numpy as np
import pytest

from kernels.models.components import RULES
from monitor.errors import InputError
from monitor.papers.batch_pca import BatchPCA
from tests import naive_models as naive


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("rank", "size"), [(1, 6), (2, 6), (3, 8), (2, 32), (4, 32), (7, 32)])
def test_each_rule_finds_a_known_rank(rule, rank, size):
    assert BatchPCA(naive.make_low_rank_rows(rank, size, noise=0.03), rule).components == rank


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_finds_the_rank_of_noiseless_rows(rule):
    assert BatchPCA(naive.make_low_rank_rows(3, 32, noise=0), rule).components == 3


@pytest.mark.parametrize("rule", ["press", "xu_kailath"])
def test_the_statistical_rules_find_the_rank_in_strong_noise(rule):
    assert BatchPCA(naive.make_low_rank_rows(4, 32, noise=0.3), rule).components == 4


def test_projection_and_limits_match_the_naive_implementation():
    rows = naive.make_low_rank_rows(2, 6, count=5000)
    model = BatchPCA(rows, 2, standardise=True)
    mean, scale, values, vectors = naive.fit_pca(rows, standardise=True)
    t2_contributions, spe_contributions = naive.compute_contributions(
        (rows - mean) / scale, values, vectors, 2
    )
    projection = model.project(rows)
    np.testing.assert_allclose(model.covariance, np.corrcoef(rows.T), atol=1e-9)
    np.testing.assert_allclose(projection.t2_contributions, t2_contributions, atol=1e-7)
    np.testing.assert_allclose(projection.spe_contributions, spe_contributions, atol=1e-7)
    np.testing.assert_allclose(projection.scores.var(axis=0, ddof=1), values[:2])
    t2_limit, spe_limit = model.compute_limits(0.99)
    assert np.mean(projection.t2 > t2_limit) == pytest.approx(0.01, abs=0.005)
    assert np.mean(projection.spe > spe_limit) == pytest.approx(0.01, abs=0.005)


def test_constant_rows_give_finite_statistics():
    model = BatchPCA(np.ones((50, 5)), standardise=True)
    assert model.project(np.ones((1, 5))).spe[0] == 0 < min(model.compute_limits())


@pytest.mark.parametrize(
    ("shape", "components", "message"),
    [
        ((5, 6), 1, "at least 20"),
        ((50, 33), 1, "2 to 32 columns"),
        ((50, 6), 6, "1 to 5"),
        ((50, 6), "knee", "xu_kailath"),
    ],
)
def test_error_describes_invalid_input(shape, components, message):
    with pytest.raises(InputError, match=message):
        BatchPCA(np.zeros(shape), components)
