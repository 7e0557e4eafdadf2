"""Predict the next QRS's residual from its trend, by an autoregression on recent residuals.

Respiration modulates the first few scores with a period of several beats, which a short
autoregression tracks. The RR interval is also a regressor, since it determines ventricular filling.
Each of those scores has its own regression, and the remainder of the pattern shares one. The
regressors are stored as patterns, so they stay valid if a component flips sign at a refit.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel, reduction
from kernels.core.vectors import EPSILON, clamp
from kernels.models.pca import CAPACITY

MODELLED_SCORES = 3
REMAINDER = MODELLED_SCORES
# The regressors: the last residuals, their running mean, and the RR interval's typical effect.
LAGS = 3
RECENT = LAGS
INTERVAL = LAGS + 1
REGRESSORS = LAGS + 2
LATEST = REGRESSORS  # the row of the regression target, which is stored with them
RECENT_RATE = 1 / 6
RETENTION = 1 - 1 / 256  # a patient's respiration changes slowly
RIDGE = 0.05  # fraction by which each coefficient is shrunk
PRIOR_BEATS = 10.0  # weight of the prior that a coefficient is 0
MAX_COEFFICIENT = 2.0  # a slow, pure oscillation needs this much
OUTLIER_ERROR_RATIO = 4.0  # a beat with a larger multiple of the mean squared error is downweighted
ERROR_RATE = 1 / 32
MIN_ERROR_MV2 = CAPACITY * 0.005**2
# Intervals are log ratios to the mean interval.
INTERVAL_RATE = 1 / 48
MAX_INTERVAL = 0.5
MIN_INTERVAL_POWER = 0.01

AUTOREGRESSION = np.dtype(
    [
        ("beats", "i8"),
        ("error_power", "f8"),
        ("mean_log_rr", "f8"),
        ("interval", "f8"),  # before the latest beat
        ("interval_power", "f8"),
        ("interval_products", "f8", CAPACITY),  # with the residuals
        ("per_interval", "f8", CAPACITY),  # the next residual's change per unit of interval
        ("residuals", "f8", (REGRESSORS + 1, CAPACITY)),
        ("scores", "f8", (MODELLED_SCORES, REGRESSORS + 1)),  # of the residuals
        (
            "products",
            "f8",
            (MODELLED_SCORES + 1, REGRESSORS, REGRESSORS + 1),
        ),  # the normal equations
        ("coefficients", "f8", (MODELLED_SCORES + 1, REGRESSORS)),
    ],
    align=True,
)


@reduction
def compute_inner_product(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(CAPACITY):
        total += first[j] * second[j]
    return total


@kernel
def set_interval(state: Record, log_rr: float) -> None:
    """Store `log_rr`, the log of the interval before the latest beat, which may be NaN."""
    state.interval = 0.0
    if np.isfinite(log_rr):
        state.mean_log_rr = state.mean_log_rr or log_rr
        state.interval = clamp(log_rr - state.mean_log_rr, -MAX_INTERVAL, MAX_INTERVAL)


@kernel
def reset_autoregression(state: Record) -> None:
    state.beats, state.error_power, state.interval_power, state.mean_log_rr = 0, 0.0, 0.0, 0.0
    for j in range(CAPACITY):
        state.interval_products[j] = state.per_interval[j] = 0.0
        for i in range(REGRESSORS + 1):
            state.residuals[i, j] = 0.0
    for group in range(MODELLED_SCORES + 1):
        for i in range(REGRESSORS):
            state.coefficients[group, i] = 0.0
            for k in range(REGRESSORS + 1):
                state.products[group, i, k] = 0.0


@kernel
def learn_residual(state: Record, loadings: Array, error: float) -> None:
    """Update the regressions with `residuals[LATEST]`, whose squared error is `error`."""
    residuals, interval = state.residuals, state.interval
    state.beats += 1
    weight = min(OUTLIER_ERROR_RATIO * (state.error_power + MIN_ERROR_MV2) / (error + EPSILON), 1.0)
    state.error_power += max(ERROR_RATE, 1 / state.beats) * (weight * error - state.error_power)
    for j in range(CAPACITY):
        residuals[INTERVAL, j] *= interval
    for group in range(MODELLED_SCORES):
        state.scores[group, LATEST] = compute_inner_product(loadings[group], residuals[LATEST])
        state.scores[group, INTERVAL] *= interval
    _add_products(state, weight)
    _update_coefficients(state)

    state.mean_log_rr += max(INTERVAL_RATE, 1 / state.beats) * interval
    state.interval_power = RETENTION * state.interval_power + weight * interval * interval
    damping = math.sqrt(weight)  # so that an artefact is not predicted to recur
    gain = 1 / (state.interval_power + MIN_INTERVAL_POWER)
    for j in range(CAPACITY):
        latest = damping * residuals[LATEST, j]
        for lag in range(LAGS - 1, 0, -1):
            residuals[lag, j] = residuals[lag - 1, j]
        residuals[0, j] = latest
        residuals[RECENT, j] += RECENT_RATE * (latest - residuals[RECENT, j])
        products = RETENTION * state.interval_products[j] + damping * interval * latest
        state.interval_products[j], residuals[INTERVAL, j] = products, gain * products


@kernel
def _add_products(state: Record, weight: float) -> None:
    products = state.products
    for i in range(REGRESSORS):
        for k in range(i, REGRESSORS + 1):
            remainder = compute_inner_product(state.residuals[i], state.residuals[k])
            for group in range(MODELLED_SCORES):
                product = state.scores[group, i] * state.scores[group, k]
                products[group, i, k] = RETENTION * products[group, i, k] + weight * product
                remainder -= product
            products[REMAINDER, i, k] = RETENTION * products[REMAINDER, i, k] + weight * remainder


@kernel
def _update_coefficients(state: Record) -> None:
    """Run one Gauss-Seidel sweep, which is sufficient because the solution changes slowly."""
    shrinkage = 1 + RIDGE + PRIOR_BEATS / state.beats
    for i in range(REGRESSORS):
        for group in range(MODELLED_SCORES + 1):
            right_side = state.products[group, i, LATEST]
            for k in range(REGRESSORS):
                if k != i:
                    product = state.products[group, min(i, k), max(i, k)]
                    right_side -= product * state.coefficients[group, k]
            value = right_side / (shrinkage * max(state.products[group, i, i], 0.0) + EPSILON)
            state.coefficients[group, i] = clamp(value, -MAX_COEFFICIENT, MAX_COEFFICIENT)


@kernel
def add_predicted_residual(state: Record, loadings: Array, out: Array) -> None:
    """Add to `out` the residual predicted after a mean interval, and set `per_interval`."""
    shared = state.coefficients[REMAINDER]
    for j in range(CAPACITY):
        for i in range(INTERVAL):
            out[j] += shared[i] * state.residuals[i, j]
        state.per_interval[j] = shared[INTERVAL] * state.residuals[INTERVAL, j]
    for group in range(MODELLED_SCORES):
        scores, specific, predicted = state.scores[group], state.coefficients[group], 0.0
        for i in range(REGRESSORS):
            scores[i] = compute_inner_product(loadings[group], state.residuals[i])
        for i in range(INTERVAL):
            predicted += (specific[i] - shared[i]) * scores[i]
        per_interval = (specific[INTERVAL] - shared[INTERVAL]) * scores[INTERVAL]
        for j in range(CAPACITY):
            out[j] += predicted * loadings[group, j]
            state.per_interval[j] += per_interval * loadings[group, j]
