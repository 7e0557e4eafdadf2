"""Read the ingest socket: analyse in-order blocks immediately, and queue or reject the rest."""

import logging
import time
from collections import deque
from functools import partial
from itertools import islice

import zmq

from monitor.daemon.common.counters import Counters
from monitor.daemon.common.descriptors import compute_descriptor_limits
from monitor.daemon.delivery.replies import ReplySender
from monitor.daemon.ingest.fast_path import FastPath
from monitor.daemon.ingest.flood_guard import FloodGuard
from monitor.daemon.ingest.frame_buffer import FrameBuffer
from monitor.daemon.ingest.slow_path import SlowPath
from monitor.daemon.stream_state.routes import Route
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.registry import Registry
from monitor.daemon.streams.scheduler import Scheduler
from monitor.errors import RefusedError
from monitor.protocol.frames import (
    BLOCK_HEADER,
    Announce,
    Block,
    End,
    Ended,
    Refused,
    build_frame_size_error,
    list_announce_warnings,
    parse_frame,
)
from monitor.settings.daemon import LimitSettings

log = logging.getLogger("qrsmon")

# Frames read per iteration. A lagging daemon thus collects several blocks of each stream, which
# are much cheaper to analyse together, and catches up.
_FRAMES_PER_ITERATION = 1000
_FRAMES_PER_STREAM = 8  # additional, for each connected stream
# ZeroMQ's I/O thread needs the core to fetch more frames, so after this many frames an empty
# queue may hide a backlog.
_MIN_BURST_FRAMES = 500
_REFILL_TIMEOUT_MS = 1  # how long to wait for that thread
# Announcements, ends and rejections cost far more than blocks, and must not delay them.
_MESSAGES_PER_ITERATION = 16
# Starting a stream takes half a millisecond. When a whole ward connects, its announcements are
# deferred, so that the blocks behind them are served first.
_ADMISSIONS_PER_ITERATION = 8
_DEFERRALS_PER_ITERATION = 1024  # bounds the time spent parsing announcements
_MAX_DEFERRED = 10_000  # announcements; with the next limit, this bounds their memory
_MAX_DEFERRED_BYTES = 4096  # per announcement
_LOG_INTERVAL_S = 10.0  # per rejection reason


class Receiver:
    def __init__(
        self,
        socket: zmq.Socket[bytes],
        limits: LimitSettings,
        registry: Registry,
        scheduler: Scheduler,
        replies: ReplySender,
        counters: Counters,
    ) -> None:
        self.slow_path = SlowPath(limits, registry, scheduler, counters)
        self._socket = socket
        self._frame_buffer = FrameBuffer(socket, limits.max_frame_bytes)
        self._fast_path = FastPath(self._frame_buffer)
        self._guard = FloodGuard(
            self._frame_buffer, registry, replies, counters, bool(socket.curve_server)
        )
        self._next_frame = 0  # index into the frame buffer
        self._slow_blocks: deque[tuple[bytes, Block]] = deque()  # these precede `_next_frame`
        self._deferred: dict[Route, tuple[Announce, bytes]] = {}  # each with its raw frame
        self._empty_time: float | None = None  # set if the last fill emptied the socket
        self._descriptor_limits = compute_descriptor_limits()
        self._registry = registry
        self._scheduler = scheduler
        self._replies = replies
        self._counters = counters
        self._log_times: dict[str, float] = {}

    def read_frames(self) -> bool:
        """Process received frames. Return False if none remain and no message was handled."""
        frame_buffer, message_count, queued_count = self._frame_buffer, 0, 0
        max_blocks = _FRAMES_PER_ITERATION + _FRAMES_PER_STREAM * len(self._registry.routes)
        max_deferred = len(self._deferred) + _DEFERRALS_PER_ITERATION
        if self._is_buffer_consumed():
            self._fill_buffer(max_blocks)
        while message_count < _MESSAGES_PER_ITERATION and queued_count < max_blocks:
            if self._slow_blocks:
                peer, block = self._slow_blocks.popleft()
                message_count += self._admit_deferred((peer, block[0]))
                message_count += self._queue_or_reject(peer, block)
                queued_count += 1
            elif (
                self._next_frame == len(frame_buffer.frames) or len(self._deferred) >= max_deferred
            ):
                break
            elif self._is_message_next() or not self._run_fast_path():
                message_count += self._handle_frame(
                    *frame_buffer.frames[self._next_frame].item()[:-1]
                )
                self._next_frame += 1
        for route in list(islice(self._deferred, _ADMISSIONS_PER_ITERATION)):
            message_count += self._admit_deferred(route)
        if self._empty_time is None or not self._is_buffer_consumed():
            if peers := self._guard.drop_floods():
                frame_buffer.discard_frames(self._guard.dropped_connections, self._next_frame)
                self._slow_blocks = deque(
                    item for item in self._slow_blocks if item[0] not in peers
                )
            return True
        self._guard.clear()
        self.slow_path.drain_time = self._empty_time
        self.slow_path.resolve_expired_runs()
        return message_count > 0

    def _is_buffer_consumed(self) -> bool:
        return not self._slow_blocks and self._next_frame == len(self._frame_buffer.frames)

    def _is_message_next(self) -> bool:
        """Check for a JSON frame. The fast path would detect it, but at a whole message's cost."""
        start = self._frame_buffer.frames["start"][self._next_frame]
        return self._frame_buffer.copy_bytes(start, 1) == b"{"

    def _fill_buffer(self, max_blocks: int) -> None:
        frame_buffer, fetched_count = self._frame_buffer, 0
        frame_buffer.clear()
        self._next_frame, self._empty_time = 0, None
        while not frame_buffer.fill(max_blocks):
            burst_frames = len(frame_buffer.frames) - fetched_count
            if burst_frames < _MIN_BURST_FRAMES or not self._socket.poll(_REFILL_TIMEOUT_MS):
                self._empty_time = time.monotonic()
                break
            fetched_count = len(frame_buffer.frames)
        if self._guard.dropped_connections:
            frame_buffer.discard_frames(self._guard.dropped_connections, 0)

    def _run_fast_path(self) -> bool:
        """Analyse the next in-order blocks and defer the rest. Return False if none is next."""
        table, first = self._registry.table, self._next_frame
        staged = self._fast_path.stage_blocks(first, table.rows, table.copy_route_index())
        self._next_frame = staged.next_frame
        self._slow_blocks += staged.slow_blocks
        if staged.block_count:
            self._counters.blocks += staged.block_count
            self._counters.samples += sum(staged.batch.lengths.tolist())
            self._scheduler.analyse_staged(
                staged.batch, staged.entries, table.streams, self.slow_path.drain_time
            )
        return staged.next_frame > first

    def _handle_frame(
        self,
        peer_start: int,
        peer_size: int,
        start: int,
        size: int,
        has_parts: bool,
        descriptor: int,
    ) -> bool:
        """Handle a frame that the fast path cannot. Return False if it was only deferred."""
        frame_buffer = self._frame_buffer
        peer = self._frame_buffer.copy_bytes(peer_start, peer_size)
        try:
            if has_parts:
                raise RefusedError("malformed", "a message is one frame, not several")
            if size > frame_buffer.max_frame_bytes:
                raise build_frame_size_error(
                    frame_buffer.copy_bytes(start, BLOCK_HEADER.size),
                    size,
                    frame_buffer.max_frame_bytes,
                )
            frame = frame_buffer.copy_bytes(start, size)
            match parsed := parse_frame(frame):
                case Announce():
                    return self._handle_announcement(peer, parsed, frame, descriptor)
                case End():
                    self._handle_end(peer, parsed)
                case _:
                    blocks = parsed if isinstance(parsed, list) else [parsed]
                    self._slow_blocks += ((peer, block) for block in blocks)
        except RefusedError as error:
            self._send_rejection(peer, error)
        return True

    def _queue_or_reject(self, peer: bytes, block: Block) -> bool:
        """Pass `block` to the slow path. Return True if it was rejected."""
        channel, first_sample, samples = block
        try:
            self.slow_path.queue_block(self._get_stream(peer, channel), first_sample, samples)
        except RefusedError as error:
            self._send_rejection(peer, error)
            return True
        return False

    def _get_stream(self, peer: bytes, channel: int) -> Stream:
        if stream := self._registry.routes.get((peer, channel)):
            return stream
        raise RefusedError("unknown_channel", f"channel {channel} is not announced", channel)

    def _handle_announcement(
        self, peer: bytes, announce: Announce, frame: bytes, descriptor: int
    ) -> bool:
        if descriptor >= self._descriptor_limits.sources:
            message = (
                f"the daemon is at its limit of connections, with {self._descriptor_limits.total} "
                "open files; raise that (ulimit -Hn, LimitNOFILE), or send several streams on one"
            )
            raise RefusedError("streams", message, announce.channel)
        route = peer, announce.channel
        is_new = not self._admit_deferred(route) and route not in self._registry.routes
        self._deferred[route] = announce, frame
        can_defer = len(self._deferred) <= _MAX_DEFERRED and len(frame) <= _MAX_DEFERRED_BYTES
        return False if is_new and can_defer else self._admit_deferred(route)

    def _admit_deferred(self, route: Route) -> bool:
        """Admit any deferred announcement of `route`. Call this before that route's next frame."""
        if route not in self._deferred:
            return False
        announce, frame = self._deferred.pop(route)
        try:
            self._registry.admit_stream(route[0], announce, list_announce_warnings(frame))
        except RefusedError as error:
            self._send_rejection(route[0], error)
        return True

    def _handle_end(self, peer: bytes, message: End) -> None:
        self._admit_deferred((peer, message.channel))
        stream = self._get_stream(peer, message.channel)
        self.slow_path.resolve_run_at_end(stream)
        confirm = partial(self._replies.send_reply, peer, Ended(channel=message.channel))
        self._registry.end_stream(stream, "its source closed it", confirm)

    def _send_rejection(self, peer: bytes, error: RefusedError) -> None:
        reason, now = error.reason, time.monotonic()
        self._counters.rejections[reason] += 1
        self._replies.send_reply(
            peer, Refused(channel=error.channel, reason=reason, message=str(error))
        )
        if now - self._log_times.get(reason, -_LOG_INTERVAL_S) >= _LOG_INTERVAL_S:
            self._log_times[reason] = now
            log.warning("refused (%s): %s", reason, error)
