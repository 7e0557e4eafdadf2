"""Convert the streams' write batches into archive rows, without duplicates."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import msgspec
from msgspec import structs

from monitor.daemon.store.archive import (
    SLOT_S,
    TREND_RETENTION_S,
    Archive,
    PointRow,
    Run,
    find_run,
    to_slot,
)
from monitor.daemon.store.sample_encoding import pack_samples
from monitor.daemon.store.write_buffer import MAX_LAG_S, Anchor, WriteBatch
from monitor.protocol.events import Label

_MIN_PAUSE_S = 2  # a shorter delay may be due to the source's block size
_MAX_PAUSE_S = 86_400  # bounds the gap that an export has to write
_SEGMENT_SPACING_S = 3 * SLOT_S  # so that two segments' points never share a slot
_MAX_REPLAYED_SLOTS = 30  # covers the signal that a restarted daemon analyses again
_BATCHES_PER_YIELD = 100  # about a millisecond's work
_MAX_LABEL_DELAY_S = 10  # a beat's final label is known within this time

_encode_beats = msgspec.msgpack.Encoder().encode

PendingChunk = tuple[int, bytes, list[tuple[int, Label]]]  # first sample, samples and beats


@dataclass(slots=True)
class _Segment:
    runs: list[Run]
    initial_end: int  # end of the archived signal when this writer loaded the segment
    recorded_until: int


class ArchiveWriter:
    """Caches the state of one open archive, so discard it when that archive is closed."""

    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self._segments: dict[str, _Segment] = {}

    def write(self, batches: Sequence[WriteBatch], yield_to_loop: Callable[[], object]) -> None:
        row_prefixes, samples = [], []
        points: list[PointRow] = []
        for count, batch in enumerate(batches, 1):
            if count % _BATCHES_PER_YIELD == 0:
                yield_to_loop()
            buffer, segment = batch.buffer, self._update_segment(batch)
            for first, data, beats in _split_into_chunks(batch, segment):
                run = find_run(segment.runs, first)
                slot = to_slot(run.to_storage_time(first))
                row_prefixes.append(
                    (slot, buffer.stream, run.id, first, batch.wall_time, _encode_beats(beats))
                )
                samples.append(data)
            for point in batch.points:
                run = find_run(segment.runs, (point.number + 1) * buffer.point_size)
                slot = round(run.to_storage_time(0) / SLOT_S) + point.number
                points.append((slot, buffer.stream, point.pack()))
            if batch.is_last:
                self.archive.end_run(segment.runs[-1], batch.position)
                del self._segments[buffer.stream]
        packed = pack_samples(samples) if samples else []
        self.archive.insert_rows(
            [(*prefix, *data) for prefix, data in zip(row_prefixes, packed, strict=True)], points
        )
        # Expiry by the wall clock would never reach the trends of a fast replay.
        max_live_slot = to_slot(batches[-1].wall_time + MAX_LAG_S) if batches else 0
        retained_slots = TREND_RETENTION_S // SLOT_S
        self.archive.drop_points(
            [(slot - retained_slots, name) for slot, name, _ in points if slot > max_live_slot]
        )

    def _update_segment(self, batch: WriteBatch) -> _Segment:
        buffer = batch.buffer
        segment = self._segments.get(buffer.stream)
        if segment is None or segment.runs[-1].started != buffer.segment.started:
            segment = self._segments[buffer.stream] = self._load_or_create_segment(batch)
        if batch.anchor:
            self._resync_timeline(segment, batch.anchor)
        return segment

    def _resync_timeline(self, segment: _Segment, anchor: Anchor) -> None:
        """Start a new run at `anchor` if the timeline has fallen behind it."""
        run, first = segment.runs[-1], max(anchor.sample, segment.initial_end)
        lag_s = anchor.wall_time - run.to_timeline(anchor.sample)
        min_lag_s = _MIN_PAUSE_S if anchor.follows_silence else MAX_LAG_S
        if first >= run.first_sample and lag_s > min_lag_s:
            paused = run.paused + anchor.follows_silence * round(min(lag_s, _MAX_PAUSE_S) * run.fs)
            time = run.to_storage_time(first) + lag_s
            segment.runs.append(structs.replace(run, first_sample=first, time=time, paused=paused))
            self.archive.split_run(run, segment.runs[-1], segment.recorded_until)

    def _load_or_create_segment(self, batch: WriteBatch) -> _Segment:
        buffer, runs = batch.buffer, self.archive.read_runs(batch.buffer.stream)
        started, cursor, earliest = buffer.segment
        first = max(batch.sample_runs[0][0] if batch.sample_runs else batch.position, earliest)
        if segment_runs := [run for run in runs if run.started == started]:
            slot = to_slot(find_run(segment_runs, first).to_storage_time(first))
            ends = [
                chunk.first_sample + len(chunk.samples) // buffer.row_bytes
                for _, chunk in self.archive.iterate_chunks(
                    segment_runs, slot - 1, slot + _MAX_REPLAYED_SLOTS
                )
            ]
            return _Segment(segment_runs, *[max([earliest, *ends])] * 2)
        first = min(first, max(batch.anchor.sample, earliest)) if batch.anchor else first
        # Signal sent faster than real time starts at its arrival, and runs ahead of the clock.
        time = batch.wall_time - (batch.position - first) / buffer.fs
        time = max(time, min(started, batch.wall_time))
        if runs and (last := runs[-1]).until is None:  # its end was not saved
            self.archive.end_run(last, last.first_sample + max(time - last.span[0], 0) * last.fs)
        storage_time = max([time, *((run.until or 0) + _SEGMENT_SPACING_S for run in runs[-1:])])
        run = Run(0, buffer.stream, started, buffer.fs, buffer.leads, first, storage_time)
        run.cursors, run.ahead = (cursor, None), storage_time - time
        self.archive.add_run(run)
        return _Segment([run], earliest, earliest)


def _split_into_chunks(batch: WriteBatch, segment: _Segment) -> list[PendingChunk]:
    """Return the new samples of `batch` as chunks. Each beat goes in the nearest chunk."""
    buffer, recorded_until = batch.buffer, segment.recorded_until
    chunk_length, row_bytes = math.floor(SLOT_S * buffer.fs), buffer.row_bytes
    chunks: list[PendingChunk] = []
    for first, data in batch.sample_runs:
        end = first + len(data) // row_bytes
        for start in range(max(first, recorded_until), end, chunk_length):
            offset = (start - first) * row_bytes
            chunks.append((start, data[offset : offset + chunk_length * row_bytes], []))
        segment.recorded_until = max(segment.recorded_until, end)
    if batch.is_last and batch.beats and not chunks:
        chunks.append((batch.position, b"", []))
    if chunks:
        starts = [chunk[0] for chunk in chunks]
        oldest = recorded_until - _MAX_LABEL_DELAY_S * buffer.fs
        for beat in batch.beats:
            if beat[0] >= oldest:
                chunks[max(bisect_right(starts, beat[0]) - 1, 0)][2].append(beat)
    return chunks
