"""The output of one side for one signal."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import msgspec
import numpy as np

from benchmarks.records import Record
from kernels.core.jit import Array
from monitor.evaluation.beat_scoring import Comparison, compare_beats
from monitor.offline.alarm_spans import AlarmSpan, find_alarm_spans
from monitor.protocol.events import Event, Trend

_decode_events = msgspec.msgpack.Decoder(list[Event]).decode


@dataclass
class Result:
    """`record` and the fields of a worker's response."""

    record: Record
    beats: dict[str, Array] = field(default_factory=dict)  # by column
    events: bytes = msgspec.msgpack.encode([])  # all but the beats
    rates_bpm: Array = field(default_factory=lambda: np.empty(0))  # at the end of each second
    cpu_times_s: tuple[float, float] = (np.nan, np.nan)  # of the Analyzer and of sleepecg

    @cached_property
    def other_events(self) -> list[Event]:
        return _decode_events(self.events)

    @cached_property
    def trends(self) -> list[Trend]:
        return [event for event in self.other_events if isinstance(event, Trend)]

    @property
    def beat_times_s(self) -> Array:
        return self.beats["sample"] / self.record.fs

    def find_alarms(self, *kinds: str, priorities: Sequence[str] = ()) -> list[AlarmSpan]:
        """Return the alarms that have one of `kinds` and of `priorities`. Empty means any."""
        return [
            span
            for span in find_alarm_spans(self.other_events, self.record.duration_s)
            if (span.alarm.kind in kinds or not kinds)
            and (span.alarm.priority in priorities or not priorities)
        ]

    def compare_beats(self, start_s: float) -> Comparison:
        """Match the beats with the annotated ones from `start_s`."""
        reference, beats = self.record.reference, self.beats
        return compare_beats(reference, beats["sample"], beats["label"], start_s=start_s)

    def get_matched_column(self, name: str, comparison: Comparison) -> Array:
        """Return the column `name` for each row of `comparison`, NaN for a missed beat."""
        return np.append(self.beats[name], np.nan)[comparison.detection_indices]


def is_any_active(alarms: Sequence[AlarmSpan], times_s: Array) -> Array:
    """Return whether one of `alarms` is active at each of `times_s`."""
    is_active = np.zeros(len(times_s), bool)
    for span in alarms:
        is_active |= (times_s >= span.start_s) & (times_s < span.end_s)
    return is_active
