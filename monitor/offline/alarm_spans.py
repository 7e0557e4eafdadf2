"""Pair each alarm's `raised` event with its `cleared` event."""

from collections.abc import Iterable
from dataclasses import dataclass

from monitor.protocol.events import Alarm, Event


@dataclass
class AlarmSpan:
    alarm: Alarm  # the `raised` event
    end_s: float

    @property
    def start_s(self) -> float:
        return self.alarm.t


def find_alarm_spans(events: Iterable[Event], duration_s: float) -> list[AlarmSpan]:
    """Return one stream's alarms in the order raised. An uncleared one ends at `duration_s`."""
    spans: dict[str, AlarmSpan] = {}
    for event in events:
        if isinstance(event, Alarm) and event.state == "raised":
            spans[event.id] = AlarmSpan(event, duration_s)
        elif isinstance(event, Alarm) and event.state == "cleared" and event.id in spans:
            spans[event.id].end_s = event.t
    return list(spans.values())
