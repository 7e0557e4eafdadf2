"""The connection that the streams of one `Sender` share."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import zmq

from monitor.client.connection import Connection
from monitor.client.keys import Keys
from monitor.errors import InputError, RefusedError, UnreachableError
from monitor.protocol import frames
from monitor.protocol.frames import Accepted, Block, Ended, Progress, Refused

log = logging.getLogger("qrsmon")

POLL_INTERVAL_S = 0.02  # between reads of replies while the application only sends
_POLL_TIMEOUT_S = 0.25
_NOBLOCK = int(zmq.NOBLOCK)  # pyzmq would convert the enum on every call


class Channel(Protocol):
    """A stream's interface to `IngestConnection`. Underscores keep it out of the public API."""

    def close(self, *, wait: bool = True) -> None: ...

    def _send_announce(self) -> None: ...

    def _release_blocks(self, analysed_until: int) -> None: ...

    def _handle_reply(self, reply: Accepted | Ended | Refused) -> None: ...


class IngestConnection:
    """Announces every channel after each handshake, and dispatches the daemon's replies to them."""

    def __init__(
        self, endpoint: str, keys: Keys | None, timeout: float, outage_timeout: float
    ) -> None:
        self.connection = Connection(zmq.DEALER, endpoint, keys)
        self.channels: dict[int, Channel] = {}
        self.pending_errors: list[RefusedError] = []  # not yet raised to the caller
        self.polled_at = 0.0
        self._timeout = timeout
        self._outage_timeout = outage_timeout
        self._announced_handshake = 0  # the `handshake_count` at the last announcement
        self._is_in_outage = False
        self.is_bundling = False
        self._bundle: list[Block] = []
        self._bundle_bytes = 0
        self._max_bundle_bytes = 0  # set by the first `Accepted` reply
        self._poller = zmq.Poller()
        self._poller.register(self.connection.socket, zmq.POLLIN)
        self._poller.register(self.connection.monitor, zmq.POLLIN)

    def add_channel(self, channel_id: int, channel: Channel) -> None:
        self.channels[channel_id] = channel
        if self._announced_handshake:
            channel._send_announce()
        self.poll()

    def send_block(self, channel: int, first_sample: int, samples: bytes) -> None:
        size_bytes = frames.BUNDLED_HEADER.size + len(samples)
        if not self.is_bundling or size_bytes > self._max_bundle_bytes:
            self.send(frames.pack_block(channel, first_sample, samples))
            return
        is_full = len(self._bundle) == frames.MAX_BLOCKS_PER_BUNDLE
        if is_full or self._bundle_bytes + size_bytes > self._max_bundle_bytes:
            self.send_bundle()
        self._bundle.append((channel, first_sample, samples))
        self._bundle_bytes += size_bytes

    def send_bundle(self) -> None:
        """Send the buffered blocks. This precedes any other send or wait, to preserve order."""
        if self._bundle:
            blocks, self._bundle, self._bundle_bytes = self._bundle, [], 0
            self.send(frames.pack_bundle(blocks))

    def send(self, frame: bytes) -> None:
        if self._bundle:
            self.send_bundle()
        try:  # noqa: SIM105 (`suppress` costs as much as the send)
            self.connection.socket.send(frame, _NOBLOCK)
        except zmq.Again:
            pass  # not connected; everything is resent after the next handshake

    def wait_until(self, predicate: Callable[[], bool], timeout: float = math.inf) -> None:
        connection = self.connection
        start_time = connected_at = time.monotonic()
        while not predicate():
            self.poll(_POLL_TIMEOUT_S)
            now = time.monotonic()
            if connection.is_connected:
                connected_at = now
            connect_timeout = self._outage_timeout if connection.handshake_count else self._timeout
            has_timed_out = now - connected_at > connect_timeout or now - start_time > timeout
            if (has_timed_out or connection.is_unauthorized) and not predicate():
                raise UnreachableError(connection.describe_failure())

    def poll(self, timeout_s: float = 0.0) -> None:
        """Update the connection state and handle replies, waiting up to `timeout_s` for either."""
        connection = self.connection
        if connection.socket.closed:
            raise InputError("the sender is closed")
        self.send_bundle()
        ready = dict(self._poller.poll(math.ceil(timeout_s * 1000)))
        self.polled_at = time.monotonic()
        if connection.monitor in ready or self.polled_at >= connection.reconnect_at:
            connection.update_state()
            self._log_outage()
        has_new_handshake = self._announced_handshake != connection.handshake_count
        if has_new_handshake and connection.socket.poll(0, zmq.POLLOUT):
            self._announced_handshake = connection.handshake_count
            for stream in self.channels.values():
                stream._send_announce()
        with suppress(zmq.Again):
            while connection.socket in ready:
                self._handle_reply(frames.decode_reply(connection.socket.recv(zmq.NOBLOCK)))

    def _log_outage(self) -> None:
        """Log the start or the end of an outage, if the connection state has changed."""
        connection = self.connection
        if connection.handshake_count and self._is_in_outage == connection.is_connected:
            self._is_in_outage = not connection.is_connected
            message = (
                "lost the daemon at %s; retrying" if self._is_in_outage else "reconnected to %s"
            )
            log.warning(message, connection.endpoint)

    def _handle_reply(self, reply: frames.Reply) -> None:
        if isinstance(reply, Progress):
            for channel, sample in reply.analysed:
                if stream := self.channels.get(channel):
                    stream._release_blocks(sample)
        elif reply.channel is None:
            assert isinstance(reply, Refused)
            raise RefusedError(reply.reason, reply.message)
        elif stream := self.channels.get(reply.channel):
            if isinstance(reply, Accepted):
                self._max_bundle_bytes = reply.max_frame_bytes - len(frames.BUNDLE_MAGIC)
            stream._handle_reply(reply)
