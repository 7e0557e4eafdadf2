"""`vtach`: a fast run of ventricular beats, or a waveform that is classified as one.

One wrong label must not hide a run, so every possibly ventricular beat may be part of one, and a
classifier evaluates the run as a whole. To observe each candidate run, as training does, override
`classify_run` in a subclass and pass an instance to `AlarmEngine.replace_rule`.
"""

from statistics import median
from typing import Annotated

from msgspec import Meta

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.history import FLAG_POSSIBLY_VENTRICULAR
from monitor.analysis.alarms.rule import (
    ALWAYS_IDLE,
    MINUTE_MS,
    NEVER_IDLE,
    Bpm,
    CommonSettings,
    IdleRange,
    ProfileDefaults,
    Rule,
    RuleContext,
)
from monitor.analysis.alarms.rules.arrest import get_arrest
from monitor.analysis.alarms.run_classifier import (
    RunBeat,
    WaveformProbabilities,
    compute_run_probability,
    measure_run,
)
from monitor.analysis.observations import (
    FIBRILLATION_PROBABILITY,
    BeatObservation,
    Condition,
    SignalStatus,
)
from monitor.protocol.events import Beat

MAX_INTERRUPTION_BEATS = 1  # consecutive non-ventricular beats that do not end a run
VERY_FAST_BPM = 215.0  # such a run may be the onset of fibrillation, so it waits for the waveform
MAX_WAIT_S = 4.0  # upper bound on that wait
# The threshold for the classifier. If a miss costs five false alarms, the total cost is about
# constant from 0.1 to 0.2, and the upper end has far fewer false alarms on Holter records.
ALARM_PROBABILITY = 0.2
CYCLE_TOLERANCE = 0.25  # an interval this close to an integer number of cycles spans missed beats
REEVALUATION_S = 1.5  # for this long after its last beat, each status reclassifies a run
WAVEFORM_DECAY = 0.7  # per second, of a run's highest waveform probabilities
# The waveform alone raises the alarm where beats merge, or the patient has had no other shape.
WAVEFORM_PROBABILITY = 0.8  # of tachycardia or fibrillation
WAVEFORM_S = 3  # consecutive seconds with that probability
WAVEFORM_BPM = 120.0  # up to this rate, sinus rhythm with a wide QRS is equally probable


class Settings(CommonSettings, frozen=True):
    vtach_beats: Annotated[int, Meta(ge=3, le=30, title="V-tach, beats")] = 5
    vtach_bpm: Annotated[Bpm, ProfileDefaults(child=120.0, neonate=150.0)] = 100.0


class VentricularTachycardia(Rule):
    settings_type = Settings
    wake_flags = FLAG_POSSIBLY_VENTRICULAR
    kinds = {
        "vtach": AlarmDefinition(
            title="Ventricular tachycardia",
            headline="V-tach",
            priorities=("high",),
            rank=30,
            group="arrest",
            setting_names=("vtach_beats", "vtach_bpm"),
            can_disable=False,
            is_about_rate=True,
            supersedes=("brady", "ventricular_run"),
            inhibits=("tachy", "minor"),
        )
    }

    run_beats: list[RunBeat] = []  # the latest `vtach_beats` of the current run
    interruption_beats: int = 0
    quality_before: float = 1.0
    waveform_probabilities: WaveformProbabilities = WaveformProbabilities()
    wide_complex_s: int = 0  # consecutive seconds with a clearly ventricular waveform
    cycle_bpm: float = 0.0  # of the last second, if its waveform was ventricular
    pending_condition: Condition | None = None  # of a run above VERY_FAST_BPM
    pending_since_sample: int = 0

    def get_idle_range(self, context: RuleContext[Settings]) -> IdleRange:
        is_tracking = (
            self.run_beats
            or self.pending_condition
            or self.wide_complex_s
            or self.cycle_bpm
            or "vtach" in context.active_alarms
        )
        return NEVER_IDLE if is_tracking else ALWAYS_IDLE

    def is_pending(self, context: RuleContext[Settings], now: int) -> bool:
        return self.pending_condition is not None

    def on_new_patient(self, now: int) -> None:
        self.run_beats = []

    def classify_run(self, measures: dict[str, float]) -> float:
        """Return the probability that `run_beats`, which have `measures`, are a tachycardia."""
        return compute_run_probability(measures)

    def on_beat(
        self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
    ) -> None:
        is_candidate, now = observation.is_possibly_ventricular(), beat.decided_sample
        if self.run_beats and beat.previous:
            self.run_beats[-1] = self.run_beats[-1]._replace(
                ventricular=observation.previous_ventricular
            )
            self._evaluate_run(context, now)
        self.interruption_beats = 0 if is_candidate else self.interruption_beats + 1
        if self.interruption_beats > MAX_INTERRUPTION_BEATS or not beat.previous:
            self.run_beats = []
        if is_candidate or self.run_beats:
            self._append_run_beat(context, beat, observation)
            self._evaluate_run(context, now)

    def _append_run_beat(
        self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
    ) -> None:
        max_length = context.settings.vtach_beats
        if not self.run_beats:
            self.waveform_probabilities = WaveformProbabilities()
        qualities = context.history.qualities
        earlier_qualities = qualities[-max_length - 4 : -max_length] or [beat.quality]
        self.quality_before = sum(earlier_qualities) / len(earlier_qualities)
        shape_measures = (
            observation.correlation,
            observation.closest_correlation,
            observation.repetition,
            observation.widening,
        )
        other_measures = observation.confidence, beat.qrs_ms, beat.quality
        run_beat = RunBeat(
            beat.sample,
            beat.rr_ms or 0.0,
            observation.ventricular,
            *shape_measures,
            *other_measures,
        )
        self.run_beats = [*self.run_beats[1 - max_length :], run_beat]

    def on_signal_status(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        settings, now = context.settings, status.sample
        probability = status.tachycardia + status.fibrillation
        self.cycle_bpm = status.cycle_bpm if probability > FIBRILLATION_PROBABILITY else 0.0
        if self.run_beats:
            self.waveform_probabilities = WaveformProbabilities(
                max(probability, self.waveform_probabilities.ventricular * WAVEFORM_DECAY),
                max(status.artefact, self.waveform_probabilities.artefact * WAVEFORM_DECAY),
            )
            if now - self.run_beats[-1].sample < REEVALUATION_S * context.fs:
                self._evaluate_run(context, now)
        if self.pending_condition:
            is_overdue = now - self.pending_since_sample >= MAX_WAIT_S * context.fs
            if status.fibrillation < FIBRILLATION_PROBABILITY or is_overdue:
                self._report_run(context, self.pending_condition, now)
                self.pending_condition = None
            return
        is_slow = 0 < status.cycle_bpm <= max(settings.vtach_bpm, WAVEFORM_BPM)
        self.wide_complex_s = (
            self.wide_complex_s + 1 if probability >= WAVEFORM_PROBABILITY and not is_slow else 0
        )
        estimated_beats = (self.wide_complex_s + 1) * (status.cycle_bpm or WAVEFORM_BPM) / 60
        if self.wide_complex_s and "vtach" in context.active_alarms:
            get_arrest(context).confirm_rhythm(context, "vtach", now)
        if self.wide_complex_s >= WAVEFORM_S and estimated_beats >= settings.vtach_beats:
            self._raise_for_waveform(context, status)

    def _evaluate_run(self, context: RuleContext[Settings], now: int) -> None:
        settings, beats = context.settings, self.run_beats
        if len(beats) < settings.vtach_beats or _compute_rate_bpm(beats) <= settings.vtach_bpm:
            return
        if beats[-1].ventricular < 0.5 and beats[-1].rr_ms * settings.vtach_bpm >= MINUTE_MS:
            return  # a late, probably conducted beat follows a run and does not complete one
        measures = measure_run(beats, self.waveform_probabilities, self.quality_before)
        probability = self.classify_run(measures)
        if probability < ALARM_PROBABILITY or self.pending_condition:
            return
        condition = self._describe_run(context, probability, measures)
        may_become_vfib = {"vfib", "vtach"}.isdisjoint(context.active_alarms)
        if may_become_vfib and _compute_rate_bpm(beats) >= VERY_FAST_BPM:
            self.pending_condition, self.pending_since_sample = condition, now
        else:
            self._report_run(context, condition, now)

    def _report_run(self, context: RuleContext[Settings], condition: Condition, now: int) -> None:
        run = self.run_beats[: len(self.run_beats) - self.interruption_beats]
        last_sample = run[-1].sample if run else self.pending_since_sample
        get_arrest(context).report_rhythm(context, "vtach", condition, now, last_sample)

    def _describe_run(
        self, context: RuleContext[Settings], probability: float, measures: dict[str, float]
    ) -> Condition:
        history, beats = context.history, self.run_beats
        rate = self.cycle_bpm or _compute_corrected_rate_bpm(beats)
        labelled_samples = zip(history.samples, history.labels, strict=True)
        evidence = {
            "heart_rate_bpm": round(rate, 1),
            "limit_bpm": context.settings.vtach_bpm,
            "labels": "".join(
                label
                for sample, label in labelled_samples
                if beats[0].sample <= sample <= beats[-1].sample
            ),
            "rr_ms": [round(beat.rr_ms) for beat in beats[1:]],
            "probability": round(probability, 2),
            "measures": {name: round(value, 2) for name, value in measures.items()},
        }
        message = (
            f"Ventricular tachycardia: {len(beats)} ventricular beats in a row at {rate:.0f} bpm."
        )
        return Condition(beats[0].sample, message, evidence)

    def _raise_for_waveform(self, context: RuleContext[Settings], status: SignalStatus) -> None:
        rate = round(status.cycle_bpm) or None
        rate_text = f"repeat at about {rate} bpm" if rate else "follow each other fast"
        evidence = {
            "heart_rate_bpm": rate,
            "limit_bpm": max(context.settings.vtach_bpm, WAVEFORM_BPM),
            "amplitude_mv": round(status.amplitude_mv, 3),
            "probability": round(status.tachycardia + status.fibrillation, 2),
        }
        onset_sample = max(0, status.sample - round((self.wide_complex_s + 1) * context.fs))
        condition = Condition(
            onset_sample, f"Ventricular tachycardia: broad complexes {rate_text}.", evidence
        )
        get_arrest(context).report_rhythm(context, "vtach", condition, status.sample, status.sample)


def _compute_rate_bpm(beats: list[RunBeat]) -> float:
    """Return the rate from the shorter of the mean and the median RR; a miss lengthens the mean."""
    intervals_ms = [beat.rr_ms for beat in beats[1:]]
    return MINUTE_MS / min(sum(intervals_ms) / len(intervals_ms), median(intervals_ms))


def _compute_corrected_rate_bpm(beats: list[RunBeat]) -> float:
    """Return the rate including missed beats, if the intervals are multiples of one cycle."""
    intervals_ms = [beat.rr_ms for beat in beats[1:]]
    cycle_counts = [round(interval_ms / min(intervals_ms)) for interval_ms in intervals_ms]
    cycle_ms = sum(intervals_ms) / sum(cycle_counts)
    are_multiples = all(
        abs(interval_ms - count * cycle_ms) < CYCLE_TOLERANCE * cycle_ms
        for interval_ms, count in zip(intervals_ms, cycle_counts, strict=True)
    )
    return (
        MINUTE_MS / cycle_ms
        if are_multiples and max(cycle_counts) > 1
        else _compute_rate_bpm(beats)
    )
