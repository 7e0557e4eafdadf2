"""Fit lines through the recent beats, and predict the next QRS from them (Khawaja).

The lines are least squares with exponential forgetting. There is one per pattern sample, projected
on the basis when needed, so they stay valid if a component flips or rotates at a refit.
`autoregression` models the residuals from the lines.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel, reduction
from kernels.models.autoregression import (
    AUTOREGRESSION,
    LATEST,
    add_predicted_residual,
    learn_residual,
    reset_autoregression,
)
from kernels.models.pca import CAPACITY

# The lines' memory in beats: many breaths long, but short compared with a drift of minutes.
TREND_BEATS = 48
RETENTION = 1 - 1 / TREND_BEATS
# A line with less weight or less spread in time than this has no slope.
MIN_WEIGHT = 8.0
MIN_TIME_VARIANCE_S2 = 1.0

LINES = np.dtype(
    [
        ("weight", "f8"),
        ("mean_time_s", "f8"),
        ("time_variance", "f8"),
        ("mean", "f8", CAPACITY),
        ("covariance", "f8", CAPACITY),  # of each variable with time
    ],
    align=True,
)
PREDICTOR = np.dtype(
    [
        ("lines", LINES),
        ("level", "f8", CAPACITY),  # the lines' values at the next beat, with shrunk slopes
        ("next", "f8", CAPACITY),  # the predicted pattern, after a mean interval
        ("autoregression", AUTOREGRESSION),
    ],
    align=True,
)


@kernel
def update_lines(lines: Record, vector: Array, time_s: float) -> None:
    """Update each variable's line with `vector` at `time_s`. An absent variable is at its mean."""
    lines.weight = RETENTION * lines.weight + 1
    rate = 1 / lines.weight
    elapsed = time_s - lines.mean_time_s
    lines.mean_time_s += rate * elapsed
    lines.time_variance = (1 - rate) * (lines.time_variance + rate * elapsed * elapsed)
    for j in range(CAPACITY):
        step = vector[j] - lines.mean[j] if math.isfinite(vector[j]) else 0.0
        lines.mean[j] += rate * step
        lines.covariance[j] = (1 - rate) * (lines.covariance[j] + rate * elapsed * step)


@kernel
def compute_slope_gain(lines: Record) -> float:
    """Return the factor that converts a covariance with time into a slope per second."""
    if lines.weight < MIN_WEIGHT or lines.time_variance < MIN_TIME_VARIANCE_S2:
        return 0.0
    return 1 / lines.time_variance


@reduction
def compute_score_slope(lines: Record, model: Record, component: int) -> float:
    """Return the slope per second of the score of `component`."""
    covariance = 0.0
    for j in range(CAPACITY):
        covariance += model.loadings[component, j] * lines.covariance[j]
    return covariance * compute_slope_gain(lines)


@reduction
def compute_squared_distance(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(CAPACITY):
        total += (first[j] - second[j]) * (first[j] - second[j])
    return total


@reduction
def compute_prediction_error(predictor: Record, pattern: Array) -> float:
    """Return the summed squared error of predicting `pattern`, given the interval before it."""
    state, total = predictor.autoregression, 0.0
    for j in range(CAPACITY):
        error = pattern[j] - predictor.next[j] - state.interval * state.per_interval[j]
        total += error * error
    return total


@kernel
def update_predictor(
    predictor: Record, model: Record, pattern: Array, time_s: float, next_s: float
) -> None:
    """Update `predictor` with the `pattern` at `time_s`, and predict the pattern at `next_s`."""
    lines, state = predictor.lines, predictor.autoregression
    if lines.weight == 0:
        reset_autoregression(state)
    elif model.components:
        for j in range(CAPACITY):
            state.residuals[LATEST, j] = pattern[j] - predictor.level[j]
        learn_residual(state, model.loadings, compute_prediction_error(predictor, pattern))

    update_lines(lines, pattern, time_s)
    for j in range(CAPACITY):
        predictor.level[j] = lines.mean[j]
    for i in range(model.components):
        slope = compute_score_slope(lines, model, i)
        # Shrink the slope by its sampling variance.
        slope_variance = model.eigenvalues[i] * compute_slope_gain(lines) / lines.weight
        if slope * slope > slope_variance:
            shift = (slope - slope_variance / slope) * (next_s - lines.mean_time_s)
            for j in range(CAPACITY):
                predictor.level[j] += shift * model.loadings[i, j]

    for j in range(CAPACITY):
        predictor.next[j] = predictor.level[j]
    add_predicted_residual(state, model.loadings, predictor.next)
