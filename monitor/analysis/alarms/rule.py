"""The interface of an alarm rule: its base class, its context and its helpers."""

import math
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, Struct

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.history import ALL_FLAGS, BeatHistory
from monitor.analysis.alarms.lifecycle import AlarmLifecycle
from monitor.analysis.observations import BeatObservation, SignalStatus
from monitor.protocol.events import Alarm, AlarmKind, Beat

MINUTE_MS = 60_000.0
EPISODE_GAP_S = 30.0  # runs, pauses or capture failures closer than this are one episode
Bpm = Annotated[float, Meta(ge=10, le=350)]
DelaySeconds = Annotated[float, Meta(ge=0, le=600)]
Profile = Literal["adult", "child", "neonate", "exercise"]


class ProfileDefaults(Struct, frozen=True):
    """Annotates a setting with its defaults for the profiles other than "adult"."""

    child: float | None = None
    neonate: float | None = None
    exercise: float | None = None


class CommonSettings(Struct, frozen=True, kw_only=True):
    """The keys of `[alarms]` that all rules share. A rule adds its keys in a subclass."""

    profile: Annotated[Profile, Meta(title="Patient")] = "adult"
    clear_s: DelaySeconds = 5.0  # how long a rate must be within its limit, or noise absent
    # An episode that follows another within this time is a recurrence of the same alarm.
    recurrence_s: Annotated[float, Meta(ge=0, le=86_400)] = 600.0


class RuleContext[S: CommonSettings](Struct):
    """The objects that the rules of one stream share."""

    settings: S
    fs: float
    history: BeatHistory
    alarms: AlarmLifecycle
    active_alarms: dict[AlarmKind, Alarm]  # the same object as `alarms.active`
    rules: Any  # a struct with a field for each entry of `RULES`

    def is_rule_pending(self, rule_name: str, now: int) -> bool:
        """Return whether the entry `rule_name` of `RULES` is about to raise its alarm."""
        return getattr(self.rules, rule_name).is_pending(self, now)

    def get_episode_end(self, kind: AlarmKind, last_sample: int) -> float:
        """Return the sample at which to clear `kind`, whose cause last occurred at `last_sample`.

        Return infinity if `kind` is not active.
        """
        return (
            last_sample + math.ceil(EPISODE_GAP_S * self.fs)
            if kind in self.active_alarms
            else math.inf
        )


class IdleRange(Struct, frozen=True, gc=False):
    """The signal statuses and beats that cannot affect a rule, and that the engine may skip.

    The engine never skips an abnormal status, or a beat with one of the rule's `wake_flags`.
    """

    until_sample: float = math.inf  # statuses before this sample
    min_rr_ms: float = 0.0  # beats whose RR interval is between these two limits
    max_rr_ms: float = math.inf

    def contains_rr(self, rr_ms: float) -> bool:
        return self.min_rr_ms <= rr_ms <= self.max_rr_ms


ALWAYS_IDLE = IdleRange()
NEVER_IDLE = IdleRange(until_sample=0, max_rr_ms=0)
NEEDS_STATUSES = IdleRange(until_sample=0)
NEEDS_BEATS = IdleRange(max_rr_ms=0)


class Rule(Struct):
    """Detects the conditions of some alarm kinds. Its fields are its state, which snapshots store.

    Every time, such as `now`, is a sample number. A subclass overrides the methods that it needs.
    To run one as a plugin, pass it in `plugins`, or name it in `--plugin FILE_OR_MODULE:CLASS`.
    """

    kinds: ClassVar[dict[AlarmKind, AlarmDefinition]] = {}
    settings_type: ClassVar[type[CommonSettings]] = CommonSettings
    wake_flags: ClassVar[int] = ALL_FLAGS  # a beat with one of these is never skipped

    def on_beat(self, context: RuleContext[Any], beat: Beat, observation: BeatObservation) -> None:
        """Handle `beat`, which is already the last beat of `context.history`."""

    def on_signal_status(self, context: RuleContext[Any], status: SignalStatus) -> None:
        """Handle the `status` of a second of signal that has just ended."""

    def get_idle_range(self, context: RuleContext[Any]) -> IdleRange:
        """Return the inputs that the engine may skip. By default, it skips none.

        The engine calls this after each handler, and whenever the active alarms change. A plugin
        gets every input regardless.
        """
        return NEVER_IDLE

    def get_deadline(self, context: RuleContext[Any]) -> float:
        """Return the sample at which to call `on_deadline`, unless a beat changes it first."""
        return math.inf

    def on_deadline(self, context: RuleContext[Any], now: int) -> None:
        """Handle the signal passing the sample that `get_deadline` returned."""

    def is_pending(self, context: RuleContext[Any], now: int) -> bool:
        """Return whether this rule is about to raise an alarm, so that another can defer to it."""
        return False

    def on_acknowledge(self, context: RuleContext[Any], kinds: list[AlarmKind], now: int) -> None:
        """Handle a user's acknowledgement of the active alarms of `kinds`, even a repeated one."""

    def on_new_patient(self, now: int) -> None:
        """Reset the rhythm state. The following beats confirm or clear the active alarms."""

    def on_restart(self, now: int) -> None:
        """Handle a restart: an earlier run may have analysed signal up to `now` that is lost."""


class DelayTimer(Struct):
    """Times how long a condition has been met continuously, for an onset or a clearing delay."""

    start_sample: int | None = None

    def update(self, is_met: bool, now: int, delay_samples: float) -> bool:
        """Record `is_met` at `now`, and return whether it has been true for `delay_samples`."""
        if not is_met:
            self.start_sample = None
            return False
        if self.start_sample is None:
            self.start_sample = now
        return now - self.start_sample >= delay_samples
