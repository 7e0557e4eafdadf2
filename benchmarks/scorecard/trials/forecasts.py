"""The projections' errors and coverage, forecasts ahead of a limit, and those that fail."""

from collections.abc import Iterator, Sequence
from functools import partial

from benchmarks.records import load_record
from benchmarks.scorecard.patients import list_holter_records, list_records
from benchmarks.scorecard.result import Result
from benchmarks.scorecard.rows import HIGH, LOW, Case, Row, Tally, Trial, make_hourly_row
from benchmarks.scorecard.trials.models import TREND_PLOT_S
from benchmarks.signal_changes import START_S, add_ramp
from kernels.models.series import VARIABLES
from monitor.evaluation.forecasts import find_forecast_outcomes, find_projection_outcomes

RAMP_S = 1200
# Each is the change at the ramp's end, which is about twice the limit: a fraction, mV or ms.
RAMPS = (("width", 0.4), ("amplitude", -0.5), ("st", 0.2), ("st", -0.2), ("qtc", 120.0))
MIN_NOTICE_S = 30  # from a useful forecast to the limit
MAX_NOTICE_S = 600  # from a forecast to the alarm that it is credited with

PROJECTIONS = {
    variable: (
        Row(
            f"forecast.real.{variable}.covered",
            f"{variable} within its 90 % interval, %",
            90,
            plot_s=TREND_PLOT_S,
        ),
        Row(
            f"forecast.real.{variable}.worst",
            "the same, at the worst tenth of patients, %",
            HIGH,
            plot_s=TREND_PLOT_S,
            quantile=0.1,
        ),
        Row(
            f"forecast.real.{variable}.error",
            "its mean absolute error, over the last value's",
            LOW,
            scale=1,
            digits=3,
            plot_s=TREND_PLOT_S,
        ),
    )
    for variable in VARIABLES
}
CAME_TRUE = Row("forecast.real.true", "forecasts that come true, %", HIGH, plot_s=TREND_PLOT_S)
UNCUT = Row(
    "forecast.real.uncut",
    "the same, of those that end inside the record, %",
    HIGH,
    plot_s=TREND_PLOT_S,
)
STATED = Row("forecast.real.stated", "their mean `probability`, %", HIGH, plot_s=TREND_PLOT_S)
UNTRUE = make_hourly_row("forecast.real.false", "forecasts that do not", TREND_PLOT_S)
ALARMS = Row(
    "forecast.real.alarms",
    "`st` and `drift` alarms that were forecast, %",
    HIGH,
    plot_s=TREND_PLOT_S,
)
RAMPS_FORECAST = Row("forecast.ramp.found", "ramps forecast 30 s ahead, %", HIGH, plot_s=1500)
RAMPS_TRUE = Row("forecast.ramp.true", "their forecasts that come true, %", HIGH, plot_s=1500)


def score_projections(result: Result) -> Iterator[Tally]:
    all_outcomes = list(find_projection_outcomes(result.trends))
    for variable, (covered, worst, error) in PROJECTIONS.items():
        outcomes = [item for item in all_outcomes if item.projection.variable == variable]
        for row in covered, worst:
            yield row.count_fraction([o.is_covered for o in outcomes], [o.t for o in outcomes])
        errors = sum(abs(o.true_value - o.projection.value) for o in outcomes)
        yield Tally(error.key, errors, sum(abs(o.true_value - o.last_value) for o in outcomes))


def score_real(result: Result) -> Iterator[Tally]:
    yield from score_projections(result)
    outcomes = list(find_forecast_outcomes(result.trends))
    times_s = [outcome.t for outcome in outcomes]
    tally = CAME_TRUE.count_fraction([outcome.came_true for outcome in outcomes], times_s)
    yield tally
    uncut = [outcome for outcome in outcomes if not outcome.is_cut_short]
    yield UNCUT.count_fraction([o.came_true for o in uncut], [o.t for o in uncut])
    yield Tally(STATED.key, sum(o.forecast.probability or 0 for o in outcomes), len(outcomes))
    yield Tally(UNTRUE.key, len(tally.error_times_s), result.record.duration_s, tally.error_times_s)
    for span in result.find_alarms("st", "drift"):
        variable = span.alarm.evidence.get("variable", "st")
        is_forecast = any(
            forecast.variable == variable
            for trend in result.trends
            if 0 < span.start_s - trend.t <= MAX_NOTICE_S
            for forecast in trend.forecasts
        )
        yield ALARMS.count_fraction(is_forecast, span.start_s)


def score_ramp(variable: str, change: float, result: Result) -> Iterator[Tally]:
    outcomes = [
        outcome
        for outcome in find_forecast_outcomes(result.trends)
        if outcome.t > START_S
        and outcome.forecast.variable == variable
        and (outcome.forecast.limit - outcome.forecast.change) * change > 0
    ]
    notices_s = [outcome.reached_t - outcome.t for outcome in outcomes]
    yield RAMPS_FORECAST.count_fraction(
        any(MIN_NOTICE_S <= s <= RAMP_S for s in notices_s), START_S
    )
    yield RAMPS_TRUE.count_fraction([outcome.came_true for outcome in outcomes], START_S)


def make_ramp_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record = load_record(name).cut(0, START_S + RAMP_S)
    for variable, change in RAMPS:
        ramped = add_ramp(record, variable, change, RAMP_S)
        yield Case(f"{variable} {change:+g}", ramped, partial(score_ramp, variable, change))


def list_long_records(roles: Sequence[str]) -> list[str]:
    return list_holter_records(roles) + list_records(roles, "qtdb", "edb", "healthy")


TRIALS = [
    Trial(
        ("forecast.real",),
        list_long_records,
        lambda name, _: [Case("", load_record(name), score_real)],
    ),
    Trial(("forecast.ramp",), list_holter_records, make_ramp_cases),
]
