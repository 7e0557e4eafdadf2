"""Receive the events of one or more daemons, without losing an alarm."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import msgspec
import zmq

from monitor.client.connection import DEFAULT_EVENTS, normalize_endpoint
from monitor.client.keys import FilePath, Keys
from monitor.client.subscription import Subscription
from monitor.errors import InputError, UnreachableError
from monitor.files.atomic import replace_file
from monitor.protocol.events import EVENT_TYPES, Alarm, Event
from monitor.protocol.requests import get_topic_warning

log = logging.getLogger("qrsmon")

_POLL_TIMEOUT_S = 0.25
_RESUME_VERSION = 1


class _ResumeFile(msgspec.Struct):
    v: int
    cursors: dict[str, int]  # by endpoint


class Subscriber(AbstractContextManager["Subscriber"]):
    """Receives the events of one or more daemons, and misses no alarm.

    It starts with the active and latched alarms. Then each alarm event is delivered once and in
    order, even across reconnections and daemon restarts. It also generates `Status` events of the
    stream `_subscriber` when a daemon is lost or found again, or when other events were missed.
    Only one thread may use it at a time.

    Parameters
    ----------
    endpoints
        Each daemon's events endpoint.
    topics
        The topic prefixes to receive, such as "alarm/". By default, every event.
    keys
        The CURVE keys, for daemons that require them.
    resume
        A file that stores the subscriber's cursors, so that no alarm is missed between two runs of
        the program. An event counts as handled when the next one is requested, or on closing.

    Examples
    --------
    >>> with qrsmon.Subscriber("tcp://127.0.0.1:5771", ["alarm/"]) as subscriber:
    ...     event = subscriber.receive(timeout=0.1)  # None on timeout
    """

    def __init__(
        self,
        endpoints: str | Sequence[str] = DEFAULT_EVENTS,
        topics: str | Sequence[str] = (),
        *,
        keys: Keys | None = None,
        resume: FilePath | None = None,
    ) -> None:
        prefixes = [_validate_topic(topic) for topic in _as_list(topics)] or [""]
        self._resume_path = None if resume is None else Path(resume)
        self._cursors = _read_cursors(self._resume_path) if self._resume_path else {}
        self._has_unsaved_cursor = False
        self._subscriptions: deque[Subscription] = deque()
        self._poller = zmq.Poller()
        self._save_cursors()  # fail early if the file is not writable
        for endpoint in dict.fromkeys(map(normalize_endpoint, _as_list(endpoints))):
            subscription = Subscription(endpoint, prefixes, keys, self._cursors.get(endpoint))
            self._subscriptions.append(subscription)
            self._poller.register(subscription.connection.socket, zmq.POLLIN)
        if not self._subscriptions:
            raise InputError(f"endpoints must have at least one endpoint, got {endpoints!r}")

    @property
    def joined(self) -> bool:
        """Whether every daemon has responded, so that no event published from now on is missed."""
        return all(subscription.is_joined for subscription in self._subscriptions)

    def wait_until_joined(self, timeout: float = 10.0) -> None:
        deadline = time.monotonic() + timeout
        self._poll(0)
        while not self.joined:
            if time.monotonic() > deadline:
                pending = next(
                    subscription
                    for subscription in self._subscriptions
                    if not subscription.is_joined
                )
                raise UnreachableError(pending.connection.describe_failure())
            self._poll(_POLL_TIMEOUT_S)

    def receive(self, timeout: float | None = None) -> Event | None:
        """Return the next event, or None after `timeout` seconds without one."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        if self._has_unsaved_cursor:
            self._save_cursors()
        while (event := self._pop_event()) is None:
            remaining_s = deadline - time.monotonic()
            self._poll(min(max(remaining_s, 0.0), _POLL_TIMEOUT_S))
            if remaining_s <= 0:
                return self._pop_event()
        return event

    def __iter__(self) -> Iterator[Event]:
        return iter(self.receive, None)

    def close(self) -> None:
        for subscription in self._subscriptions:
            subscription.connection.close()
        if self._has_unsaved_cursor:
            self._save_cursors()

    def __exit__(self, exception_type: type[BaseException] | None, *_: object) -> None:
        if exception_type:
            # An error or Ctrl-C may have interrupted the handling of the last event.
            self._has_unsaved_cursor = False
        self.close()

    def _poll(self, timeout_s: float) -> None:
        self._poller.poll(math.ceil(timeout_s * 1000))
        for subscription in self._subscriptions:
            subscription.poll()
            if subscription.connection.is_unauthorized:
                raise UnreachableError(subscription.connection.describe_failure())

    def _pop_event(self) -> Event | None:
        for subscription in self._subscriptions:
            endpoint = subscription.connection.endpoint
            while subscription.output_queue:
                item = subscription.output_queue.popleft()
                if isinstance(item, int):
                    if self._cursors.get(endpoint) != item:
                        self._cursors[endpoint] = item
                        self._save_cursors()
                    continue
                # The alarms received on joining are not consecutive, so they set no cursor.
                if isinstance(item, Alarm) and item.cursor and endpoint in self._cursors:
                    self._cursors[endpoint] = item.cursor
                    self._has_unsaved_cursor = True
                return item
        return None

    def _save_cursors(self) -> None:
        self._has_unsaved_cursor = False
        if self._resume_path is None:
            return
        try:
            replace_file(
                self._resume_path, msgspec.json.encode(_ResumeFile(_RESUME_VERSION, self._cursors))
            )
        except OSError as error:
            raise InputError(f"cannot write {self._resume_path}: {error.strerror}") from None


def _as_list(values: str | Sequence[str]) -> list[str]:
    return [values] if isinstance(values, str) else list(values)


def _validate_topic(topic: str) -> str:
    if not any(
        f"{event_type}/".startswith(topic) or topic.startswith(f"{event_type}/")
        for event_type in EVENT_TYPES
    ):
        raise InputError(
            f"no topic starts with {topic!r}; they are beat/STREAM/, alarm/STREAM/KIND, "
            "trend/STREAM/ and status/STREAM/"
        )
    if warning := get_topic_warning(topic):
        log.warning("%s", warning)
    return topic


def _read_cursors(path: Path) -> dict[str, int]:
    try:
        data = path.read_bytes()
        resume_file = (
            msgspec.json.decode(data, type=_ResumeFile)
            if data
            else _ResumeFile(_RESUME_VERSION, {})
        )
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except msgspec.DecodeError, UnicodeDecodeError:
        raise InputError(f"{path} is not a subscriber's resume file") from None
    if resume_file.v != _RESUME_VERSION:
        raise InputError(f"{path} has version {resume_file.v}; this qrsmon reads {_RESUME_VERSION}")
    return resume_file.cursors
