"""One connection to the events socket, and the memory that it takes in the daemon."""

from collections import deque

import zmq

from monitor.daemon.common.descriptors import get_connection_id

_MAX_RUNNING_REQUESTS = 16  # with this many, further queries wait
_MAX_UNSENT_BYTES = 2**20  # of responses; above this, further queries wait
_BYTES_PER_TOPIC_BYTE = 120  # libzmq stores a topic in two tries, with one node per byte
_BYTES_PER_MESSAGE = 300  # that a queued message takes in addition to its content


class Client:
    """libzmq reports no queue lengths, so the size of the queued events is an estimate."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.topics: set[bytes] = set()
        self.waiting_queries: dict[bytes, bool] = {}  # by topic: whether it reads a recording
        self.running_request_count = 0
        self._connection_id = get_connection_id(descriptor)
        self.is_dropped = self._connection_id is None  # its remaining messages are ignored
        self._topic_bytes = self._response_bytes = self._event_bytes = self._event_count = 0
        self._responses: deque[tuple[zmq.MessageTracker, int]] = deque()

    @property
    def is_connected(self) -> bool:
        """False once `descriptor` has been closed, or reused for another connection."""
        connection_id = get_connection_id(self.descriptor)
        return connection_id is not None and connection_id == self._connection_id

    @property
    def can_start_query(self) -> bool:
        has_capacity = self.running_request_count < _MAX_RUNNING_REQUESTS
        return has_capacity and self._measure_unsent_responses() < _MAX_UNSENT_BYTES

    def estimate_memory(self) -> int:
        """Return the bytes that its subscriptions and its queue take."""
        subscription_bytes = _BYTES_PER_TOPIC_BYTE * self._topic_bytes
        return subscription_bytes + self._event_bytes + self._measure_unsent_responses()

    def add_topic(self, topic: bytes) -> None:
        if topic not in self.topics:
            self.topics.add(topic)
            self._topic_bytes += len(topic)

    def remove_topic(self, topic: bytes) -> None:
        self.waiting_queries.pop(topic, None)
        if topic in self.topics:
            self.topics.remove(topic)
            self._topic_bytes -= len(topic)

    def add_response(self, tracker: zmq.MessageTracker, byte_count: int) -> None:
        self._responses.append((tracker, byte_count + _BYTES_PER_MESSAGE))
        self._response_bytes += byte_count + _BYTES_PER_MESSAGE

    def add_queued_events(self, event_count: int, byte_count: int, max_event_count: int) -> None:
        """Count events that were published while the connection's send buffer was full."""
        if queued_count := min(event_count, max_event_count - self._event_count):
            self._event_count += queued_count
            self._event_bytes += queued_count * (byte_count // event_count + _BYTES_PER_MESSAGE)

    def clear_queued_events(self) -> None:
        self._event_count = self._event_bytes = 0

    def _measure_unsent_responses(self) -> int:
        while self._responses and self._responses[0][0].done:
            self._response_bytes -= self._responses.popleft()[1]
        return self._response_bytes
