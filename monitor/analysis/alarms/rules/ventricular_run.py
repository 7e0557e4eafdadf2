"""`ventricular_run`: consecutive V beats that are too few, too slow or too uncertain for `vtach`.

A fitted model chooses between the two alarms, but never between an alarm and none. So a
run that is long and fast enough for `vtach` also counts if only some of its beats are labelled V,
and the others are suspect: clean beats of another shape, which may be ventricular.
"""

from statistics import fmean
from typing import Annotated

from msgspec import Meta

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.history import (
    FLAG_NEAR_V,
    FLAG_POSSIBLY_VENTRICULAR,
    MIN_CLEAN_CONFIDENCE,
    RELIABLE_BEAT_CONFIDENCE,
)
from monitor.analysis.alarms.rule import MINUTE_MS, NEVER_IDLE, IdleRange, Rule, RuleContext
from monitor.analysis.alarms.rules import vtach
from monitor.analysis.observations import (
    FAIR_QUALITY,
    MIN_DOMINANT_CORRELATION,
    POOR_QUALITY,
    POSSIBLE_V_PROBABILITY,
    BeatObservation,
    Condition,
    SignalStatus,
)
from monitor.protocol.events import Beat

# The alarm is raised when a run ends, so that a run that becomes `vtach` raises only one alarm.
MAX_EXTRA_BEATS = 2  # beyond `vtach_beats`; a longer run is reported before it ends
BEAT_TIMEOUT_S = 1.4  # a run has ended if no beat follows within this time
QUALITY_BEATS = 4  # before a run; their quality is used, since fast wide beats lower their own
SEVERITY_STEP_BEATS = 10  # a recurring alarm is raised again for a run that is this much longer


class Settings(vtach.Settings, frozen=True):
    ventricular_run_beats: Annotated[int, Meta(ge=2, le=30, title="V run, beats")] = 3


class VentricularRun(Rule):
    settings_type = Settings
    wake_flags = FLAG_NEAR_V | FLAG_POSSIBLY_VENTRICULAR
    kinds = {
        "ventricular_run": AlarmDefinition(
            title="The ventricular run",
            headline="V run",
            priorities=("medium",),
            rank=57,
            group="rhythm",
            setting_names=("ventricular_run_beats",),
        )
    }

    run_length: int = 0  # consecutive latest beats whose initial or revised label is V
    suspect_length: int = 0  # consecutive latest beats that are V or suspect
    last_run_sample: int = 0

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        if self.run_length or self.suspect_length:
            return NEVER_IDLE
        return IdleRange(
            until_sample=context.get_episode_end("ventricular_run", self.last_run_sample)
        )

    def on_new_patient(self, now: int) -> None:
        self.run_length = self.suspect_length = 0

    def on_beat(
        self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
    ) -> None:
        self._track_labelled_run(context, beat)
        length, now = min(self.suspect_length, len(context.history.labels) - 1), beat.decided_sample
        if beat.label == "V" or _is_suspect(beat, observation):
            self.suspect_length = length + 1
            if self.suspect_length >= context.settings.vtach_beats + MAX_EXTRA_BEATS:
                self._evaluate_suspect_run(context, self.suspect_length, 0, now)
        else:
            self._evaluate_suspect_run(context, length, 1, now)
            self.suspect_length = 0

    def _track_labelled_run(self, context: RuleContext[Settings], beat: Beat) -> None:
        labels, now = context.history.labels, beat.decided_sample
        if not self.run_length and "V" not in labels[-2:]:
            return
        # The previous beat's label may have been revised to V.
        previous_length = max(self.run_length, len(labels) - 1 - len(labels[:-1].rstrip("V")))
        previous_length = min(previous_length, len(labels) - 1)
        if beat.label == "V":
            self.run_length = previous_length + 1
            if self.run_length >= context.settings.vtach_beats + MAX_EXTRA_BEATS:
                self._evaluate_run(context, self.run_length, 0, now)
        else:
            self._evaluate_run(context, previous_length, 1, now)
            self.run_length = 0

    def on_signal_status(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        history, now = context.history, status.sample
        has_timed_out = now - history.last_beat_sample >= BEAT_TIMEOUT_S * context.fs
        if has_timed_out and (self.run_length or self.suspect_length):
            beat_count = len(history.labels)
            self._evaluate_run(context, min(self.run_length, beat_count), 0, now)
            self._evaluate_suspect_run(context, min(self.suspect_length, beat_count), 0, now)
            self.run_length = self.suspect_length = 0
        elif now >= context.get_episode_end("ventricular_run", self.last_run_sample):
            context.alarms.clear_alarm(
                "ventricular_run", now, last_cause_sample=self.last_run_sample
            )

    def _evaluate_suspect_run(
        self, context: RuleContext[Settings], run_length: int, beats_after: int, now: int
    ) -> None:
        """Call `_evaluate_run` if the run has the length and the rate of `vtach`."""
        if run_length >= context.settings.vtach_beats:
            intervals_ms = context.history.intervals_ms[1 - run_length - beats_after :]
            if MINUTE_MS / fmean(intervals_ms[: run_length - 1]) > context.settings.vtach_bpm:
                self._evaluate_run(context, run_length, beats_after, now)

    def _evaluate_run(
        self, context: RuleContext[Settings], run_length: int, beats_after: int, now: int
    ) -> None:
        """Raise the alarm if a run of `run_length` beats is reliable and long enough.

        `beats_after` is the number of beats in the history that follow the run.
        """
        history, settings = context.history, context.settings
        if run_length < settings.ventricular_run_beats:
            return
        stop = len(history.samples) - beats_after
        start = stop - run_length
        quality_before = fmean(history.qualities[max(start - QUALITY_BEATS, 0) : start] or [0])
        is_confident = (
            fmean(history.confidences[-run_length - beats_after :][:run_length])
            >= MIN_CLEAN_CONFIDENCE
        )
        is_clean = fmean(history.qualities[start:stop]) >= POOR_QUALITY
        if not (is_clean or (is_confident and quality_before >= FAIR_QUALITY)):
            return
        self.last_run_sample = history.samples[stop - 1]
        if context.is_rule_pending("vtach", now):
            return
        intervals_ms = history.intervals_ms[start : stop - 1]
        rate = MINUTE_MS / fmean(intervals_ms)
        reason = "doubtful"
        if run_length < settings.vtach_beats or rate <= settings.vtach_bpm:
            reason = "few" if run_length < settings.vtach_beats else "slow"
        message = (
            f"Ventricular run: {run_length} ventricular beats in a row at {rate:.0f} bpm, "
            f"too {reason} for ventricular tachycardia."
        )
        evidence = {
            "beats": run_length,
            "heart_rate_bpm": round(rate, 1),
            "reason": f"too {reason}",
            "rr_ms": [round(interval_ms) for interval_ms in intervals_ms],
        }
        condition = Condition(history.samples[start], message, evidence)
        context.alarms.raise_alarm(
            "ventricular_run", condition, now, severity=run_length / SEVERITY_STEP_BEATS
        )


def _is_suspect(beat: Beat, observation: BeatObservation) -> bool:
    """Return whether both the shape and the probability of a clean, unpaced `beat` suggest V."""
    return (
        observation.ventricular >= POSSIBLE_V_PROBABILITY
        and observation.correlation < MIN_DOMINANT_CORRELATION
        and observation.confidence >= RELIABLE_BEAT_CONFIDENCE
        and beat.quality >= FAIR_QUALITY
        and not beat.paced
    )
