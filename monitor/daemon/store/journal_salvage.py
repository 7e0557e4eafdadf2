"""Copy the readable rows of a damaged journal into a new one."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import msgspec

from monitor.daemon.store.changes import Change
from monitor.daemon.store.journal_database import (
    AlarmEntry,
    JournalDatabase,
    JournalEntry,
    LimitsEntry,
    PatientEntry,
    StreamClosed,
    StreamOpened,
    decode_stream_row,
)
from monitor.protocol.events import Alarm

_MAX_ROWID = 2**63 - 1
_SKIP_GROWTH = 8  # the step past unreadable rows grows by this fraction of itself


def salvage_journal(damaged_path: Path, output_path: Path) -> int:
    """Write a journal with what is readable at `damaged_path`. Return its count of alarm events."""
    with closing(JournalDatabase(output_path)) as journal:
        # SQLite would delete the write-ahead log of an empty file.
        if damaged_path.stat().st_size:
            uri = f"{damaged_path.absolute().as_uri()}?mode=ro"
            with closing(sqlite3.connect(uri, uri=True)) as damaged:
                damaged.execute("PRAGMA writable_schema = ON")  # tolerates a truncated file
                journal.write(_iterate_entries(damaged))
        return journal.count_alarms()


def _iterate_entries(damaged: sqlite3.Connection) -> Iterator[JournalEntry]:
    """Yield the history and then the current state, which is right even if history is missing."""
    last_events: dict[tuple[str, str, str], Alarm] = {}
    for table in ("alarms", "latest"):
        for _, event in _iterate_rows(damaged, table, "event"):
            with suppress(msgspec.DecodeError):
                alarm = msgspec.json.decode(event, type=Alarm)
                last = last_events.get(key := (alarm.stream, alarm.kind, alarm.priority))
                if last is None or (alarm.cursor or 0) > (last.cursor or 0):
                    last_events[key] = alarm
                    yield AlarmEntry(alarm, _read_strip(damaged, alarm.cursor))
    streams: list[StreamOpened] = []
    for _, announce, started in _iterate_rows(damaged, "streams", "announce", "started"):
        with suppress(msgspec.DecodeError):
            streams.append(decode_stream_row(announce, started))
    yield from streams
    ended_ids = {key[0] for key in last_events} - {entry.announce.stream for entry in streams}
    yield from map(StreamClosed, ended_ids)
    for _, change in _iterate_rows(damaged, "changes", "change"):
        with suppress(msgspec.DecodeError):
            yield msgspec.json.decode(change, type=Change)
    for _, stream, limits in _iterate_rows(damaged, "limits", "stream", "limits"):
        with suppress(msgspec.DecodeError):
            yield LimitsEntry(stream, msgspec.json.decode(limits, type=dict[str, Any]))
    for _, stream, patient in _iterate_rows(damaged, "patients", "stream", "patient"):
        yield PatientEntry(stream, patient)


def _iterate_rows(damaged: sqlite3.Connection, table: str, *columns: str) -> Iterator[Any]:
    """Yield the rowid and `columns` of each readable row, stepping over damaged pages."""
    statement = f"SELECT rowid, {', '.join(columns)} FROM {table} WHERE rowid >= ? LIMIT 1"
    rowid, step = 0, 1
    while rowid <= _MAX_ROWID:
        try:
            row = damaged.execute(statement, [rowid]).fetchone()
        except sqlite3.DatabaseError:
            rowid, step = rowid + step, step + step // _SKIP_GROWTH + 1
            continue
        if row is None:
            return
        if None not in row:  # a zeroed record reads as NULL
            yield row
        rowid, step = max(row[0], rowid) + 1, 1


def _read_strip(damaged: sqlite3.Connection, cursor: int | None) -> bytes | None:
    with suppress(sqlite3.DatabaseError):
        for (strip,) in damaged.execute("SELECT strip FROM alarms WHERE cursor = ?", [cursor]):
            return strip if isinstance(strip, bytes) else None
    return None
