"""The journal's SQLite file: its schema and all its statements."""

import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import astuple

from monitor.daemon.common.encoding import encode_json
from monitor.daemon.store.changes import Change
from monitor.daemon.store.sqlite_file import SqliteFile
from monitor.daemon.store.strips import join_strips, unpack_strip
from monitor.daemon.store.write_buffer import SegmentStart
from monitor.protocol.events import Alarm, Status
from monitor.protocol.frames import Announce
from monitor.protocol.requests import MAX_CHANGES, PAGE_SIZE, GetChanges, GetHistory, Strip

MAX_TRACKED_IDS = 100_000  # alarm topics, and ids of ended streams; the oldest are evicted

_SCHEMA = """
CREATE TABLE alarms (
    cursor INTEGER PRIMARY KEY, wall_time REAL NOT NULL, stream TEXT NOT NULL, id TEXT NOT NULL,
    kind TEXT NOT NULL, state TEXT NOT NULL, priority TEXT NOT NULL, event TEXT NOT NULL,
    strip BLOB
);
CREATE INDEX alarms_by_stream ON alarms (stream);
CREATE INDEX alarms_by_kind ON alarms (kind);
CREATE INDEX alarms_by_time ON alarms (wall_time);
-- The streams that have not ended.
CREATE TABLE streams (stream TEXT PRIMARY KEY, announce TEXT NOT NULL, started REAL NOT NULL);
-- Their last event of each kind and priority, and every latched alarm. Retention spares these.
-- `shown` means active or latched.
CREATE TABLE latest (
    stream TEXT, kind TEXT, priority TEXT, shown INTEGER NOT NULL, event TEXT NOT NULL,
    PRIMARY KEY (stream, kind, priority)
);
CREATE TABLE expired (cursor INTEGER NOT NULL);
INSERT INTO expired VALUES (0);
"""
# Added without a version change, since an older daemon safely ignores these tables.
_CHANGES_SCHEMA = """
BEGIN;
CREATE TABLE changes (
    wall_time REAL NOT NULL, stream TEXT NOT NULL, started REAL NOT NULL, change TEXT NOT NULL
);
CREATE INDEX changes_by_stream ON changes (stream);
CREATE INDEX changes_by_time ON changes (wall_time);
CREATE TABLE limits (stream TEXT PRIMARY KEY, limits TEXT NOT NULL);
COMMIT;
"""
_COUNTS_SCHEMA = """
BEGIN;
CREATE TABLE counts (
    stream TEXT, kind TEXT, count INTEGER NOT NULL, cursor INTEGER NOT NULL,
    PRIMARY KEY (stream, kind)
);
INSERT INTO counts SELECT stream, kind, max(json_extract(event, '$.seq')) + 1, max(cursor)
    FROM alarms GROUP BY stream, kind;
COMMIT;
"""
_PATIENTS_SCHEMA = "CREATE TABLE patients (stream TEXT PRIMARY KEY, patient TEXT NOT NULL);"
_ADDED_TABLES = {"counts": _COUNTS_SCHEMA, "changes": _CHANGES_SCHEMA, "patients": _PATIENTS_SCHEMA}
_FILTER_CONDITIONS = {
    "stream": "stream = ?",
    "kind": "kind = ?",
    "priority": "priority = ?",
    "since": "wall_time >= ?",
    "until": "wall_time < ?",
    "before": "cursor < ?",
}
_RECENT_EVENT_COUNT = 5000  # searched for strips that may still lack their tail
_EXPIRY_BATCH_ROWS = 1000  # so that alarms do not queue behind a long deletion

_decode_alarm = msgspec.json.Decoder(Alarm).decode


class AlarmEntry(NamedTuple):
    alarm: Alarm
    read_strip: bytes | None


class StripTailEntry(NamedTuple):
    cursor: int
    tail: bytes


class LimitsEntry(NamedTuple):
    stream: str
    limits: dict[str, Any]


class PatientEntry(NamedTuple):
    stream: str
    patient: str


class StreamOpened(NamedTuple):
    announce: Announce
    started: float
    offset: int = 0  # added to the source's sample numbers
    segment: SegmentStart | None = None


class _AnnounceExtras(msgspec.Struct):
    """Stored in the same JSON object as the announcement's fields."""

    offset: int = 0
    segment: SegmentStart | None = None


class StreamClosed(NamedTuple):
    stream: str
    keep_latched: bool = True


JournalEntry = (
    AlarmEntry | StripTailEntry | Change | LimitsEntry | PatientEntry | StreamOpened | StreamClosed
)


class RecoveredState(msgspec.Struct):
    """The state that the previous daemon left in the journal."""

    is_incomplete: bool = True  # new or salvaged, so the checkpoints may hold more
    last_cursor: int = 0
    open_streams: list[StreamOpened] = []
    changes: list[Change] = []  # of the open streams
    limit_overrides: dict[str, dict[str, Any]] = {}  # of every known stream id
    patients: dict[str, str] = {}  # of the beds that have had a discharge
    latest: list[Alarm] = []
    last_raised: list[Alarm] = []
    counts: list[tuple[str, str, int]] = []  # events per stream and kind, oldest first


class JournalDatabase(SqliteFile):
    NAME = "journal.sqlite3"
    # On macOS, a sync without `fullfsync` does not flush the drive's cache.
    PRAGMAS = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
    MIGRATIONS = (_SCHEMA,)

    def write(self, entries: Iterable[JournalEntry]) -> None:
        """Write `entries` in one transaction."""
        self._add_tables()
        with self._db:
            for entry in entries:
                if isinstance(entry, AlarmEntry):
                    self._insert_alarm(*entry)
                elif isinstance(entry, StripTailEntry):
                    self._extend_strip(*entry)
                elif isinstance(entry, Change):
                    keys = entry.event.wall_time, entry.event.stream, entry.started
                    self._db.execute(
                        "INSERT INTO changes VALUES (?, ?, ?, ?)", (*keys, _to_json(entry))
                    )
                elif isinstance(entry, LimitsEntry):
                    limits_row = entry.stream, _to_json(entry.limits)
                    self._db.execute("REPLACE INTO limits VALUES (?, ?)", limits_row)
                elif isinstance(entry, PatientEntry):
                    self._db.execute("REPLACE INTO patients VALUES (?, ?)", entry)
                elif isinstance(entry, StreamOpened):
                    parts = entry.announce, _AnnounceExtras(entry.offset, entry.segment)
                    fields, extras = msgspec.to_builtins(parts)
                    row = entry.announce.stream, _to_json(fields | extras), entry.started
                    self._db.execute("REPLACE INTO streams VALUES (?, ?, ?)", row)
                    self._db.execute("INSERT OR IGNORE INTO limits VALUES (?, '{}')", row[:1])
                else:
                    self._db.execute("DELETE FROM streams WHERE stream = ?", [entry.stream])
                    self._db.execute(
                        "DELETE FROM latest WHERE stream = ? AND NOT (shown AND ?)", entry
                    )

    def delete_expired(self, before: float) -> bool:
        """Delete a batch of events older than `before`. Return whether there may be more."""
        self._add_tables()
        with self._db:
            expired_rows = self._db.execute(
                "SELECT cursor FROM alarms WHERE wall_time < ? ORDER BY wall_time LIMIT ?",
                (before, _EXPIRY_BATCH_ROWS),
            ).fetchall()
            self._db.execute("DELETE FROM changes WHERE wall_time < ?", [before])
            evictable = "limits = '{}' AND rowid <= (SELECT max(rowid) FROM limits) - ?"
            evicted = self._db.execute(
                f"DELETE FROM limits WHERE {evictable} RETURNING stream", [MAX_TRACKED_IDS]
            ).fetchall()
            self._db.executemany("DELETE FROM patients WHERE stream = ?", evicted)
            if expired_rows:
                self._db.executemany("DELETE FROM alarms WHERE cursor = ?", expired_rows)
                self._db.execute("UPDATE expired SET cursor = max(cursor, ?)", max(expired_rows))
                self._db.execute("DELETE FROM counts WHERE cursor <= ?", max(expired_rows))
        return len(expired_rows) == _EXPIRY_BATCH_ROWS

    def count_alarms(self) -> int:
        return int(self._query_scalar("SELECT count(*) FROM alarms"))

    def get_expired_cursor(self) -> int:
        return self._query_scalar("SELECT cursor FROM expired") or 0

    def find_first_cursor(self, wall_time: float) -> int | None:
        statement = "SELECT cursor FROM alarms WHERE wall_time >= ? ORDER BY wall_time LIMIT 1"
        return self._query_scalar(statement, wall_time) or None

    def read_after(self, cursor: int) -> list[Alarm]:
        return self._select_alarms(
            "alarms WHERE cursor > ? ORDER BY cursor LIMIT ?", cursor, PAGE_SIZE
        )

    def read_history(self, query: GetHistory) -> list[Alarm]:
        conditions = _build_conditions(query)
        clause = f"alarms WHERE {' AND '.join(['1', *conditions])} ORDER BY cursor DESC LIMIT ?"
        return self._select_alarms(clause, *conditions.values(), query.limit)[::-1]

    def read_strip(self, cursor: int) -> Strip | None:
        row = self._db.execute(
            """SELECT raised.stream, json_extract(raised.event, '$.sample'), raised.strip
            FROM alarms AS asked JOIN alarms AS raised
            ON raised.stream = asked.stream AND raised.id = asked.id
            WHERE asked.cursor = ? AND raised.cursor <= asked.cursor AND raised.strip NOTNULL
            ORDER BY raised.cursor DESC LIMIT 1""",
            [cursor],
        ).fetchone()
        return unpack_strip(*row) if row else None

    def read_changes(self, query: GetChanges) -> list[Status]:
        conditions = _build_conditions(query)
        clause = f"WHERE {' AND '.join(['1', *conditions])} ORDER BY rowid DESC LIMIT {MAX_CHANGES}"
        return [change.event for change in self._select_changes(clause, *conditions.values())][::-1]

    def read_recovered_state(self) -> RecoveredState:
        streams = self._db.execute("SELECT announce, started FROM streams").fetchall()
        recent_events = "SELECT cursor, state, event FROM alarms ORDER BY cursor DESC LIMIT ?"
        state = RecoveredState(
            self.is_new,
            self._query_scalar("SELECT max(cursor) FROM alarms") or self.get_expired_cursor(),
            [decode_stream_row(*row) for row in streams],
            self._select_changes("JOIN streams USING (stream, started) ORDER BY changes.rowid"),
            {stream: msgspec.json.decode(text) for stream, text in self._select_all("limits")},
            dict(self._select_all("patients")),
            sorted(self._select_alarms("latest"), key=lambda alarm: alarm.cursor or 0),
            self._select_alarms(
                f"({recent_events}) WHERE state = 'raised' ORDER BY cursor", _RECENT_EVENT_COUNT
            ),
        )
        with suppress(sqlite3.OperationalError):  # the first write reports it
            self._add_tables()
            statement = "SELECT stream, kind, count FROM counts ORDER BY cursor DESC LIMIT ?"
            state.counts = self._db.execute(statement, [MAX_TRACKED_IDS]).fetchall()[::-1]
        return state

    def checkpoint_wal(self) -> None:
        """Move the write-ahead log into the main file, as far as readers allow."""
        self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def _add_tables(self) -> None:
        """Create missing tables. Not done on opening, so that a read-only journal is readable."""
        for table, schema in _ADDED_TABLES.items():
            if not self._has_table(table):
                with self._db:
                    self._db.executescript(schema)

    def _has_table(self, table: str) -> bool:
        return bool(self._query_scalar("SELECT 1 FROM sqlite_master WHERE name = ?", table))

    def _select_all(self, table: str) -> list[Any]:
        return (
            self._db.execute(f"SELECT * FROM {table}").fetchall() if self._has_table(table) else []
        )

    def _select_changes(self, clause: str, *values: object) -> list[Change]:
        if not self._has_table("changes"):
            return []
        rows = self._db.execute(f"SELECT change FROM changes {clause}", values)
        return [msgspec.json.decode(change, type=Change) for (change,) in rows]

    def _insert_alarm(self, alarm: Alarm, strip: bytes | None) -> None:
        event = _to_json(alarm)
        keys = alarm.cursor, alarm.wall_time, alarm.stream, alarm.id, alarm.kind
        self._db.execute(
            "INSERT OR IGNORE INTO alarms VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*keys, alarm.state, alarm.priority, event, strip),
        )
        self._db.execute(
            "REPLACE INTO latest VALUES (?, ?, ?, ?, ?)",
            (alarm.stream, alarm.kind, alarm.priority, alarm.active or alarm.latched, event),
        )
        count = alarm.stream, alarm.kind, alarm.seq + 1, alarm.cursor
        self._db.execute("REPLACE INTO counts VALUES (?, ?, ?, ?)", count)

    def _extend_strip(self, cursor: int, tail: bytes) -> None:
        row = self._db.execute("SELECT strip FROM alarms WHERE cursor = ?", [cursor]).fetchone()
        if row and row[0]:
            joined = join_strips(row[0], tail)
            self._db.execute("UPDATE alarms SET strip = ? WHERE cursor = ?", (joined, cursor))

    def _select_alarms(self, clause: str, *values: object) -> list[Alarm]:
        rows = self._db.execute(f"SELECT event FROM {clause}", values)
        return [_decode_alarm(event) for (event,) in rows]


def decode_stream_row(announce: str, started: float) -> StreamOpened:
    extras = msgspec.json.decode(announce, type=_AnnounceExtras)
    return StreamOpened(msgspec.json.decode(announce, type=Announce), started, *astuple(extras))


def _build_conditions(query: GetHistory | GetChanges) -> dict[str, object]:
    filters = {name: getattr(query, name, None) for name in _FILTER_CONDITIONS}
    return {_FILTER_CONDITIONS[name]: value for name, value in filters.items() if value is not None}


def _to_json(value: object) -> str:
    return encode_json(value).decode()
