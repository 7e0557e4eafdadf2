"""Disconnect a source that exceeds its windows faster than the daemon can read.

ZeroMQ's high-water mark cannot be used (see `Sockets`), so this bounds a connection's queue.
"""

import logging
import time
from dataclasses import dataclass

import numpy as np

from monitor.client.resend_buffer import RESEND_BUFFER_S
from monitor.daemon.common.counters import Counters
from monitor.daemon.common.descriptors import get_bytes_received, shut_down_connection
from monitor.daemon.delivery.replies import ReplySender
from monitor.daemon.ingest.frame_buffer import FrameBuffer
from monitor.daemon.stream_state.stream import WINDOW_S
from monitor.daemon.streams.registry import Registry
from monitor.protocol.frames import BLOCK_HEADER, Progress

log = logging.getLogger("qrsmon")

# Allowed in addition to the windows, for announcements and empty blocks.
_SLACK_BYTES = 2**22
# Smaller while a flood is being discarded, or a source that reconnects immediately could add to
# the flood faster than it is discarded.
_SLACK_IN_FLOOD_BYTES = 2**16
_ALLOWED_WINDOWS = 1 + RESEND_BUFFER_S / WINDOW_S  # a restarted daemon also receives the lead-in
_FRAMING_BYTES = 2  # that ZMTP adds to each frame
_CURVE_BYTES = 33  # that encryption adds to each frame
_MAX_CHECK_FRACTION = 0.05  # of the loop's time
_LOG_INTERVAL_S = 10.0


@dataclass(slots=True)
class _Backlog:
    """The traffic of one connection since the socket was last empty."""

    peer: bytes
    descriptor: int
    received_before: int | None
    read_bytes: int = 0
    allowed_bytes: float = 0

    def measure_bytes(self) -> int:
        """Return the unread bytes, or the bytes read if the OS has no per-connection count."""
        if self.received_before is None:
            return self.read_bytes
        return (get_bytes_received(self.descriptor) or 0) - self.received_before - self.read_bytes


class FloodGuard:
    """Active only while the socket has a backlog."""

    def __init__(
        self,
        frame_buffer: FrameBuffer,
        registry: Registry,
        replies: ReplySender,
        counters: Counters,
        is_encrypted: bool,
    ) -> None:
        self.dropped_connections: list[int] = []  # whose frames are to be discarded
        self._backlogs: dict[int, _Backlog] = {}
        self._frame_buffer = frame_buffer
        self._registry = registry
        self._replies = replies
        self._counters = counters
        self._framing_bytes = _FRAMING_BYTES + _CURVE_BYTES * is_encrypted
        self._counted_generation = 0
        self._next_check_time = self._next_log_time = 0.0

    def clear(self) -> None:
        """Reset the guard. Call this when the socket is empty."""
        self.dropped_connections.clear()
        self._backlogs.clear()

    def drop_floods(self) -> set[bytes]:
        """Disconnect flooding peers and return them. Call this whenever frames remain unread."""
        if self._counted_generation != self._frame_buffer.generation:
            self._counted_generation = self._frame_buffer.generation
            self._count_frames()
        if (now := time.monotonic()) < self._next_check_time:
            return set()
        floods = [key for key, backlog in self._backlogs.items() if self._is_flood(backlog)]
        self._next_check_time = now + (time.monotonic() - now) / _MAX_CHECK_FRACTION
        self.dropped_connections += floods
        return {self._drop_connection(self._backlogs.pop(key)) for key in floods}

    def _count_frames(self) -> None:
        frames = self._frame_buffer.frames
        keys, first_indices, key_indices = np.unique(frames["connection"], True, True)
        sizes = np.bincount(key_indices, frames["size"] + self._framing_bytes).astype(int).tolist()
        for key, first, size in zip(keys.tolist(), first_indices.tolist(), sizes, strict=True):
            if key not in self._backlogs:
                peer_start, peer_size, *_, descriptor, _ = frames[first].item()
                peer = self._frame_buffer.copy_bytes(peer_start, peer_size)
                self._backlogs[key] = _Backlog(peer, descriptor, get_bytes_received(descriptor))
            self._backlogs[key].read_bytes += size

    def _is_flood(self, backlog: _Backlog) -> bool:
        slack_bytes = _SLACK_IN_FLOOD_BYTES if self.dropped_connections else _SLACK_BYTES
        excess = backlog.measure_bytes() - slack_bytes
        if excess > backlog.allowed_bytes:
            streams = self._registry.list_peer_streams(backlog.peer)
            # A source may send each sample in a block of its own.
            header_bytes = BLOCK_HEADER.size + self._framing_bytes
            backlog.allowed_bytes = _ALLOWED_WINDOWS * sum(
                stream.window * (stream.row_bytes + header_bytes) for stream in streams
            )
        # If the send fails, the connection is closed and its descriptor may have been reused.
        return excess > backlog.allowed_bytes and self._replies.send_reply(
            backlog.peer, Progress(analysed=[])
        )

    def _drop_connection(self, backlog: _Backlog) -> bytes:
        shut_down_connection(backlog.descriptor)
        self._counters.rejections["window"] += 1
        for stream in self._registry.list_peer_streams(backlog.peer):
            stream.mark_overflowed()
        if (now := time.monotonic()) >= self._next_log_time:
            self._next_log_time = now + _LOG_INTERVAL_S
            log.warning("hung up on a source that has sent far more than its windows allow")
        return backlog.peer
