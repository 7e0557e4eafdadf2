"""The alarm journal, written by a background thread. It buffers in memory while writes fail."""

import logging
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from typing import NamedTuple

import msgspec
from msgspec import structs

from monitor.daemon.common.counters import Counters
from monitor.daemon.common.encoding import encode_json
from monitor.daemon.store.archive import Archive
from monitor.daemon.store.changes import Change
from monitor.daemon.store.checkpoints import CHECKPOINT_DIRECTORY
from monitor.daemon.store.journal_database import (
    AlarmEntry,
    JournalDatabase,
    JournalEntry,
    RecoveredState,
    StripTailEntry,
)
from monitor.daemon.store.journal_salvage import salvage_journal
from monitor.daemon.store.offline import open_journal
from monitor.daemon.store.sqlite_file import check_file_size, is_corruption
from monitor.daemon.store.state_dir import StateDir, quarantine_file, read_file_id, try_read_file_id
from monitor.daemon.store.supervisor import SIDECAR_SUFFIXES, STORAGE_ERRORS, Supervisor
from monitor.files.atomic import replace_atomically
from monitor.protocol.events import Alarm, Status
from monitor.protocol.requests import PAGE_SIZE, GetChanges, GetHistory, JournalPage, Strip

log = logging.getLogger("qrsmon")

MAX_UNSAVED = 5000  # entries buffered while writes fail; 100 MB with two-lead strips
_EXPIRY_INTERVAL_S = 60.0
_WAL_CHECKPOINT_INTERVAL_S = 1.0
_DAY_S = 86_400
_MAX_CHECKED_BYTES = 2**27  # checking a larger file would delay the start; damage shows on access
_OTHER_STATE_NAMES = Archive.NAME, CHECKPOINT_DIRECTORY  # which show that a journal has existed


class Loss(NamedTuple):
    description: str
    is_restored: bool  # so that no data is missing


class Journal(Supervisor[JournalDatabase]):
    """`losses` gains an entry each time that the file was lost or damaged, and recreated."""

    def __init__(self, state_dir: StateDir, retention_days: float, counters: Counters) -> None:
        super().__init__(JournalDatabase, state_dir, counters)
        self.losses: deque[Loss] = deque()
        self._file_bytes = 0  # when it was last used
        self._submitted: Sequence[JournalEntry] = ()  # and not yet in `_unsaved`
        self._retention_s = retention_days * _DAY_S
        self._unsaved: deque[JournalEntry] = deque()
        self._last_dropped_cursor = 0
        self._next_expiry_time = self._next_wal_checkpoint_time = 0.0
        self.recovered_state = self._recover_state()
        # Starting from the clock keeps cursors increasing even if the last run's were not saved.
        segment_cursors = [
            entry.segment.cursor or 0
            for entry in self.recovered_state.open_streams
            if entry.segment
        ]
        self.last_cursor = max(
            self.recovered_state.last_cursor, time.time_ns() // 1000, *segment_cursors
        )

    def write(self, entries: Sequence[JournalEntry]) -> Future[None]:
        """Write `entries` and run due maintenance. The future also resolves if writing fails."""
        self._submitted = entries
        return self._thread.submit(self._write, entries)

    def list_unsaved(self) -> list[JournalEntry]:
        """Return the entries that are not known to be on disk. Any thread may call this."""
        return [*self._unsaved.copy(), *self._submitted]

    def read_page_after(self, cursor: int) -> Future[JournalPage]:
        def read_page() -> JournalPage:
            alarms = self._query_all(lambda database: database.read_after(cursor))[:PAGE_SIZE]
            has_more = len(alarms) == PAGE_SIZE
            expired_cursor = max(
                self._last_dropped_cursor, self._store.get_expired_cursor() if self._store else 0
            )
            end_cursor = (alarms[-1].cursor or 0) if has_more else self.last_cursor
            return JournalPage(alarms, end_cursor, has_more, expired=cursor < expired_cursor)

        return self._submit_query(read_page)

    def find_cursor(self, wall_time: float) -> Future[int]:
        """Return the cursor that precedes the events since the Unix time `wall_time`."""

        def query_cursor() -> int:
            first_cursors = self._query_all(
                lambda database: [database.find_first_cursor(wall_time)]
            )
            return next((first - 1 for first in first_cursors if first), self.last_cursor)

        return self._submit_query(query_cursor)

    def read_history(self, query: GetHistory) -> Future[list[Alarm]]:
        return self._submit_query(
            lambda: self._query_all(lambda database: database.read_history(query))[-query.limit :]
        )

    def read_changes(self, query: GetChanges) -> Future[list[Status]]:
        return self._submit_query(
            lambda: self._query_all(lambda database: database.read_changes(query))
        )

    def read_strip(self, cursor: int) -> Future[Strip | None]:
        def query_strip() -> Strip | None:
            results = self._query_all(
                lambda database: [database.read_strip(cursor)], with_strips=True
            )
            return next(filter(None, results), None)

        return self._submit_query(query_strip)

    def close(self) -> None:
        self._thread.shutdown()
        self._retry_time = 0.0
        if self._unsaved or self._store:
            self._write([])
        super().close()

    def _query_all[T](
        self, query: Callable[[JournalDatabase], list[T]], with_strips: bool = False
    ) -> list[T]:
        """Run `query` on the file and then on the unsaved entries, and join the results."""
        results = self._query_file(query)
        if not self._unsaved:
            return results
        with closing(JournalDatabase(None)) as memory_database:
            memory_database.write(
                AlarmEntry(entry.alarm, None)
                if type(entry) is AlarmEntry and not with_strips
                else entry
                for entry in self._unsaved
                if with_strips or type(entry) is not StripTailEntry
            )
            return results + query(memory_database)

    def _query_file[T](self, query: Callable[[JournalDatabase], list[T]]) -> list[T]:
        self._close_if_immutable()
        if self._store:
            return query(self._store)
        # A file that cannot be opened for writing, as on a full disk, may still be readable.
        with suppress(*STORAGE_ERRORS), open_journal(self._path.parent) as database:
            return query(database)
        return []

    def _recover_state(self) -> RecoveredState:
        try:
            try:
                self._check_file_at_start()
                return self._open().read_recovered_state()
            except STORAGE_ERRORS as error:
                if not is_corruption(error):
                    raise
                self._corruption = error
                return structs.replace(self._open().read_recovered_state(), is_incomplete=True)
        except (sqlite3.Error, msgspec.DecodeError, OSError) as error:
            self._handle_error(error)
            states = self._query_file(lambda database: [database.read_recovered_state()])
            return states[0] if states else RecoveredState()

    def _check_file_at_start(self) -> None:
        """Report a missing file, and raise for damage that reading the state would not reveal."""
        if read_file_id(self._path) is None:
            if any(read_file_id(self._path.with_name(name)) for name in _OTHER_STATE_NAMES):
                self._report_loss("is missing, and begins again")
            return
        if check_file_size(self._path) <= _MAX_CHECKED_BYTES:
            self._open().check_integrity()

    def _open(self) -> JournalDatabase:
        previous, was_open = self._store, bool(self._file_ids)
        database = super()._open()
        if database is not previous:
            self._file_bytes = 0
            if was_open and database.is_new:
                self._report_loss("was lost, and begins again")
        # The file never shrinks, and SQLite would not notice while the pages are in its cache.
        self._file_bytes = check_file_size(self._path, self._file_bytes)
        return database

    def _replace_damaged_file(self, cause: Exception) -> None:
        with replace_atomically(self._path, sync=True) as temporary_path:
            event_count = salvage_journal(self._path, temporary_path)
            super()._replace_damaged_file(cause)
        self._report_loss(f"could not be used ({cause}); alarm events salvaged: {event_count}")

    def _report_loss(self, description: str, *, is_restored: bool = False) -> None:
        self.losses.append(Loss(f"The journal {self._path} {description}", is_restored))

    def _handle_deletion(self, store: JournalDatabase) -> None:
        """Restore the deleted file from `store`, which SQLite can still read while it is open."""
        with replace_atomically(self._path, sync=True) as temporary_path:
            store.copy_to(temporary_path)
            if try_read_file_id(self._path) not in (None, self._file_ids[0]):
                quarantine_file(
                    self._path, "it was put in place of the running daemon's", SIDECAR_SUFFIXES
                )
            self._close_store()
            self._delete_sidecars()
        self._report_loss("was deleted or moved, and is back whole", is_restored=True)

    def _write(self, entries: Sequence[JournalEntry]) -> None:
        self._unsaved.extend(entries)
        if self._submitted is entries:
            self._submitted = ()
        if self._try_write(self._save_entries):
            self._unsaved.clear()
            self.write_error = None
        while len(self._unsaved) > MAX_UNSAVED:
            log_unsaved_entry(entry := self._unsaved.popleft())
            if isinstance(entry, AlarmEntry):
                self._last_dropped_cursor = entry.alarm.cursor or 0
        cursors = [entry.alarm.cursor or 0 for entry in entries if isinstance(entry, AlarmEntry)]
        self.last_cursor = max([self.last_cursor, *cursors])

    def _save_entries(self, database: JournalDatabase) -> None:
        if time.monotonic() >= self._next_expiry_time:
            has_more = database.delete_expired(before=time.time() - self._retention_s)
            self._next_expiry_time = 0 if has_more else time.monotonic() + _EXPIRY_INTERVAL_S
        database.write(self._unsaved)
        if time.monotonic() >= self._next_wal_checkpoint_time:
            self._next_wal_checkpoint_time = time.monotonic() + _WAL_CHECKPOINT_INTERVAL_S
            with suppress(sqlite3.OperationalError):  # the data is already durable in the log
                database.checkpoint_wal()


def log_unsaved_entry(entry: JournalEntry) -> None:
    """Log the event of `entry`, if it has one, as JSON. The log is then its only record."""
    if isinstance(entry, AlarmEntry | Change):
        event = entry.alarm if isinstance(entry, AlarmEntry) else entry.event
        log.error("not saved in the journal: %s", encode_json(event).decode())
