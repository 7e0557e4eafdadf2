"""The interface through which the HTTP server reads and controls the daemon.

The loop's thread owns every stream. Other threads may read a stream's attributes and an analyzer's
scalars at any time. Code that reads an analyzer's arrays must use `call_on_loop`.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from monitor.analysis.alarms import AlarmSettings
from monitor.analysis.analyzer import Analyzer
from monitor.daemon.common.counters import Counters
from monitor.daemon.common.mailbox import Mailbox, flatten_future
from monitor.daemon.delivery.dispatcher import Listener
from monitor.daemon.delivery.recorder_feed import RecorderFeed
from monitor.daemon.delivery.ward_alarms import WardAlarms
from monitor.daemon.store.archive import Archive
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.registry import Registry
from monitor.protocol.events import Alarm
from monitor.protocol.requests import Limits, Request

_HANG_TIMEOUT_S = 30.0


@dataclass
class DaemonView:
    """Every method may be called from any thread. Futures fail with a `QrsmonError`."""

    counters: Counters
    # Blocks until the loop is idle. Call it about every millisecond during a long job: the loop
    # releases the GIL at each socket call, and a busy thread makes it wait to reacquire it.
    yield_to_loop: Callable[[], object]
    add_listener: Callable[[Listener], None]  # the loop calls it with each stream's events
    _registry: Registry
    _alarms: WardAlarms
    _recorder_feed: RecorderFeed
    _mailbox: Mailbox
    _handle_request: Callable[[Request], Future[Any]]
    is_ready: bool = False  # the kernels are compiled and samples are accepted
    iteration_time: float = field(default_factory=time.monotonic)

    @property
    def is_healthy(self) -> bool:
        """Whether the daemon is starting or its loop has run recently."""
        return not self.is_ready or time.monotonic() - self.iteration_time < _HANG_TIMEOUT_S

    def list_streams(self) -> Sequence[Stream]:
        """Return the open streams. Do not cache their `analyzer`, which a failure replaces."""
        return list(self._registry.streams.values())

    def get_stream(self, stream: str) -> Stream | None:
        return self._registry.streams.get(stream)

    def get_analyzer(self, stream: str) -> Analyzer | None:
        open_stream = self.get_stream(stream)
        return open_stream.analyzer if open_stream else None

    def is_known_bed(self, bed: str) -> bool:
        """Return whether `bed` is the id of an open stream or of an earlier one."""
        return bed in self._registry.settings.overrides or bool(self._alarms.get_next_seq(bed))

    def get_patient(self, bed: str) -> str:
        return self._registry.settings.get_patient(bed)

    def is_recording_enabled(self, bed: str) -> bool:
        return self._registry.config.should_record(bed)

    def list_current_alarms(self) -> list[Alarm]:
        """Return the active and latched alarms, most severe first, including ended streams'."""
        return self._alarms.list_current()

    def get_overrides(self, bed: str) -> Mapping[str, Any]:
        return self._registry.settings.overrides.get(bed, {})

    def get_file_limits(self, bed: str) -> AlarmSettings:
        """Return the settings file's limits for `bed`, without its overrides."""
        return self._registry.config.get_stream_settings(bed).alarms

    def describe_limits(self, bed: str) -> Limits:
        """Return the limits of `bed`, whose stream may have ended. Call it on the loop."""
        analyzer, settings = self.get_analyzer(bed), self._registry.settings
        effective = analyzer.settings if analyzer else settings.resolve_settings(bed)
        return settings.describe_limits(bed, effective.alarms)

    def call_on_loop[T](self, function: Callable[[], T]) -> Future[T]:
        """Run the short `function` on the loop, between two batches."""
        return self._mailbox.submit(function)

    def submit_request(self, request: Request) -> Future[Any]:
        """Handle `request` on the loop. Cancelling the future cancels it unless it has begun."""
        return flatten_future(self.call_on_loop(lambda: self._handle_request(request)))

    def read_archive[T](self, stream: str, query: Callable[[Archive], T]) -> Future[T]:
        return flatten_future(
            self.call_on_loop(
                lambda: self._recorder_feed.read_archive(self.get_stream(stream), query)
            )
        )
