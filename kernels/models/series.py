"""The recent history of one trend variable, and its description for the prediction networks."""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.vectors import EPSILON, fill, push_front

VARIABLES = ("heart_rate", "width", "amplitude", "qtc", "st")
HEART_RATE, WIDTH_SERIES, AMPLITUDE_SERIES, QTC, ST = range(len(VARIABLES))
# A large change of each variable, in bpm, %, %, ms and mV. It makes them comparable.
UNITS = np.array([40.0, 14.0, 29.0, 60.0, 0.1])

STEP_S = 10.0  # a value is added at the first beat after this time
MEAN_STEP_S = 10.4  # including the wait for that beat
MAX_GAP_S = 45.0  # after a longer one the history starts again
HISTORY_STEPS = 64
HORIZON_STEPS = 29  # of a projection: five minutes
SCALE_LAG = 6  # the scale is the mean absolute change over this many steps
TYPICAL_SCALE = 0.05  # in UNITS
PRIOR_STEPS = 4.0  # the weight of TYPICAL_SCALE

MAX_CORRELATION = 0.998  # keeps Fisher's z finite

_MEAN_STEPS = (2, 4, 8, 16, 32, 64)
_LINE_STEPS = (3, 6, 12, 24, 48)
# All are positive if the variable has been rising.
DIRECTED_FEATURES = np.dtype(
    [
        ("above_means", "f4", len(_MEAN_STEPS)),
        ("rises", "f4", len(_LINE_STEPS)),  # of the least-squares lines
        ("correlations", "f4", len(_LINE_STEPS)),  # of the values with time, as Fisher's z
        ("level", "f4"),
    ]
)
SERIES_FEATURES = np.dtype(
    [
        ("directed", DIRECTED_FEATURES),
        ("log_scale", "f4"),
        ("roughness", "f4"),  # the mean change in one step, relative to the scale
        ("recent_roughness", "f4"),
        ("length", "f4"),
        ("variable", "f4", len(VARIABLES)),  # one-hot
        # These describe the limit, and only the crossing network reads them.
        ("log_distance", "f4"),  # relative to the scale
        ("approaches", "f4", len(_LINE_STEPS)),  # each line's slope, relative to the distance
        ("peak", "f4"),  # the history's furthest value beyond the limit, relative to the scale
        ("beyond_fraction", "f4"),  # of the history
    ]
)
DIRECTED_SIZE = DIRECTED_FEATURES.itemsize // 4
FEATURES_SIZE = SERIES_FEATURES.itemsize // 4
PROJECTION_INPUTS = SERIES_FEATURES.fields["log_distance"][1] // 4  # type: ignore[index]

HISTORY = np.dtype(
    [("count", "i8"), ("last_s", "f8"), ("values", "f4", HISTORY_STEPS)],  # the latest first
    align=True,
)


@kernel
def add_value(history: Record, time_s: float, value: float) -> None:
    history.count = history.count + 1 if time_s - history.last_s < MAX_GAP_S else 1
    history.last_s = time_s
    push_front(history.values, value)


@kernel
def describe_history(history: Record, variable: int, features: Array) -> float:
    """Fill `features` for the upward direction, and return the scale to which they are relative."""
    count, values, unit = min(history.count, HISTORY_STEPS), history.values, UNITS[variable]
    fill(features, 0)
    out = features.view(SERIES_FEATURES)[0]
    total = PRIOR_STEPS * TYPICAL_SCALE * unit
    for age in range(count - SCALE_LAG):
        total += abs(values[age] - values[age + SCALE_LAG])
    scale = total / (PRIOR_STEPS + max(count - SCALE_LAG, 0))
    total = squares = product = variation = 0.0
    mean_index = line_index = 0
    for n in range(1, count + 1):
        offset = (values[n - 1] - values[0]) / scale
        total, squares = total + offset, squares + offset * offset
        product += offset * (n - 1)
        variation += abs(values[n - 1] - values[max(n - 2, 0)]) / scale
        while mean_index < len(_MEAN_STEPS) and n == min(_MEAN_STEPS[mean_index], count):
            out.directed.above_means[mean_index] = math.asinh(-total / n)
            mean_index += 1
        while line_index < len(_LINE_STEPS) and n == min(_LINE_STEPS[line_index], count):
            covariance, spread = total * (n - 1) / 2 - product, n * (n * n - 1) / 12 + EPSILON
            variance = max(squares - total * total / n, 0.0) + 0.01
            out.directed.rises[line_index] = math.asinh(n * covariance / spread)
            correlation = covariance / math.sqrt(spread * variance)
            out.directed.correlations[line_index] = math.atanh(MAX_CORRELATION * correlation)
            line_index += 1
        if n <= SCALE_LAG:
            out.recent_roughness = math.log(0.1 + variation / n)
    out.directed.level = 0.0 if variable == HEART_RATE else math.asinh(values[0] / unit)
    out.log_scale, out.roughness = math.log(scale / unit), math.log(0.1 + variation / count)
    out.length, out.variable[variable] = count / HISTORY_STEPS, 1
    return scale


@kernel
def reverse_direction(features: Array) -> None:
    for i in range(DIRECTED_SIZE):
        features[i] = -features[i]


@kernel
def describe_limit(history: Record, scale: float, distance: float, features: Array) -> None:
    """Add a limit at `distance` scales to `features`. `scale` is negative for a lower limit."""
    out, count = features.view(SERIES_FEATURES)[0], min(history.count, HISTORY_STEPS)
    peak, beyond_count = -distance, 0
    for value in history.values[:count]:
        excess = (value - history.values[0]) / scale - distance
        peak, beyond_count = max(peak, excess), beyond_count + (excess >= 0)
    out.peak, out.beyond_fraction = math.asinh(peak), beyond_count / count
    out.log_distance = math.log(distance + 0.05)
    for i in range(len(_LINE_STEPS)):
        slope = math.sinh(out.directed.rises[i]) / min(_LINE_STEPS[i], count)
        out.approaches[i] = math.asinh(100 * slope / (distance + 0.05))
