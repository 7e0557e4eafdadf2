"""Fit the networks that project a trend variable, and forecast when it will reach a limit."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from kernels.models.forecast import BIN_COUNT, LOG_MARGIN, MEDIAN, MISS_RATE, PROJECTION_OUTPUTS
from kernels.models.series import FEATURES_SIZE, PROJECTION_INPUTS
from monitor.analysis.weights.files import Layer
from training.examples import concatenate_examples
from training.fitting import Network, compute_binary_loss, fit_network
from training.forecast_data import build_all_examples

FIT_OPTIONS = {"epochs": 5, "decay": 0.1, "jitter": 0.02, "batch": 1024}
# The weight of an example with a synthetic ramp, in each network. Ramps harm the projection of real
# series, and without them no limit is forecast.
PROJECTION_RAMP_WEIGHT = 0.05
CROSSING_RAMP_WEIGHT = 0.2
MARGIN_WEIGHT = 2.0  # of the upper quantile's loss, relative to the median's


def compute_quantile_loss(outputs: Tensor, changes: Tensor) -> Tensor:
    """Return the pinball losses of the median and of the interval's upper end."""

    def compute_pinball(errors: Tensor, quantile: float) -> Tensor:
        return torch.maximum(quantile * errors, (quantile - 1) * errors)

    errors = changes - outputs[:, MEDIAN]
    margin_errors = errors.detach() - outputs[:, LOG_MARGIN].clamp(max=5).exp()
    return compute_pinball(errors, 0.5) + MARGIN_WEIGHT * compute_pinball(
        margin_errors, 1 - MISS_RATE / 2
    )


def fit_weights(rng: Generator) -> list[list[Layer]]:
    features, changes, hazards, has_ramp = concatenate_examples(build_all_examples(rng))
    is_known = np.isfinite(changes)
    weights = np.where(has_ramp, PROJECTION_RAMP_WEIGHT, 1).astype("f4")
    projection = fit_network(
        lambda: Network(PROJECTION_INPUTS, PROJECTION_OUTPUTS, (32,)),
        (features[is_known, :PROJECTION_INPUTS], changes[is_known], weights[is_known]),
        compute_quantile_loss,
        **FIT_OPTIONS,
    )
    crossing = fit_network(
        lambda: Network(FEATURES_SIZE, BIN_COUNT),
        (features, hazards, np.where(has_ramp, CROSSING_RAMP_WEIGHT, 1).astype("f4")),
        compute_binary_loss,
        **FIT_OPTIONS,
    )
    return [projection, crossing]
