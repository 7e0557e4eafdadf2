"""Training examples for the prediction networks: trend series, and the values that follow them.

The series are qrsmon's own trends, so they need no annotations. Real ramps are rare, and are the
case that matters, so copies of each series have a synthetic one added.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import wfdb
from numpy.random import Generator

from kernels.core.jit import Array, kernel
from kernels.models.forecast import BIN_COUNT, BIN_EDGES
from kernels.models.series import (
    FEATURES_SIZE,
    HEART_RATE,
    HISTORY,
    HORIZON_STEPS,
    MAX_GAP_S,
    MEAN_STEP_S,
    UNITS,
    VARIABLES,
    add_value,
    describe_history,
    describe_limit,
    reverse_direction,
)
from monitor.analysis.analyzer import Analyzer
from monitor.evaluation.forecasts import get_trend_value
from training import variations as vary
from training.corpus import get_record_path, list_arrhythmia_records, list_fit_records
from training.examples import NO_TARGET

MIXTURES = 4  # of each record's leads
COPIES = 3  # of each series, with other limits
RAMP_COPIES = 3
RAMP_MINUTES = (2, 25)  # in which a ramp changes by one of UNITS
RAMP_SIZE = (1.2, 4)  # in UNITS, at which it stops
STEADY_GAIN = (0.03, 1)
RANDOM_LIMIT_FRACTION = 0.4  # of the examples; the others have a limit of about one of UNITS
RANDOM_DISTANCE = (0.2, 40)  # relative to the scale


class Series(NamedTuple):
    variable: int
    values: Array  # one for each step, with no gap
    has_ramp: bool = False  # a synthetic one


class Examples(NamedTuple):
    features: Array
    changes: Array  # after HORIZON_STEPS, relative to the scale; NaN beyond the series' end
    hazards: Array  # for each bin: 1 if the limit is reached in it, 0 if not, or NO_TARGET
    has_ramp: Array


def list_long_records() -> list[str]:
    others = [name for db in ("qtdb", "edb", "healthy") for name in list_fit_records(db)]
    return list_arrhythmia_records() + others


def extract_series(name: str, rng: Generator) -> Iterator[Series]:
    """Yield each variable's gapless series in the record `name`, and in mixtures of its leads."""
    record = wfdb.read_record(get_record_path(name), layout="uniform", resolution=32)
    signal, fs = record.signals.values, record.metadata.fs
    lead_count = signal.shape[1]
    mixtures = [
        rng.normal(0, 0.7, (lead_count, rng.integers(1, lead_count + 1))) for _ in range(MIXTURES)
    ]
    for mixture in [np.eye(lead_count), *mixtures]:
        leads = [str(index) for index in range(mixture.shape[1])]
        events = Analyzer(fs, leads).push(signal @ mixture)
        trends = [event for event in events if event.type == "trend"]
        for variable, variable_name in enumerate(VARIABLES):
            for lead in leads if variable_name == "st" else [None]:
                pairs = [(t.t, get_trend_value(t, variable_name, lead)) for t in trends]
                times_s, values = np.array([p for p in pairs if p[1] is not None]).reshape(-1, 2).T
                parts = np.split(values, np.flatnonzero(np.diff(times_s) >= MAX_GAP_S) + 1)
                yield from (Series(variable, part) for part in parts if len(part) > 1)


def add_ramp(series: Series, rng: Generator) -> Series:
    unit, steps = UNITS[series.variable], np.arange(len(series.values))
    slope = MEAN_STEP_S / 60 / vary.draw_log_uniform(rng, *RAMP_MINUTES)
    start = rng.uniform(0, len(steps)) * rng.random()
    ramp = np.clip(slope * (steps - start), 0, rng.uniform(*RAMP_SIZE))
    # Some ramps are on a steadier signal than any of these patients has.
    gain = rng.choice([1, vary.draw_log_uniform(rng, *STEADY_GAIN)])
    values = series.values[0] + gain * (series.values - series.values[0])
    return series._replace(values=values + rng.choice([-1, 1]) * unit * ramp, has_ramp=True)


def build_examples(series: Series, rng: Generator) -> Examples:
    """Return an example for each step of `series`, in a random direction."""
    values, count = series.values, len(series.values)
    signs = rng.choice([-1.0, 1.0], count)
    limits = UNITS[series.variable] * rng.uniform(0.7, 1.3, count) - signs * values
    is_random = (rng.random(count) < RANDOM_LIMIT_FRACTION) | (limits <= 0)
    is_random |= series.variable == HEART_RATE
    # A negative distance is relative to the scale.
    distances = np.where(is_random, -np.exp(rng.uniform(*np.log(RANDOM_DISTANCE), count)), limits)
    features, scales = np.empty((count, FEATURES_SIZE), "f4"), np.empty(count)
    _describe_steps(
        np.zeros(1, HISTORY), series.variable, values, signs, distances, features, scales
    )

    padded = np.append(values, np.full(BIN_EDGES[-1], np.nan))
    futures = np.lib.stride_tricks.sliding_window_view(padded, BIN_EDGES[-1] + 1)
    changes = (futures - values[:, None]) * (signs / scales)[:, None]
    has_reached = np.logical_or.accumulate(changes >= distances[:, None], axis=1)[:, BIN_EDGES]
    is_known = ~has_reached[:, :BIN_COUNT] & np.isfinite(changes[:, BIN_EDGES[1:]])
    hazards = np.where(is_known, has_reached[:, 1:], NO_TARGET).astype("i1")
    has_ramp = np.full(count, series.has_ramp)
    return Examples(
        features.astype("f2"), changes[:, HORIZON_STEPS].astype("f4"), hazards, has_ramp
    )


@kernel
def _describe_steps(
    histories: Array,
    variable: int,
    values: Array,
    signs: Array,
    distances: Array,
    features: Array,
    scales: Array,
) -> None:
    """Fill `features` and `scales`, and make `distances` positive and relative to the scale."""
    for step in range(len(values)):
        add_value(histories[0], step * MEAN_STEP_S, values[step])
        scales[step] = describe_history(histories[0], variable, features[step])
        if signs[step] < 0:
            reverse_direction(features[step])
        distances[step] /= scales[step] if distances[step] > 0 else -1.0
        describe_limit(histories[0], signs[step] * scales[step], distances[step], features[step])


def build_all_examples(rng: Generator) -> list[Examples]:
    examples = []
    for series in (item for name in list_long_records() for item in extract_series(name, rng)):
        examples += [build_examples(series, rng) for _ in range(COPIES)]
        examples += [build_examples(add_ramp(series, rng), rng) for _ in range(RAMP_COPIES)]
    return examples
