"""`vfib`: detected from the waveform, since there are no beats to count."""

import math
from typing import Annotated

from msgspec import Meta

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.rule import (
    ALWAYS_IDLE,
    NEEDS_STATUSES,
    CommonSettings,
    IdleRange,
    Rule,
    RuleContext,
)
from monitor.analysis.alarms.rules.arrest import get_arrest
from monitor.analysis.observations import FIBRILLATION_PROBABILITY, Condition, SignalStatus

WINDOW_S = 2.0  # of waveform from which each probability is computed
MAX_LOG_ODDS = 1.4  # bounds the contribution of one second, however confident the network is
# Flutter and tachycardia form a continuum. A waveform that stays borderline is treated as flutter.
BORDERLINE_VENTRICULAR = 0.6  # minimum probability of fibrillation or tachycardia
BORDERLINE_FIBRILLATION = 0.15  # minimum probability of fibrillation alone
BORDERLINE_S = 10  # added to `vfib_s` for a borderline waveform
SUSTAINED_BORDERLINE_S = 7  # a briefer one does not keep an active alarm from becoming `vtach`


class Settings(CommonSettings, frozen=True):
    vfib_s: Annotated[float, Meta(ge=1, le=30)] = 2.0  # an ambiguous waveform takes longer


class VentricularFibrillation(Rule):
    """Accumulates each second's log-odds, so that unambiguous fibrillation is reported soonest."""

    settings_type = Settings
    kinds = {
        "vfib": AlarmDefinition(
            title="Ventricular fibrillation",
            headline="V-fib",
            priorities=("high",),
            rank=20,
            group="arrest",
            setting_names=("vfib_s",),
            can_disable=False,
            is_about_rate=True,
            supersedes=("rhythm", "minor", "chart", "asystole", "vtach"),
        )
    }

    evidence_s: float = 0.0  # in equivalent seconds of unambiguous fibrillation
    borderline_s: int = 0  # decremented in other seconds
    onset_sample: int = 0

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        is_tracking = self.evidence_s or self.borderline_s or "vfib" in context.active_alarms
        return NEEDS_STATUSES if is_tracking else ALWAYS_IDLE

    def on_signal_status(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        probability, limit_s = status.fibrillation, context.settings.vfib_s
        is_borderline = (
            probability > BORDERLINE_FIBRILLATION
            and probability + status.tachycardia > BORDERLINE_VENTRICULAR
        )
        is_probable = probability > FIBRILLATION_PROBABILITY
        is_sustained = is_probable or (
            is_borderline and self.borderline_s >= SUSTAINED_BORDERLINE_S
        )
        if is_sustained and "vfib" in context.active_alarms:
            get_arrest(context).confirm_rhythm(context, "vfib", status.sample)
        if is_probable or is_borderline or self.evidence_s or self.borderline_s:
            if not (self.evidence_s or self.borderline_s):
                self.onset_sample = max(0, status.sample - round(WINDOW_S * context.fs))
            increment_s = max(-1.0, min(_to_log_odds(probability) / MAX_LOG_ODDS, 1.0))
            self.evidence_s = max(0.0, self.evidence_s + increment_s)
            self.borderline_s = (
                self.borderline_s + 1 if is_borderline else max(self.borderline_s - 1, 0)
            )
            if self.evidence_s >= limit_s or self.borderline_s >= limit_s + BORDERLINE_S:
                self._raise_alarm(context, status)

    def _raise_alarm(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        self.evidence_s, self.borderline_s = 0.0, 0
        message = "Ventricular fibrillation or flutter: fast waves with no distinct QRS."
        evidence = {
            "probability": round(status.fibrillation, 3),
            "amplitude_mv": round(status.amplitude_mv, 3),
        }
        condition, now = Condition(self.onset_sample, message, evidence), status.sample
        get_arrest(context).report_rhythm(context, "vfib", condition, now, now)


def _to_log_odds(probability: float) -> float:
    return math.log((probability + 1e-6) / (1 - probability + 1e-6))
