"""Close the ZeroMQ connections that use the reserved file descriptors.

During startup, before the loop reads the ingest socket, this also bounds the queued bytes.
"""

import logging
import math
import threading
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from monitor.client.connection import create_socket_monitor
from monitor.daemon.common.descriptors import (
    DescriptorLimits,
    get_bytes_received,
    shut_down_connection,
)

log = logging.getLogger("qrsmon")

_GRACE_S = 1.0  # for a source to announce its stream and receive the rejection
_POLL_MS = 250  # resolution of the grace period
_STARTUP_POLL_MS = 20  # shorter, so that few bytes arrive between two checks
_MAX_STARTUP_BYTES = 2**25  # far more than the announcements of the largest ward
_LOG_INTERVAL_S = 60.0
_EVENTS = zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_MONITOR_STOPPED


class ConnectionLimit:
    """ZeroMQ has no connection limit: it accepts until descriptors run out, and then spins."""

    def __init__(
        self, ingest: zmq.Socket[bytes], events: zmq.Socket[bytes], limits: DescriptorLimits
    ) -> None:
        self.is_starting = True
        self._startup_bytes: dict[int, int] = {}  # bytes received, by descriptor
        self._total_startup_bytes = 0
        self._servers = ingest, events
        self._limit = limits.total
        # Connections are dropped from the first descriptor, and without grace from the second.
        self._monitors = {
            create_socket_monitor(ingest, _EVENTS): (limits.sources, limits.rejected_sources),
            create_socket_monitor(events, _EVENTS): (limits.subscribers, limits.subscribers),
        }
        self._deadlines: dict[tuple[zmq.Socket[bytes], int], float] = {}
        self._log_time = -math.inf
        self._is_closing = False
        self._thread = threading.Thread(target=self._run, name="connections", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._is_closing = True
        for server in self._servers:
            server.disable_monitor()  # also wakes the thread
        self._thread.join()
        for monitor in self._monitors:
            monitor.close()

    def _run(self) -> None:
        poller = zmq.Poller()
        for monitor in self._monitors:
            poller.register(monitor, zmq.POLLIN)
        while not self._is_closing:
            poller.poll(_STARTUP_POLL_MS if self.is_starting else _POLL_MS)
            # Read all events first, since a closed descriptor may have been reused.
            for monitor in self._monitors:
                self._read_events(monitor)
            now = time.monotonic()
            for key in [key for key, deadline in self._deadlines.items() if deadline <= now]:
                del self._deadlines[key]
                self._drop_connection(key[1], now)
            if self.is_starting:
                self._limit_startup_bytes()

    def _limit_startup_bytes(self) -> None:
        """Drop all connections once past _MAX_STARTUP_BYTES. Clients keep reconnecting."""
        for descriptor, previous_bytes in self._startup_bytes.items():
            self._startup_bytes[descriptor] = max(
                get_bytes_received(descriptor) or 0, previous_bytes
            )
            self._total_startup_bytes += self._startup_bytes[descriptor] - previous_bytes
        while self._total_startup_bytes > _MAX_STARTUP_BYTES and self._startup_bytes:
            shut_down_connection(self._startup_bytes.popitem()[0])

    def _read_events(self, monitor: zmq.Socket[bytes]) -> None:
        limit, hard_limit = self._monitors[monitor]
        while monitor.poll(0):
            event = recv_monitor_message(monitor)
            descriptor = int(event["value"])
            self._startup_bytes.pop(descriptor, None)
            if event["event"] == zmq.EVENT_ACCEPTED and self.is_starting:
                self._startup_bytes[descriptor] = 0
            if event["event"] == zmq.EVENT_ACCEPTED and descriptor >= limit:
                grace_s = _GRACE_S if descriptor < hard_limit else 0.0
                self._deadlines[monitor, descriptor] = time.monotonic() + grace_s
            else:
                self._deadlines.pop((monitor, descriptor), None)

    def _drop_connection(self, descriptor: int, now: float) -> None:
        shut_down_connection(descriptor)
        if now - self._log_time >= _LOG_INTERVAL_S:
            self._log_time = now
            log.warning("dropping connections: the limit of %d open files is near", self._limit)
