"""Publish events on the events socket."""

import time
from collections.abc import Sequence
from typing import Any

import zmq

from monitor.daemon.common.counters import Counters
from monitor.daemon.common.encoding import encode_json
from monitor.protocol.events import Beat, Event, Status
from monitor.protocol.requests import DAEMON_STREAM

_MORE = int(zmq.SNDMORE)
_send = zmq.backend.Socket.send  # without the checks in Python that `zmq.Socket` adds

Message = tuple[bytes, bytes]  # topic and body


class Publisher:
    def __init__(self, socket: zmq.Socket[bytes], counters: Counters) -> None:
        self._socket = socket
        self._counters = counters
        self._start_time = time.monotonic()
        self._status_seq = self._sent_count = self._sent_bytes = 0
        # Never reset: ZeroMQ does not identify who unsubscribes, so a count could undershoot.
        self.has_beat_subscriber = False

    @property
    def uptime_s(self) -> float:
        return time.monotonic() - self._start_time

    def encode_events(self, events: Sequence[Event]) -> list[Message]:
        """Timestamp, count and encode one stream's `events`, to be sent in this iteration."""
        messages, counters, now = [], self._counters, time.time()
        for event in events:
            if event.wall_time is None:
                event.wall_time = now
            counters.events[event.type] += 1
            if type(event) is Beat:
                counters.beats[event.label] += 1
                if not self.has_beat_subscriber:
                    continue
            messages.append((event.topic.encode(), encode_json(event)))
        return messages

    def send_messages(self, messages: Sequence[Message]) -> None:
        """Send `messages`. A subscriber whose queue is full misses them."""
        for topic, body in messages:
            _send(self._socket, topic, _MORE)
            _send(self._socket, body)
            self._sent_count += 1
            self._sent_bytes += len(topic) + len(body)

    def take_sent_totals(self) -> tuple[int, int]:
        """Return the count and the bytes of the messages sent since the last call."""
        totals = self._sent_count, self._sent_bytes
        self._sent_count = self._sent_bytes = 0
        return totals

    def publish_status(self, status: str, message: str, **detail: Any) -> None:
        """Publish a status event about the daemon itself."""
        event = Status(
            stream=DAEMON_STREAM,
            seq=self._status_seq,
            sample=0,
            t=round(self.uptime_s, 3),
            status=status,
            message=message,
            detail=detail,
        )
        self._status_seq += 1
        self.send_messages(self.encode_events([event]))
