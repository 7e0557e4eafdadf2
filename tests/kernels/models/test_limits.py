import numpy as np
import pytest
from scipy import stats

from kernels.models import limits
from tests import naive_models as naive

Z = stats.norm.ppf(0.99)


@pytest.mark.parametrize("confidence", [0.95, 0.99, 0.999])
@pytest.mark.parametrize(
    ("component_count", "count"), [(1, 30), (3, 30), (2, 500), (10, 40), (31, 600)]
)
def test_t2_limit_is_the_f_quantile(confidence, component_count, count):
    limit = limits.compute_t2_limit(
        stats.norm.ppf(confidence), float(component_count), float(count)
    )
    assert limit == pytest.approx(
        naive.compute_t2_limit(confidence, component_count, count), rel=0.035
    )


@pytest.mark.parametrize("freedom", [1, 2, 5.5, 30, 500])
def test_chi2_quantile(freedom):
    expected = stats.chi2.ppf(0.99, freedom)
    assert limits.compute_chi2_quantile(Z, float(freedom)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    "residual_eigenvalues",
    [[0.3], [0.5, 0.4, 0.1], [1.0] * 25, [1.0] + [0.1] * 28],
    ids=["one", "few", "equal", "negative h"],
)
def test_spe_limit_matches_the_formulas_and_its_tail_probability(residual_eigenvalues):
    values = np.array(residual_eigenvalues)
    limit = limits.compute_spe_limit(Z, *(np.sum(values**power) for power in (1, 2, 3)))
    assert limit == pytest.approx(naive.compute_spe_limit(0.99, values), rel=0.005)
    spe = np.random.default_rng(0).chisquare(1, (50_000, len(values))) @ values
    assert 0.004 < np.mean(spe > limit) < 0.025


def test_spe_limit_of_nothing_left_out_is_zero():
    assert limits.compute_spe_limit(Z, 0.0, 0.0, 0.0) == 0


@pytest.mark.parametrize("median", [0.1, 2.0])
def test_calibration_widens_to_the_patients_quantile_and_never_narrows(median):
    ratios = median * np.random.default_rng(0).lognormal(0, 0.4, 500)
    calibration = np.zeros(1, limits.CALIBRATION)[0]
    for ratio in ratios:
        limits.update_calibration(calibration, ratio, Z, 0.99)
    weights, logs = naive.compute_decay_weights(500, 0.99), np.log(ratios)
    spread = np.sqrt(np.cov(logs, aweights=weights, ddof=0))
    quantile = np.exp(np.average(logs, weights=weights) + Z * spread)
    assert calibration["widening"] == pytest.approx(max(1, quantile))
