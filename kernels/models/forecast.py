"""Project a trend variable five minutes ahead, and forecast when it will reach a limit.

Most changes fade, so a straight line predicts worse than no change at all. Two small networks
therefore weigh lines of several lengths by the evidence that a ramp is under way. One gives the
quantiles of the future value. The other gives the hazard of reaching a limit in each time bin.

The interval adapts to the patient by adaptive conformal inference (Gibbs and Candès, 2021): it
widens whenever a value falls outside the interval that was projected for it, and otherwise narrows.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.network import infer, sigmoid
from kernels.core.stack import allocate_on_stack
from kernels.models.series import (
    FEATURES_SIZE,
    HISTORY,
    HORIZON_STEPS,
    MEAN_STEP_S,
    add_value,
    describe_history,
    describe_limit,
    reverse_direction,
)

MISS_RATE = 0.085  # aimed at; below a tenth, since a new patient starts with no errors to adapt to
ADAPTATION_RATE = 0.04  # of the logarithm of its width, per step
MAX_LOG_WIDENING = 1.5
# The projection network's outputs, relative to the scale: the median change, and the logarithm of
# the distance from there to the interval's end.
MEDIAN, LOG_MARGIN = range(2)
PROJECTION_OUTPUTS = 2
# The crossing network's output i is the hazard between these steps i and i + 1.
BIN_EDGES = np.array([0, 1, 2, 3, 4, 6, 9, 13, 20, HORIZON_STEPS, 44, 66, 100])
EDGE_COUNT = len(BIN_EDGES)
BIN_COUNT = EDGE_COUNT - 1
MIN_FORECAST_STEPS = 3  # of history
START_PROBABILITY = 0.6  # of reaching the limit within twice the forecast's time
HOLD_PROBABILITY = 0.5  # and to repeat the last step's forecast
EXCESS_ODDS = 1.4  # of the crossing network on real records, since ramps were added to its examples
RANGE_QUANTILE = 0.05

# Values are in the variable's own unit. `value` is NaN if there is no projection.
PROJECTION = np.dtype(
    [(name, "f4") for name in ("value", "lower", "upper", "limit", "limit_probability")], align=True
)
FORECAST = np.dtype(
    [
        ("probability", "f8"),  # 0 if there is no forecast
        # The mean and the range of the time until the limit, if that is reached.
        *((name, "f8") for name in ("seconds", "soonest_s", "latest_s")),
        ("change", "f8"),
        ("limit", "f8"),
    ],
    align=True,
)
PREDICTION = np.dtype(
    [
        ("history", HISTORY),
        ("log_widening", "f8"),
        ("bounds", "f4", (HORIZON_STEPS, 2)),  # of the intervals whose horizons have not come
        ("projection", PROJECTION),
        ("forecast", FORECAST),
    ],
    align=True,
)


@kernel
def update_prediction(
    state: Record,
    networks: Record,
    variable: int,
    time_s: float,
    value: float,
    limits: tuple[float, float],
) -> None:
    """Add the step's `value`, or NaN, and predict it anew. `limits` are the lower and the upper."""
    history, projection, forecast = state.history, state.projection, state.forecast
    min_probability = HOLD_PROBABILITY if forecast.probability else START_PROBABILITY
    projection.value, projection.limit, forecast.probability = np.nan, np.nan, 0.0
    if not math.isfinite(value):
        return
    add_value(history, time_s, value)
    bounds = state.bounds[history.count % HORIZON_STEPS]
    if history.count > HORIZON_STEPS:
        step = ADAPTATION_RATE * ((not bounds[0] <= value <= bounds[1]) - MISS_RATE)
        state.log_widening = min(state.log_widening + step, MAX_LOG_WIDENING)

    features, outputs = allocate_on_stack(FEATURES_SIZE), allocate_on_stack(PROJECTION_OUTPUTS)
    probabilities = allocate_on_stack(EDGE_COUNT)
    scale = describe_history(history, variable, features)
    centre, total, maximum = value, 0.0, -1.0
    for side in (1, 0):
        sign, limit = 2 * side - 1, limits[side]
        infer(networks.projection, features, outputs)
        centre += sign * scale * outputs[MEDIAN] / 2
        bounds[side] = sign * scale * math.exp(outputs[LOG_MARGIN] + state.log_widening)
        distance = sign * (limit - value) / scale
        probability = 1.0 if distance <= 0 else 0.0
        if 0 < distance < np.inf:
            describe_limit(history, sign * scale, distance, features)
            _compute_crossing_probabilities(networks.crossing, features, probabilities)
            probability = _get_probability_by(probabilities, HORIZON_STEPS)
            if history.count >= MIN_FORECAST_STEPS:
                _forecast_crossing(probabilities, min_probability, value, limit, forecast)
        if math.isfinite(limit) and probability > maximum:
            maximum, projection.limit = probability, limit
        total += probability
        reverse_direction(features)
    bounds[0], bounds[1] = centre + bounds[0], centre + bounds[1]
    projection.value, projection.lower, projection.upper = centre, bounds[0], bounds[1]
    projection.limit_probability = min(total, 1.0)


@kernel
def _compute_crossing_probabilities(network: Record, features: Array, out: Array) -> None:
    """Fill `out` with the probability of reaching the limit by each of BIN_EDGES."""
    infer(network, features, out[1:])
    out[0] = 0
    for i in range(BIN_COUNT):
        out[i + 1] = out[i] + (1 - out[i]) * sigmoid(out[i + 1])


@kernel
def _get_probability_by(probabilities: Array, steps: float) -> float:
    probability = _interpolate(steps, BIN_EDGES, probabilities)
    return probability / (probability + EXCESS_ODDS * (1 - probability))


@kernel
def _interpolate(x: float, xs: Array, ys: Array) -> float:
    for i in range(1, len(xs)):
        if x < xs[i]:
            return ys[i - 1] + (ys[i] - ys[i - 1]) * (x - xs[i - 1]) / (xs[i] - xs[i - 1])
    return float(ys[-1])


@kernel
def _forecast_crossing(
    probabilities: Array, min_probability: float, value: float, limit: float, out: Record
) -> None:
    """Fill `out` if the limit will be reached within twice the expected time, probably enough."""
    total = probabilities[BIN_COUNT]
    if total <= min_probability:
        return
    steps = 0.0
    for i in range(BIN_COUNT):
        middle = (BIN_EDGES[i] + BIN_EDGES[i + 1] + 1) / 2
        steps += middle * (probabilities[i + 1] - probabilities[i]) / total
    probability = _get_probability_by(probabilities, 2 * steps)
    if probability > max(min_probability, out.probability):
        soonest = _interpolate(RANGE_QUANTILE * total, probabilities, BIN_EDGES)
        latest = _interpolate((1 - RANGE_QUANTILE) * total, probabilities, BIN_EDGES)
        out.probability, out.seconds = probability, MEAN_STEP_S * steps
        out.soonest_s, out.latest_s = MEAN_STEP_S * soonest, MEAN_STEP_S * max(latest, steps)
        out.change, out.limit = value, limit
