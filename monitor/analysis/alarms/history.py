"""The history of recent beats that all rules share."""

from statistics import fmean

from msgspec import Struct

from monitor.analysis.observations import POOR_QUALITY, BeatObservation, SignalStatus
from monitor.protocol.events import Beat

TRIM_BEATS = 32  # left when the history is trimmed; more than the longest run that a rule reads
BEATLESS_S = 1.4  # a second that ends this long after a beat does not contain it

# A confidence is the detector's probability that a peak is a beat.
RELIABLE_BEAT_CONFIDENCE = 0.95  # makes a beat reliable at any signal quality
MIN_NOISY_CONFIDENCE = 0.99  # the mean that a reliable rate requires in a noisy signal
MIN_CLEAN_CONFIDENCE = 0.9  # the same in a clean signal

AF_AVERAGING_BEATS = 8  # time constant of the mean log-odds of atrial fibrillation (AF)
MAX_LOG_ODDS = 4.0  # bounds the contribution of one beat to that mean
REGULAR_LOG_ODDS = -1.2  # below this mean, the rhythm is regular

# Bit flags that describe a beat. A normal beat in a regular rhythm has none.
FLAG_NOT_NORMAL = 1  # its label is not N
FLAG_POSSIBLY_VENTRICULAR = 2  # see `BeatObservation.is_possibly_ventricular`
FLAG_NEAR_V = 4  # it or the previous beat is labelled V
FLAG_IRREGULAR = 8  # the mean log-odds of AF are at least REGULAR_LOG_ODDS
FLAG_AFTER_PULSE = 16  # a pacemaker has fired since the previous beat
ALL_FLAGS = -1


class BeatHistory(Struct):
    """The latest beats of one contiguous segment of signal. The lists are oldest first."""

    samples: list[int] = []
    qualities: list[float] = []
    confidences: list[float] = []  # a snapshot may have fewer of these than beats
    labels: str = ""
    intervals_ms: list[float] = []  # each ends at its beat, so the first beat has none
    last_beat_sample: int = -1  # not reset by `clear_beats`
    last_pulse_sample: int | None = None  # of a pacemaker
    last_reliable_sample: int | None = None  # the latest reliable beat, or the monitoring start
    last_uncertain_sample: int = -1  # beats may have been missed just before this
    af_log_odds: float = 0.0  # running mean over the N and S beats

    def add_beat(self, beat: Beat, observation: BeatObservation) -> int:
        """Append `beat`, and return its flags."""
        label, previous = beat.label, beat.previous
        if beat.rr_ms and self.samples:
            self.intervals_ms.append(beat.rr_ms)
            if previous and previous.label != self.labels[-1]:
                self.labels = self.labels[:-1] + previous.label
        else:
            self.clear_beats()
        self.samples.append(beat.sample)
        self.qualities.append(beat.quality)
        self.confidences.append(observation.confidence)
        self.labels += label
        if len(self.samples) > 2 * TRIM_BEATS:
            del self.samples[:TRIM_BEATS], self.qualities[:TRIM_BEATS]
            del self.intervals_ms[:TRIM_BEATS], self.confidences[:-TRIM_BEATS]
            self.labels = self.labels[TRIM_BEATS:]
        self.last_beat_sample = beat.sample
        if beat.pacing_samples:
            self.last_pulse_sample = beat.pacing_samples[-1]
        if beat.quality >= POOR_QUALITY or observation.confidence >= RELIABLE_BEAT_CONFIDENCE:
            self.last_reliable_sample = beat.sample
        if label in "NS":
            log_odds = observation.atrial_fibrillation
            if abs(log_odds) > MAX_LOG_ODDS:
                log_odds = MAX_LOG_ODDS if log_odds > 0 else -MAX_LOG_ODDS
            self.af_log_odds += (log_odds - self.af_log_odds) / AF_AVERAGING_BEATS
        return (
            (label != "N" and FLAG_NOT_NORMAL)
            + (observation.is_possibly_ventricular() and FLAG_POSSIBLY_VENTRICULAR)
            + ("V" in self.labels[-2:] and FLAG_NEAR_V)
            + (self.af_log_odds >= REGULAR_LOG_ODDS and FLAG_IRREGULAR)
            + (FLAG_AFTER_PULSE if beat.pacing_samples else 0)
        )

    def has_beat_in_second(self, status: SignalStatus, fs: float) -> bool:
        """Return whether the second that `status` describes contains the latest beat."""
        return (
            self.last_beat_sample >= 0 and status.sample - self.last_beat_sample < BEATLESS_S * fs
        )

    def clear_beats(self) -> None:
        self.samples, self.qualities, self.labels, self.intervals_ms = [], [], "", []
        self.confidences = []

    def are_beats_unreliable(self, beat_count: int, min_quality: float) -> bool:
        """Return whether the latest `beat_count` beats may be detections of noise.

        A fast rhythm lowers its own quality, so a mean below `min_quality` only raises the
        confidence that is required.
        """
        confidence = fmean(self.confidences[-beat_count:])
        is_noisy = fmean(self.qualities[-beat_count:]) < min_quality
        return confidence < (MIN_NOISY_CONFIDENCE if is_noisy else MIN_CLEAN_CONFIDENCE)

    def get_rounded_intervals(self, count: int) -> list[int]:
        return [round(interval_ms) for interval_ms in self.intervals_ms[-count:]]
