"""A client's socket to one daemon, with its connection state and the cause of any failure."""

import math
import os
import time
from contextlib import ExitStack, suppress
from uuid import uuid4

import zmq
from zmq.utils.monitor import recv_monitor_message

from monitor.client.keys import Keys, find_keys
from monitor.errors import InputError

DEFAULT_INGEST = "tcp://127.0.0.1:5770"
DEFAULT_EVENTS = "tcp://127.0.0.1:5771"

_RECONNECT_INTERVAL_MS = 100  # for ZeroMQ's automatic reconnection
_KEEPALIVE_S = 5  # with three probes, an unreachable host is detected in 20 s
_RECONNECT_DELAY_S = 0.5  # before reconnecting explicitly, in case ZeroMQ does not
# TCP keepalive probes only an idle connection, so a sender also pings.
_PING_INTERVAL_MS = 2000
_PING_TIMEOUT_MS = 10_000  # any incoming message counts as a response
_CONNECT_TIMEOUT_MS = 5000  # otherwise the operating system's retries back off to a minute
_RECEIVE_QUEUE_SIZE = 50_000  # messages; buffers a pause of several seconds on a large ward
_HANDSHAKE_FAILURE_EVENTS = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
)
_MONITORED_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_DISCONNECTED
    | _HANDSHAKE_FAILURE_EVENTS
)


def normalize_endpoint(endpoint: str) -> str:
    """Return `endpoint` with the scheme `tcp://` added if it has none."""
    return endpoint if "://" in endpoint else f"tcp://{endpoint}"


def create_socket(context: zmq.Context[zmq.Socket[bytes]], socket_type: int) -> zmq.Socket[bytes]:
    """Return a new socket of `context`, created under Linux's batch scheduling policy.

    A context's first socket starts its I/O threads, which inherit the policy. On a core that they
    share with the caller, they would otherwise preempt it for each message.
    """
    with ExitStack() as cleanup:
        with suppress(AttributeError, OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                cleanup.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        return context.socket(socket_type)


def enable_keepalive(socket: zmq.Socket[bytes]) -> None:
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = _KEEPALIVE_S
    socket.tcp_keepalive_cnt = 3


def create_socket_monitor(socket: zmq.Socket[bytes], events: int) -> zmq.Socket[bytes]:
    """Return a socket that receives the connection `events` of `socket`.

    Its queue is unbounded, because a full queue would block ZeroMQ's I/O thread.
    """
    address = f"inproc://{uuid4()}"
    socket.monitor(address, events)
    monitor: zmq.Socket[bytes] = socket.context.socket(zmq.PAIR)
    monitor.rcvhwm = monitor.linger = 0
    monitor.connect(address)
    return monitor


class Connection:
    """A socket that reconnects for as long as `update_state` is called.

    ZeroMQ reconnects automatically, but stops permanently after a failed handshake.
    `handshake_count` is the number of successful connections.
    """

    def __init__(self, socket_type: int, endpoint: str, keys: Keys | None) -> None:
        keys = keys or find_keys()
        self.endpoint = normalize_endpoint(endpoint)
        self.is_connected = False
        self.handshake_count = 0
        self.is_key_rejected = False
        self.reconnect_at = math.inf
        self._has_handshake_failed = False
        self.socket: zmq.Socket[bytes] = create_socket(_get_context(), socket_type)
        self.socket.linger = 0
        self.socket.reconnect_ivl = _RECONNECT_INTERVAL_MS
        self.socket.connect_timeout = _CONNECT_TIMEOUT_MS
        self.socket.sndhwm = 0  # the daemon's flow-control windows bound what is sent
        self.socket.ipv6 = "[" in endpoint
        if socket_type == zmq.DEALER:
            # Frames queued for a dead daemon must not reach its successor before an announcement.
            self.socket.immediate = 1
            self.socket.heartbeat_ivl = _PING_INTERVAL_MS
            self.socket.heartbeat_timeout = _PING_TIMEOUT_MS
            self.socket.rcvhwm = 0  # a full queue would block the responses to pings
        else:
            self.socket.rcvhwm = _RECEIVE_QUEUE_SIZE  # bounded, so a subscriber must not ping
        enable_keepalive(self.socket)
        if keys:
            self.socket.curve_publickey = keys.public
            self.socket.curve_secretkey = keys.secret
            self.socket.curve_serverkey = keys.daemon
        self.monitor = create_socket_monitor(self.socket, _MONITORED_EVENTS)
        try:
            self.socket.connect(self.endpoint)
        except zmq.ZMQError:
            self.close()
            raise InputError(
                f"{endpoint!r} is not an endpoint such as tcp://HOST:PORT or ipc://PATH"
            ) from None

    @property
    def is_unauthorized(self) -> bool:
        """Whether the key is rejected and was never accepted. A later rejection is an outage."""
        return self.is_key_rejected and not self.handshake_count

    def update_state(self) -> None:
        """Process the pending monitor events, and reconnect if `reconnect_at` has passed."""
        while self.monitor.poll(0):
            event = recv_monitor_message(self.monitor)["event"]
            self.is_connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if self.is_connected:
                self.handshake_count += 1
                self.is_key_rejected = self._has_handshake_failed = False
                self.reconnect_at = math.inf
                continue
            self.reconnect_at = min(self.reconnect_at, time.monotonic() + _RECONNECT_DELAY_S)
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self.is_key_rejected = True
            elif event & _HANDSHAKE_FAILURE_EVENTS or not self.handshake_count:
                self._has_handshake_failed = True
        if time.monotonic() >= self.reconnect_at and not self.socket.poll(0):
            self.reconnect()

    def reconnect(self) -> None:
        """Disconnect, discarding any queued messages, and connect again."""
        self.is_connected, self.reconnect_at = False, math.inf
        with suppress(zmq.ZMQError):  # ZeroMQ has already disconnected
            self.socket.disconnect(self.endpoint)
        self.socket.connect(self.endpoint)

    def describe_failure(self) -> str:
        """Return an error message with the most likely reason why the daemon does not respond."""
        if self.is_key_rejected:
            return f"the daemon at {self.endpoint} does not have this key on its allow-list"
        if self._has_handshake_failed:
            return (
                f"{self.endpoint} hung up: check that it is the right one of the daemon's "
                "endpoints, and that --key and --daemon-key are given just if it uses keys"
            )
        if self.is_connected:
            return f"the daemon at {self.endpoint} does not answer; it may still be starting"
        return f"no daemon answers at {self.endpoint}; is `qrsmon run` running?"

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self.monitor.close(0)
            self.socket.close()


def _get_context() -> zmq.Context[zmq.Socket[bytes]]:
    context = _Context.instance()
    context.max_sockets = context.get(
        zmq.SOCKET_LIMIT
    )  # one process may send a whole ward's streams
    return context


class _Context(zmq.Context[zmq.Socket[bytes]]):
    """A singleton for the clients in one process, separate from the application's context."""

    _instance = None
