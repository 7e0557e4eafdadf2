"""Receive one daemon's events, and fill any gaps in its alarms from its journal."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import msgspec
import zmq

from monitor.client.connection import Connection
from monitor.client.keys import Keys
from monitor.protocol import requests
from monitor.protocol.events import Alarm, Event, Status
from monitor.protocol.requests import (
    DAEMON_TOPIC,
    SUBSCRIBER_STREAM,
    CatchUp,
    Join,
    JournalPage,
    Response,
)

DAEMON_TIMEOUT_S = 5 * requests.HEARTBEAT_S  # without a message, before the daemon is reported lost
_RECONNECT_TIMEOUT_S = 12.0  # without a message, before a connection is assumed to be half-open
_RESPONSE_TIMEOUT_S = 3.0  # before a response is assumed to be dropped and the request is repeated
_MAX_DEFERRED_EVENTS = 50_000
_MAX_MESSAGES_PER_POLL = 1000

_decode_event = msgspec.json.Decoder(Event).decode


class Subscription:
    """Appends to `output_queue` each alarm event once and in order, and other events on arrival.

    `cursor` is the position in the daemon's journal up to which every alarm event was received.
    """

    def __init__(
        self, endpoint: str, topics: Sequence[str], keys: Keys | None, cursor: int | None
    ) -> None:
        self.connection = Connection(zmq.SUB, endpoint, keys)
        self.cursor = cursor
        self.output_queue: deque[Event | int] = deque()  # an int is the cursor at that point
        self.is_joined = False
        self._is_daemon_lost = False
        self._topics = tuple(topics)
        self._includes_heartbeats = DAEMON_TOPIC in topics
        self._includes_alarms = any(
            "alarm/".startswith(prefix) or prefix.startswith("alarm/") for prefix in topics
        )
        self._started_at = self._received_at = time.monotonic()
        self._reconnect_at = self._started_at + _RECONNECT_TIMEOUT_S
        self._request_topic: bytes | None = None
        self._requested_at = 0.0
        self._deferred_events: list[Event] = []  # must follow the pending request's response
        self._next_seq: dict[str, int] = {}
        self._status_seq = 0
        # Cursors number the alarms of all streams, so detecting a gap requires receiving them all.
        for topic in {*topics, *(["alarm/"] if self._includes_alarms else [])} - {DAEMON_TOPIC}:
            self.connection.socket.subscribe(topic)
        # Subscribed last, so that its first message confirms that all subscriptions are active.
        self.connection.socket.subscribe(DAEMON_TOPIC)

    def poll(self) -> None:
        """Handle the messages that have arrived, and check the timeouts once none are left."""
        socket, handshake_count = self.connection.socket, self.connection.handshake_count
        self.connection.update_state()
        if self.connection.handshake_count != handshake_count:
            self._reconnect_at = time.monotonic() + _RECONNECT_TIMEOUT_S
        self.is_joined &= (
            self.connection.is_connected and self.connection.handshake_count == handshake_count
        )
        for _ in range(_MAX_MESSAGES_PER_POLL):
            try:
                topic = socket.recv(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                self._check_timeouts()
                return
            # `recv_multipart` costs three times as much.
            self._handle_message(topic.bytes, socket.recv() if topic.more else b"")

    def _handle_message(self, topic: bytes, body: bytes) -> None:
        self._received_at = time.monotonic()
        self._reconnect_at = self._received_at + _RECONNECT_TIMEOUT_S
        if self._is_daemon_lost:
            self._is_daemon_lost = False
            self._emit_status("daemon_found", f"The daemon at {self.connection.endpoint} answers.")
        try:
            if topic == self._request_topic:
                self._handle_response(msgspec.json.decode(body, type=Response))
            elif not topic.startswith(requests.REQUEST_PREFIX):
                self._handle_event(_decode_event(body))
        except msgspec.DecodeError as error:
            name = topic.decode(errors="replace")
            message = f"A message on {name} cannot be read ({error}); is the daemon newer?"
            self._emit_status("unreadable", message, topic=name)
        if self._request_topic and self._received_at - self._requested_at > _RESPONSE_TIMEOUT_S:
            self._abandon_request()

    def _check_timeouts(self) -> None:
        if not self._is_daemon_lost and time.monotonic() - self._received_at > DAEMON_TIMEOUT_S:
            self._is_daemon_lost = True
            self._abandon_request()
            self._emit_status(
                "daemon_lost", f"No alarms are arriving: {self.connection.describe_failure()}"
            )
        if self.connection.is_connected and time.monotonic() > self._reconnect_at:
            self._reconnect_at = time.monotonic() + _RECONNECT_TIMEOUT_S
            self.connection.reconnect()

    def _handle_event(self, event: Event) -> None:
        if self._request_topic:
            if len(self._deferred_events) < _MAX_DEFERRED_EVENTS:
                self._deferred_events.append(event)
        elif isinstance(event, Alarm):
            self._handle_alarm(event)
        elif isinstance(event, Status) and event.status == "heartbeat":
            self._handle_heartbeat(event)
        elif event.topic.startswith(self._topics):
            self._check_seq(event)
            self.output_queue.append(event)

    def _handle_alarm(self, alarm: Alarm) -> None:
        if self.cursor is None or alarm.cursor is None or alarm.cursor <= self.cursor:
            return  # a duplicate, or one that a catch-up request will return
        if alarm.cursor == self.cursor + 1:
            self._deliver_page(JournalPage([alarm], alarm.cursor))
        else:
            self._send_request(CatchUp(after=self.cursor))

    def _handle_heartbeat(self, heartbeat: Status) -> None:
        if heartbeat.topic in self._next_seq:
            self._next_seq[heartbeat.topic] = heartbeat.seq + 1
        if self._includes_heartbeats:
            self.output_queue.append(heartbeat)
        if not self._includes_alarms:
            self.is_joined = True
        elif self.cursor is None:
            # This subscriber's start time, on the daemon's clock.
            since = (heartbeat.wall_time or 0.0) - (time.monotonic() - self._started_at)
            self._send_request(Join(since=since))
        elif heartbeat.detail["cursor"] != self.cursor or not self.is_joined:
            self._send_request(CatchUp(after=self.cursor))

    def _handle_response(self, response: Response) -> None:
        if response.error is not None:
            return  # the request is repeated after `_RESPONSE_TIMEOUT_S`
        page = msgspec.json.decode(response.result, type=JournalPage)
        if page.foreign:
            self._emit_status("journal_changed", "This daemon has another journal than the last.")
            self.cursor, self.is_joined = None, False
            self._finish_request()
            return
        if page.expired:
            self._emit_status("alarms_expired", "Some missed alarms are no longer in the journal.")
        self._deliver_page(page)
        if page.more:
            self._send_request(CatchUp(after=page.cursor))
        else:
            self.is_joined = True
            self._finish_request()

    def _deliver_page(self, page: JournalPage) -> None:
        self.output_queue.extend(
            alarm for alarm in page.alarms if alarm.topic.startswith(self._topics)
        )
        self.cursor = max(page.cursor, self.cursor or 0)
        self.output_queue.append(self.cursor)

    def _send_request(self, request: Join | CatchUp) -> None:
        if self._request_topic:
            self.connection.socket.unsubscribe(self._request_topic)
        self._request_topic = requests.build_request_topic(request)
        self._requested_at = self._received_at
        self.connection.socket.subscribe(self._request_topic)

    def _abandon_request(self) -> None:
        """Release the deferred events other than alarms. The next heartbeat repeats the request."""
        self._deferred_events = [
            event for event in self._deferred_events if not isinstance(event, Alarm)
        ]
        self._finish_request()

    def _finish_request(self) -> None:
        if self._request_topic:
            self.connection.socket.unsubscribe(self._request_topic)
        self._request_topic = None
        deferred, self._deferred_events = self._deferred_events, []
        for event in deferred:
            self._handle_event(event)

    def _check_seq(self, event: Event) -> None:
        topic = event.topic
        missed_count = event.seq - self._next_seq.get(topic, event.seq)
        self._next_seq[topic] = event.seq + 1
        if missed_count > 0:
            message = f"Up to {missed_count} events on {topic} were missed."
            self._emit_status("events_missed", message, topic=topic, count=missed_count)
        if isinstance(event, Status) and event.status == "ended":
            for event_type in ("beat", "trend", "status"):
                self._next_seq.pop(f"{event_type}/{event.stream}/", None)

    def _emit_status(self, status: str, message: str, **detail: Any) -> None:
        event = Status(
            stream=SUBSCRIBER_STREAM,
            seq=self._status_seq,
            sample=0,
            t=time.monotonic() - self._started_at,
            wall_time=time.time(),
            status=status,
            message=message,
            detail={"endpoint": self.connection.endpoint, **detail},
        )
        self._status_seq += 1
        self.output_queue.append(event)
