"""Query a daemon's status and history, and act on its alarms."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from types import NoneType
from typing import Any

import msgspec
import zmq

from monitor.client.connection import DEFAULT_EVENTS, Connection
from monitor.client.keys import Keys
from monitor.errors import InputError, RequestError, UnreachableError
from monitor.protocol import requests
from monitor.protocol.events import Alarm, Status
from monitor.protocol.recordings import Chunk, RecordingPage, Segment
from monitor.protocol.requests import (
    DaemonStatus,
    GetHistory,
    GetRecording,
    Limits,
    ReloadResult,
    Request,
    Strip,
)

_OPTIONAL_STRIP: type[Strip | None] = Strip | None  # type: ignore[assignment]
_POLL_TIMEOUT_MS = 100
_RESPONSE_MARGIN_S = (
    1.0  # an action expires this long before the timeout, so its response can arrive
)


class Control(AbstractContextManager["Control"]):
    """Queries one daemon's state, and acts on its alarms and beds.

    Only one thread may use it at a time. Each action on a bed accepts the `patient` of that bed's
    status, and then fails if that patient has been discharged in the meantime.

    Parameters
    ----------
    endpoint
        The daemon's events endpoint.
    keys
        The CURVE keys, for a daemon that requires them.
    timeout
        How many seconds to wait for a response. An action that has timed out is never executed
        afterwards.

    Examples
    --------
    >>> with qrsmon.Control("tcp://127.0.0.1:5771") as daemon:
    ...     for alarm in daemon.status().alarms:
    ...         events = daemon.acknowledge(alarm.stream, id=alarm.id)
    """

    def __init__(
        self, endpoint: str = DEFAULT_EVENTS, *, keys: Keys | None = None, timeout: float = 5.0
    ) -> None:
        self._connection = Connection(zmq.SUB, endpoint, keys)
        self._timeout = timeout
        self.endpoint = self._connection.endpoint

    def status(self) -> DaemonStatus:
        """Return the status of every stream, and the active and latched alarms."""
        return self._send_request(requests.GetStatus(), DaemonStatus)

    def acknowledge(
        self,
        stream: str | None = None,
        kind: str | None = None,
        id: str | None = None,
        *,
        patient: str | None = None,
    ) -> list[Alarm]:
        """Acknowledge the active and latched alarms that match, and return the resulting events.

        With no `stream`, `kind` or `id`, every alarm matches.
        """
        return self._request_alarms(
            requests.build_request(
                requests.Acknowledge, stream=stream, kind=kind, id=id, patient=patient
            )
        )

    def silence(
        self, stream: str, seconds: float, kind: str | None = None, *, patient: str | None = None
    ) -> list[Alarm]:
        """Silence the alarms of `stream` for `seconds` of signal, and return the resulting events.

        `kind` selects one kind of alarm. A `seconds` of 0 ends a silence.
        """
        return self._request_alarms(
            requests.build_request(
                requests.Silence, stream=stream, seconds=seconds, kind=kind, patient=patient
            )
        )

    def relearn(self, stream: str, *, patient: str | None = None) -> None:
        """Make `stream` reset its patient models and learn them again."""
        self._send_request(
            requests.build_request(requests.Relearn, stream=stream, patient=patient), NoneType
        )

    def set_limits(
        self,
        stream: str,
        /,
        *,
        reset: bool = False,
        new: bool = False,
        patient: str | None = None,
        **limits: Any,
    ) -> Limits:
        """Apply `limits`, which are keys of `[alarms]`, to a bed now, and return all its limits.

        A value of None reverts that limit to the settings file's value, and `reset` first reverts
        all of them. With neither `limits` nor `reset`, nothing is changed. With `new`, `stream`
        may be an id that the daemon has not seen, whose first stream then inherits the limits.
        """
        values = {name: _convert_limit(name, value) for name, value in limits.items()}
        request = requests.build_request(
            requests.SetLimits, stream=stream, limits=values, reset=reset, new=new, patient=patient
        )
        return self._send_request(request, Limits)

    def discharge(self, stream: str, *, patient: str | None = None) -> None:
        """Reset the models, limits and alarms of `stream`, open or ended, for a new patient."""
        self._send_request(
            requests.build_request(requests.Discharge, stream=stream, patient=patient), NoneType
        )

    def reload(self) -> ReloadResult:
        """Make the daemon reload its settings file, and return which settings changed."""
        return self._send_request(requests.Reload(), ReloadResult)

    def end_stream(self, stream: str, *, patient: str | None = None) -> None:
        """End `stream` on behalf of its source, which clears its `no_data` alarm."""
        self._send_request(
            requests.build_request(requests.EndStream, stream=stream, patient=patient), NoneType
        )

    def history(
        self,
        stream: str | None = None,
        *,
        kind: str | None = None,
        priority: str | None = None,
        since: float | None = None,
        until: float | None = None,
        limit: int | None = None,
    ) -> list[Alarm]:
        """Return the newest `limit` alarm events that match, oldest first.

        `since` and `until` are in Unix seconds.
        """
        query = requests.build_request(
            GetHistory, stream=stream, kind=kind, priority=priority, since=since, until=until
        )
        return read_history(self._request_alarms, query, limit)

    def changes(
        self, stream: str | None = None, *, since: float | None = None, until: float | None = None
    ) -> list[Status]:
        """Return the journal's discharges and limit changes that match, oldest first."""
        query = requests.build_request(requests.GetChanges, stream=stream, since=since, until=until)
        return self._send_request(query, list[Status])

    def strip(self, cursor: int) -> Strip | None:
        """Return the ECG around the alarm that has an event at `cursor`, or None."""
        return self._send_request(
            requests.build_request(requests.GetStrip, cursor=cursor), _OPTIONAL_STRIP
        )

    def recording(
        self, stream: str, *, since: float | None = None, until: float | None = None
    ) -> Iterator[Chunk]:
        """Iterate over the signal and beats recorded between the Unix times `since` and `until`."""
        query = requests.build_request(GetRecording, stream=stream, since=since, until=until)
        return read_recording(lambda query: self._send_request(query, RecordingPage), query)

    def segments(self, stream: str | None = None) -> list[Segment]:
        """Return the archived segments, most recently ended first, followed by the open ones."""
        return self._send_request(
            requests.build_request(requests.GetSegments, stream=stream), list[Segment]
        )

    def close(self) -> None:
        self._connection.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request_alarms(self, request: Request) -> list[Alarm]:
        return self._send_request(request, list[Alarm])

    def _send_request[T](self, request: Request, result_type: type[T]) -> T:
        deadline = time.monotonic() + self._timeout
        if isinstance(request, requests.Action):
            request.expires = self._compute_expiry(deadline)
        topic = requests.build_request_topic(request)
        if len(topic) > requests.MAX_REQUEST_BYTES:
            raise InputError(
                f"a request is limited to {requests.MAX_REQUEST_BYTES} bytes, got {len(topic)}"
            )
        try:
            response = msgspec.json.decode(
                self._fetch_message(topic, deadline), type=requests.Response
            )
        except UnreachableError as error:
            if not isinstance(request, requests.Action):
                raise
            expiry_note = "If the request has not been carried out by now, it will not be"
            raise UnreachableError(f"{error}\n{expiry_note}.") from None
        if response.error is not None:
            raise RequestError(response.error)
        return msgspec.json.decode(response.result, type=result_type)

    def _compute_expiry(self, deadline: float) -> float | None:
        """Convert the monotonic `deadline` to an expiry time on the daemon's wall clock.

        That clock is read from a heartbeat, whose age can only make the expiry earlier.
        """
        heartbeat = self._fetch_message(requests.DAEMON_TOPIC.encode(), deadline)
        daemon_time, remaining_s = (
            msgspec.json.decode(heartbeat, type=Status).wall_time,
            deadline - time.monotonic(),
        )
        return daemon_time and daemon_time + remaining_s - min(_RESPONSE_MARGIN_S, remaining_s / 2)

    def _fetch_message(self, topic: bytes, deadline: float) -> bytes:
        """Subscribe to `topic` and return its first message, or raise `UnreachableError`."""
        connection, socket = self._connection, self._connection.socket
        while socket.poll(0):  # discard messages left from the previous request
            socket.recv_multipart()
        socket.subscribe(topic)
        try:
            while time.monotonic() < deadline:
                if socket.poll(_POLL_TIMEOUT_MS) and (parts := socket.recv_multipart())[0] == topic:
                    return parts[-1]
                connection.update_state()
                if connection.is_unauthorized:
                    break
        finally:
            socket.unsubscribe(topic)
        error_message = connection.describe_failure()
        connection.is_key_rejected = False  # the next request authenticates again
        connection.reconnect()  # the connection may be half-open
        raise UnreachableError(error_message)


def _convert_limit(name: str, value: Any) -> Any:
    """Return `value` as a built-in type that JSON can encode."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, float) and not math.isfinite(value):  # JSON encodes it as null, a reset
        raise InputError(f"{name} must be a finite number, got {value}")
    return value


def read_history(
    read_page: Callable[[GetHistory], list[Alarm]], query: GetHistory, limit: int | None
) -> list[Alarm]:
    """Page backwards with `read_page`, and return the newest `limit` events, oldest first."""
    newest_first: list[Alarm] = []
    while (limit is None or len(newest_first) < limit) and (page := read_page(query)):
        newest_first += reversed(page)
        query.before = page[0].cursor
    return newest_first[:limit][::-1]


def read_recording(
    read_page: Callable[[GetRecording], RecordingPage], query: GetRecording
) -> Iterator[Chunk]:
    while True:
        page = read_page(query)
        yield from page.chunks
        if page.next is None:
            return
        query.start = page.next
