"""Route a stream's events to its write buffer, the journal and the outbox."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from monitor.daemon.common.counters import Counters
from monitor.daemon.delivery.envelope import Envelope
from monitor.daemon.delivery.journal_queue import JournalQueue
from monitor.daemon.delivery.outbox import Outbox
from monitor.daemon.delivery.recorder_feed import RecorderFeed
from monitor.daemon.delivery.strip_capture import StripCapture
from monitor.daemon.delivery.ward_alarms import WardAlarms
from monitor.daemon.store.strips import STRIP_TAIL_S
from monitor.daemon.stream_state.stream import Stream
from monitor.protocol.events import Alarm, Event, Status

log = logging.getLogger("qrsmon")

Listener = Callable[[Sequence[Event]], None]


@dataclass
class Dispatcher:
    """Only streams with an unwritten alarm wait for the disk.

    So do recorded streams that outrun the recorder, which a live stream never does.
    """

    _alarms: WardAlarms
    _journal_queue: JournalQueue
    _strips: StripCapture
    _recorder_feed: RecorderFeed
    _outbox: Outbox
    _counters: Counters
    # They are called before any wait for the disk, while the beats are still in the ring buffer.
    listeners: list[Listener] = field(default_factory=list)

    def emit_events(
        self,
        stream: Stream,
        events: Sequence[Event],
        arrival_time: float | None = None,
        *,
        await_journal: bool = False,
    ) -> None:
        """Publish the `events` of `stream`, and report the analysis progress to its source.

        Alarms wait for the journal, and with `await_journal` other events do too. This runs for
        every beat.
        """
        position, buffer, outbox = stream.position, stream.write_buffer, self._outbox
        analysed = max(position - stream.sequence.offset, 0)
        envelope = Envelope(stream.id, events, stream.route, analysed, arrival_time)
        must_wait = await_journal or stream.id in outbox.pending_counts
        buffer.add_events(events)
        self._notify_listeners(events)
        if buffer.is_recording and buffer.is_behind(position):
            must_wait |= self._recorder_feed.request_urgent_write(stream)
        has_recurred = False
        for event in events:
            if type(event) is Alarm:
                must_wait = True
                self._journal_alarm(stream, event)
            elif type(event) is Status:
                has_recurred |= event.status in ("recurrence", "resumed")
                if event.status == "learnt":
                    stream.mark_checkpoint_stale()
        if has_recurred:
            self._alarms.update_episodes(stream.id, stream.analyzer.alarms.list_active_or_latched())
        if stream.pending_strips and not stream.catch_up:
            raised_by = stream.analyzer.waveform_end - STRIP_TAIL_S * buffer.fs
            self._strips.complete_strips(stream, raised_by)
        stream.mark_reported(position)
        if must_wait:
            outbox.add_pending(envelope)
        else:
            outbox.add_ready(envelope)
            stream.analyzer.serialize_last_beat()

    def emit_for_ended_stream(self, stream: str, events: Sequence[Event]) -> None:
        """Journal and publish `events` for the id `stream`, which is no longer open."""
        for event in events:
            if type(event) is Alarm:
                self._journal_queue.add_alarm(event)
        self._journal_queue.close_stream(stream)
        self._notify_listeners(events)
        self._outbox.add_pending(Envelope(stream, events))

    def _notify_listeners(self, events: Sequence[Event]) -> None:
        for listener in self.listeners:
            try:
                listener(events)
            except Exception:
                log.exception("a listener failed")

    def _journal_alarm(self, stream: Stream, alarm: Alarm) -> None:
        strip = None
        if alarm.state == "raised":
            strip = self._strips.start_strip(stream, alarm)
            self._counters.alarms[alarm.kind, alarm.priority] += 1
        self._journal_queue.add_alarm(alarm, strip)
