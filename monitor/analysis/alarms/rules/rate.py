"""`brady` and `tachy`, each with an extreme level."""

from functools import lru_cache
from itertools import pairwise
from typing import Annotated, ClassVar, Literal

from msgspec import Meta, field

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.history import BeatHistory
from monitor.analysis.alarms.rule import (
    MINUTE_MS,
    NEEDS_BEATS,
    NEVER_IDLE,
    Bpm,
    CommonSettings,
    DelaySeconds,
    DelayTimer,
    IdleRange,
    ProfileDefaults,
    Rule,
    RuleContext,
)
from monitor.analysis.observations import (
    FAIR_QUALITY,
    POOR_QUALITY,
    BeatObservation,
    Condition,
    SignalStatus,
)
from monitor.errors import InputError
from monitor.protocol.events import Beat, Priority

LATEST_INTERVALS = 3  # these estimate the current value of a changing rate
ESCALATION_WAIT_S = 1.5  # so that a rate that goes on to the extreme level raises only one alarm
UNRELIABLE_WAIT_S = 10.0  # for a rate from unreliable beats, so that `noise` can be raised first
RECOVERY_MARGIN_FACTOR = 1.9  # times the hysteresis; a rate this far inside clears after `clear_s`
NEAR_LIMIT_DELAY_FACTOR = 12  # times `clear_s`, for a nearer rate, which is likely to cross again
SLOW_INTERVALS = 4  # averaged for `brady`
FAST_INTERVALS = 12  # averaged for `tachy`
TOO_FAST_S = 2  # of a rate above the detector's range, to raise `tachy`
SEVERITY_STEP = 0.15  # of the limit; a recurring alarm is raised again if the rate worsens by this
MAX_WINDOW_MS = 6000.0  # fewer intervals suffice if they last this long, so alarms take under 10 s


class Settings(CommonSettings, frozen=True):
    extreme_brady_bpm: Annotated[
        Bpm, Meta(title="Extreme brady, bpm"), ProfileDefaults(child=55.0, neonate=80.0)
    ] = 40.0
    brady_bpm: Annotated[
        Bpm, Meta(title="Bradycardia, bpm"), ProfileDefaults(child=75.0, neonate=100.0)
    ] = 50.0
    tachy_bpm: Annotated[
        Bpm,
        Meta(title="Tachycardia, bpm"),
        ProfileDefaults(child=160.0, neonate=200.0, exercise=200.0),
    ] = 120.0
    extreme_tachy_bpm: Annotated[
        Bpm,
        Meta(title="Extreme tachy, bpm"),
        ProfileDefaults(child=180.0, neonate=220.0, exercise=220.0),
    ] = 140.0
    rate_delay_s: DelaySeconds = 2.0  # before `brady` or `tachy`, except at the extreme levels
    rate_hysteresis_bpm: Annotated[float, Meta(ge=0, le=30)] = 5.0

    def __post_init__(self) -> None:
        names = ("extreme_brady_bpm", "brady_bpm", "tachy_bpm", "extreme_tachy_bpm")
        for lower_name, upper_name in pairwise(names):
            low, high = getattr(self, lower_name), getattr(self, upper_name)
            if low > high:
                raise InputError(
                    f"{lower_name} ({low:g}) must not be above {upper_name} ({high:g})"
                )


_TIMING_SETTINGS = "rate_delay_s", "rate_hysteresis_bpm", "clear_s"


class _RateRule(Rule):
    settings_type = Settings
    wake_flags = 0  # only the interval matters
    kind: ClassVar[Literal["brady", "tachy"]]
    sign: ClassVar[int]  # +1 for an upper limit, -1 for a lower limit

    is_tracking: bool = False  # the rate violates the limit, or the alarm is active
    violation_timer: DelayTimer = field(default_factory=DelayTimer)
    recovery_timer: DelayTimer = field(default_factory=DelayTimer)  # far inside the limit
    near_limit_timer: DelayTimer = field(default_factory=DelayTimer)  # inside it by the hysteresis

    def get_limits(self, settings: Settings) -> tuple[float, float]:
        """Return the medium-priority limit and the extreme limit, in bpm."""
        raise NotImplementedError

    def get_window_length(self, context: RuleContext[Settings]) -> int:
        """Return the number of RR intervals over which to average the rate."""
        raise NotImplementedError

    def is_unreliable(self, history: BeatHistory, interval_count: int) -> bool:
        """Return whether noise or missed beats may explain the last `interval_count` intervals."""
        raise NotImplementedError

    def is_unambiguous(self, settings: Settings, latest_ms: list[float]) -> bool:
        """Return whether `latest_ms` alone violate the limit by far, for the whole onset delay."""
        return False

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        if self.is_tracking or self.kind in context.active_alarms:
            return NEEDS_BEATS
        return _get_range_within_limit(self.sign, self.get_limits(context.settings)[0])

    def on_beat(
        self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
    ) -> None:
        if not (self.is_tracking or self.kind in context.active_alarms):
            # Tracking starts with a single interval that violates the limit.
            limit = self.get_limits(context.settings)[0]
            if not beat.rr_ms or _get_range_within_limit(self.sign, limit).contains_rr(beat.rr_ms):
                return
        interval_count, now = self.get_window_length(context), beat.decided_sample
        intervals_ms = context.history.intervals_ms[-interval_count:]
        if len(intervals_ms) == interval_count:
            self._check_limits(context, now, intervals_ms)
        else:
            self.violation_timer.start_sample = None
            self._reset_recovery_timers()

    def _check_limits(
        self, context: RuleContext[Settings], now: int, intervals_ms: list[float]
    ) -> None:
        limit, extreme_limit = self.get_limits(context.settings)
        alarm = context.active_alarms.get(self.kind)
        is_violation = self._violates_limits(intervals_ms, limit, limit)
        self.is_tracking = is_violation or alarm is not None
        delay_s = self._get_onset_delay_s(context, intervals_ms) if is_violation else 0.0
        has_lasted = self.violation_timer.update(is_violation, now, delay_s * context.fs)
        if is_violation and self._violates_limits(intervals_ms, extreme_limit, limit):
            self._reset_recovery_timers()
            if has_lasted and (alarm is None or alarm.priority != "high"):
                self._raise_alarm(context, now, intervals_ms, "high")
        elif alarm is not None:
            if has_lasted and alarm.priority == "medium" and alarm.evidence.get("episodes"):
                # This takes effect only if the severity has increased.
                self._raise_alarm(context, now, intervals_ms, "medium")
            self._check_recovery(context, now, intervals_ms, alarm.priority)
        elif has_lasted:
            self._raise_alarm(context, now, intervals_ms, "medium")

    def _violates_limits(
        self, intervals_ms: list[float], mean_limit: float, beat_limit: float
    ) -> bool:
        """Return whether the mean rate violates `mean_limit` and half the beats `beat_limit`.

        A single pause or burst changes only the mean.
        """
        if self.sign * (_compute_rate_bpm(intervals_ms) - mean_limit) <= 0:
            return False
        ordered = sorted(intervals_ms, reverse=self.sign < 0)
        return self.sign * (MINUTE_MS / ordered[(len(ordered) - 1) // 2] - beat_limit) > 0

    def _get_onset_delay_s(
        self, context: RuleContext[Settings], intervals_ms: list[float]
    ) -> float:
        """Return how long a violation must last before the alarm is raised."""
        settings = context.settings
        extreme_limit = self.get_limits(settings)[1]
        if self.is_unreliable(context.history, len(intervals_ms)):
            is_noisy = "noise" in context.active_alarms
            return float("inf") if is_noisy else max(settings.rate_delay_s, UNRELIABLE_WAIT_S)
        if self.sign * (_compute_rate_bpm(intervals_ms) - extreme_limit) > 0:
            return 0.0
        latest_ms = intervals_ms[-LATEST_INTERVALS:]
        if self.sign * (_compute_rate_bpm(latest_ms) - extreme_limit) > 0:
            return max(settings.rate_delay_s, ESCALATION_WAIT_S)
        return 0.0 if self.is_unambiguous(settings, latest_ms) else settings.rate_delay_s

    def _check_recovery(
        self,
        context: RuleContext[Settings],
        now: int,
        intervals_ms: list[float],
        priority: Priority,
    ) -> None:
        settings, rate = context.settings, _compute_rate_bpm(intervals_ms)
        limit, extreme_limit = self.get_limits(settings)
        margin = self.sign * ((extreme_limit if priority == "high" else limit) - rate)
        hysteresis, clear_samples = settings.rate_hysteresis_bpm, settings.clear_s * context.fs
        has_recovered = self.recovery_timer.update(
            margin >= RECOVERY_MARGIN_FACTOR * hysteresis, now, clear_samples
        )
        is_stable_near_limit = self.near_limit_timer.update(
            margin >= hysteresis, now, NEAR_LIMIT_DELAY_FACTOR * clear_samples
        )
        if not (has_recovered or is_stable_near_limit):
            return
        recovered_sample = self.near_limit_timer.start_sample
        self._reset_recovery_timers()
        if priority == "high" and self.sign * (rate - limit) > 0:
            self._raise_alarm(context, now, intervals_ms, "medium")
        else:
            context.alarms.clear_alarm(
                self.kind,
                now,
                last_cause_sample=recovered_sample,
                final_heart_rate_bpm=round(rate, 1),
            )

    def _reset_recovery_timers(self) -> None:
        self.recovery_timer.start_sample = self.near_limit_timer.start_sample = None

    def _raise_alarm(
        self,
        context: RuleContext[Settings],
        now: int,
        intervals_ms: list[float],
        priority: Priority,
    ) -> None:
        rate = _compute_rate_bpm(intervals_ms)
        limit = self.get_limits(context.settings)[priority == "high"]
        name = f"{'extreme ' * (priority == 'high')}{self.kind}cardia".capitalize()
        side = "above" if self.sign > 0 else "below"
        evidence = {
            "heart_rate_bpm": round(rate, 1),
            "limit_bpm": limit,
            "rr_ms": [round(interval_ms) for interval_ms in intervals_ms],
        }
        rate_text = f"{rate:.0f}" if round(rate) != limit else f"{rate:.1f}"
        message = f"{name}: the heart rate is {rate_text} bpm, {side} the limit of {limit:g}."
        onset_sample = context.history.samples[-len(intervals_ms)]
        severity = self.sign * rate / (SEVERITY_STEP * limit)
        condition = Condition(onset_sample, message, evidence)
        context.alarms.raise_alarm(self.kind, condition, now, priority, severity)


@lru_cache(maxsize=256)
def _get_range_within_limit(sign: int, limit_bpm: float) -> IdleRange:
    limit_ms = MINUTE_MS / limit_bpm
    return IdleRange(min_rr_ms=limit_ms) if sign > 0 else IdleRange(max_rr_ms=limit_ms)


def _compute_rate_bpm(intervals_ms: list[float]) -> float:
    return MINUTE_MS * len(intervals_ms) / sum(intervals_ms)


class Brady(_RateRule):
    kind = "brady"
    sign = -1
    kinds = {
        "brady": AlarmDefinition(
            title="Bradycardia",
            headline="Bradycardia",
            priorities=("medium", "high"),
            rank=60,
            group="rhythm",
            setting_names=("brady_bpm", "extreme_brady_bpm", *_TIMING_SETTINGS),
            is_about_rate=True,
            supersedes=("pause",),
        )
    }

    def get_limits(self, settings: Settings) -> tuple[float, float]:
        return settings.brady_bpm, settings.extreme_brady_bpm

    def get_window_length(self, context: RuleContext[Settings]) -> int:
        # Use fewer intervals for a very slow rate: if all are extreme, or no more exist yet.
        intervals_ms = context.history.intervals_ms
        latest_ms = intervals_ms[-LATEST_INTERVALS:]
        if (
            len(latest_ms) == LATEST_INTERVALS
            and min(latest_ms) > MINUTE_MS / context.settings.extreme_brady_bpm
        ):
            return LATEST_INTERVALS
        is_partial_window = (
            2 <= len(intervals_ms) < SLOW_INTERVALS and sum(intervals_ms) >= MAX_WINDOW_MS
        )
        return len(intervals_ms) if is_partial_window else SLOW_INTERVALS

    def is_unambiguous(self, settings: Settings, latest_ms: list[float]) -> bool:
        midpoint_bpm = sum(self.get_limits(settings)) / 2
        return (
            min(latest_ms) > MINUTE_MS / midpoint_bpm
            and sum(latest_ms[1:]) >= 1000 * settings.rate_delay_s
        )

    def is_unreliable(self, history: BeatHistory, interval_count: int) -> bool:
        # A slow rhythm is isoelectric between beats, so only noise lowers its quality.
        may_have_missed_beats = history.last_uncertain_sample >= history.samples[-interval_count]
        return may_have_missed_beats or history.are_beats_unreliable(interval_count, FAIR_QUALITY)


class Tachy(_RateRule):
    kind = "tachy"
    sign = 1
    kinds = {
        "tachy": AlarmDefinition(
            title="Tachycardia",
            headline="Tachycardia",
            priorities=("medium", "high"),
            rank=70,
            group="rhythm",
            setting_names=("tachy_bpm", "extreme_tachy_bpm", *_TIMING_SETTINGS),
            is_about_rate=True,
        )
    }

    too_fast_s: int = 0  # consecutive seconds

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        return NEVER_IDLE if self.too_fast_s else super().get_idle_range(context)

    def on_signal_status(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        """Raise the alarm for a rate at which the detector would miss half or all of the beats."""
        self.too_fast_s = self.too_fast_s + 1 if status.too_fast_bpm else 0
        if self.too_fast_s >= TOO_FAST_S:
            self._reset_recovery_timers()
            rate = round(status.too_fast_bpm, -1)
            message = (
                f"Extreme tachycardia: the heart rate is about {rate:.0f} bpm, which is out of "
                "range, as beats are counted up to 300. Check the sampling rate."
            )
            onset_sample = max(0, status.sample - round((TOO_FAST_S + 1) * context.fs))
            evidence = {"heart_rate_bpm": rate, "limit_bpm": 300, "out_of_range": True}
            condition = Condition(onset_sample, message, evidence)
            context.alarms.raise_alarm("tachy", condition, status.sample, "high")

    def on_beat(
        self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
    ) -> None:
        # A pending `vtach` alarm is more specific than this one.
        if not (self.too_fast_s or context.is_rule_pending("vtach", beat.decided_sample)):
            super().on_beat(context, beat, observation)

    def get_limits(self, settings: Settings) -> tuple[float, float]:
        return settings.tachy_bpm, settings.extreme_tachy_bpm

    def get_window_length(self, context: RuleContext[Settings]) -> int:
        max_count = int(MAX_WINDOW_MS / (MINUTE_MS / context.settings.tachy_bpm))
        return max(SLOW_INTERVALS, min(FAST_INTERVALS, max_count))

    def is_unreliable(self, history: BeatHistory, interval_count: int) -> bool:
        return history.are_beats_unreliable(interval_count, POOR_QUALITY)
