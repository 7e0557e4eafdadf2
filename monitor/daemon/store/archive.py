"""The archive's SQLite file of recordings and trends: its schema and all its statements.

Each segment has a timeline in Unix seconds, which starts at the wall time and advances with the
signal. Two timelines can overlap, after a fast replay or a clock step. A segment's storage time is
therefore `ahead` of its timeline by enough to put it after the stream's previous segment. Rows are
keyed by the ten-second slot of the storage time and then by stream, so that one second of all
streams is written to few pages.
"""

import json
import math
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, groupby

import msgspec

from monitor.daemon.store.sample_encoding import unpack_samples
from monitor.daemon.store.sqlite_file import SqliteFile
from monitor.daemon.store.trend_points import POINT_S
from monitor.protocol.events import Label
from monitor.protocol.recordings import Chunk, Cursors, RecordingPage, Segment
from monitor.protocol.requests import GetRecording, GetSegments

SLOT_S = POINT_S  # also the maximum duration of a chunk
TREND_RETENTION_S = 25 * 3600

_SCHEMA = """
-- A part of one segment in which time runs with the samples. `until` is set at its end.
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, stream TEXT NOT NULL, started REAL NOT NULL, fs REAL NOT NULL,
    leads TEXT NOT NULL, first_sample INTEGER NOT NULL, time REAL NOT NULL, until REAL
);
CREATE INDEX runs_by_stream ON runs (stream);
-- `beats` is MessagePack. `samples` are int16 microvolts if `width` is 2, else float32 millivolts.
CREATE TABLE chunks (
    slot INTEGER NOT NULL, stream TEXT NOT NULL, run INTEGER NOT NULL,
    first_sample INTEGER NOT NULL, wall_time REAL NOT NULL, beats BLOB NOT NULL,
    width INTEGER NOT NULL, samples BLOB NOT NULL
);
CREATE INDEX chunks_by_slot ON chunks (slot, stream);
CREATE TABLE trends (
    slot INTEGER, stream TEXT, point BLOB NOT NULL, PRIMARY KEY (slot, stream)
) WITHOUT ROWID;
"""
_SEGMENTS_SCHEMA = """
ALTER TABLE runs ADD cursor INTEGER;
ALTER TABLE runs ADD paused INTEGER NOT NULL DEFAULT 0;
ALTER TABLE runs ADD ahead REAL NOT NULL DEFAULT 0;
"""
_PAGE_BYTES = 8192
_PRAGMAS = f"""
PRAGMA page_size = {_PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 16777216; PRAGMA secure_delete = OFF;
"""
_SELECT_CHUNKS = """
WITH RECURSIVE slots (slot) AS (
    SELECT min(slot) FROM chunks WHERE slot >= :first UNION ALL
    SELECT (SELECT min(slot) FROM chunks WHERE slot > slots.slot) FROM slots WHERE slot < :last
)
SELECT slot, run, first_sample, wall_time, beats, width, samples
FROM slots CROSS JOIN chunks USING (slot) WHERE stream = :stream AND slot <= :last
"""
_SELECT_POINTS = """
WITH RECURSIVE slots (slot) AS (
    SELECT :first UNION ALL SELECT slot + 1 FROM slots WHERE slot < :last
)
SELECT slot, point FROM slots CROSS JOIN trends USING (slot) WHERE stream = :stream
"""
_MOVE_CHUNKS = f"""
UPDATE chunks SET run = :id, slot = CAST((:time + (first_sample - :first) / :fs) / {SLOT_S} AS INT)
WHERE slot IN (SELECT value FROM json_each(:slots)) AND stream = :stream AND run = :old
    AND first_sample >= :first
"""
_SELECT_SEGMENTS = """
SELECT stream, started FROM runs WHERE stream = coalesce(?, stream) GROUP BY stream, started
HAVING count(until) < count() OR max(until - time) > 0
ORDER BY count(until) < count(), max(until - ahead) DESC LIMIT ?
"""
_MAX_PROBED_SLOTS = 32  # per run, in the search for signal; chunks have no index by run
_ROWS_PER_STATEMENT = 100  # the thread waits for the GIL once per statement
_RESERVED_PAGES = 256  # free pages that stay in the file for new rows
_MAX_RESPONSE_BYTES = 2**21
_MAX_CHUNK_DELAY_S = 600  # from a chunk's storage time to its arrival
_LAST_SLOT = 2**62

_decode_beats = msgspec.msgpack.Decoder(list[tuple[int, Label]]).decode

ChunkRow = tuple[int, str, int, int, float, bytes, int, bytes | memoryview]
PointRow = tuple[int, str, bytes]


class Run(msgspec.Struct):
    """A part of a segment in which time advances with the samples.

    `time` and `until` are storage times.
    """

    id: int
    stream: str
    started: float  # of the segment, like `cursors`, `ahead` and `superseded`
    fs: float
    leads: list[str]
    first_sample: int
    time: float
    until: float | None = None
    cursors: Cursors = None, None
    paused: int = 0  # see `Chunk.paused`
    ahead: float = 0.0
    superseded: float | None = None

    def to_storage_time(self, sample: float) -> float:
        return self.time + (sample - self.first_sample) / self.fs

    def to_timeline(self, sample: float) -> float:
        return self.to_storage_time(sample) - self.ahead

    @property
    def span(self) -> tuple[float, float | None]:
        """The start and end on the timeline. The end is None while the run is open."""
        return self.time - self.ahead, self.until and self.until - self.ahead


def find_run(segment: Sequence[Run], sample: float) -> Run:
    return next((run for run in reversed(segment) if run.first_sample <= sample), segment[0])


def select_segment_spans(
    runs: Sequence[Run], start: float, stop: float
) -> list[tuple[Run, float, float]]:
    """Return a run and a time span for each segment between `start` and `stop`.

    Where segments overlap, the later one takes precedence.
    """
    segment_spans = []
    for _, newest_first in groupby(reversed(runs), lambda run: run.started):
        spans = [(run := other_run).span for other_run in newest_first]
        begin, end = max(spans[-1][0], start), min(spans[0][1] or stop, stop)
        segment_spans += [(run, begin, end)] if begin <= end else []
        stop = min(stop, spans[-1][0])
    return segment_spans[::-1]


def to_slot(time: float) -> int:
    return math.floor(time / SLOT_S)


class Archive(SqliteFile):
    NAME = "archive.sqlite3"
    PRAGMAS = _PRAGMAS
    MIGRATIONS = (_SCHEMA, _SEGMENTS_SCHEMA)

    def read_runs(self, stream: str, segment: float | None = None) -> list[Run]:
        """Return the runs of `stream`, oldest first. `segment` selects one by its start time."""
        runs: list[Run] = []
        for row in self._db.execute("SELECT * FROM runs WHERE stream = ? ORDER BY -id", [stream]):
            run = Run(*row[:8])
            cursor, run.paused, run.ahead = row[8:] or (None, 0, 0.0)  # absent in version 1
            run.leads, next_run = json.loads(row[4]), runs[-1] if runs else run
            if next_run.started == run.started:
                run.superseded, run.cursors = next_run.superseded, (cursor, next_run.cursors[1])
            else:
                next_cursor = min(filter(None, next_run.cursors), default=None)
                run.superseded, run.cursors = next_run.started, (cursor, next_cursor)
            runs.append(run)
        return [run for run in reversed(runs) if segment in (None, run.started)]

    def list_segments(self, query: GetSegments) -> list[Segment]:
        """Return the segments with signal or trends: latest end first, then the open ones."""
        statement, segments, now = _SELECT_SEGMENTS, [], time.time()
        if self._query_scalar("PRAGMA user_version") < len(
            self.MIGRATIONS
        ):  # read-only, not migrated
            statement = statement.replace(" - ahead", "")
        for stream, started in self._db.execute(statement, (query.stream, query.limit)).fetchall():
            first, *_ = runs = self.read_runs(stream, started)
            start, end = first.span[0], runs[-1].span[1]
            is_recorded = any(self._has_signal(run) for run in runs)
            if is_recorded or (end or now) > now - TREND_RETENTION_S:
                times = started, first.superseded, start, end
                recorded_from = self._find_signal_start(runs) if is_recorded else None
                segments.append(
                    Segment(stream, *times, first.fs, first.leads, is_recorded, recorded_from)
                )
        return segments

    def iterate_chunks(
        self, runs: Sequence[Run], first: int, last: int
    ) -> Iterator[tuple[int, Chunk]]:
        """Yield each slot and chunk of one stream's `runs`, from slot `first` to `last`."""
        by_id = {run.id: run for run in runs}
        span = {"stream": runs[0].stream if runs else "", "first": first, "last": last}
        with closing(self._db.execute(_SELECT_CHUNKS, span)) as rows:
            for slot, run_id, sample, wall_time, beats, width, samples in rows:
                if run := by_id.get(run_id):
                    segment = run.started, run.superseded, run.fs, run.leads
                    position = sample, run.to_timeline(sample), wall_time
                    content = unpack_samples(width, samples), _decode_beats(beats)
                    yield slot, Chunk(*segment, *position, *content, run.paused, run.cursors)

    def read_page(self, query: GetRecording) -> RecordingPage:
        runs = self.read_runs(query.stream, query.segment)
        start = max(query.start or 0, (query.since or 0) - _MAX_CHUNK_DELAY_S)
        if query.stop is None:  # all segments, in order of storage time
            spans = [(runs, 0.0, to_slot(start), _LAST_SLOT)]
        else:
            spans = [
                (segment_runs, run.ahead, to_slot(begin + run.ahead), to_slot(end + run.ahead))
                for run, begin, end in select_segment_spans(runs, start, query.stop)
                for segment_runs in [
                    [other_run for other_run in runs if other_run.started == run.started]
                ]
            ]
        until = math.inf if query.until is None else query.until
        # The clock may have stepped back by as much as a segment is ahead.
        max_wall_time = until + max((run.ahead for run in runs), default=0)
        page, byte_count = RecordingPage([]), 0
        for segment_runs, ahead, first, last in spans:
            for slot, chunk in self.iterate_chunks(segment_runs, first, last):
                if chunk.wall_time > max_wall_time:
                    return page
                if byte_count >= _MAX_RESPONSE_BYTES and slot > first:
                    return RecordingPage(page.chunks, (slot + bool(ahead) / 2) * SLOT_S - ahead)
                if (query.since or 0) <= chunk.wall_time <= until:
                    page.chunks.append(chunk)
                first, byte_count = slot, byte_count + len(chunk.samples)
        return page

    def handle_query(self, query: GetRecording | GetSegments) -> RecordingPage | list[Segment]:
        return (
            self.read_page(query) if isinstance(query, GetRecording) else self.list_segments(query)
        )

    def read_points(self, stream: str, first_slot: int, last_slot: int) -> list[tuple[int, bytes]]:
        span = {"stream": stream, "first": first_slot, "last": last_slot}
        return self._db.execute(_SELECT_POINTS, span).fetchall()

    def add_run(self, run: Run) -> None:
        """Insert `run`, and set its `id`."""
        row = run.stream, run.started, run.fs, json.dumps(run.leads), run.first_sample, run.time
        statement = "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, NULL, ?, ?, ?)"
        insertion = self._db.execute(statement, (*row, run.cursors[0], run.paused, run.ahead))
        run.id = insertion.lastrowid or 0

    def end_run(self, run: Run, sample: float) -> None:
        run.until = run.to_storage_time(sample)
        self._db.execute("UPDATE runs SET until = ? WHERE id = ?", (run.until, run.id))

    def split_run(self, old: Run, new: Run, recorded_until: int) -> None:
        """End `old` where `new` starts, and move its chunks up to `recorded_until` to `new`."""
        self.end_run(old, first := new.first_sample)
        self.add_run(new)
        begin, end = (to_slot(old.to_storage_time(sample)) for sample in (first, recorded_until))
        values: dict[str, object] = {
            "id": new.id,
            "time": new.time,
            "first": first,
            "fs": new.fs,
            "old": old.id,
        }
        values |= {"slots": json.dumps([*range(begin, end + 1)]), "stream": new.stream}
        self._db.execute(_MOVE_CHUNKS, values)

    def apply_clock_step(self, step_s: float) -> None:
        """Shift the open segments' timelines by `step_s`, but never past their storage time."""
        is_open = "(stream, started) IN (SELECT stream, started FROM runs WHERE until IS NULL)"
        self._db.execute(f"UPDATE runs SET ahead = max(ahead - ?, 0) WHERE {is_open}", [step_s])

    def insert_rows(self, chunks: Sequence[ChunkRow], points: Sequence[PointRow]) -> None:
        """Insert `chunks` and `points`. An existing point is not replaced."""
        for table, rows in (("chunks", chunks), ("trends", points)):
            for start in range(0, len(rows), _ROWS_PER_STATEMENT):
                batch = rows[start : start + _ROWS_PER_STATEMENT]
                placeholders = ",".join([f"({','.join('?' * len(batch[0]))})"] * len(batch))
                self._db.execute(
                    f"INSERT OR IGNORE INTO {table} VALUES {placeholders}", [*chain(*batch)]
                )

    def drop_points(self, keys: Sequence[tuple[int, str]]) -> None:
        self._db.executemany("DELETE FROM trends WHERE slot = ? AND stream = ?", keys)

    def drop_oldest_points(self, before: float) -> bool:
        """Delete the oldest slot's points if it is before `before`. Return whether any were."""
        oldest = "DELETE FROM trends WHERE slot = (SELECT min(slot) FROM trends) AND slot < ?"
        return self._db.execute(oldest, [to_slot(before)]).rowcount > 0

    def drop_oldest_chunks(self, before: float) -> bool:
        """Delete a batch of chunks that arrived before `before`. Return whether any were."""
        oldest = """DELETE FROM chunks
            WHERE rowid < (SELECT min(rowid) FROM chunks) + ? AND wall_time < ?"""
        return self._db.execute(oldest, (_ROWS_PER_STATEMENT, before)).rowcount > 0

    def drop_runs(self, ended_before: float) -> None:
        self._db.execute("DELETE FROM runs WHERE until < ?", [ended_before])

    def get_used_bytes(self) -> int:
        page_count: int = self._query_scalar("PRAGMA page_count") - self._query_scalar(
            "PRAGMA freelist_count"
        )
        return page_count * _PAGE_BYTES

    def transaction(self) -> sqlite3.Connection:
        """Return a context manager that commits on exit, or rolls back after an exception."""
        return self._db

    def release_free_pages(self, max_pages: int) -> None:
        """Truncate the file by up to `max_pages` free pages."""
        free_pages = self._query_scalar("PRAGMA freelist_count")
        if (page_count := min(free_pages - _RESERVED_PAGES, max_pages)) > 0:
            self._db.executescript(f"PRAGMA incremental_vacuum({page_count})")

    def _find_signal_start(self, segment: Sequence[Run]) -> float | None:
        """Return the time on the timeline of the oldest stored sample of `segment`."""
        chunks = self.iterate_chunks(segment, to_slot(segment[0].time), _LAST_SLOT)
        return next((chunk.time for _, chunk in chunks), None)

    def _has_signal(self, run: Run) -> bool:
        first = to_slot(run.time)
        newest_slot = self._query_scalar("SELECT max(slot) FROM chunks") or first
        # An open run of a fast replay is ahead of the clock.
        last = to_slot(run.until) if run.until else newest_slot
        now_slot = to_slot(time.time() + run.ahead)
        slots = [
            first,
            now_slot - 1,
            last - 1,
            *range(last, first, (first - last) // _MAX_PROBED_SLOTS or -1),
        ]
        condition = f"slot IN ({','.join('?' * len(slots))}) AND stream = ? AND run = ?"
        return bool(
            self._query_scalar(
                f"SELECT 1 FROM chunks WHERE {condition}", *slots, run.stream, run.id
            )
        )
