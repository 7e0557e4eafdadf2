"""The daemon's single in-memory store of alarm state. The journal holds the history."""

import time
from collections import OrderedDict, deque
from collections.abc import Iterable

from msgspec import structs

from monitor.analysis.alarms import get_alarm_sort_key
from monitor.daemon.store.journal_database import MAX_TRACKED_IDS, RecoveredState
from monitor.protocol.events import Alarm
from monitor.protocol.requests import PAGE_SIZE, JournalPage

# Evidence key of `no_data` and `overrun`, which are timed by the wall clock; in Unix seconds.
ONSET_TIME = "onset_time"

# Keyed by kind and priority, so a new episode replaces a latched one with the same key.
_AlarmsByLevel = dict[tuple[str, str], Alarm]


def measure_wall_duration(alarm: Alarm) -> float | None:
    """Return the seconds since the onset of `alarm`, or None if it is timed by the signal."""
    onset_time = alarm.evidence.get(ONSET_TIME)
    return time.time() - onset_time if onset_time else None


class WardAlarms:
    """An alarm is current while it is active or latched. Any thread may read current alarms."""

    def __init__(self, recovered_state: RecoveredState, cursor: int) -> None:
        self.last_cursor = cursor  # the last one assigned to an event
        self.published_cursor = cursor
        self._latest: dict[str, _AlarmsByLevel] = {}  # of each stream, until it ends
        self._current: dict[str, _AlarmsByLevel] = {}
        self._next_seq: OrderedDict[str, dict[str, int]] = OrderedDict()  # by stream and kind
        self._published: deque[Alarm] = deque()  # so that subscribers catch up without the disk
        self._complete_since = time.time()
        for count in recovered_state.counts:
            self._update_next_seq(*count)
        for alarm in recovered_state.latest:
            self._store_alarm(alarm)

    def add_alarm(self, alarm: Alarm) -> None:
        """Assign `alarm` its cursor and wall time, and store it."""
        self.last_cursor += 1
        alarm.cursor, alarm.wall_time = self.last_cursor, time.time()
        self._store_alarm(alarm)

    def mark_published(self, alarm: Alarm) -> None:
        self.published_cursor += 1
        self._published.append(alarm)
        if len(self._published) > PAGE_SIZE:
            self._complete_since = self._published.popleft().wall_time or 0.0

    def update_episodes(self, stream: str, engine_alarms: Iterable[Alarm]) -> None:
        """Copy episode counts from `engine_alarms`, since a recurrence emits no alarm event."""
        counts = {alarm.id: alarm.evidence.get("episodes") for alarm in engine_alarms}
        for alarm in self.get_current(stream):
            if count := counts.get(alarm.id):
                self._update_current(
                    structs.replace(alarm, evidence=alarm.evidence | {"episodes": count})
                )

    def close_stream(self, stream: str, keep_latched: bool) -> None:
        self._latest.pop(stream, None)
        if not keep_latched:
            self._current.pop(stream, None)

    def list_current(self) -> list[Alarm]:
        """Return the current alarms of all streams, most severe first."""
        by_stream = list(self._current.values())
        return sorted(
            (alarm for alarms in by_stream for alarm in alarms.values()), key=get_alarm_sort_key
        )

    def get_current(self, stream: str) -> list[Alarm]:
        return list(self._current.get(stream, {}).values())

    def list_alarmed_streams(self) -> list[str]:
        return list(self._current)

    def get_latest(self, stream: str) -> list[Alarm]:
        """Return the last event of each kind and priority of `stream`."""
        return list(self._latest.get(stream, {}).values())

    def get_next_seq(self, stream: str) -> dict[str, int]:
        """Return the next `seq` by kind, so that a reused stream id repeats no alarm id."""
        return self._next_seq.get(stream, {})

    def list_journalled_kinds(self) -> list[str]:
        """Return every kind that a known stream has had, including those of earlier plugins."""
        return sorted(set().union(*self._next_seq.values()))

    def read_page_after(self, cursor: int) -> JournalPage | None:
        """Return the events after `cursor`, or None if they are no longer all in memory."""
        start_index = len(self._published) - max(self.published_cursor - cursor, 0)
        end_cursor = max(self.published_cursor, cursor)
        return (
            JournalPage(list(self._published)[start_index:], end_cursor)
            if start_index >= 0
            else None
        )

    def find_cursor(self, wall_time: float) -> int | None:
        """Return the cursor before the events since `wall_time`, or None if that is too old."""
        later_count = sum((alarm.wall_time or 0.0) >= wall_time for alarm in self._published)
        return self.published_cursor - later_count if wall_time > self._complete_since else None

    def _store_alarm(self, alarm: Alarm) -> None:
        self._latest.setdefault(alarm.stream, {})[alarm.kind, alarm.priority] = alarm
        self._update_next_seq(alarm.stream, alarm.kind, alarm.seq + 1)
        self._update_current(alarm)

    def _update_current(self, alarm: Alarm) -> None:
        # Copy on write, since another thread may be reading the old dict.
        alarms = self._current.get(alarm.stream, {}) | {(alarm.kind, alarm.priority): alarm}
        current = {level: item for level, item in alarms.items() if item.active or item.latched}
        if current:
            self._current[alarm.stream] = current
        else:
            self._current.pop(alarm.stream, None)

    def _update_next_seq(self, stream: str, kind: str, event_count: int) -> None:
        next_seq = self._next_seq[stream] = self._next_seq.pop(stream, {})
        next_seq[kind] = max(event_count, next_seq.get(kind, 0))
        if len(self._next_seq) > MAX_TRACKED_IDS:
            self._next_seq.popitem(last=False)
