"""Collect the entries for the journal's next write."""

from concurrent.futures import Future

from monitor.daemon.delivery.ward_alarms import WardAlarms
from monitor.daemon.store.journal import Journal
from monitor.daemon.store.journal_database import AlarmEntry, JournalEntry, StreamClosed
from monitor.protocol.events import Alarm


class JournalQueue:
    """An entry that changes the alarm state is also applied to `alarms`, so that both agree."""

    def __init__(self, journal: Journal, alarms: WardAlarms) -> None:
        self.entries: list[JournalEntry] = []
        self._journal = journal
        self._alarms = alarms

    def add_entry(self, entry: JournalEntry) -> None:
        self.entries.append(entry)

    def add_alarm(self, alarm: Alarm, strip: bytes | None = None) -> None:
        """Assign the new event `alarm` its cursor, and queue it with its `strip`."""
        self._alarms.add_alarm(alarm)
        self.entries.append(AlarmEntry(alarm, strip))

    def close_stream(self, stream: str, keep_latched: bool = True) -> None:
        """Drop the alarms of the ended `stream`, except the latched ones if `keep_latched`."""
        self._alarms.close_stream(stream, keep_latched)
        self.entries.append(StreamClosed(stream, keep_latched))

    def start_write(self) -> Future[None]:
        """Pass all queued entries to the journal's thread, and return the future of that write."""
        write = self._journal.write(self.entries)
        self.entries = []
        return write
