"""A change of a bed's limits or patient, which is journalled, applied and replayed."""

from typing import TYPE_CHECKING, Any

from msgspec import Struct, convert, structs

from monitor.analysis.alarms import AlarmSettings
from monitor.analysis.alarms.plugins.settings import adapt_stored_values
from monitor.protocol.events import Alarm, Event, Status

if TYPE_CHECKING:
    from monitor.analysis.analyzer import Analyzer

# The values of a change's `event.status`.
DISCHARGED = "discharged"
LIMITS_CHANGED = "limits_changed"


class Change(Struct):
    event: Status  # the change takes effect at this event's sample
    started: float  # start time of the stream, or 0 if it had ended
    # Each is an `AlarmSettings`. From the journal it is a dict, with that run's plugins' keys.
    before: Any
    after: Any

    def apply(self, analyzer: Analyzer) -> list[Event]:
        events: list[Event] = [*self.apply_to_alarms(analyzer, analyzer.next_sample)]
        if self.event.status == DISCHARGED:
            events += analyzer.relearn()
            analyzer.beat_counts = dict.fromkeys(analyzer.beat_counts, 0)
            analyzer.last_beat = analyzer.last_trend = None
        return events

    def apply_to_alarms(self, analyzer: Analyzer, next_sample: int) -> list[Alarm]:
        """Apply the alarm part, which is immediate even if a restored stream awaits its source."""
        last_sample = max(next_sample - 1, 0)  # the sample that a rule would give a cleared alarm
        ended = (
            analyzer.alarms.discharge_patient(last_sample)
            if self.event.status == DISCHARGED
            else []
        )
        return ended + set_limits(analyzer, self.after, last_sample)


def set_limits(
    analyzer: Analyzer, limits: AlarmSettings | dict[str, Any], sample: int
) -> list[Alarm]:
    current = analyzer.settings.alarms
    if isinstance(limits, dict):
        values = current.get_explicit_values() | adapt_stored_values(limits, current)
        limits = convert(values, type(current))
    if limits == current:
        return []
    analyzer.settings = structs.replace(analyzer.settings, alarms=limits)
    analyzer.models.set_limits(limits)
    return analyzer.alarms.apply_settings(limits, sample)
