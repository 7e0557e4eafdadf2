"""The course of a lethal alarm: it ends only on an organised rhythm, or by an acknowledgement.

The rules for `asystole`, `vfib` and `vtach` report what they detect to `Arrest`, and clear nothing.
The absence of a detection is no evidence of recovery, since noise, chest compressions, detached
leads and gaps all hide a lethal rhythm without ending it.
"""

from typing import Any

from monitor.analysis.alarms.history import RELIABLE_BEAT_CONFIDENCE
from monitor.analysis.alarms.rule import (
    ALWAYS_IDLE,
    EPISODE_GAP_S,
    MINUTE_MS,
    NEVER_IDLE,
    IdleRange,
    Rule,
    RuleContext,
)
from monitor.analysis.observations import (
    FAIR_QUALITY,
    FIBRILLATION_PROBABILITY,
    POOR_QUALITY,
    BeatObservation,
    Condition,
    SignalStatus,
)
from monitor.protocol.events import Alarm, AlarmKind, Beat

# For each lethal kind, the time for which it must be absent. Closer detections are one episode.
MIN_ABSENCE_S: dict[AlarmKind, float] = {"asystole": 0.0, "vfib": 10.0, "vtach": 5.0}
RECOVERY_BEATS = 3.0  # of an organised rhythm, so that a single escape beat ends nothing
DOUBTFUL_BEAT_WEIGHT = 0.25  # in that count; an uncertain or noisy beat may be a chest compression
WIDE_QRS_MS = 120.0
AGONAL_RR_MS = 1500.0  # an uncertain beat after a longer interval restarts that count
UNCONFIRMED_S = 10.0  # without a detection; from then on, an acknowledgement ends the alarm
_NO_SIGNAL_KINDS = frozenset(("lead_off", "no_data"))  # with one of these, it does so at once
_TITLES = {
    "asystole": "asystole",
    "vfib": "ventricular fibrillation",
    "vtach": "ventricular tachycardia",
}


class Arrest(Rule):
    """Holds at most one lethal alarm, and weighs the evidence that the heart works again."""

    wake_flags = 0

    last_detection_sample: int = 0  # of the rhythm of the active alarm
    earliest_end_sample: int = 0  # by the detections of any lethal rhythm
    organised_beats: float = 0.0  # the weighted count since the last of those
    first_organised_sample: int = 0
    is_readable: bool = False  # the last second, like the next
    is_ventricular: bool = False
    # The alarm is acknowledged, and its rhythm has been hidden for EPISODE_GAP_S. It then no longer
    # inhibits `noise`, and the next detection raises it anew.
    is_stale: bool = False

    def get_idle_range(self, context: RuleContext[Any]) -> IdleRange:
        return NEVER_IDLE if get_lethal_alarm(context) else ALWAYS_IDLE

    def inhibits_noise(self, context: RuleContext[Any]) -> bool:
        return get_lethal_alarm(context) is not None and not self.is_stale

    def confirm_rhythm(self, context: RuleContext[Any], kind: AlarmKind, sample: int) -> None:
        """Record that the signal at `sample` may show the rhythm `kind`, which delays recovery."""
        self.organised_beats = 0.0
        end_sample = sample + round(MIN_ABSENCE_S[kind] * context.fs)
        self.earliest_end_sample = max(self.earliest_end_sample, end_sample)
        if kind in context.active_alarms:
            self.last_detection_sample = max(self.last_detection_sample, sample)

    def report_rhythm(
        self,
        context: RuleContext[Any],
        kind: AlarmKind,
        condition: Condition,
        now: int,
        last_sample: int,
    ) -> None:
        """Raise or sustain the alarm `kind` at `now`, for a rhythm that lasts until `last_sample`.

        It replaces another lethal alarm, but `vtach` waits until that one's rhythm is absent.
        """
        alarms, alarm = context.alarms, get_lethal_alarm(context)
        if alarm and alarm.kind != kind:
            absent_s = (now - self.last_detection_sample) / context.fs
            if kind != "vtach" or absent_s >= MIN_ABSENCE_S[alarm.kind]:
                self._end_alarm(context, alarm, now, f"has given way to {_TITLES[kind]}")
        elif alarm and self.is_stale:
            self._end_alarm(context, alarm, now, "was hidden and has returned")
        if not get_lethal_alarm(context):
            self.last_detection_sample = self.earliest_end_sample = last_sample
            self.is_stale = False
            if kind != "vtach":
                alarms.close_alarm("noise", now, f"has given way to {_TITLES[kind]}")
            alarms.raise_alarm(kind, condition, now)
        self.confirm_rhythm(context, kind, last_sample)

    def on_signal_status(self, context: RuleContext[Any], status: SignalStatus) -> None:
        if not (alarm := get_lethal_alarm(context)):
            return
        self.is_readable = bool(status.active_leads or status.flat_leads)
        self.is_ventricular = status.fibrillation + status.tachycardia > FIBRILLATION_PROBABILITY
        # Recovery starts again after a beat that may be an artefact, or after a long gap.
        beat_age_s = (status.sample - context.history.last_beat_sample) / context.fs
        if beat_age_s > context.settings.asystole_s or (beat_age_s < 1 and not self.is_readable):
            self.organised_beats = 0.0
        is_hidden = status.sample - self.last_detection_sample >= EPISODE_GAP_S * context.fs
        is_inherited = alarm.id in context.alarms.state.inherited_ids  # a restart repeats no alarm
        self.is_stale |= is_hidden and alarm.state == "acknowledged" and not is_inherited

    def on_beat(self, context: RuleContext[Any], beat: Beat, observation: BeatObservation) -> None:
        alarm, now = get_lethal_alarm(context), beat.decided_sample
        if not alarm or beat.sample <= self.last_detection_sample:
            return
        if not self.organised_beats:
            self.first_organised_sample = beat.sample
        weight = self._weigh_beat(context, beat, observation)
        self.organised_beats = min(self.organised_beats + weight, RECOVERY_BEATS)
        if (
            weight > 0
            and self.organised_beats >= RECOVERY_BEATS
            and now >= self.earliest_end_sample
        ):
            self._end_alarm(context, alarm, now, "has ended")

    def _weigh_beat(
        self, context: RuleContext[Any], beat: Beat, observation: BeatObservation
    ) -> float:
        """Return how much `beat` counts towards RECOVERY_BEATS."""
        is_fast = MINUTE_MS / (beat.rr_ms or MINUTE_MS) > context.settings.vtach_bpm
        is_wide = beat.qrs_ms >= WIDE_QRS_MS and observation.is_possibly_ventricular()
        if is_fast and (self.is_ventricular or is_wide or beat.label == "V"):
            return 0.0  # a ventricular tachycardia, or chest compressions
        if observation.confidence >= RELIABLE_BEAT_CONFIDENCE:
            return 1.0 if beat.quality >= POOR_QUALITY else DOUBTFUL_BEAT_WEIGHT
        if (beat.rr_ms or 0) > AGONAL_RR_MS:
            return -self.organised_beats
        return DOUBTFUL_BEAT_WEIGHT if self.is_readable and beat.quality >= FAIR_QUALITY else 0.0

    def on_acknowledge(self, context: RuleContext[Any], kinds: list[AlarmKind], now: int) -> None:
        alarm = get_lethal_alarm(context)
        if not alarm or alarm.kind not in kinds:
            return
        is_unconfirmed = now - self.last_detection_sample >= UNCONFIRMED_S * context.fs
        if is_unconfirmed or not _NO_SIGNAL_KINDS.isdisjoint(context.active_alarms):
            self._end_alarm(context, alarm, now, "was ended by an acknowledgement")

    def _end_alarm(self, context: RuleContext[Any], alarm: Alarm, now: int, reason: str) -> None:
        last_cause = self.last_detection_sample
        if alarm.kind == "asystole" and self.organised_beats >= RECOVERY_BEATS:
            last_cause = self.first_organised_sample
        context.alarms.clear_alarm(alarm.kind, now, reason, last_cause_sample=last_cause)


def get_arrest(context: RuleContext[Any]) -> Arrest:
    return context.rules.arrest


def get_lethal_alarm(context: RuleContext[Any]) -> Alarm | None:
    active = context.active_alarms
    return active.get("asystole") or active.get("vfib") or active.get("vtach")
