"""One stream in the daemon: its analyzer and its queued samples."""

import math
import time
from collections import deque

import numpy as np

from kernels.core.jit import Array
from monitor.analysis.analyzer import Analyzer
from monitor.daemon.store.catch_up import CatchUp
from monitor.daemon.store.journal_database import StreamOpened
from monitor.daemon.store.strips import get_strip_end
from monitor.daemon.store.write_buffer import SegmentStart, WriteBatch, WriteBuffer
from monitor.daemon.stream_state.routes import NO_ROUTE, Route, encode_route_key
from monitor.daemon.stream_state.row import copy_row_into, create_row, set_handle
from monitor.daemon.stream_state.sequence_tracking import SequenceTracker
from monitor.protocol.events import Alarm, AlarmKind
from monitor.protocol.frames import MILLIVOLTS_PER_UNIT, SAMPLE_BYTES, SAMPLE_TYPE, Announce

WINDOW_S = 30  # how far a source may run ahead of the analysis
BATCH_S = 4  # maximum analysed per call, so that an alarm's strip is still buffered
FIRST_PATIENT = "first"  # the patient id of a bed that has had no discharge


class Stream:
    """`queue` holds blocks of samples as bytes, and gaps as their integer lengths.

    A gap of length 0 requests a progress report. Most live blocks never enter the queue.

    Other modules must not assign to `row`, or to what `enable_fast_path` copies into it. The
    methods that change those values disable the fast path, so that a stale row is never used.
    """

    # Without slots, CPython uses a slower dictionary for an object with this many attributes.
    __slots__ = (
        *("id", "row", "analyzer", "route", "sequence", "write_buffer", "catch_up"),
        *("pending_strips", "batch_size", "_report_sample", "row_index", "started", "announce"),
        *("window", "row_bytes", "queue", "queued_samples", "waiting_since", "gaps"),
        *("missing_samples", "failure_times", "silence_deadlines", "patient"),
        "_is_restored",
    )

    def __init__(
        self,
        announce: Announce,
        analyzer: Analyzer,
        started: float | None = None,
        offset: int = 0,
        segment: SegmentStart | None = None,
    ) -> None:
        self.id = announce.stream
        self.patient = FIRST_PATIENT  # opaque; it changes at each discharge of the bed
        self.analyzer = analyzer
        self.row = row = create_row()
        self.row_index = 0  # in the stream table
        row.expected_sample = row.previous_expected_sample = analyzer.next_sample
        row.fs, row.checkpoint_time = announce.fs, time.monotonic()
        self.started = started or time.time()
        self.set_announcement(announce)
        self.route: Route | None = None
        self.catch_up: CatchUp | None = None  # set from a restart until new samples arrive
        self._is_restored = False

        self.window = math.ceil(WINDOW_S * announce.fs)
        self.batch_size = math.ceil(BATCH_S * announce.fs)
        self.row_bytes = SAMPLE_BYTES * len(announce.leads)
        self.queue: deque[bytes | int] = deque()
        self.queued_samples = 0
        self.waiting_since = 0.0
        self.sequence = SequenceTracker(announce.fs, self.row_bytes, self.window, offset)

        self.gaps = self.missing_samples = 0
        self.failure_times: list[float] = []
        self.silence_deadlines: dict[AlarmKind, float] = {}  # monotonic times
        self.write_buffer = WriteBuffer(
            announce, segment or SegmentStart(self.started), row.expected_sample
        )
        self.pending_strips: list[Alarm] = []  # raised alarms whose strips lack their tail
        self.mark_reported(row.expected_sample)

    def set_announcement(self, announce: Announce) -> None:
        self.disable_fast_path()
        self.announce = announce

    def set_route(self, route: Route | None) -> None:
        """Set the route and its key. For `StreamTable`, which also maintains the route index."""
        self.disable_fast_path()
        self.route = route
        self.row.route_key = encode_route_key(*route) if route else NO_ROUTE

    def move_row(self, rows: Array, row_index: int) -> None:
        """Move the row to `rows[row_index]`. For `StreamTable`."""
        self.row = copy_row_into(self.row, rows, row_index)
        self.row_index = row_index

    def set_offset(self, offset: int) -> None:
        """Add `offset` to the source's sample numbers from now on."""
        self.disable_fast_path()
        self.sequence.offset = offset
        self.mark_checkpoint_stale()

    def replace_analyzer(self, analyzer: Analyzer) -> None:
        """Continue with `analyzer` after a failure, and abandon any catch-up."""
        self.disable_fast_path()
        self.analyzer, self.catch_up = analyzer, None

    def set_recording(self, is_recording: bool) -> None:
        self.disable_fast_path()
        self.write_buffer.end_sample_run(self.analyzer.next_sample)
        self.write_buffer.is_recording = is_recording

    def begin_segment(self, segment: SegmentStart) -> None:
        is_recording = self.is_recording
        self.write_buffer = WriteBuffer(self.announce, segment, segment.first_sample)
        self.write_buffer.is_recording = is_recording

    def enable_fast_path(self) -> None:
        """Let compiled code accept the next blocks, unless they need more than analysis."""
        row, sequence = self.row, self.sequence
        needs_slow_path = self.queue or self.catch_up or row.has_no_data or sequence.run
        if needs_slow_path or row.route_key == NO_ROUTE or not np.little_endian:
            return
        set_handle(row, self.analyzer.get_kernel_handle())
        row.is_recording = self.write_buffer.is_recording
        row.mv_per_unit = MILLIVOLTS_PER_UNIT[self.announce.units]
        row.offset, row.batch_size = sequence.offset, self.batch_size
        row.checksums_address = sequence.checksums.ctypes.data
        row.checksum_step = sequence.checksum_step
        row.is_fast_path = True

    def disable_fast_path(self) -> None:
        """Send the next blocks to the slow path, until `enable_fast_path` refreshes the row."""
        self.row.is_fast_path = False

    def mark_reported(self, position: int) -> None:
        """Record a progress report at `position`. The next is due within one batch."""
        self._report_sample: float = position + self.batch_size - 1
        if self.pending_strips:
            strip_end = get_strip_end(self.pending_strips[0], self.analyzer)
            self._report_sample = min(self._report_sample, strip_end)
        self.schedule_wakeup()

    def schedule_wakeup(self) -> None:
        """Update the row's deadlines. Call this after every call to the alarm engine."""
        row, alarms = self.row, self.analyzer.alarms
        row.wakeup_sample = (
            alarms.next_deadline
            if alarms.next_deadline < self._report_sample
            else self._report_sample
        )
        row.idle_until = alarms.idle_until

    def mark_checkpoint_stale(self) -> None:
        """Request a checkpoint, after a change that replaying the samples would not reproduce."""
        self.row.is_checkpoint_stale = True

    def mark_checkpointed(self) -> None:
        row = self.row
        row.checkpoint_time, row.checkpointed_samples = time.monotonic(), row.analysed_samples
        row.is_checkpoint_stale = False

    def mark_overflowed(self) -> None:
        """Record that samples were dropped, so that the watchdog raises `overrun`."""
        self.row.has_overflowed = True

    def mark_overrun(self) -> None:
        """Record that `overrun` is raised, which accounts for any overflow so far."""
        self.row.has_overrun, self.row.has_overflowed = True, False

    def clear_overrun(self) -> None:
        self.row.has_overrun = False

    def mark_no_data(self) -> None:
        """Record that `no_data` is raised. The next block takes the slow path, which clears it."""
        self.disable_fast_path()
        self.row.has_no_data = True

    def clear_no_data(self) -> None:
        self.row.has_no_data = False

    def add_silent_time(self, duration_s: float) -> None:
        self.row.silent_s += duration_s

    def reset_silent_time(self) -> None:
        self.row.silent_s = 0.0

    @property
    def is_report_due(self) -> bool:
        """Whether a progress report or a strip's tail is due."""
        return self.analyzer.next_sample > self._report_sample

    @property
    def journal_entry(self) -> StreamOpened:
        """The journal entry that records this stream as open."""
        return StreamOpened(
            self.announce, self.started, self.sequence.offset, self.write_buffer.segment
        )

    @property
    def position(self) -> int:
        """The next sample that neither this daemon nor the previous one has analysed."""
        return self.catch_up.until if self.catch_up else self.analyzer.next_sample

    @property
    def has_current_vitals(self) -> bool:
        """False during `no_data`, and from a restore until new samples have been analysed."""
        row = self.row
        return not row.has_no_data and (row.analysed_samples > 0 or not self._is_restored)

    @property
    def is_recording(self) -> bool:
        return self.write_buffer.is_recording

    def enqueue_block(self, samples: bytes, sample_count: int) -> None:
        """Queue `samples`, which start at the expected sample, and end any rewound run."""
        row, sequence = self.row, self.sequence
        row.is_fast_path = False  # `disable_fast_path`, inlined since this runs for each block
        self.queue.append(samples)
        self.queued_samples += sample_count
        sequence.run = None
        sequence.record_block(row.expected_sample, samples)
        row.expected_sample += sample_count

    def enqueue_gap(self, sample_count: int) -> None:
        self.disable_fast_path()
        if self.queue and isinstance(last := self.queue[-1], int):
            self.queue[-1] = last + sample_count
        else:
            self.queue.append(sample_count)
        self.sequence.record_gap(self.row.expected_sample, self.row.expected_sample + sample_count)
        self.row.expected_sample += sample_count

    def start_catch_up(self, catch_up: CatchUp) -> None:
        """Restore the state that the previous daemon left, up to `catch_up.until`."""
        self.disable_fast_path()
        self.catch_up, self._is_restored = catch_up, True
        row, alarms = self.row, self.analyzer.alarms.list_active_or_latched()
        row.expected_sample = row.previous_expected_sample = catch_up.until
        active_kinds = {alarm.kind for alarm in alarms if alarm.active}
        row.has_no_data, row.has_overrun = "no_data" in active_kinds, "overrun" in active_kinds

    def extend_catch_up(self, reported_sample: int) -> None:
        """Treat the samples before `reported_sample` as analysed by the previous daemon."""
        assert self.catch_up
        self.row.expected_sample = max(self.row.expected_sample, reported_sample)
        self.catch_up.until = self.row.expected_sample

    def finish_catch_up(self, journalled: list[Alarm]) -> tuple[bool, list[Alarm]]:
        """Replay the resent samples. Return whether that was exact, and any new alarm events."""
        catch_up, self.catch_up = self.catch_up, None
        return (
            catch_up.replay_signal(self._to_millivolts, self.write_buffer, journalled)
            if catch_up
            else (True, [])
        )

    def take_write_batch(self, now: float) -> WriteBatch | None:
        return self.write_buffer.take_batch(
            self.analyzer.next_sample, now, is_lagging=self.row.lag_s > 0
        )

    def dequeue(self) -> bytes | int:
        """Remove and return the next gap, or the next batch of native float32 millivolts."""
        data = self.queue.popleft()
        if isinstance(data, int):
            return data
        if self.queue or self.queued_samples > self.batch_size:
            data = self._join_queued_blocks(data)
        sample_count = len(data) // self.row_bytes
        self.queued_samples -= sample_count
        self.row.analysed_samples += sample_count
        return self._to_millivolts(data)

    def _to_millivolts(self, data: bytes) -> bytes:
        if self.announce.units == "mV" and np.little_endian:
            return data
        scale = np.float32(MILLIVOLTS_PER_UNIT[self.announce.units])
        with np.errstate(all="ignore"):  # an overflow gives infinity, which counts as missing
            return (np.frombuffer(data, SAMPLE_TYPE) * scale).tobytes()

    def _join_queued_blocks(self, first: bytes) -> bytes:
        max_bytes = self.batch_size * self.row_bytes
        parts, byte_count = [first], len(first)
        while byte_count < max_bytes and self.queue and isinstance(part := self.queue[0], bytes):
            parts.append(part)
            byte_count += len(part)
            self.queue.popleft()
        data = b"".join(parts)
        if byte_count > max_bytes:
            self.queue.appendleft(data[max_bytes:])
        return data[:max_bytes]
