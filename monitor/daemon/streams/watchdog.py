"""Check all streams once a second. This is the only place where wall time raises alarms."""

import time
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from kernels.core.jit import Array
from monitor.analysis.observations import Condition
from monitor.daemon.common.counters import Counters
from monitor.daemon.delivery.dispatcher import Dispatcher
from monitor.daemon.delivery.ward_alarms import ONSET_TIME
from monitor.daemon.stream_state.stream import WINDOW_S, Stream
from monitor.daemon.streams.registry import Registry
from monitor.daemon.streams.scheduler import Scheduler
from monitor.daemon.streams.stream_table import StreamTable
from monitor.protocol.events import AlarmKind

CHECK_INTERVAL_S = 1.0
_MAX_CHECK_INTERVAL_S = 1.5  # beyond this the daemon was suspended, which is not a source's silence
_MAX_CAUGHT_UP_WAIT_S = 0.5  # a stream whose blocks wait for less has no lag
_MIN_CATCH_UP_SPEED = 1.2  # multiple of real time
_AHEAD_DECAY = 0.9  # per check, of the lead of a stream that was sent faster than real time


@dataclass
class Watchdog:
    _registry: Registry
    _scheduler: Scheduler
    _dispatcher: Dispatcher
    _counters: Counters

    def start_clock(self) -> None:
        """Measure lag and silence from now on, so that the daemon's start-up counts as neither."""
        self._last_check_time = time.monotonic()

    def check_streams(self, drain_time: float, throttled_peers: Container[bytes]) -> None:
        """Update each stream's lag and silence, and raise or clear its alarms.

        `drain_time` is when the ingest socket was last empty. `throttled_peers` have had a full
        window since the last check.
        """
        now = time.monotonic()
        elapsed_s, self._last_check_time = now - self._last_check_time, now
        unread_s = now - drain_time
        table, rows = self._registry.table, self._registry.table.rows
        waited_s = np.full(len(rows), unread_s)
        for stream in self._scheduler.list_waiting_streams():
            waited_s[stream.row_index] = now - stream.waiting_since
        _update_lag(table, elapsed_s, waited_s)
        is_behind = rows["has_overflowed"] | (
            rows["lag_s"] > self._registry.config.daemon.overrun_s
        )
        has_caught_up = rows["has_overrun"] & ~is_behind & (rows["lag_s"] == 0)
        is_silent = table.take_silent_mask()
        self._counters.lag_seconds = float(rows["lag_s"].max(initial=0.0))
        self._counters.overloaded = bool(
            np.any((rows["has_overrun"] | is_behind) & (rows["lag_s"] > 0))
        )
        call_isolated = self._scheduler.call_isolated
        for stream in table.select_streams(is_behind):
            call_isolated(stream, self._raise_overrun)
        for stream in table.select_streams(has_caught_up):
            call_isolated(stream, self._clear_overrun)
        if unread_s < _MAX_CHECK_INTERVAL_S:  # otherwise their blocks may merely be unread
            silent_s = min(elapsed_s, _MAX_CHECK_INTERVAL_S)
            for stream in table.select_streams(is_silent):
                # A source that is blocked on one stream's window sends nothing on its others.
                if not (stream.queue or (stream.route and stream.route[0] in throttled_peers)):
                    call_isolated(stream, self._check_silence, silent_s, now)

    def _clear_overrun(self, stream: Stream) -> None:
        stream.clear_overrun()
        self._set_condition(stream, "overrun", None)

    def _raise_overrun(self, stream: Stream) -> None:
        row = stream.row
        if row.has_overflowed:
            message = "Samples were dropped: the source sent more than its window."
        else:
            message = f"The daemon is overloaded: analysis is {row.lag_s:.0f} s behind."
        if not row.has_overrun:
            evidence = {"lag_s": round(row.lag_s, 1), "dropped": row.has_overflowed}
            evidence[ONSET_TIME] = round(time.time(), 3)
            self._set_condition(stream, "overrun", Condition(stream.position, message, evidence))
        stream.mark_overrun()

    def _check_silence(self, stream: Stream, elapsed_s: float, now: float) -> None:
        stream.add_silent_time(elapsed_s)
        row = stream.row
        if row.silent_s >= self._registry.config.daemon.forget_after_s:
            self._registry.end_stream(stream, f"nothing has come for {row.silent_s:.0f} s")
        elif row.has_no_data:
            self._expire_silences(stream, now)
        elif row.silent_s >= self._registry.config.daemon.no_data_s - CHECK_INTERVAL_S / 2:
            stream.mark_no_data()
            message = f"No samples have come for {row.silent_s:.0f} s."
            evidence = {"silent_s": round(row.silent_s, 1)}
            evidence[ONSET_TIME] = round(time.time() - row.silent_s, 3)
            self._set_condition(
                stream, "no_data", Condition(row.expected_sample, message, evidence)
            )

    def _expire_silences(self, stream: Stream, now: float) -> None:
        """End silences by the wall clock, since the signal time that they use has stopped."""
        deadlines = stream.silence_deadlines
        for kind in [kind for kind, deadline in deadlines.items() if deadline <= now]:
            del deadlines[kind]
            if events := stream.analyzer.alarms.silence_alarms(stream.position, 0, kind):
                self._dispatcher.emit_events(stream, events)

    def _set_condition(self, stream: Stream, kind: AlarmKind, condition: Condition | None) -> None:
        events = stream.analyzer.alarms.set_condition(kind, condition, stream.position)
        self._dispatcher.emit_events(stream, events)


def _update_lag(table: StreamTable, elapsed_s: float, waited_s: Array) -> None:
    """Update `lag_s`. A stream lags if its blocks wait and it is analysed below real time.

    The second condition exempts a full-speed replay, whose blocks always wait.
    """
    rows, analysed_s = table.rows, table.take_analysed_seconds()
    ahead_s = np.minimum(rows["ahead_s"] + analysed_s - elapsed_s, WINDOW_S)
    behind_s = np.where(ahead_s < 0, -ahead_s, 0.0)
    # After the process was suspended, the backlog is queued upstream and cannot be measured.
    has_hidden_backlog = (elapsed_s > _MAX_CHECK_INTERVAL_S) & ~rows["has_no_data"]
    has_hidden_backlog |= (rows["lag_s"] > 0) & (analysed_s > _MIN_CATCH_UP_SPEED * elapsed_s)
    is_caught_up = ~has_hidden_backlog & (waited_s < _MAX_CAUGHT_UP_WAIT_S)
    table.set_lag(
        np.where(is_caught_up, _AHEAD_DECAY * np.maximum(ahead_s, 0), ahead_s),
        np.select(
            [has_hidden_backlog, is_caught_up], [behind_s, 0.0], np.minimum(waited_s, behind_s)
        ),
    )
