"""`asystole` and `pause`: the beats have stopped."""

import math
from typing import Annotated, Any

from msgspec import Meta

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.history import BEATLESS_S
from monitor.analysis.alarms.rule import (
    NEVER_IDLE,
    CommonSettings,
    IdleRange,
    ProfileDefaults,
    Rule,
    RuleContext,
)
from monitor.analysis.alarms.rules.arrest import get_arrest
from monitor.analysis.observations import POOR_QUALITY, BeatObservation, Condition, SignalStatus
from monitor.protocol.events import AlarmKind, Beat

DECISION_DELAY_S = 0.4  # a beat this recent may not have been reported yet
SEVERITY_STEP_S = 1.0  # a recurring `pause` is raised again for a pause that is this much longer
T_WAVE_S = 1.9  # a second that ends this soon after a slow, wide beat may contain its T wave
MAX_OBSCURED_S = 5  # of missing or disturbed signal, through which a standstill is still timed
ARTEFACT_MV = 5.0  # without a beat, this amplitude is an electrode artefact, which leads share
MIN_NOISE_MV = 0.01  # peak to peak; less than the noise of any amplifier


class Settings(CommonSettings, frozen=True):
    asystole_s: Annotated[
        float, Meta(ge=2, le=10, title="Asystole, s"), ProfileDefaults(neonate=3.0)
    ] = 4.0
    pause_s: Annotated[float, Meta(ge=1, le=10, title="Pause, s"), ProfileDefaults(neonate=1.5)] = (
        2.0
    )


class Standstill(Rule):
    """Times the gap since the last beat, counting only the seconds in which a lead is flat."""

    settings_type = Settings
    wake_flags = 0  # only the interval matters
    kinds = {
        "asystole": AlarmDefinition(
            title="Asystole",
            headline="Asystole",
            priorities=("high",),
            rank=10,
            group="arrest",
            setting_names=("asystole_s",),
            can_disable=False,
            is_about_rate=True,
            supersedes=("rhythm", "minor", "chart", "vfib", "vtach"),
        ),
        "pause": AlarmDefinition(
            title="Pausing",
            headline="Pause",
            priorities=("medium",),
            rank=80,
            group="minor",
            setting_names=("pause_s",),
        ),
    }

    start_sample: int | None = None  # the monitoring start, or the last beat passed to `on_beat`
    # The seconds since the last beat that may have hidden a beat. Other alarms report those.
    obscured_s: int = 0
    last_obscured_sample: int = 0  # the end of the latest such second
    last_second: SignalStatus | None = None  # the latest second without a beat
    last_pause_sample: int = 0

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        if self.start_sample is None or self.obscured_s or "asystole" in context.active_alarms:
            return NEVER_IDLE
        pause_end = context.get_episode_end("pause", self.last_pause_sample)
        return IdleRange(until_sample=pause_end, max_rr_ms=_get_min_gap_ms(context.settings) - 1)

    def get_deadline(self, context: RuleContext[Settings]) -> float:
        return math.inf if "asystole" in context.active_alarms else self._get_limit_sample(context)

    def _get_limit_sample(self, context: RuleContext[Settings]) -> float:
        """Return the sample at which the current gap between beats becomes an asystole."""
        if self.start_sample is None:
            return math.inf
        wait_s = context.settings.asystole_s + DECISION_DELAY_S + self.obscured_s
        return self._get_gap_start(context) + wait_s * context.fs

    def is_pending(self, context: RuleContext[Settings], now: int) -> bool:
        """Return whether the signal has been flat for over MAX_OBSCURED_S since the last beat."""
        is_long_gap = now - self._get_gap_start(context) > MAX_OBSCURED_S * context.fs
        return self.start_sample is not None and is_long_gap and not self.obscured_s

    def on_restart(self, now: int) -> None:
        self.start_sample, self.obscured_s = None, 0
        self.last_second, self.last_pause_sample = None, 0

    def on_acknowledge(
        self, context: RuleContext[Settings], kinds: list[AlarmKind], now: int
    ) -> None:
        if "asystole" in kinds and "no_data" in context.active_alarms:
            self.start_sample, self.obscured_s = None, 0  # the alarm ends, so time a new gap

    def _get_gap_start(self, context: RuleContext[Settings]) -> int:
        start_sample, last_beat = self.start_sample or 0, context.history.last_beat_sample
        return start_sample if start_sample > last_beat else last_beat

    def on_beat(
        self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
    ) -> None:
        start_sample, self.start_sample = self.start_sample, beat.sample
        obscured_s = self.obscured_s
        if obscured_s:
            # A second that ends after this beat was not flat because of the beat itself.
            obscured_s -= self.last_obscured_sample > beat.sample
            self.obscured_s = 0
            if obscured_s:
                context.history.last_uncertain_sample = beat.sample
        is_late = (beat.rr_ms or 0) >= _get_min_gap_ms(context.settings)
        if is_late and start_sample is not None and beat.previous:
            self._check_gap(context, beat, max(start_sample, beat.previous.sample), obscured_s)
        if "asystole" in context.active_alarms and not get_arrest(context).organised_beats:
            context.history.clear_beats()  # the standstill is no RR interval of the next rhythm

    def _check_gap(
        self, context: RuleContext[Settings], beat: Beat, start_sample: int, obscured_s: int
    ) -> None:
        settings, now = context.settings, beat.decided_sample
        gap_s = (beat.sample - start_sample) / context.fs
        if gap_s - obscured_s >= settings.asystole_s:
            self._raise_alarm(context, start_sample, beat.sample, now)
        elif gap_s - obscured_s >= settings.pause_s and beat.quality >= POOR_QUALITY:
            self.last_pause_sample = beat.sample
            message = f"Pause: {gap_s:.1f} s between two beats."
            evidence = {"pause_s": round(gap_s, 2), "limit_s": settings.pause_s}
            condition = Condition(start_sample, message, evidence)
            context.alarms.raise_alarm("pause", condition, now, severity=gap_s / SEVERITY_STEP_S)

    def on_signal_status(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        now, fs, active = status.sample, context.fs, context.active_alarms
        if not status.usable_leads and ("lead_off" in active or self.obscured_s >= MAX_OBSCURED_S):
            self.start_sample, self.obscured_s = None, 0
        elif self.start_sample is None:
            self.start_sample = max(0, now - round(fs)) if status.usable_leads else None
        elif now - self._get_gap_start(context) >= BEATLESS_S * fs:
            self._process_beatless_second(context, status)
        if now >= context.get_episode_end("pause", self.last_pause_sample):
            context.alarms.clear_alarm("pause", now, last_cause_sample=self.last_pause_sample)

    def _process_beatless_second(
        self, context: RuleContext[Settings], status: SignalStatus
    ) -> None:
        if not status.is_flat():
            was_obscured = self.last_second is not None and not self.last_second.is_flat()
            self.obscured_s, self.last_obscured_sample = self.obscured_s + 1, status.sample
            # Scattered flat seconds in a long disturbance must not add up to an asystole.
            if status.usable_leads and self.obscured_s >= MAX_OBSCURED_S and was_obscured:
                self.obscured_s = round((status.sample - self._get_gap_start(context)) / context.fs)
        elif self.last_obscured_sample - self._get_gap_start(context) < T_WAVE_S * context.fs:
            qualities = context.history.qualities
            if not qualities or qualities[-1] > 0:  # else that beat was part of an artefact
                self.obscured_s = 0  # the earlier activity was the last beat's T wave
        if status.amplitude_mv > ARTEFACT_MV:
            context.history.last_uncertain_sample = status.sample
        self.last_second = status
        is_standstill = status.is_flat() and status.sample >= self._get_limit_sample(context)
        if is_standstill and "asystole" in context.active_alarms:
            self.on_deadline(context, status.sample)

    def on_deadline(self, context: RuleContext[Settings], now: int) -> None:
        self._raise_alarm(context, self._get_gap_start(context), now, now)

    def _raise_alarm(
        self, context: RuleContext[Settings], start_sample: int, end_sample: int, now: int
    ) -> None:
        gap_s, status = (end_sample - start_sample) / context.fs, self.last_second
        message = f"Asystole: no beat for {gap_s:.1f} s"
        evidence: dict[str, Any] = {
            "no_beat_s": round(gap_s, 2),
            "limit_s": context.settings.asystole_s,
        }
        if status is not None and status.sample > start_sample:
            evidence["amplitude_mv"] = round(status.amplitude_mv, 3)
            evidence["constant"] = 0 < status.usable_leads <= status.constant_leads
            if status.pulse_sample is not None:
                evidence["pacing_samples"] = [status.pulse_sample]
                message += ", though a pacemaker fires"
            elif evidence["constant"]:
                message += "; the signal is exactly constant, so the leads may be at fault"
            elif status.amplitude_mv < MIN_NOISE_MV and not context.history.samples:
                message += "; the signal is only microvolts, so check that its units are right"
        condition = Condition(start_sample, f"{message}.", evidence)
        # A beat at `end_sample`, or one that is still to be reported, follows the standstill.
        last_sample = end_sample - round(DECISION_DELAY_S * context.fs)
        get_arrest(context).report_rhythm(context, "asystole", condition, now, last_sample)


def _get_min_gap_ms(settings: Settings) -> float:
    return 1000 * min(settings.pause_s, settings.asystole_s)
