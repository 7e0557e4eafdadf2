"""An alarm engine that is fed scripted beats and signal statuses, without a signal."""

from itertools import cycle

from msgspec.structs import replace

from monitor.analysis.alarms import KINDS, AlarmEngine, AlarmSettings
from monitor.analysis.event_headers import EventSequencer
from monitor.analysis.observations import BeatObservation, Condition, SignalStatus
from monitor.protocol.events import Alarm, Beat, PreviousBeat

FS = 250
CLEAN = SignalStatus(0, usable_leads=2, active_leads=2, quality=1.0, amplitude_mv=1.5)
FLAT = replace(CLEAN, amplitude_mv=0.05, active_leads=0, flat_leads=2)
CONSTANT = replace(FLAT, constant_leads=2, amplitude_mv=0.0)
MISSING = SignalStatus(0, missing_leads=2)
RAILED = replace(MISSING, missing_leads=0, railed_leads=2)
DETACHED = replace(MISSING, missing_leads=0, detached_leads=2)
NOISY = replace(CLEAN, quality=0.1, amplitude_mv=4.0, active_leads=0, artefact=1.0)
FIBRILLATING = replace(CLEAN, quality=0.2, fibrillation=0.99)
WIDE_COMPLEX = replace(CLEAN, quality=0.2, tachycardia=0.99, cycle_bpm=180.0)
CONDITION = Condition(0, "Something has changed.", {"by": 1})
# Listed explicitly, so that a new rule raises no alarm in the tests of the other rules. Its own
# tests pass its kinds as `enabled_kinds`.
DEFAULT_ENABLED_KINDS = (
    *("asystole", "pause", "vfib", "vtach", "ventricular_run", "brady", "tachy", "svt"),
    *("no_capture", "irregular", "bigeminy", "trigeminy", "pvc_rate", "lead_off", "noise"),
    *("morphology", "drift", "st", "qt", "no_data", "overrun"),
)


def filter_raised(events, kind=None, priority=None):
    """Return the "raised" alarm events in `events`, optionally only of `kind` or `priority`."""
    return [
        event
        for event in filter_by_state(events, "raised", kind)
        if priority in (None, event.priority)
    ]


def filter_by_state(events, state, kind=None):
    alarms = [event for event in events if isinstance(event, Alarm)]
    return [alarm for alarm in alarms if alarm.state == state and kind in (None, alarm.kind)]


def list_raised_kinds(events):
    return [alarm.kind for alarm in filter_raised(events)]


def make_alarm_settings(enabled_kinds=DEFAULT_ENABLED_KINDS, disabled=(), **settings):
    """Return `AlarmSettings` that disable `disabled` and every kind outside `enabled_kinds`."""
    other_kinds = [kind for kind in KINDS if kind not in enabled_kinds]
    return AlarmSettings(disabled=(*disabled, *other_kinds), **settings)


class Bed:
    """An engine with `settings`, in which every kind outside `enabled_kinds` is disabled.

    Each `feed_*` method advances the signal time, and returns the resulting events.
    """

    def __init__(self, enabled_kinds=DEFAULT_ENABLED_KINDS, **settings):
        self.settings = make_alarm_settings(enabled_kinds, **settings)
        self.sequencer = EventSequencer("bed", FS)
        self.engine = AlarmEngine(self.settings, self.sequencer)
        self.now = 0
        self._last_beat_sample, self._last_label, self._last_ventricular = None, None, 0.0

    @property
    def t(self):
        return self.now / FS

    @property
    def active_kinds(self):
        return [alarm.kind for alarm in self.engine.list_active_or_latched() if alarm.active]

    def feed_seconds(self, seconds, status=FLAT):
        """Feed `seconds` without beats, each with a copy of `status`."""
        end_sample, events = self.now + round(seconds * FS), []
        for sample in range(self.now // FS * FS + FS, end_sample + 1, FS):
            events += self.engine.on_signal_status(replace(status, sample=sample))
        if end_sample > self.engine.next_deadline:
            events += self.engine.on_deadline()
        self.now = end_sample
        if not status.usable_leads:
            self._last_beat_sample = None
        return events

    def feed_beat(
        self, after_s, label="N", status=FLAT, has_p=True, qrs_ms=None, **observation_fields
    ):
        """Feed `after_s` seconds of `status`, by default flat, and then a beat."""
        events = self.feed_seconds(after_s, status)
        now, previous_sample, self._last_beat_sample = self.now, self._last_beat_sample, self.now
        null_fields = ("outlier", "heart_rate_bpm", "q_sample", "s_sample", "p_onset_sample")
        beat = Beat(
            **self.sequencer.make_header("beat", now),
            **dict.fromkeys((*null_fields, "qa_mv", "sa_mv", "pa_mv", "pq_ms")),
            label=label,
            decided_sample=now,
            searched_back=False,
            quality=status.quality,
            lead="II",
            qrs_onset_sample=now - 10,
            qrs_end_sample=now + 10,
            p_sample=now - 40 if has_p and label != "V" else None,
            qrs_ms=qrs_ms or (150.0 if label == "V" else 80.0),
            ra_mv=1.0,
            qs_ms=50.0,
            qr_ms=25.0,
            rr_ms=None if previous_sample is None else (now - previous_sample) * 1000 / FS,
            previous=None
            if previous_sample is None
            else PreviousBeat(previous_sample, self._last_label),
        )
        is_ventricular = label == "V"
        fields = {
            "ventricular": 0.99 if is_ventricular else 0.0,
            "previous_ventricular": self._last_ventricular,
            "correlation": 0.2 if is_ventricular else 1.0,
            "closest_correlation": observation_fields.get(
                "correlation", 0.2 if is_ventricular else 1.0
            ),
            "repetition": 0.95,
            "widening": 0.5 if is_ventricular else 0.0,
            "confidence": 0.99 if status.quality > 0.3 else 0.6,
            "atrial_fibrillation": -5.0,
        } | observation_fields
        self._last_ventricular, self._last_label = fields["ventricular"], label
        return events + self.engine.on_beat(beat, BeatObservation(beat, **fields))

    def feed_rhythm(self, seconds, bpm=75, labels="N", **options):
        """Feed `seconds` of regular beats, cycling through `labels`."""
        events = []
        for _, label in zip(range(round(seconds * bpm / 60)), cycle(labels)):
            events += self.feed_beat(60 / bpm, label, **options)
        return events

    def feed_run(self, labels, bpm=150, **options):
        return [event for label in labels for event in self.feed_beat(60 / bpm, label, **options)]

    def set_condition(self, kind, is_active=True):
        return self.engine.set_condition(kind, CONDITION if is_active else None, self.now)


def make_sinus_bed(**options):
    """Return a `Bed` with `options` that has been fed 30 s of sinus rhythm."""
    bed = Bed(**options)
    assert bed.feed_rhythm(30) == []
    return bed
