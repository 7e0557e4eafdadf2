"""Apply the subscriptions on the events socket, answer those that are requests, and bound both."""

import logging
import time
from collections.abc import Callable, Iterator
from functools import lru_cache

import msgspec
import zmq

from monitor.daemon.common.descriptors import get_frame_descriptor, shut_down_connection
from monitor.daemon.common.encoding import encode_json
from monitor.daemon.delivery.client import Client
from monitor.daemon.delivery.publisher import Publisher
from monitor.errors import InputError
from monitor.protocol.requests import (
    DAEMON_TOPIC,
    REQUEST_PREFIX,
    Action,
    GetRecording,
    Request,
    Response,
    get_topic_warning,
    parse_request,
)

log = logging.getLogger("qrsmon")

# For all clients together. The margin to the documented 200 MB covers the time between two checks.
MAX_CLIENT_BYTES = 100_000_000
_MAX_RUNNING_RECORDINGS = 2  # of all clients; each takes megabytes before it is in a queue
# A subscription to everything is replaced by these prefixes, so that it receives no responses.
_EVENT_PREFIXES = (b"a", b"b", b"s", b"t")
_SUBSCRIBE = 1
_MAX_SUBSCRIPTIONS_PER_READ = 1000
_MAX_TOPIC_LENGTH = 200  # characters; more than any event has
_MAX_EXECUTED_ACTIONS = 100_000  # that are remembered of dropped clients
_LOG_INTERVAL_S = 10.0


class Subscriptions:
    """A client's actions start at once. Its queries wait while it does not read the responses."""

    def __init__(self, socket: zmq.Socket[bytes], publisher: Publisher) -> None:
        self._socket = socket
        self._publisher = publisher
        self._clients: dict[int, Client] = {}  # by descriptor
        self._waiting_clients: dict[Client, None] = {}  # that have a waiting query
        self._actions: dict[bytes, Client] = {}  # by topic; not yet started
        # Hashes of topics. A dropped client reconnects, and then repeats its subscriptions.
        self._executed_actions: dict[int, None] = {}
        self._running_recordings: list[bytes] = []  # topics
        self._is_misaligned = False
        self._next_log_time = 0.0

    @property
    def has_waiting_queries(self) -> bool:
        return bool(self._waiting_clients)

    def read_messages(self, on_heartbeat_subscription: Callable[[], None]) -> None:
        """Apply new subscriptions, and queue those that are requests.

        `on_heartbeat_subscription` is called if any client has subscribed to the heartbeat.

        In manual mode, libzmq applies a subscription to the connection at the head of a queue. It
        pops that queue for every message, but pushes only for subscriptions. After any other
        message, it therefore selects the wrong connections until the socket is empty. Their
        clients are dropped, so that they reconnect and subscribe again.
        """
        is_heartbeat_due = False
        for _ in range(_MAX_SUBSCRIPTIONS_PER_READ):
            try:
                frame = self._socket.recv(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                self._is_misaligned = False
                break
            message, descriptor = frame.bytes, get_frame_descriptor(frame)
            is_subscription = bool(message) and message[0] <= _SUBSCRIBE
            self._is_misaligned |= not is_subscription
            if descriptor < 0 and is_subscription:  # from libzmq, for a closed connection
                self._actions.pop(message[1:], None)
            elif (client := self._get_client(descriptor)).is_dropped:
                continue
            elif self._is_misaligned:
                self._drop_client(client, "a client sent a message that is not a subscription")
            elif message[0] == _SUBSCRIBE:
                self._subscribe(client, message[1:])
                is_heartbeat_due |= message[1:] == DAEMON_TOPIC.encode()
            else:
                self._unsubscribe(client, message[1:])
        self._enforce_memory_limit()
        if is_heartbeat_due:
            on_heartbeat_subscription()

    def take_requests(self) -> Iterator[tuple[Client, bytes]]:
        """Yield each request that may start, as its client and topic, for `send_response`."""
        actions, self._actions = self._actions, {}
        for topic, client in actions.items():
            client.running_request_count += 1
            yield client, topic
        for client in list(self._waiting_clients):
            queries = client.waiting_queries
            if not client.is_connected:
                queries.clear()
            while queries and client.can_start_query:
                topic, is_recording = next(iter(queries.items()))
                if is_recording:
                    if len(self._running_recordings) >= _MAX_RUNNING_RECORDINGS:
                        break
                    self._running_recordings.append(topic)
                    # Move the client to the end, so that clients take turns.
                    self._waiting_clients[client] = self._waiting_clients.pop(client)
                del queries[topic]
                client.running_request_count += 1
                yield client, topic
            if not queries:
                del self._waiting_clients[client]

    def send_response(
        self, client: Client, topic: bytes, result: object = None, error: str | None = None
    ) -> None:
        client.running_request_count -= 1
        if topic in self._running_recordings:
            self._running_recordings.remove(topic)
        if client.is_dropped:
            return
        body = encode_json(Response(msgspec.Raw(encode_json(result)), error))
        frame = zmq.Frame(body, track=True, copy=False)
        self._socket.send(topic, zmq.SNDMORE)
        self._socket.send(frame)
        assert frame.tracker
        client.add_response(frame.tracker, len(topic) + len(body))
        self._enforce_memory_limit()

    def check_queues(self) -> None:
        """Charge the events since the last call to the clients that are not reading."""
        self._clients = {key: item for key, item in self._clients.items() if item.is_connected}
        event_count, byte_count = self._publisher.take_sent_totals()
        writable = dict(zmq.zmq_poll([(key, zmq.POLLOUT) for key in self._clients], 0))
        for descriptor, client in self._clients.items():
            if descriptor in writable:
                client.clear_queued_events()
            else:
                client.add_queued_events(event_count, byte_count, int(self._socket.sndhwm))
        self._enforce_memory_limit()

    def _get_client(self, descriptor: int) -> Client:
        client = self._clients.get(descriptor)
        if client is None or not client.is_connected:
            client = self._clients[descriptor] = Client(descriptor)
        return client

    def _subscribe(self, client: Client, topic: bytes) -> None:
        client.add_topic(topic)
        if client.estimate_memory() > MAX_CLIENT_BYTES:  # before the rest of its backlog is applied
            client.remove_topic(topic)
            self._drop_client(
                client, f"its {len(client.topics)} subscriptions take too much memory"
            )
            return
        self._set_prefixes(zmq.SUBSCRIBE, topic)
        if not _is_request(topic):
            self._publisher.has_beat_subscriber |= b"beat/".startswith(topic[:5])
            _warn_once(get_topic_warning(topic.decode(errors="replace")[:_MAX_TOPIC_LENGTH]))
        elif hash(topic) in self._executed_actions:
            client.running_request_count += 1
            self.send_response(client, topic, error="this request was received once already")
        elif isinstance(request := _try_parse(topic), Action):
            self._actions[topic] = client
        else:
            client.waiting_queries[topic] = isinstance(request, GetRecording)
            self._waiting_clients[client] = None

    def _unsubscribe(self, client: Client, topic: bytes) -> None:
        client.remove_topic(topic)
        self._set_prefixes(zmq.UNSUBSCRIBE, topic)
        self._actions.pop(topic, None)
        self._executed_actions.pop(hash(topic), None)

    def _set_prefixes(self, option: int, topic: bytes) -> None:
        if _is_request(topic) or topic.startswith(_EVENT_PREFIXES) or not topic:
            for prefix in [topic] if topic else _EVENT_PREFIXES:
                self._socket.set(option, prefix)

    def _enforce_memory_limit(self) -> None:
        sizes = {item: item.estimate_memory() for item in self._clients.values()}
        sizes = {client: size for client, size in sizes.items() if not client.is_dropped}
        while sum(sizes.values()) > MAX_CLIENT_BYTES:
            size = sizes.pop(largest := max(sizes, key=sizes.__getitem__))
            cause = f"its subscriptions and unread messages take {size / 1e6:.0f} MB"
            self._drop_client(largest, cause)

    def _drop_client(self, client: Client, cause: str) -> None:
        client.is_dropped = True
        client.waiting_queries.clear()
        for topic in filter(_is_request, client.topics):
            if isinstance(_try_parse(topic), Action) and not self._actions.pop(topic, None):
                self._executed_actions[hash(topic)] = None
        for key in list(self._executed_actions)[:-_MAX_EXECUTED_ACTIONS]:
            del self._executed_actions[key]
        if client.is_connected:
            shut_down_connection(client.descriptor)
        if (now := time.monotonic()) >= self._next_log_time:
            self._next_log_time = now + _LOG_INTERVAL_S
            log.warning("disconnected a client of the events endpoint: %s", cause)


def _is_request(topic: bytes) -> bool:
    return topic.startswith(REQUEST_PREFIX) and topic.count(b"/") >= 2


def _try_parse(topic: bytes) -> Request | None:
    try:
        return parse_request(topic)
    except InputError:
        return None


@lru_cache(maxsize=256)
def _warn_once(warning: str | None) -> None:
    if warning:
        log.warning("a subscriber is mistaken: %s", warning)
