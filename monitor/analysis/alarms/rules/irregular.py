"""`irregular`: atrial fibrillation, which the classifier detects from intervals and P waves."""

import math

from msgspec import field

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.history import AF_AVERAGING_BEATS, FLAG_IRREGULAR, REGULAR_LOG_ODDS
from monitor.analysis.alarms.rule import (
    ALWAYS_IDLE,
    NEEDS_BEATS,
    CommonSettings,
    DelaySeconds,
    DelayTimer,
    IdleRange,
    Rule,
    RuleContext,
)
from monitor.analysis.observations import BeatObservation, Condition
from monitor.protocol.events import Beat

POSSIBLE_LOG_ODDS = -0.8  # the onset delay runs while the mean log-odds exceed this
LIKELY_LOG_ODDS = 0.5  # after that delay, a mean above this raises the alarm
EVIDENCE_INTERVALS = 12


class Settings(CommonSettings, frozen=True):
    irregular_s: DelaySeconds = 10.0


class Irregular(Rule):
    settings_type = Settings
    wake_flags = FLAG_IRREGULAR
    kinds = {
        "irregular": AlarmDefinition(
            title="The irregular rhythm",
            headline="Irregular",
            priorities=("low",),
            rank=150,
            group="minor",
            setting_names=("irregular_s",),
        )
    }

    onset_timer: DelayTimer = field(default_factory=DelayTimer)

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        return (
            ALWAYS_IDLE
            if self.onset_timer.start_sample is None and "irregular" not in context.active_alarms
            else NEEDS_BEATS
        )

    def on_beat(
        self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
    ) -> None:
        if beat.label not in "NS":
            return
        log_odds, now = context.history.af_log_odds, beat.decided_sample
        # An alarm from an earlier run stays active until the running mean has converged.
        if log_odds < REGULAR_LOG_ODDS and len(context.history.labels) > AF_AVERAGING_BEATS:
            context.alarms.clear_alarm("irregular", now)
        delay_samples = context.settings.irregular_s * context.fs
        if (
            self.onset_timer.update(log_odds > POSSIBLE_LOG_ODDS, now, delay_samples)
            and log_odds > LIKELY_LOG_ODDS
        ):
            self._raise_alarm(context, now)

    def on_new_patient(self, now: int) -> None:
        self.onset_timer = DelayTimer()

    def _raise_alarm(self, context: RuleContext[Settings], now: int) -> None:
        if not context.alarms.can_raise("irregular"):
            return
        message = "Irregular rhythm: the intervals follow no pattern, as in atrial fibrillation."
        evidence = {
            "probability": round(1 / (1 + math.exp(-context.history.af_log_odds)), 2),
            "rr_ms": context.history.get_rounded_intervals(EVIDENCE_INTERVALS),
        }
        condition = Condition(self.onset_timer.start_sample or 0, message, evidence)
        context.alarms.raise_alarm("irregular", condition, now)
