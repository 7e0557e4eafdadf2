"""Accumulate a record's Holter summary one event at a time, in bounded memory."""

from collections.abc import Callable
from functools import partial

from msgspec import Struct, field

from monitor.analysis.alarms.plugins.host import is_plugin_failure
from monitor.analysis.alarms.rule import RuleContext
from monitor.analysis.alarms.rules.irregular import Irregular, Settings
from monitor.analysis.analyzer import Analyzer
from monitor.analysis.observations import POOR_QUALITY, BeatObservation
from monitor.protocol.events import Alarm, Beat, Event
from replay.records import Recording

HOUR_S = 3600
RUN_BEATS = 3
# The monitor's heart rate is a mean over this many intervals or this span, whichever is shorter.
_RATE_INTERVALS = 8
_RATE_SPAN_S = 5.0
_MAX_LISTED_ALARMS = 20  # later alarms are only counted
_BEATLESS_KINDS = ("asystole", "vfib", "vtach")  # the signal is readable but may have no beats


class Run(Struct):
    t: float  # of its first beat
    beats: int = 1
    seconds: float = 0.0  # from its first beat to its last

    @property
    def bpm(self) -> float:
        return 60 * (self.beats - 1) / self.seconds


class Pause(Struct):
    t: float  # of its start
    seconds: float


class Ectopy(Struct):
    """The ectopic beats of one label, counted by run length."""

    singles: int = 0
    couplets: int = 0
    runs: int = 0
    longest: Run | None = None
    fastest: Run | None = None

    def add_run(self, run: Run) -> None:
        self.singles += run.beats == 1
        self.couplets += run.beats == 2
        if run.beats >= RUN_BEATS:
            self.runs += 1
            self.longest = max(self.longest or run, run, key=lambda candidate: candidate.beats)
            self.fastest = max(self.fastest or run, run, key=lambda candidate: candidate.bpm)


class Period(Struct, kw_only=True):
    """An hour, or the whole record. Times are seconds from the record's start."""

    start_s: float = 0.0
    duration_s: float = 0.0
    beats: dict[str, int] = {}  # by label
    outliers: int = 0
    intervals: int = 0  # the number of readable RR intervals
    intervals_ms: float = 0.0  # their sum
    lowest_bpm: float | None = None
    lowest_t: float | None = None
    highest_bpm: float | None = None
    highest_t: float | None = None
    ventricular: Ectopy = field(default_factory=Ectopy)
    supraventricular: Ectopy = field(default_factory=Ectopy)
    pauses: int = 0
    longest_pause: Pause | None = None
    irregular_s: float = 0.0
    paced_s: float = 0.0
    unreadable_s: float = 0.0
    alarms: dict[str, int] = {}  # the number raised, by kind

    @property
    def mean_bpm(self) -> float | None:
        return 60_000 * self.intervals / self.intervals_ms if self.intervals_ms else None

    @property
    def ectopy(self) -> dict[str, Ectopy]:
        return {"V": self.ventricular, "S": self.supraventricular}

    @property
    def shares(self) -> dict[str, float]:
        """The fraction of the duration in each state, from 0 to 1."""
        times_s = self.irregular_s, self.paced_s, self.unreadable_s
        fractions = (seconds / (self.duration_s or 1) for seconds in times_s)
        return dict(zip(("irregular", "paced", "unreadable"), fractions, strict=True))


class Summary(Period, kw_only=True):
    """The statistics of the whole record, and of each hour."""

    stream: str
    fs: float
    leads: list[str]
    synthetic: bool
    notes: list[str]
    samples: int = 0
    hours: list[Period] = []
    first_alarms: list[Alarm] = []
    plugin_errors: list[str] = []  # a message for each plugin that was switched off
    packed_events: list[bytes] = []  # compressed JSON Lines from a worker of `analyze --json`


class Summariser:
    """Builds a `Summary` from a record's events, in order and with final beat labels."""

    def __init__(self, record: Recording, pause_s: float) -> None:
        self.summary = Summary(
            stream=record.name,
            fs=record.fs,
            leads=record.leads,
            synthetic=record.is_synthetic,
            notes=record.notes,
        )
        self._pause_s = pause_s
        self._last_beat: Beat | None = None
        self._run: Run | None = None  # of the last beat's label
        self._readable_count, self._readable_s = 0, 0.0  # of consecutive readable intervals
        self._classified_until_s = 0.0  # earlier time is known to be readable or unreadable
        self._active_kinds: set[str] = set()  # of the active alarms that explain absent beats
        self._is_interrupted = False  # by signal loss or vfib since the last beat

    def attach_analyzer(self, analyzer: Analyzer) -> None:
        """Make `analyzer` report the duration of irregular rhythm. Call before the first sample."""
        rule = _create_timed_irregular_rule(partial(self._add_time, "irregular_s"))
        analyzer.alarms.replace_rule("irregular", rule)

    def add_event(self, event: Event) -> None:
        if isinstance(event, Beat):
            self._add_beat(event)
        elif isinstance(event, Alarm) and event.state in ("raised", "cleared"):
            self._add_alarm(event)
        elif is_plugin_failure(event):
            self.summary.plugin_errors.append(event.message)

    def finish_summary(self) -> Summary:
        summary = self.summary
        summary.duration_s = end_s = summary.samples / summary.fs
        self._end_run()
        self._classify_time(end_s, is_readable=end_s - self._classified_until_s < self._pause_s)
        # Create any trailing hours that have no events.
        self._get_periods(max(summary.samples - 1, 0) / summary.fs)
        for hour in summary.hours:
            hour.duration_s = min(HOUR_S, end_s - hour.start_s)
        return summary

    def _add_beat(self, beat: Beat) -> None:
        last_beat, periods = self._last_beat, self._get_periods(beat.t)
        is_consecutive = last_beat and beat.rr_ms and not self._is_interrupted
        is_readable = bool(
            last_beat and is_consecutive and min(last_beat.quality, beat.quality) >= POOR_QUALITY
        )
        for period in periods:
            period.beats[beat.label] = period.beats.get(beat.label, 0) + 1
            period.outliers += bool(beat.outlier)
        if is_readable and beat.rr_ms:
            self._add_interval(beat, beat.rr_ms / 1000)
        else:
            self._readable_count, self._readable_s = 0, 0.0
            self._classify_time(beat.t, is_readable=not last_beat and beat.t < self._pause_s)
        if last_beat and is_consecutive and self._run and last_beat.label == beat.label:
            self._run.beats, self._run.seconds = self._run.beats + 1, beat.t - self._run.t
        else:
            self._end_run()
            self._run = Run(beat.t)
        self._last_beat = beat
        self._is_interrupted = bool(self._active_kinds - {"asystole", "vtach"})

    def _add_interval(self, beat: Beat, duration_s: float) -> None:
        self._classified_until_s = max(self._classified_until_s, beat.t)
        self._readable_count = self._readable_count + 1
        self._readable_s = self._readable_s + duration_s
        self._add_pause(beat.t - duration_s, duration_s)
        if beat.paced:
            self._add_time("paced_s", beat.t - duration_s, beat.t)
        is_rate_valid = self._readable_count >= _RATE_INTERVALS or self._readable_s >= _RATE_SPAN_S
        for period in self._get_periods(beat.t):
            period.intervals += 1
            period.intervals_ms += 1000 * duration_s
            if is_rate_valid and (bpm := beat.heart_rate_bpm):
                if period.lowest_bpm is None or bpm < period.lowest_bpm:
                    period.lowest_bpm, period.lowest_t = bpm, beat.t
                if period.highest_bpm is None or bpm > period.highest_bpm:
                    period.highest_bpm, period.highest_t = bpm, beat.t

    def _add_alarm(self, alarm: Alarm) -> None:
        kind, is_raised = alarm.kind, alarm.state == "raised"
        if is_raised:
            for period in self._get_periods(alarm.t):
                period.alarms[kind] = period.alarms.get(kind, 0) + 1
            if len(self.summary.first_alarms) < _MAX_LISTED_ALARMS:
                self.summary.first_alarms.append(alarm)
        is_signal_lost = kind == "lead_off" or (kind == "noise" and alarm.priority != "low")
        if is_raised and (is_signal_lost or kind in _BEATLESS_KINDS):
            onset_s = alarm.onset_sample / self.summary.fs
            self._classify_time(
                onset_s, is_readable=onset_s - self._classified_until_s < self._pause_s
            )
            self._active_kinds.add(kind)
            self._is_interrupted |= is_signal_lost or kind == "vfib"
        elif not is_raised and kind in self._active_kinds:
            self._classify_time(alarm.t, is_readable=not is_signal_lost)
            self._active_kinds.remove(kind)

    def _classify_time(self, until_s: float, *, is_readable: bool) -> None:
        """Classify the time up to `until_s`, which is not an interval between readable beats."""
        start_s, self._classified_until_s = (
            self._classified_until_s,
            max(self._classified_until_s, until_s),
        )
        if self._active_kinds == {"asystole"}:
            self._add_pause(start_s, until_s - start_s)
        elif "lead_off" in self._active_kinds or not (
            is_readable or self._active_kinds & {*_BEATLESS_KINDS}
        ):
            self._add_time("unreadable_s", start_s, until_s)

    def _add_pause(self, start_s: float, duration_s: float) -> None:
        if duration_s >= self._pause_s:
            pause = Pause(start_s, duration_s)
            for period in self._get_periods(start_s):
                period.pauses += 1
                longest = period.longest_pause or pause
                period.longest_pause = max(longest, pause, key=lambda candidate: candidate.seconds)

    def _end_run(self) -> None:
        if self._last_beat and self._run and self._last_beat.label in "VS":
            for period in self._get_periods(self._run.t):
                period.ectopy[self._last_beat.label].add_run(self._run)

    def _add_time(self, field_name: str, start_s: float, end_s: float) -> None:
        while start_s < end_s:
            periods = self._get_periods(start_s)
            stop_s = min(end_s, periods[1].start_s + HOUR_S)
            for period in periods:
                setattr(period, field_name, getattr(period, field_name) + stop_s - start_s)
            start_s = stop_s

    def _get_periods(self, t: float) -> tuple[Period, Period]:
        """Return the whole record's period and the hour containing `t`, creating missing hours."""
        hours, hour = self.summary.hours, int(max(t, 0) // HOUR_S)
        while len(hours) <= hour:
            hours.append(Period(start_s=float(HOUR_S * len(hours))))
        return self.summary, hours[hour]


def _create_timed_irregular_rule(add_time: Callable[[float, float], None]) -> Irregular:
    """Return an `Irregular` rule that calls `add_time(start_s, end_s)` while its condition holds.

    The alarm's duration would be too long, because the alarm stays active between episodes.
    """
    counted_s, was_active = 0.0, False

    class TimedIrregular(Irregular):
        def on_beat(
            self, context: RuleContext[Settings], beat: Beat, observation: BeatObservation
        ) -> None:
            nonlocal counted_s, was_active
            was_active &= "irregular" in context.active_alarms
            super().on_beat(context, beat, observation)
            if "irregular" in context.active_alarms:
                interval_s = (beat.rr_ms or 0) / 1000
                since_s = (
                    beat.t - interval_s
                    if was_active
                    else (self.onset_timer.start_sample or 0) / context.fs
                )
                add_time(max(since_s, counted_s), beat.t)
                counted_s, was_active = beat.t, True

    return TimedIrregular()
