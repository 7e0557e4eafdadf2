"""`bigeminy`, `trigeminy` and `pvc_rate`: patterns of ventricular beats."""

import math
import re
from functools import partial
from typing import Annotated, NamedTuple

from msgspec import Meta

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.history import FLAG_NEAR_V
from monitor.analysis.alarms.rule import (
    ALWAYS_IDLE,
    CommonSettings,
    IdleRange,
    ProfileDefaults,
    Rule,
    RuleContext,
)
from monitor.analysis.observations import POOR_QUALITY, BeatObservation, Condition, SignalStatus
from monitor.protocol.events import AlarmKind, Beat

MIN_CYCLES = 4  # repetitions of a pattern that raise its alarm
PATTERN_CLEAR_S = 30.0  # these rhythms are intermittent within one episode
SEVERITY_STEP = 2.0  # times the limit; a recurring alarm is raised again after this increase
PVC_CLEAR_FRACTION = 0.5  # of the limit; a count per minute varies by about its square root


class Pattern(NamedTuple):
    kind: AlarmKind
    period: int  # in beats
    ordinal: str
    label_regex: re.Pattern[str]


PATTERNS = (
    Pattern("bigeminy", 2, "second", re.compile("([^V]V)+")),
    Pattern("trigeminy", 3, "third", re.compile("([^V][^V]V)+")),
)


class Settings(CommonSettings, frozen=True):
    pvc_per_minute: Annotated[
        int, Meta(ge=1, le=99, title="PVCs a minute"), ProfileDefaults(child=5, neonate=5)
    ] = 10


_define_ectopy = partial(AlarmDefinition, priorities=("low",), group="minor", family="ectopy")
_define_pattern = partial(
    _define_ectopy, inhibits=("pvc_rate", "irregular"), inhibits_while_retained=("pvc_rate",)
)


class Ectopy(Rule):
    settings_type = Settings
    wake_flags = FLAG_NEAR_V
    kinds = {
        "bigeminy": _define_pattern(
            title="Ventricular bigeminy", headline="Bigeminy", rank=120, supersedes=("trigeminy",)
        ),
        "trigeminy": _define_pattern(title="Ventricular trigeminy", headline="Trigeminy", rank=130),
        "pvc_rate": _define_ectopy(
            title="Frequent ventricular ectopy",
            headline="Frequent PVCs",
            rank=140,
            setting_names=("pvc_per_minute",),
        ),
    }

    pvc_samples: list[int] = []  # the V beats of the last minute
    last_match_samples: dict[AlarmKind, int] = {}
    last_gap_sample: int = 0  # time in a signal gap does not count towards clearing an alarm

    def on_beat(
        self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
    ) -> None:
        if beat.label != "V" or beat.quality < POOR_QUALITY:
            return
        now = beat.decided_sample
        for pattern in PATTERNS:
            self._match_pattern(context, pattern, now)
        if not context.history.labels.endswith("VVV"):  # the beats of a run are not PVCs
            self.pvc_samples.append(beat.sample)
        self._drop_old_pvcs(context, now)
        pvc_count, limit = len(self.pvc_samples), context.settings.pvc_per_minute
        if pvc_count > limit:
            message = (
                f"Frequent ventricular beats: {pvc_count} in a minute, above the limit of {limit}."
            )
            evidence = {"per_minute": pvc_count, "limit_per_minute": limit}
            condition = Condition(self.pvc_samples[0], message, evidence)
            context.alarms.raise_alarm(
                "pvc_rate", condition, now, severity=pvc_count / (SEVERITY_STEP * limit)
            )

    def on_signal_status(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        now = status.sample
        if not status.usable_leads:
            self.last_gap_sample = now
        active, contiguous_s = context.active_alarms, (now - self.last_gap_sample) / context.fs
        if not active or contiguous_s < PATTERN_CLEAR_S:
            return
        for pattern in PATTERNS:
            last_match = self.last_match_samples.get(pattern.kind, 0)
            if pattern.kind in active and now - last_match >= PATTERN_CLEAR_S * context.fs:
                context.alarms.clear_alarm(pattern.kind, now, last_cause_sample=last_match)
        if "pvc_rate" in active and contiguous_s >= 60:
            self._drop_old_pvcs(context, now)
            if len(self.pvc_samples) <= PVC_CLEAR_FRACTION * context.settings.pvc_per_minute:
                context.alarms.clear_alarm("pvc_rate", now)

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        """Return a range that ends when the first of the active alarms may clear."""
        if not context.active_alarms:
            return ALWAYS_IDLE
        end_sample = math.inf
        for pattern in PATTERNS:
            if pattern.kind in context.active_alarms:
                end_sample = min(
                    end_sample,
                    self.last_match_samples.get(pattern.kind, 0) + PATTERN_CLEAR_S * context.fs,
                )
        if "pvc_rate" in context.active_alarms:
            max_count = int(PVC_CLEAR_FRACTION * context.settings.pvc_per_minute)
            excess_samples = self.pvc_samples[: max(len(self.pvc_samples) - max_count, 0)]
            end_sample = min(end_sample, max(excess_samples, default=0) + 60 * context.fs)
        return IdleRange(until_sample=end_sample)

    def on_new_patient(self, now: int) -> None:
        self.pvc_samples, self.last_match_samples, self.last_gap_sample = [], {}, now

    def on_restart(self, now: int) -> None:
        self.last_gap_sample = now

    def _drop_old_pvcs(self, context: RuleContext[Settings], now: int) -> None:
        while self.pvc_samples and now - self.pvc_samples[0] > 60 * context.fs:
            del self.pvc_samples[0]

    def _match_pattern(self, context: RuleContext[Settings], pattern: Pattern, now: int) -> None:
        beat_count = MIN_CYCLES * pattern.period
        labels = context.history.labels[-beat_count:]
        if len(labels) < beat_count or not pattern.label_regex.fullmatch(labels):
            return
        self.last_match_samples[pattern.kind] = now
        if context.alarms.can_raise(pattern.kind):
            message = f"Ventricular {pattern.kind}: every {pattern.ordinal} beat is ventricular."
            condition = Condition(context.history.samples[-beat_count], message, {"labels": labels})
            context.alarms.raise_alarm(pattern.kind, condition, now)
