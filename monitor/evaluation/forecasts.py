"""Score projections and forecasts against the trends that follow them, with no annotations."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from msgspec import Struct

from monitor.protocol.events import Forecast, Projection, Trend

MAX_MISMATCH_S = 10.0  # between a horizon and the trend that is compared with its projection


class ForecastOutcome(NamedTuple):
    """A forecast as it was first issued, and what became of it."""

    forecast: Forecast
    t: float
    reached_t: float  # when the limit was reached; infinite if it never was
    end_t: float  # of the record's trends

    @property
    def is_cut_short(self) -> bool:
        """Whether the record ends within twice the forecast's time."""
        return self.end_t - self.t < 2 * 60 * self.forecast.minutes

    @property
    def came_true(self) -> bool:
        """Whether the limit was reached within twice the forecast's time, and inside the record."""
        return self.reached_t - self.t <= 2 * 60 * self.forecast.minutes


class ProjectionOutcome(NamedTuple):
    projection: Projection
    t: float  # when it was made
    last_value: float  # at that time: the prediction of no change
    true_value: float  # at its horizon

    @property
    def is_covered(self) -> bool:
        return self.projection.lower <= self.true_value <= self.projection.upper


def get_trend_value(trend: Trend, variable: str, lead: str | None) -> float | None:
    """Return the value of `trend` in the terms of a prediction of `variable` on `lead`."""
    if variable == "heart_rate":
        return trend.heart_rate_bpm
    if variable == "st":
        return trend.st_change_mv.get(lead or "")
    return trend.qtc_change_ms if variable == "qtc" else trend.changes_percent.get(variable)


def _has_reached_limit(trend: Trend, forecast: Forecast) -> bool:
    value = get_trend_value(trend, forecast.variable, forecast.lead)
    return value is not None and (value - forecast.limit) * (forecast.limit - forecast.change) >= 0


def find_forecast_outcomes(trends: Sequence[Trend]) -> Iterator[ForecastOutcome]:
    """Yield each new forecast: the trend before it had none for that variable and direction."""
    previous_keys: set[tuple[str, bool]] = set()
    for index, trend in enumerate(trends):
        forecasts = {(item.variable, item.limit > item.change): item for item in trend.forecasts}
        for forecast in (forecasts[key] for key in forecasts if key not in previous_keys):
            times_s = (later.t for later in trends[index:] if _has_reached_limit(later, forecast))
            yield ForecastOutcome(forecast, trend.t, next(times_s, math.inf), trends[-1].t)
        previous_keys = set(forecasts)


def find_projection_outcomes(trends: Sequence[Trend]) -> Iterator[ProjectionOutcome]:
    """Yield each projection whose variable has a value at its horizon."""
    times_s = [trend.t for trend in trends]
    for trend in trends:
        for projection in trend.projections:
            horizon_t, key = trend.t + projection.horizon_s, (projection.variable, projection.lead)
            index = bisect_left(times_s, horizon_t - MAX_MISMATCH_S / 2)
            if index < len(trends) and times_s[index] <= horizon_t + MAX_MISMATCH_S:
                last_value, true_value = (get_trend_value(t, *key) for t in (trend, trends[index]))
                if last_value is not None and true_value is not None:
                    yield ProjectionOutcome(projection, trend.t, last_value, true_value)


class PredictionScore(Struct):
    """The sums over one record, by name, for each projected variable and for the forecasts."""

    projections: dict[str, dict[str, float]]
    forecasts: dict[str, float]


def score_predictions(trends: Sequence[Trend]) -> PredictionScore:
    projections: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for outcome in find_projection_outcomes(trends):
        sums = projections[outcome.projection.variable]
        sums["count"] += 1
        sums["covered"] += outcome.is_covered
        sums["error"] += abs(outcome.true_value - outcome.projection.value)
        sums["last_value_error"] += abs(outcome.true_value - outcome.last_value)
    forecasts: dict[str, float] = defaultdict(float)
    for item in find_forecast_outcomes(trends):
        forecasts["count"] += 1
        forecasts["true" if item.came_true else "cut_short" if item.is_cut_short else "false"] += 1
        forecasts["probability"] += item.forecast.probability or 0
    return PredictionScore(
        {name: dict(sums) for name, sums in projections.items()}, dict(forecasts)
    )


def summarise_predictions(scores: Sequence[PredictionScore]) -> dict[str, Any]:
    """Return the gross metrics of `scores`, as `evaluate --json` prints them."""
    forecasts: Counter[str] = Counter()
    sums_by_variable: dict[str, Counter[str]] = defaultdict(Counter)
    for score in scores:
        forecasts.update(score.forecasts)
        for variable, sums in score.projections.items():
            sums_by_variable[variable].update(sums)
    return {
        "projections": {
            variable: {
                "count": round(sums["count"]),
                "coverage": 100 * sums["covered"] / sums["count"],
                "mean_absolute_error": sums["error"] / sums["count"],
                "last_value_error": sums["last_value_error"] / sums["count"],
            }
            for variable, sums in sums_by_variable.items()
        },
        "forecasts": {
            **{name: round(forecasts[name]) for name in ("count", "true", "false", "cut_short")},
            "mean_probability": forecasts["probability"] / forecasts["count"]
            if forecasts
            else None,
        },
    }
