"""Format the models' findings as alarm messages and evidence."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from kernels.core.jit import Array, Record
from kernels.core.labels import FEATURES, QS
from kernels.core.timebase import PATTERN_TIMES_MS
from kernels.models.state import AMPLITUDE, DRIFTS, MODEL_NAMES, SHAPE, WIDTH
from monitor.analysis.observations import Condition
from monitor.protocol.events import Beat, Forecast

FEATURE_DESCRIPTIONS = (
    "Q amplitude",
    "R amplitude",
    "S amplitude",
    "P amplitude",
    "QRS width",
    "Q to R time",
    "PQ interval",
    "RR interval",
)

INVERTED_ANGLE = 0.7 * math.pi  # between a pattern and its template
FORECAST_KINDS = {"width": "drift", "amplitude": "drift", "st": "st", "qtc": "qt"}

_DIRECTION_TEXTS = {  # falling, and rising
    "width": ("QRS narrowing", "QRS widening"),
    "amplitude": ("QRS amplitude falling", "QRS amplitude rising"),
    "st": ("ST falling", "ST rising"),
    "qtc": ("QTc shortening", "QTc lengthening"),
}


class Finding(NamedTuple):
    """The fields of a kernel's `FINDING` record."""

    active: bool
    onset_s: float
    since_s: float
    variable: int
    lead: int
    change: float
    feature: int
    value: float
    typical: float
    statistic: float
    limit: float
    shares: Array


def make_chart_condition(statistic: str, run: Record, leads: Sequence[str], fs: float) -> Condition:
    """Return the condition of `t2` or `spe` for a kernel's `RUN` record."""
    model, score = MODEL_NAMES[run["model"]], run["score"]
    names = FEATURES if model == "features" else list_shape_variables(leads)
    shares = {
        names[index]: share
        for index, share in score[["first", "second", "third"]].item()[::-1]
        if share
    }
    value, limit = float(score[statistic]), float(score[f"{statistic}_limit"])
    evidence = {"model": model, **_make_chart_evidence(statistic, value, limit, shares)}
    leading = evidence["contributors"][0]
    name = leading["variable"]
    description = (
        FEATURE_DESCRIPTIONS[FEATURES.index(name)] if model == "features" else "a QRS sample"
    )
    message = (
        f"{'T²' if statistic == 't2' else 'SPE'} of the {model} model has been above its limit for"
        f" {run['beats']} beats, and is {value / limit:.1f} times that now."
        f" {name} ({description}) contributes most, {100 * leading['share']:.0f} %."
    )
    return Condition(round(run["onset_s"] * fs), message, evidence)


def _make_chart_evidence(
    statistic: str, value: float, limit: float, shares: dict[str, float]
) -> dict[str, Any]:
    contributors = [
        {"variable": name, "share": round(float(share), 3)}
        for name, share in sorted(shares.items(), key=lambda item: -item[1])
        if share
    ]
    return {"statistic": statistic, "value": value, "limit": limit, "contributors": contributors}


def make_morphology_condition(finding: Finding, leads: Sequence[str], fs: float) -> Condition:
    """Return a condition that names the variable, the lead and the feature that changed most."""
    lead, variable, change = leads[finding.lead], DRIFTS[finding.variable], finding.change
    if finding.variable == SHAPE:  # the change is a distance between patterns of unit norm
        angle = 2 * math.asin(min(change / 2, 1))
        change = math.sin(min(angle, math.pi / 2))
        verb = "is inverted" if angle > INVERTED_ANGLE else f"differs by {100 * change:.0f} %"
        text = f"shape, which {verb} in lead {lead}"
    else:
        lead_text = f" in lead {lead}" * (finding.variable == AMPLITUDE)
        text = f"{variable}, which is {1 + change:.2f} times the usual{lead_text}"
    shares = dict(zip(DRIFTS, finding.shares, strict=True))
    evidence = {
        **_make_chart_evidence("t2", finding.statistic, finding.limit, shares),
        "variable": FEATURES[finding.feature] if finding.feature >= 0 else "shape",
        "lead": lead,
        "change_percent": round(100 * change, 1),
        **_make_feature_evidence(finding),
    }
    message = f"The QRS has changed, most in {text}."
    if finding.feature >= 0:
        description = FEATURE_DESCRIPTIONS[finding.feature]
        message += f" The leading feature is {description} ({_format_feature_change(finding)})."
    return Condition(round(finding.onset_s * fs), message, evidence)


def make_drift_condition(
    finding: Finding, beat: Beat, leads: Sequence[str], fs: float, forecasts: Sequence[Forecast]
) -> Condition:
    """Return a condition with the drift's direction, size, duration and time to its limit."""
    lead, percent = leads[finding.lead], round(100 * finding.change, 1)
    minutes = (beat.t - finding.since_s) / 60
    variable = DRIFTS[finding.variable]
    forecast = next(
        (
            candidate
            for candidate in forecasts
            if candidate.variable == variable and candidate.per_minute * percent > 0
        ),
        None,
    )
    shares = dict(zip(DRIFTS, finding.shares, strict=True))
    evidence = {
        **_make_chart_evidence(
            "change_percent", 100 * finding.statistic, 100 * finding.limit, shares
        ),
        "variable": variable,
        "minutes": round(minutes, 1),
        "minutes_to_limit": forecast and round(forecast.minutes, 1),
        "lead": lead,
        "change_percent": percent,
        **_make_feature_evidence(finding),
    }
    direction_text = {
        WIDTH: "width has grown" if percent > 0 else "width has shrunk",
        AMPLITUDE: "amplitude has risen" if percent > 0 else "amplitude has fallen",
        SHAPE: f"shape has drifted, most in lead {lead},",
    }[finding.variable]
    detail = (
        f"; in lead {beat.lead}, {_format_feature_change(finding)}" if finding.feature >= 0 else ""
    )
    message = (
        f"The QRS {direction_text} by {abs(percent):.0f} % in {max(minutes, 1):.0f} min{detail}."
    )
    return Condition(round(finding.onset_s * fs), message, evidence)


def format_forecast(forecast: Forecast) -> str:
    lead_text = "" if forecast.lead is None else f" in lead {forecast.lead}"
    time_text = (
        f"about {forecast.minutes:.0f} minutes" if forecast.minutes >= 1.5 else "a minute or so"
    )
    soonest, latest = forecast.soonest_minutes or 0, forecast.latest_minutes or 0
    direction_text = _DIRECTION_TEXTS[forecast.variable][forecast.per_minute > 0]
    limit_text = f"{forecast.limit:+.{2 if forecast.unit == 'mV' else 0}f} {forecast.unit}"
    return (
        f"{direction_text}{lead_text}, at its limit of {limit_text}"
        f" in {time_text} ({math.floor(soonest)} to {math.ceil(latest)}),"
        f" which would raise the {FORECAST_KINDS[forecast.variable]} alarm"
    )


class StChange(NamedTuple):
    """A lead's ST level and its change from the baseline."""

    lead: str
    st_mv: float
    change_mv: float
    rates_bpm: tuple[float, float] | None  # at the baseline and now, if it follows the heart rate
    qrs_height_mv: float | None  # set if the gain is a guess, so that mV values are unreliable

    @property
    def direction(self) -> str:
        return "elevation" if self.change_mv > 0 else "depression"


class StEpisode(NamedTuple):
    change: StChange
    onset_sample: int
    confirmed_s: float  # equal for the leads that moved together


def make_st_condition(episodes: Sequence[StEpisode]) -> Condition:
    """Return one condition for `episodes`. It names the newest first, and of those the largest."""
    episodes = sorted(episodes, key=lambda item: (-item.confirmed_s, -abs(item.change.change_mv)))
    change = episodes[0].change
    evidence = make_st_evidence(change)
    message = f"ST {evidence['direction']} in lead {change.lead}: {_format_st_change(change)}"
    message += " from the baseline."
    if change.rates_bpm:
        message += f" It follows the heart rate, {_format_rate_change(change.rates_bpm)}."
    if others := [
        f"{other.direction} of {_format_st_change(other)} in {other.lead}"
        for other, _, _ in episodes[1:]
    ]:
        message += f" Also {', '.join(others)}."
    if change.qrs_height_mv:
        message += " The source's gain is a guess."
    evidence["leads"] = [
        make_st_evidence(item.change) | {"onset_sample": item.onset_sample} for item in episodes
    ]
    newest = [item for item in episodes if item.confirmed_s == episodes[0].confirmed_s]
    return Condition(min(item.onset_sample for item in newest), message, evidence)


def format_axis_shift(st_steps_mv: dict[str, float]) -> str:
    """Return the message of an `axis_shift` that moved ST baselines by `st_steps_mv`."""
    message = "The heart's axis has shifted, as with posture. The usual QRS has moved with it"
    steps = [f"{lead} by {mv:+.2f} mV" for lead, mv in st_steps_mv.items() if round(mv, 2)]
    return f"{message}, and the ST baseline of {', '.join(steps)}." if steps else f"{message}."


def format_rate_related_st(change: StChange) -> str:
    return (
        f"ST in lead {change.lead} has moved by {_format_st_change(change)} with the heart rate,"
        " and is no further from the isoelectric line than its limit or its baseline."
    )


def make_st_evidence(change: StChange) -> dict[str, Any]:
    evidence = {
        "lead": change.lead,
        "direction": change.direction,
        "change_mv": change.change_mv,
        "st_mv": change.st_mv,
        "baseline_mv": round(change.st_mv - change.change_mv, 3),
        "follows_rate": change.rates_bpm is not None,
    }
    if change.rates_bpm:
        evidence["baseline_bpm"], evidence["heart_rate_bpm"] = map(round, change.rates_bpm)
    if change.qrs_height_mv:
        evidence["percent_of_qrs"] = round(100 * change.change_mv / change.qrs_height_mv, 1)
    return evidence


def _format_st_change(change: StChange) -> str:
    if change.qrs_height_mv:
        return f"{abs(change.change_mv) / change.qrs_height_mv * 100:.0f} % of the QRS's height"
    return f"{abs(change.change_mv):.2f} mV"


def _format_rate_change(rates_bpm: tuple[float, float]) -> str:
    return "which has gone from {:.0f} to {:.0f} bpm".format(*rates_bpm)


def make_qt_condition(onset_sample: int, qtc_ms: float, change_ms: float) -> Condition:
    qtc, baseline = round(qtc_ms), round(qtc_ms - change_ms)
    evidence = {"qtc_ms": qtc, "baseline_ms": baseline, "change_ms": qtc - baseline}
    return Condition(onset_sample, f"QTc is {qtc} ms; at baseline it was {baseline} ms.", evidence)


def _get_feature_unit(feature: int) -> str:
    return "mV" if feature < QS else "ms"


def _format_feature_change(finding: Finding) -> str:
    unit = _get_feature_unit(finding.feature)
    digits = 2 if unit == "mV" else 0
    values = f"{finding.typical:.{digits}f} to {finding.value:.{digits}f}"
    return f"{FEATURES[finding.feature]} from {values} {unit}"


def _make_feature_evidence(finding: Finding) -> dict[str, Any]:
    if finding.feature < 0:
        return {}
    return {
        "feature": FEATURES[finding.feature],
        "now": round(finding.value, 3),
        "usual": round(finding.typical, 3),
        "unit": _get_feature_unit(finding.feature),
    }


@lru_cache(maxsize=64)
def make_lead_names_unique(leads: tuple[str, ...]) -> tuple[str, ...]:
    """Return `leads`, with "#" and the 1-based position appended to each duplicate name."""
    counts = Counter(leads)
    return tuple(name if counts[name] == 1 else f"{name}#{i}" for i, name in enumerate(leads, 1))


def list_shape_variables(leads: Sequence[str]) -> list[str]:
    """Return the variable name of each sample of each lead's pattern vector."""
    return [f"{lead} {ms:+.0f} ms" for lead in leads for ms in PATTERN_TIMES_MS]
