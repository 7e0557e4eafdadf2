"""`lead_off`: no lead is on the patient."""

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
from monitor.analysis.observations import Condition, SignalStatus

RECONNECTED_S = 2  # of continuous contact, to clear the alarm
_FAULT_DESCRIPTIONS = {
    "missing": "missing",
    "railed": "railed",
    "detached": "flat since a large baseline excursion",
}


class Settings(CommonSettings, frozen=True):
    lead_off_s: Annotated[int, Meta(ge=1, le=60)] = 2


class LeadOff(Rule):
    settings_type = Settings
    kinds = {
        "lead_off": AlarmDefinition(
            title="Loss of signal",
            headline="Leads off",
            priorities=("medium",),
            rank=50,
            group="technical",
            setting_names=("lead_off_s",),
            can_disable=False,
            supersedes=("noise",),
            inhibits=("rhythm", "minor", "chart"),
            retained_priorities=(),
        )
    }

    disconnected_s: int = 0  # reset only after RECONNECTED_S, so that short dropouts add up
    connected_s: int = 0
    onset_sample: int = 0

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        return (
            NEEDS_STATUSES
            if self.disconnected_s or "lead_off" in context.active_alarms
            else ALWAYS_IDLE
        )

    def on_signal_status(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        if not status.usable_leads:
            self._count_disconnected_second(context, status)
        elif self.disconnected_s or "lead_off" in context.active_alarms:
            self._count_connected_second(context, status.sample)
        if "lead_off" in context.active_alarms:
            reason = "can no longer be judged with the leads off"
            context.alarms.clear_inhibited("lead_off", status.sample, reason)

    def _count_disconnected_second(
        self, context: RuleContext[Settings], status: SignalStatus
    ) -> None:
        if not self.disconnected_s:
            self.onset_sample = max(0, status.sample - round(context.fs))
        self.disconnected_s, self.connected_s = self.disconnected_s + 1, 0
        if self.disconnected_s >= context.settings.lead_off_s and context.alarms.can_raise(
            "lead_off"
        ):
            self._raise_alarm(context, status)

    def _count_connected_second(self, context: RuleContext[Settings], now: int) -> None:
        self.connected_s += 1
        if self.connected_s >= RECONNECTED_S:
            self.disconnected_s = 0
            reconnected = now - round(self.connected_s * context.fs)
            context.alarms.clear_alarm("lead_off", now, last_cause_sample=reconnected)

    def _raise_alarm(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        evidence = {
            f"{state}_leads": getattr(status, f"{state}_leads") for state in _FAULT_DESCRIPTIONS
        }
        faults = [
            description
            for state, description in _FAULT_DESCRIPTIONS.items()
            if evidence[f"{state}_leads"]
        ]
        fault = " or ".join(faults) or "missing"
        message = f"Lead off: the signal is {fault} on every lead, so the heart is not monitored."
        if status.corrupt_leads:
            evidence["garbled_leads"] = status.corrupt_leads
            message = (
                "Garbled signal: its values leap about as no amplifier's do, so the heart is not "
                "monitored. Check the byte order and the type of the source's samples."
            )
        context.alarms.raise_alarm(
            "lead_off", Condition(self.onset_sample, message, evidence), status.sample
        )
