"""Delay events until their data is saved, then release them in order."""

import time
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

from monitor.daemon.common.counters import LATENCY_BOUNDS_S, Counters
from monitor.daemon.delivery.envelope import Envelope
from monitor.daemon.delivery.journal_queue import JournalQueue
from monitor.daemon.delivery.publisher import Publisher
from monitor.daemon.delivery.recorder_feed import RecorderFeed
from monitor.daemon.delivery.replies import ReplySender
from monitor.daemon.delivery.ward_alarms import WardAlarms
from monitor.protocol.events import Alarm

DISK_TIMEOUT_S = 3.0  # maximum delay of an alarm by the disk
RECORDER_TIMEOUT_S = 0.5  # maximum delay of an event by the recorder


@dataclass
class Outbox:
    """An envelope is pending until the next write has finished, and then ready until a flush."""

    _alarms: WardAlarms
    _journal_queue: JournalQueue
    _recorder_feed: RecorderFeed
    _replies: ReplySender
    _publisher: Publisher
    _counters: Counters
    _wake_loop: Callable[[], None]

    def __post_init__(self) -> None:
        self.pending_counts: Counter[str] = Counter()  # by stream id; no entry is 0
        self._pending: deque[Envelope] = deque()
        self._ready: list[Envelope] = []
        self._journal_write: Future[None] | None = None
        self._archive_write: Future[None] | None = None
        self._write_start_time = self._flush_time = 0.0
        self._covered_count = 0  # pending envelopes that the write in progress releases

    @property
    def is_empty(self) -> bool:
        return not (self._ready or self._pending or self._journal_queue.entries)

    @property
    def is_stalled(self) -> bool:
        """Whether the journal write in progress has exceeded DISK_TIMEOUT_S."""
        is_writing = self._journal_write is not None
        return is_writing and self._flush_time - self._write_start_time > DISK_TIMEOUT_S

    def add_pending(self, envelope: Envelope) -> None:
        """Publish `envelope` after the next write."""
        self._pending.append(envelope)
        self.pending_counts[envelope.stream] += 1

    def add_ready(self, envelope: Envelope) -> None:
        """Encode `envelope` now, and publish it at the next flush."""
        if envelope.events:
            envelope.messages, envelope.events = self._publisher.encode_events(envelope.events), ()
        else:
            envelope.arrival_time = None
        self._ready.append(envelope)

    def call_after_publish(self, callback: Callable[[], object]) -> None:
        """Call `callback` once everything submitted so far is journalled and published."""
        self.add_pending(Envelope("", (), callback=callback))

    def flush(self, *, run_maintenance: bool = False) -> None:
        """Finish and start writes, and publish what is ready.

        `run_maintenance` starts a journal write even if there are no entries.
        """
        now = time.monotonic()
        # Time for which the daemon itself was suspended does not count towards the timeout.
        self._write_start_time += max(now - self._flush_time - DISK_TIMEOUT_S / 2, 0)
        self._flush_time = now
        write = self._journal_write
        if write and write.done() and not self._is_waiting_for_recorder():
            write.result()
            self._journal_write = None
            self._release_pending(self._covered_count)
        elif self.is_stalled:
            self._release_pending(len(self._pending))
        if self._journal_write is None and (
            self._journal_queue.entries or self._pending or run_maintenance
        ):
            self._start_writes(now)
        if self._ready:
            ready, self._ready = self._ready, []
            # Report before publishing, so that a kill in between cannot duplicate a beat.
            self._replies.report_progress(ready)
            self._publish_envelopes(ready)

    def _start_writes(self, now: float) -> None:
        self._write_start_time, self._covered_count = now, len(self._pending)
        self._journal_write = self._journal_queue.start_write()
        self._journal_write.add_done_callback(lambda _: self._wake_loop())
        self._archive_write = self._recorder_feed.start_urgent_write()
        if self._archive_write:
            self._archive_write.add_done_callback(lambda _: self._wake_loop())

    def _is_waiting_for_recorder(self) -> bool:
        is_writing = self._archive_write is not None and not self._archive_write.done()
        return is_writing and time.monotonic() - self._write_start_time < RECORDER_TIMEOUT_S

    def _release_pending(self, count: int) -> None:
        self._covered_count = 0
        for _ in range(count):
            envelope = self._pending.popleft()
            self.pending_counts[envelope.stream] -= 1
            if not self.pending_counts[envelope.stream]:
                del self.pending_counts[envelope.stream]
            for event in envelope.events:
                if isinstance(event, Alarm):
                    self._alarms.mark_published(event)
            self.add_ready(envelope)

    def _publish_envelopes(self, envelopes: list[Envelope]) -> None:
        counters = self._counters
        for envelope in envelopes:
            self._publisher.send_messages(envelope.messages)
            if envelope.arrival_time is not None:
                latency = time.monotonic() - envelope.arrival_time
                counters.latency_counts[bisect_left(LATENCY_BOUNDS_S, latency)] += 1
                counters.latency_sum_s += latency
            if envelope.callback:
                envelope.callback()
