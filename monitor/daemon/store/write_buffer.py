"""Buffer one segment's data for the archive until the loop submits it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from monitor.daemon.store.trend_points import POINT_S, TrendAccumulator
from monitor.protocol.events import Beat, Event, Label, Trend
from monitor.protocol.frames import SAMPLE_BYTES, Announce

MAX_UNSAVED_S = 2  # of recorded signal that is reported as analysed but not yet saved
MAX_LAG_S = 60  # of a timeline behind the wall clock, before it is resynchronised
_STEADY_S = 4.0  # a source that has not caught up at all for this long has no backlog
_BATCH_INTERVAL_S = 1.0  # also the resolution of arrival times


class SegmentStart(NamedTuple):
    started: float
    cursor: int | None = None  # the journal's last cursor at the start
    first_sample: int = 0  # earlier samples belong to another patient


class Anchor(NamedTuple):
    """A sample number and the wall time of its acquisition."""

    sample: int
    wall_time: float
    follows_silence: bool = False


class WriteBatch(NamedTuple):
    """The data that one call takes from a `WriteBuffer`."""

    buffer: WriteBuffer
    position: int  # all samples before this one have now been submitted
    wall_time: float
    anchor: Anchor | None
    sample_runs: list[tuple[int, bytes]]  # contiguous samples, each run with its first sample
    beats: list[tuple[int, Label]]
    points: list[TrendAccumulator]
    is_last: bool


@dataclass(slots=True)
class _Silence:
    """A silence that a backlog may still fill.

    An origin is the wall time of sample 0, as estimated from one arrival. A backlog that catches up
    by less than `_BATCH_INTERVAL_S` in `_STEADY_S` is classified as a pause. After an outage only
    seconds with signal count, so a stream that ends sooner gets no gap, and one that goes silent
    again gets a single pause, at the second silence.
    """

    end: int
    was_disconnected: bool
    origin: float = math.inf  # the minimum, since a sample can be late but never early
    steady_s: float = 0.0
    _max_origin: float = math.inf  # since the source last caught up
    _update_time: float = math.inf

    def update_origin(self, origin: float | None, now: float, is_lagging: bool) -> None:
        """Accumulate the time without catching up. `origin` is None if no signal arrived."""
        if origin is None:
            # After an outage, the backlog may be stalled, or its stream may have ended.
            if self.was_disconnected or self.origin == math.inf:
                return
            origin = self._max_origin
        if is_lagging or origin < self._max_origin - _BATCH_INTERVAL_S:
            self._max_origin, self.steady_s = origin, 0.0
        else:
            self._max_origin = max(self._max_origin, origin)
            # Capped, because time for which the daemon was suspended is no evidence.
            self.steady_s += min(max(now - self._update_time, 0), _BATCH_INTERVAL_S)
        self.origin, self._update_time = min(self.origin, origin), now


class WriteBuffer:
    """If `is_recording`, the loop appends to `blocks`, and calls `end_sample_run` at gaps."""

    __slots__ = (
        *("is_recording", "point", "point_size", "blocks", "_taken_until", "_origin"),
        *("_sample_runs", "_points", "fs", "_beats", "stream", "segment", "leads", "row_bytes"),
        *("saved_until", "_silence"),
    )

    def __init__(self, announce: Announce, segment: SegmentStart, position: int) -> None:
        self.stream, self.segment = announce.stream, segment
        self.fs, self.leads = announce.fs, announce.leads
        self.row_bytes = SAMPLE_BYTES * len(announce.leads)
        self.is_recording = False
        self.blocks: list[bytes] = []
        self.point = TrendAccumulator()
        self.point_size = POINT_S * announce.fs
        self.saved_until = position  # advanced by the recorder's thread
        self._taken_until = position
        self._origin = -math.inf  # the wall time of sample 0
        self._silence: _Silence | None = None
        self._sample_runs: list[tuple[int, bytes]] = []
        self._beats: list[tuple[int, Label]] = []
        self._points: list[TrendAccumulator] = []

    def is_behind(self, position: int) -> bool:
        return position - self.saved_until > MAX_UNSAVED_S * self.fs

    def end_sample_run(self, end: int) -> None:
        """Join the buffered blocks into one run, which ends before sample `end`."""
        if self.blocks:
            samples = b"".join(self.blocks)
            self._sample_runs.append((end - len(samples) // self.row_bytes, samples))
            self.blocks.clear()

    def add_replayed(self, samples: bytes, events: Iterable[Event], end: int) -> None:
        """Add what a restarted daemon analysed again. The archive skips what it already has."""
        if self.is_recording:
            self.blocks.append(samples)
            self.end_sample_run(end)
        self.add_events(event for event in events if event.sample >= self.segment.first_sample)
        self._taken_until = end  # the downtime is a pause after these samples, not before

    def mark_silence_end(self, end: int, *, was_disconnected: bool = False) -> None:
        """Mark that the source resumed at sample `end`, either with a backlog or after a pause."""
        self.end_sample_run(end)
        if self._silence and self._silence.origin == math.inf:  # the same silence, reported again
            self._silence.was_disconnected |= was_disconnected
        else:  # the remainder of an earlier silence is measured with this one
            self._silence = _Silence(end, was_disconnected)

    def add_events(self, events: Iterable[Event]) -> None:
        for event in events:
            if type(event) is Beat:
                if (number := int(event.sample / self.point_size)) != self.point.number:
                    self._close_point(number)
                self.point.add_beat(event)
                if self.is_recording:
                    self._add_label(event)
            elif type(event) is Trend:
                self.point.add_trend(event, self.leads)

    def take_batch(
        self, position: int, now: float, *, is_last: bool = False, is_lagging: bool = False
    ) -> WriteBatch | None:
        """Return the buffered data, or None. `is_lagging` means that more may be queued."""
        anchor = self._find_anchor(position, now, is_last, is_lagging)
        if is_last:
            self._close_point(0)
        elif not (anchor or self.blocks or self._points or self._sample_runs):
            return None
        self.end_sample_run(position)
        batch = WriteBatch(
            self, position, now, anchor, self._sample_runs, self._beats, self._points, is_last
        )
        self._sample_runs, self._beats, self._points = [], [], []
        return batch

    def _find_anchor(
        self, position: int, now: float, is_last: bool, is_lagging: bool
    ) -> Anchor | None:
        start, self._taken_until = self._taken_until, position
        origin = now - position / self.fs if position > start else None
        if silence := self._silence:
            silence.update_origin(origin, now, is_lagging)
            has_ended = is_last and not silence.was_disconnected and silence.origin < math.inf
            if silence.steady_s < _STEADY_S and not has_ended:
                return None
            self._origin, self._silence = silence.origin, None
            return Anchor(silence.end, self._origin + silence.end / self.fs, follows_silence=True)
        if origin is None or origin <= self._origin + MAX_LAG_S:
            return None
        self._origin = origin
        return Anchor(start, origin + start / self.fs)

    def _close_point(self, next_number: int) -> None:
        if self.point.rates:
            self._points.append(self.point)
        self.point = TrendAccumulator(next_number)

    def _add_label(self, beat: Beat) -> None:
        if previous := beat.previous:
            revision = previous.sample, previous.label
            if self._beats[-1:] != [revision]:
                self._beats.append(revision)
        self._beats.append((beat.sample, beat.label))
