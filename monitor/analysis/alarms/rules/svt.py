"""`svt`: a fast, regular run of beats of the dominant shape, with an abrupt onset."""

from itertools import pairwise
from statistics import fmean, median
from typing import Annotated

from msgspec import Meta

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.history import (
    FLAG_IRREGULAR,
    FLAG_NOT_NORMAL,
    FLAG_POSSIBLY_VENTRICULAR,
)
from monitor.analysis.alarms.rule import (
    MINUTE_MS,
    Bpm,
    CommonSettings,
    IdleRange,
    ProfileDefaults,
    Rule,
    RuleContext,
)
from monitor.analysis.observations import (
    MIN_DOMINANT_CORRELATION,
    POOR_QUALITY,
    BeatObservation,
    Condition,
    SignalStatus,
)
from monitor.protocol.events import Beat

MAX_RR_RATIO = 0.8  # of every interval of the run to the baseline interval, for an abrupt onset
BASELINE_INTERVALS = 6  # before the run; their median is the baseline interval
MIN_BASELINE_INTERVALS = 3  # without these, an onset cannot be assessed
WARM_UP_BEATS = 6  # a run may take this many beats to exceed the rate limit
AF_LOG_ODDS = 0.0  # a higher mean before the run indicates atrial fibrillation (AF)
MAX_RR_VARIATION = 0.1  # mean successive difference over mean interval; more also indicates AF


class Settings(CommonSettings, frozen=True):
    svt_beats: Annotated[int, Meta(ge=3, le=20)] = 5
    svt_bpm: Annotated[
        Bpm, Meta(title="SVT, bpm"), ProfileDefaults(child=200.0, neonate=210.0, exercise=180.0)
    ] = 150.0


class SupraventricularTachycardia(Rule):
    settings_type = Settings
    wake_flags = FLAG_NOT_NORMAL | FLAG_POSSIBLY_VENTRICULAR | FLAG_IRREGULAR
    kinds = {
        "svt": AlarmDefinition(
            title="Supraventricular tachycardia",
            headline="SVT",
            priorities=("medium",),
            rank=65,
            group="minor",
            setting_names=("svt_beats", "svt_bpm"),
            is_about_rate=True,
        )
    }

    last_aberrant_sample: int = -1  # the latest beat of a non-dominant shape
    last_af_sample: int = -1  # the latest beat in probable AF that was below the rate limit
    last_run_sample: int = 0
    is_in_run: bool = False

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        episode_end = context.get_episode_end("svt", self.last_run_sample)
        if self.is_in_run:
            return IdleRange(until_sample=episode_end, max_rr_ms=0)
        return IdleRange(until_sample=episode_end, min_rr_ms=MINUTE_MS / context.settings.svt_bpm)

    def on_new_patient(self, now: int) -> None:
        self.is_in_run = False

    def on_beat(
        self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
    ) -> None:
        history, settings = context.history, context.settings
        limit_ms = MINUTE_MS / settings.svt_bpm
        latest_ms = history.intervals_ms[-settings.svt_beats :]
        if beat.label not in "NS" or observation.correlation < MIN_DOMINANT_CORRELATION:
            self.last_aberrant_sample = beat.sample
        is_fast = (beat.rr_ms or limit_ms) < limit_ms
        if history.af_log_odds > AF_LOG_ODDS and not is_fast:
            self.last_af_sample = beat.sample
        if self.is_in_run:  # until the rate has returned to about its baseline
            self.is_in_run = bool(latest_ms) and MAX_RR_RATIO * median(latest_ms) < limit_ms
        elif is_fast and len(latest_ms) == settings.svt_beats and fmean(latest_ms) < limit_ms:
            self._detect_onset(context, beat.decided_sample)
        if self.is_in_run:
            self.last_run_sample = beat.decided_sample

    def on_signal_status(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        if status.sample >= context.get_episode_end("svt", self.last_run_sample):
            context.alarms.clear_alarm("svt", status.sample, last_cause_sample=self.last_run_sample)

    def _detect_onset(self, context: RuleContext[Settings], now: int) -> None:
        history, min_beats = context.history, context.settings.svt_beats
        for run_length in range(min_beats, min_beats + WARM_UP_BEATS + 1):
            run_ms = history.intervals_ms[-run_length:]
            before_ms = history.intervals_ms[:-run_length]
            if len(before_ms) < MIN_BASELINE_INTERVALS:
                return
            baseline_ms = median(before_ms[-BASELINE_INTERVALS:])
            if (
                max(run_ms) < MAX_RR_RATIO * baseline_ms
                and run_ms[0] < MAX_RR_RATIO * before_ms[-1]
            ):
                baseline_start = history.samples[-run_length - MIN_BASELINE_INTERVALS]
                if self._is_svt(context, run_length, baseline_start):
                    self._raise_alarm(context, run_length, baseline_ms, now)
                return

    def _is_svt(self, context: RuleContext[Settings], run_length: int, baseline_start: int) -> bool:
        history, min_beats = context.history, context.settings.svt_beats
        latest_ms = history.intervals_ms[1 - min_beats :]  # the first may be the coupling interval
        variation_ms = fmean([abs(a - b) for a, b in pairwise(latest_ms)])
        is_regular = variation_ms < MAX_RR_VARIATION * fmean(latest_ms)
        has_dominant_shape = self.last_aberrant_sample < history.samples[-min_beats]
        was_fibrillating = (
            self.last_af_sample >= baseline_start or "irregular" in context.active_alarms
        )
        is_unreliable = history.are_beats_unreliable(run_length, POOR_QUALITY)
        return is_regular and has_dominant_shape and not (was_fibrillating or is_unreliable)

    def _raise_alarm(
        self, context: RuleContext[Settings], run_length: int, baseline_ms: float, now: int
    ) -> None:
        history, self.is_in_run = context.history, True
        rate = MINUTE_MS / fmean(history.intervals_ms[-context.settings.svt_beats :])
        message = (
            f"Supraventricular tachycardia: {run_length} beats of the usual shape at "
            f"{rate:.0f} bpm, which began abruptly from {MINUTE_MS / baseline_ms:.0f}."
        )
        evidence = {
            "beats": run_length,
            "heart_rate_bpm": round(rate, 1),
            "limit_bpm": context.settings.svt_bpm,
            "rr_ms": history.get_rounded_intervals(run_length + MIN_BASELINE_INTERVALS),
        }
        context.alarms.raise_alarm(
            "svt", Condition(history.samples[-run_length], message, evidence), now
        )
