"""The projections of a trend event, on series with known properties and on a synthetic patient."""

import numpy as np
import pytest

from benchmarks.records import make_steady_record
from benchmarks.signal_changes import add_ramp
from kernels.core.jit import kernel
from kernels.models.forecast import PREDICTION, update_prediction
from kernels.models.series import HORIZON_STEPS, MAX_GAP_S, MEAN_STEP_S, QTC
from monitor.analysis.weights.files import load_networks
from monitor.evaluation.forecasts import find_projection_outcomes, get_trend_value
from tests.model_events import filter_trends, list_events

LIMIT_MS = 60.0


@kernel
def run_predictions(states, networks, times_s, values):
    for step in range(len(values)):
        states[step] = states[max(step - 1, 0)]
        limits = (-LIMIT_MS, LIMIT_MS)
        update_prediction(states[step], networks[0], QTC, times_s[step], values[step], limits)


def predict_series(values, times_s=None):
    """Return the state after each of `values`, which are changes of QTc."""
    states = np.zeros(len(values), PREDICTION)
    times_s = MEAN_STEP_S * np.arange(len(values)) if times_s is None else times_s
    run_predictions(states, load_networks(), times_s, np.asarray(values, float))
    return states


def make_noise(deviation_ms, count):
    return np.random.default_rng(0).normal(0, deviation_ms, count)


@pytest.mark.parametrize("deviation_ms", [1, 10])
def test_the_interval_adapts_to_the_noise_and_beats_the_last_value(deviation_ms):
    values = make_noise(deviation_ms, 2000)
    projections = predict_series(values)["projection"][100:-HORIZON_STEPS]
    last, true = values[100:-HORIZON_STEPS], values[100 + HORIZON_STEPS :]
    assert 0.87 < np.mean((projections["lower"] <= true) & (true <= projections["upper"])) < 0.94
    assert np.mean(abs(true - projections["value"])) < 0.9 * np.mean(abs(true - last))


@pytest.mark.parametrize("level_ms", [0, 45])
def test_a_variable_that_stands_still_has_no_forecast(level_ms):
    states = predict_series(level_ms + make_noise(2, 500))
    assert not states["forecast"]["probability"].any()


def test_a_mirrored_series_has_a_mirrored_prediction():
    values = 0.7 * np.arange(60) + make_noise(1, 60)
    up, down = (predict_series(sign * values)[-1] for sign in (1, -1))
    assert up["projection"]["value"] > values[-1]
    assert up["projection"]["upper"] == pytest.approx(-down["projection"]["lower"], rel=1e-3)
    assert up["forecast"]["seconds"] == pytest.approx(down["forecast"]["seconds"], rel=1e-3)
    assert (up["forecast"]["limit"], down["forecast"]["limit"]) == (LIMIT_MS, -LIMIT_MS)


def test_a_missing_value_has_no_projection_and_a_gap_restarts_the_history():
    values = np.append(0.9 * np.arange(50.0), [np.nan, 46])
    times_s = MEAN_STEP_S * np.arange(len(values))
    times_s[-1] += MAX_GAP_S
    before, missing, after = predict_series(values, times_s)[-3:]
    assert before["forecast"]["probability"] > 0.5
    assert np.isnan(missing["projection"]["value"])
    assert missing["forecast"]["probability"] == after["forecast"]["probability"] == 0


def test_a_trend_projects_each_variable_in_the_terms_of_its_own_fields():
    trends = filter_trends(list_events(add_ramp(make_steady_record(), "st", -0.2, 1200)))
    projections = {(item.variable, item.lead): item for item in trends[-1].projections}
    assert {key: item.unit for key, item in projections.items()} == {
        ("heart_rate", None): "bpm",
        ("width", None): "%",
        ("amplitude", None): "%",
        ("qtc", None): "ms",
        ("st", "II"): "mV",
        ("st", "V1"): "mV",
    }
    for key, item in projections.items():
        assert item.horizon_s == 300
        assert item.lower < item.value < item.upper
        assert item.lower < get_trend_value(trends[-1], *key) < item.upper or key == ("st", "II")
        assert (item.limit_probability > 0.5) == (key == ("st", "II"))
    ramp = [o for o in find_projection_outcomes(trends) if o.projection.lead == "II" and o.t > 600]
    errors = np.abs(
        [(o.projection.value - o.true_value, o.last_value - o.true_value) for o in ramp]
    )
    assert errors[:, 0].mean() < errors[:, 1].mean()
