"""Control limits for T² and SPE: the textbook's, and their calibration on one patient.

A confidence is given as `z`, its standard normal quantile. The χ² and F quantiles are the
cube-root approximations, so that a limit costs a few operations and no import of SciPy.
"""

import math

import numpy as np

from kernels.core.jit import Record, kernel

# The running distribution of the logarithm of a statistic over its textbook limit.
CALIBRATION = np.dtype(
    [
        ("weight", "f8"),
        ("mean", "f8"),
        ("variance", "f8"),
        ("widening", "f8"),  # scales the limit to this patient's own quantile; at least 1
    ],
    align=True,
)
# Scores far below the limit carry no information on the upper tail, so they are clipped to this.
MIN_RATIO = 0.02


@kernel
def compute_chi2_quantile(z: float, freedom: float) -> float:
    """Return the χ² quantile for the normal quantile `z`, by Wilson and Hilferty's formula."""
    spread = 2 / (9 * freedom)
    root = 1 - spread + z * math.sqrt(spread)
    return freedom * root * root * root


@kernel
def compute_f_quantile(z: float, numerator_freedom: float, denominator_freedom: float) -> float:
    """Return the F quantile by Paulson's approximation, for a `denominator_freedom` above 10."""
    upper, lower = 2 / (9 * numerator_freedom), 2 / (9 * denominator_freedom)
    a, b = 1 - upper, 1 - lower
    spread = math.sqrt(a * a * lower + b * b * upper - z * z * upper * lower)
    root = (a * b + z * spread) / (b * b - z * z * lower)
    return root * root * root


@kernel
def compute_t2_limit(z: float, components: float, count: float) -> float:
    """Return Hotelling's limit for a new vector, under a model fitted on `count` vectors."""
    scale = components * (count * count - 1) / (count * (count - components))
    return scale * compute_f_quantile(z, components, count - components)


@kernel
def compute_spe_limit(z: float, theta1: float, theta2: float, theta3: float) -> float:
    """Return Jackson and Mudholkar's limit, or Box's where theirs is undefined.

    θⱼ is the sum of the j-th powers of the eigenvalues left out of the model.
    """
    if theta2 <= 0:
        return 0.0
    h = 1 - 2 * theta1 * theta3 / (3 * theta2 * theta2)
    if h <= 0:
        return theta2 / theta1 * compute_chi2_quantile(z, theta1 * theta1 / theta2)
    base = z * h * math.sqrt(2 * theta2) / theta1 + 1 + theta2 * h * (h - 1) / (theta1 * theta1)
    return theta1 * base ** (1 / h)


@kernel
def update_calibration(calibration: Record, ratio: float, z: float, retention: float) -> None:
    """Update `calibration` with `ratio`, a normal beat's statistic over its textbook limit."""
    calibration.weight = retention * calibration.weight + 1
    rate = 1 / calibration.weight
    deviation = math.log(max(ratio, MIN_RATIO)) - calibration.mean
    calibration.mean += rate * deviation
    calibration.variance = (1 - rate) * (calibration.variance + rate * deviation * deviation)
    _update_widening(calibration, z)


@kernel
def rescale_calibration(calibration: Record, limit_ratio: float, z: float) -> None:
    """Account for a textbook limit that has been multiplied by `limit_ratio`, and a new `z`."""
    if calibration.weight and 0 < limit_ratio < np.inf:
        calibration.mean -= math.log(limit_ratio)
        _update_widening(calibration, z)


@kernel
def _update_widening(calibration: Record, z: float) -> None:
    quantile = calibration.mean + z * math.sqrt(calibration.variance)
    calibration.widening = math.exp(quantile) if quantile > 0 else 1.0
