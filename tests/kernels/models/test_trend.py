import numpy as np
import pytest

from kernels.models import autoregression, pca, trend
from kernels.models.components import FIXED
from tests import naive_models as naive

COUNT = 400
TIMES = 1e6 + np.cumsum(np.random.default_rng(0).uniform(0.6, 1.0, COUNT + 1))
DIRECTION = np.sin(np.linspace(0, 3, pca.CAPACITY))
NOISE = 0.01 * np.random.default_rng(1).normal(size=(COUNT + 1, pca.CAPACITY))


def fit_model(rows):
    model = np.zeros(1, pca.PCA)[0]
    model["size"], model["retention"] = pca.CAPACITY, 1.0
    model["rule"], model["rule_value"] = FIXED, 3
    for row in rows:
        pca.learn_vector(model, row)
    pca.refit_model(model)
    return model


def predict(rows, model):
    """Return the predictor after all `rows` but the last, and its RMS error on the second half."""
    predictor, errors = np.zeros(1, trend.PREDICTOR)[0], []
    for i in range(COUNT):
        trend.update_predictor(predictor, model, rows[i], TIMES[i], TIMES[i + 1])
        errors.append(trend.compute_squared_distance(predictor["next"], rows[i + 1]) / pca.CAPACITY)
    assert errors[-1] == pytest.approx(np.mean((rows[-1] - predictor["next"]) ** 2))
    return predictor, np.sqrt(np.mean(errors[COUNT // 2 :]))


def test_lines_and_score_slopes_are_weighted_least_squares():
    rows = np.outer(0.002 * (TIMES - TIMES[0]), DIRECTION) + NOISE
    model = fit_model(rows)
    lines = predict(rows, model)[0]["lines"]
    slopes, intercepts = naive.fit_lines(TIMES[:-1] - TIMES[0], rows[:-1], trend.RETENTION)
    np.testing.assert_allclose(
        lines["covariance"] * trend.compute_slope_gain(lines), slopes, atol=1e-9
    )
    at_mean_time = intercepts + slopes * (lines["mean_time_s"] - TIMES[0])
    np.testing.assert_allclose(lines["mean"], at_mean_time, atol=1e-7)
    assert trend.compute_score_slope(lines, model, 0) == pytest.approx(
        model["loadings"][0] @ slopes
    )


def test_a_ramp_is_followed_without_the_lag_of_a_mean():
    rows = np.outer(0.002 * (TIMES - TIMES[0]), DIRECTION) + NOISE
    predictor, error = predict(rows, fit_model(rows))
    lag = np.sqrt(np.mean((rows[-1] - predictor["lines"]["mean"]) ** 2))
    assert error < 0.013 < 0.04 < lag


def test_noise_is_not_predicted():
    assert predict(NOISE, fit_model(NOISE))[1] < 0.0103


@pytest.mark.parametrize("period_beats", [2, 12], ids=["alternans", "breathing"])
def test_an_oscillation_is_predicted_better_than_by_the_mean(period_beats):
    oscillation = np.outer(0.1 * np.cos(2 * np.pi * np.arange(COUNT + 1) / period_beats), DIRECTION)
    assert predict(oscillation + NOISE, fit_model(oscillation + NOISE))[1] < 0.7 * np.sqrt(
        np.mean(oscillation**2)
    )


def test_a_breath_of_four_beats_is_followed():
    """Successive beats are then uncorrelated, so the last residual alone predicts nothing."""
    oscillation = np.outer(0.1 * np.cos(2 * np.pi * np.arange(COUNT + 1) / 4.1), DIRECTION)
    assert predict(oscillation + NOISE, fit_model(oscillation + NOISE))[1] < 0.4 * np.sqrt(
        np.mean(oscillation**2)
    )


def test_the_interval_before_a_beat_improves_its_prediction():
    log_rr = np.log(1000 * np.diff(TIMES))
    oscillation = np.outer(0.5 * (log_rr - log_rr.mean()), DIRECTION)
    rows, errors = oscillation + NOISE[1:], []
    predictor, model = np.zeros(1, trend.PREDICTOR)[0], fit_model(rows)
    for row, interval, time_s in zip(rows, log_rr, TIMES[1:], strict=True):
        autoregression.set_interval(predictor["autoregression"], interval)
        errors.append(trend.compute_prediction_error(predictor, row) / pca.CAPACITY)
        trend.update_predictor(predictor, model, row, time_s, time_s + 0.8)
    assert np.mean(errors[COUNT // 2 :]) < 0.15 * np.mean(oscillation**2)


def test_flipped_components_change_no_prediction():
    rows = np.outer(0.002 * (TIMES - TIMES[0]), DIRECTION) + NOISE
    model = fit_model(rows)
    expected = predict(rows, model)[0]["next"]
    model["loadings"] *= -1
    np.testing.assert_allclose(predict(rows, model)[0]["next"], expected)
