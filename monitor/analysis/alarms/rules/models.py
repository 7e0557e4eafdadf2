"""The kinds that `monitor.analysis.models` detects and reports."""

from functools import partial
from typing import Annotated

from msgspec import Meta

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.rule import CommonSettings, DelaySeconds, Rule

_define_model_alarm = partial(AlarmDefinition, group="minor", source="models")
_define_chart_alarm = partial(
    AlarmDefinition,
    group="chart",
    source="models",
    priorities=("low",),
    setting_names=("confidence",),
)
Confidence = Annotated[float, Meta(ge=0.9, le=0.9999)]


class Settings(CommonSettings, frozen=True):
    confidence: Confidence | None = None  # overrides `[models]`, and can be changed on a live bed
    # From the patient's baseline, on any lead.
    st_mv: Annotated[float, Meta(ge=0.02, le=2, title="ST change, mV")] = 0.1
    st_s: DelaySeconds = 30.0
    qtc_ms: Annotated[float, Meta(ge=300, le=800, title="QTc, ms")] = 500.0
    qtc_rise_ms: Annotated[float, Meta(ge=10, le=500)] = 60.0  # above the baseline
    qt_s: DelaySeconds = 120.0


class ModelAlarms(Rule):
    settings_type = Settings
    kinds = {
        "morphology": _define_model_alarm(
            title="The change of QRS morphology",
            headline="QRS changed",
            priorities=("medium",),
            rank=100,
            setting_names=("confidence",),
        ),
        "drift": _define_model_alarm(
            title="The drift", headline="Drifting", priorities=("low",), rank=170
        ),
        "st": _define_model_alarm(
            title="The ST deviation",
            headline="ST change",
            priorities=("medium",),
            rank=90,
            setting_names=("st_mv", "st_s"),
            has_episodes_by_lead=True,
        ),
        "qt": _define_model_alarm(
            title="The long QT",
            headline="Long QT",
            priorities=("low",),
            rank=160,
            setting_names=("qtc_ms", "qtc_rise_ms", "qt_s"),
        ),
        "t2": _define_chart_alarm(title="The high T²", headline="T² high", rank=190),
        "spe": _define_chart_alarm(title="The high SPE", headline="SPE high", rank=195),
    }
