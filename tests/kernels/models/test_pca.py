import numpy as np
import pytest
from scipy import stats

from kernels.models import pca
from kernels.models.components import FIXED
from tests import naive_models as naive

COMPONENT_COUNT = 3


def fit_model(rows, retention=1.0, standardise=False, floor=0.0):
    model = np.zeros(1, pca.PCA)[0]
    model["size"], model["standardised"] = rows.shape[1], standardise
    model["retention"], model["floor"] = retention, floor
    model["rule"], model["rule_value"] = FIXED, COMPONENT_COUNT
    model["z"] = stats.norm.ppf(0.99)
    for row in rows:
        pca.learn_vector(model, row)
    pca.refit_model(model)
    return model


@pytest.mark.parametrize(
    ("size", "retention", "standardise", "floor"),
    [(32, 1.0, False, 0.0), (32, 0.99, False, 0.2), (8, 1.0, True, 0.0), (8, 0.98, True, 1.0)],
)
def test_streaming_equals_batch(size, retention, standardise, floor):
    *rows, new = naive.make_low_rank_rows(COMPONENT_COUNT, size) * np.geomspace(1, 50, size)
    model = fit_model(np.array(rows), retention, standardise, floor)
    mean, scale, values, vectors = naive.fit_pca(np.array(rows), retention, standardise)
    np.testing.assert_allclose(model["mean"][:size], mean)
    np.testing.assert_allclose(model["eigenvalues"][:size], values, rtol=1e-6)
    count = model["effective_count"]
    assert model["t2_limit"] == pytest.approx(
        naive.compute_t2_limit(0.99, COMPONENT_COUNT, count), rel=0.01
    )
    assert model["spe_limit"] == pytest.approx(
        naive.compute_spe_limit(0.99, values[COMPONENT_COUNT:]), rel=0.01
    )

    pca.score_vector(model, new)
    t2_parts, spe_parts = naive.compute_contributions(
        (new - mean) / scale, values, vectors, COMPONENT_COUNT, floor
    )
    np.testing.assert_allclose(model["whitened"][:size] ** 2, t2_parts, rtol=1e-5)
    np.testing.assert_allclose(model["residual"][:size] ** 2, spe_parts, rtol=1e-5)
    assert (model["t2"], model["spe"]) == pytest.approx((t2_parts.sum(), spe_parts.sum()))


def test_a_variable_that_is_often_absent_keeps_its_mean_and_variance():
    rows = naive.make_low_rank_rows(COMPONENT_COUNT, 8)
    rows[np.arange(len(rows)) % 5 > 0, 2] = np.nan
    model = fit_model(rows, standardise=True)
    assert model["mean"][2] == pytest.approx(np.nanmean(rows[:, 2]))
    assert 1 / model["gain"][2] == pytest.approx(np.nanstd(rows[:, 2]), rel=0.01)


@pytest.mark.parametrize("absent", [np.nan, np.inf])
def test_an_absent_variable_scores_as_its_mean(absent):
    rows = naive.make_low_rank_rows(COMPONENT_COUNT, 8)
    model, vector = fit_model(rows, standardise=True), rows[0].copy()
    vector[4] = model["mean"][4]
    pca.score_vector(model, vector)
    expected = model["t2"], model["spe"]
    vector[4] = absent
    pca.score_vector(model, vector)
    assert (model["t2"], model["spe"]) == expected


def test_a_variable_never_learned_is_not_scored():
    rows = naive.make_low_rank_rows(COMPONENT_COUNT, 8)
    rows[:, 3] = np.nan
    model = fit_model(rows, standardise=True)
    pca.score_vector(model, np.nan_to_num(rows[0], nan=1e3))
    assert model["centred"][3] == 0
    assert model["spe"] < 1


def test_a_reset_model_equals_a_new_one():
    rows = naive.make_low_rank_rows(COMPONENT_COUNT, 8)
    model = fit_model(100 * naive.make_low_rank_rows(2, 8, seed=1))
    pca.reset_model(model)
    for row in rows:
        pca.learn_vector(model, row)
    pca.refit_model(model)
    np.testing.assert_array_equal(model["loadings"], fit_model(rows)["loadings"])
