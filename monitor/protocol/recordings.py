"""A stream's recording, as it is read from a daemon or from its state directory."""

import math
from collections.abc import Iterable
from typing import Protocol

from msgspec import Struct

from monitor.protocol.events import Alarm, Label, Status

# The journal's cursor at the start of a segment, and at the start of the next segment.
Cursors = tuple[int | None, int | None]


class Segment(Struct):
    """One patient's recording: from a stream's start or a discharge to the next one or the end."""

    stream: str
    started: float  # identifies the segment among those of one stream id
    superseded: float | None  # when the next segment started
    start: float  # on the segment's timeline
    end: float | None  # None while the segment is open
    fs: float
    leads: list[str]
    recorded: bool  # if False, only trends are stored
    recorded_from: float | None = None  # the oldest stored sample's time; older ECG may be deleted


class Chunk(Struct):
    """Up to 10 s of contiguous signal, and the beats that were reported during it."""

    started: float  # identifies the chunk's segment
    superseded: float | None  # when the next segment started
    fs: float
    leads: list[str]
    first_sample: int
    time: float  # of that sample, on the segment's timeline
    wall_time: float  # when its last samples had been received
    samples: bytes  # as in a block: float32 millivolts, leads interleaved
    beats: list[tuple[int, Label]]  # a repeated sample number revises that beat's label
    paused: int = (
        0  # total length in samples of the outages so far that the source's numbering omits
    )
    cursors: Cursors = None, None  # unknown in recordings made by version 0.2.0


class RecordingPage(Struct):
    chunks: list[Chunk]
    next: float | None = None  # the `start` of the next page


class _Part(Protocol):
    started: float
    superseded: float | None
    first_sample: int
    cursors: Cursors


def find_part_containing[Part: _Part](event: Alarm | Status, parts: Iterable[Part]) -> Part | None:
    """Return the item of `parts`, which are in order, that contains `event.sample`, or None."""
    segment_parts = [part for part in parts if _is_in_segment(event, part)]
    # During an outage, the source's next sample is the first of the part after the outage.
    is_before_outage = isinstance(event, Alarm) and event.kind == "no_data" and event.active
    started_parts = [
        part for part in segment_parts if part.first_sample <= event.sample - is_before_outage
    ]
    return started_parts[-1] if started_parts else next(iter(segment_parts), None)


def _is_in_segment(event: Alarm | Status, part: _Part) -> bool:
    """Compare segment ids or cursors if possible, because the wall clock can step backwards."""
    if isinstance(event, Status) and "segment" in event.detail:
        return bool(event.detail["segment"] == part.started)
    (start_cursor, end_cursor), cursor = part.cursors, getattr(event, "cursor", None)
    wall_time = event.wall_time or 0
    is_after_start = cursor > start_cursor if cursor and start_cursor else wall_time >= part.started
    is_after_end = (
        cursor > end_cursor if cursor and end_cursor else wall_time >= (part.superseded or math.inf)
    )
    return is_after_start and not is_after_end
