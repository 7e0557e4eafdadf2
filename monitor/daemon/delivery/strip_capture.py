"""Capture the ECG before an alarm when it is raised, and the ECG after it once that arrives."""

import math

from monitor.daemon.delivery.journal_queue import JournalQueue
from monitor.daemon.store.journal_database import StripTailEntry
from monitor.daemon.store.strips import capture_strip, capture_strip_tail
from monitor.daemon.stream_state.stream import Stream
from monitor.protocol.events import Alarm


class StripCapture:
    def __init__(self, journal_queue: JournalQueue) -> None:
        self._journal_queue = journal_queue

    def start_strip(self, stream: Stream, alarm: Alarm) -> bytes:
        """Return the packed signal before `alarm`, and mark the strip as awaiting its tail."""
        earliest = stream.write_buffer.segment.first_sample
        strip = capture_strip(stream.analyzer, alarm.sample, earliest)
        stream.pending_strips.append(alarm)
        return strip

    def complete_strips(self, stream: Stream, raised_by: float = math.inf) -> None:
        """Journal the available strip tails of the alarms up to sample `raised_by`."""
        while stream.pending_strips and stream.pending_strips[0].sample <= raised_by:
            alarm = stream.pending_strips.pop(0)
            tail = capture_strip_tail(stream.analyzer, alarm.sample)
            self._journal_queue.add_entry(StripTailEntry(alarm.cursor or 0, tail))
