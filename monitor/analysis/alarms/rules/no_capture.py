"""`no_capture`: a pacemaker fires during a pause, and no QRS follows."""

import math

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.history import FLAG_AFTER_PULSE
from monitor.analysis.alarms.rule import CommonSettings, IdleRange, Rule, RuleContext
from monitor.analysis.observations import FAIR_QUALITY, BeatObservation, Condition, SignalStatus
from monitor.protocol.events import Beat

MAX_CAPTURE_DELAY_S = 0.45  # from a pulse to R; it is longest for an atrial pulse
REFRACTORY_S = 0.3  # a pulse this soon after R cannot capture
PAUSE_S = 1.4  # an RR interval of this length is a pause
PAUSE_RATIO = 1.75  # so is one that is this multiple of the previous interval
MIN_PAUSE_S = 1.0  # but never one that is shorter than this
PACING_S = 60.0  # a single spike may be an artefact, so a second pulse is required within this time


class NoCapture(Rule):
    wake_flags = FLAG_AFTER_PULSE
    kinds = {
        "no_capture": AlarmDefinition(
            title="The pacemaker's failure to capture",
            headline="No capture",
            priorities=("medium",),
            rank=55,
            group="minor",
        )
    }

    last_failure_sample: int = 0
    last_uncaptured_sample: int | None = None  # the latest pulse in a second without a beat

    def get_idle_range(self, context: RuleContext[CommonSettings]) -> IdleRange:
        return IdleRange(
            until_sample=context.get_episode_end("no_capture", self.last_failure_sample)
        )

    def on_beat(
        self, context: RuleContext[CommonSettings], beat: Beat, observation: BeatObservation
    ) -> None:
        history, fs = context.history, context.fs
        if not (beat.pacing_samples and beat.previous and beat.rr_ms):
            return
        previous_rr_s = (
            history.intervals_ms[-2] / 1000 if len(history.intervals_ms) > 1 else math.inf
        )
        is_pause = beat.rr_ms / 1000 >= max(min(PAUSE_S, PAUSE_RATIO * previous_rr_s), MIN_PAUSE_S)
        is_reliable = (
            beat.quality >= FAIR_QUALITY and history.last_uncertain_sample < beat.previous.sample
        )
        window_start = beat.previous.sample + REFRACTORY_S * fs
        window_end = beat.sample - MAX_CAPTURE_DELAY_S * fs
        uncaptured = [pulse for pulse in beat.pacing_samples if window_start < pulse < window_end]
        is_pacing = len(beat.pacing_samples) > 1
        if is_pause and is_reliable and is_pacing and uncaptured:
            self._raise_alarm(context, uncaptured, beat.decided_sample)

    def on_signal_status(self, context: RuleContext[CommonSettings], status: SignalStatus) -> None:
        now, pulse, last_beat = status.sample, status.pulse_sample, context.history.last_beat_sample
        is_pause = not context.history.has_beat_in_second(status, context.fs) and status.is_flat()
        if is_pause and pulse is not None and pulse > last_beat + REFRACTORY_S * context.fs:
            if self._has_earlier_pulse(context, pulse):
                self._raise_alarm(context, [pulse], now)
            self.last_uncaptured_sample = pulse
        if now >= context.get_episode_end("no_capture", self.last_failure_sample):
            context.alarms.clear_alarm(
                "no_capture", now, last_cause_sample=self.last_failure_sample
            )

    def _has_earlier_pulse(self, context: RuleContext[CommonSettings], pulse: int) -> bool:
        """Return whether another pulse occurred within PACING_S before `pulse`."""
        earlier_samples = (self.last_uncaptured_sample, context.history.last_pulse_sample)
        return any(
            sample and 0 < pulse - sample < PACING_S * context.fs for sample in earlier_samples
        )

    def _raise_alarm(
        self, context: RuleContext[CommonSettings], pulses: list[int], now: int
    ) -> None:
        self.last_failure_sample = now
        message = "No capture: the pacemaker fires during a pause, and no QRS follows."
        condition = Condition(pulses[0], message, {"pacing_samples": pulses})
        context.alarms.raise_alarm("no_capture", condition, now)
