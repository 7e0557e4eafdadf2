"""`noise`: low priority while beats can still be detected, and medium once they cannot."""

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
from monitor.analysis.alarms.rules.arrest import get_arrest, get_lethal_alarm
from monitor.analysis.observations import FAIR_QUALITY, POOR_QUALITY, Condition, SignalStatus
from monitor.protocol.events import Priority

OVERSIZED_S = 4  # about the time that the kernels take to classify a lead as oversized
UNREADABLE_S = 8.5  # with the wait for the next status, the alarm is raised within 10 s


class Settings(CommonSettings, frozen=True):
    noise_s: Annotated[int, Meta(ge=1, le=60)] = 5


class Noise(Rule):
    settings_type = Settings
    kinds = {
        "noise": AlarmDefinition(
            title="Noise",
            headline="Noisy signal",
            priorities=("low", "medium"),
            rank=180,
            group="technical",
            setting_names=("noise_s", "clear_s"),
            can_disable=False,
            inhibits=("minor",),
            retained_priorities=("low",),
        )
    }

    noisy_s: int = 0  # decremented in clean seconds, so that bursts add up
    clean_s: int = 0
    onset_sample: int = 0

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        is_tracking = self.noisy_s or "noise" in context.active_alarms
        is_explained = "lead_off" in context.active_alarms or get_lethal_alarm(context)
        return NEEDS_STATUSES if is_tracking or is_explained else ALWAYS_IDLE

    def on_signal_status(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        history, now = context.history, status.sample
        if history.last_reliable_sample is None:
            history.last_reliable_sample = max(0, now - round(context.fs))
        # A lethal rhythm or detached leads explain the absence of reliable beats.
        is_inhibited = get_arrest(context).inhibits_noise(context)
        if is_inhibited or status.too_fast_bpm or "lead_off" in context.active_alarms:
            history.last_reliable_sample = now
        if not status.usable_leads:
            return
        is_unreadable = now - history.last_reliable_sample >= UNREADABLE_S * context.fs
        if status.oversized_leads >= status.usable_leads:
            self._raise_oversized(context, status)
        elif is_unreadable and not context.is_rule_pending("standstill", now):
            self._raise_unreadable(context, status, history.last_reliable_sample)
        elif status.quality >= FAIR_QUALITY:
            self.noisy_s, self.clean_s = max(self.noisy_s - 1, 0), self.clean_s + 1
            if "noise" in context.active_alarms and self.clean_s >= context.settings.clear_s:
                self.noisy_s = 0
                last_noise = now - round(self.clean_s * context.fs)
                context.alarms.clear_alarm("noise", now, last_cause_sample=last_noise)
        elif status.quality < POOR_QUALITY and not status.too_fast_bpm:
            self._count_noisy_second(context, status)

    def _count_noisy_second(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        limit_s, now = context.settings.noise_s, status.sample
        if not self.noisy_s:
            self.onset_sample = max(0, now - round(context.fs))
        self.noisy_s, self.clean_s = min(self.noisy_s + 1, limit_s), 0
        if self.noisy_s >= limit_s and context.alarms.can_raise("noise"):
            message = "Noise: the signal is too disturbed for its beats to be trusted."
            evidence = {"quality": round(status.quality, 2), "limit": POOR_QUALITY}
            _raise_noise(context, Condition(self.onset_sample, message, evidence), now, "low")

    def _raise_oversized(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        """Raise the alarm at medium priority: beats may be detected, but asystole would not be."""
        self.clean_s = 0
        message = (
            f"Implausible signal: it spans {status.range_mv:,.0f} mV, which no heart gives. Check "
            "the source's units, gain and byte order, and the electrodes."
        )
        onset_sample = max(0, status.sample - round(OVERSIZED_S * context.fs))
        condition = Condition(onset_sample, message, {"range_mv": round(status.range_mv, 1)})
        _raise_noise(context, condition, status.sample, "medium")

    def _raise_unreadable(
        self, context: RuleContext[Settings], status: SignalStatus, onset_sample: int
    ) -> None:
        self.clean_s, unreadable_s = 0, (status.sample - onset_sample) / context.fs
        message = (
            f"Noise: no beat could be read for {unreadable_s:.0f} s, so the heart is not monitored."
        )
        evidence = {
            "quality": round(status.quality, 2),
            "limit": POOR_QUALITY,
            "unread_s": round(unreadable_s, 1),
            "amplitude_mv": round(status.amplitude_mv, 3),
        }
        condition = Condition(onset_sample, message, evidence)
        _raise_noise(context, condition, status.sample, "medium")


def _raise_noise(
    context: RuleContext[Settings], condition: Condition, now: int, priority: Priority
) -> None:
    if not get_arrest(context).inhibits_noise(context):
        context.alarms.raise_alarm("noise", condition, now, priority)
