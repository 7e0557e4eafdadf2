"""The registry of open streams, which starts, resumes and ends them and handles failures."""

import logging
import math
import time
from collections.abc import Callable

from msgspec import structs

from monitor.daemon.common.counters import Counters
from monitor.daemon.delivery.outputs import Outputs
from monitor.daemon.store.checkpoints import Checkpoints
from monitor.daemon.store.journal_database import (
    AlarmEntry,
    LimitsEntry,
    PatientEntry,
    RecoveredState,
)
from monitor.daemon.store.strips import is_tail_available
from monitor.daemon.store.write_buffer import SegmentStart
from monitor.daemon.stream_state.routes import Route
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.bed_settings import BedSettings
from monitor.daemon.streams.recovery import create_analyzer, recover_streams
from monitor.daemon.streams.scheduler import Scheduler
from monitor.daemon.streams.stream_table import StreamTable
from monitor.errors import InputError, RefusalReason, RefusedError
from monitor.protocol.error_messages import format_settings
from monitor.protocol.frames import Accepted, Announce, Progress, Refused
from monitor.settings.daemon import LimitSettings
from monitor.settings.load import Config

log = logging.getLogger("qrsmon")

# With more ended streams than this, the oldest latched alarms remain only in the journal.
MAX_ENDED_WITH_ALARMS = 1000
_MAX_FAILURES = 3  # within _FAILURE_WINDOW_S, before the source is rejected
_FAILURE_WINDOW_S = 60
_RESET_GAP_S = 0.1  # represents the samples lost in a reset, so that no interval spans it


class Registry:
    def __init__(
        self,
        config: Config,
        outputs: Outputs,
        scheduler: Scheduler,
        checkpoints: Checkpoints,
        counters: Counters,
    ) -> None:
        self.streams: dict[str, Stream] = {}
        self.routes: dict[Route, Stream] = {}
        self.table = StreamTable()
        self.settings = BedSettings(config, outputs.journal_queue)
        self._alarms = outputs.alarms
        self._journal_queue = outputs.journal_queue
        self._strips = outputs.strips
        self._recorder_feed = outputs.recorder_feed
        self._replies = outputs.replies
        self._dispatcher = outputs.dispatcher
        self._outbox = outputs.outbox
        self._scheduler = scheduler
        self._checkpoints = checkpoints
        self._counters = counters
        scheduler.on_failure = self.handle_failure

    @property
    def config(self) -> Config:
        return self.settings.config

    def list_peer_streams(self, peer: bytes) -> list[Stream]:
        return [stream for route, stream in self.routes.items() if route[0] == peer]

    def recover_streams(self, recovered_state: RecoveredState) -> None:
        self.settings.overrides, alarms = recovered_state.limit_overrides, self._alarms
        self.settings.patients = recovered_state.patients
        for bed in self.settings.overrides:
            self.settings.remove_stale_plugin_overrides(bed)
        for stream in recover_streams(self.settings, recovered_state, self._checkpoints, alarms):
            self._register_stream(stream)
            self._journal_queue.add_entry(stream.journal_entry)
            # A checkpoint may contain alarms that a failed or damaged journal lacks.
            journalled_ids = {alarm.id for alarm in alarms.get_current(stream.id)}
            engine = stream.analyzer.alarms
            self._dispatcher.emit_events(
                stream,
                [
                    alarm
                    for alarm in engine.list_active_or_latched()
                    if alarm.id not in journalled_ids
                ],
            )
            alarms.update_episodes(stream.id, engine.list_active_or_latched())
        for alarm in recovered_state.last_raised:
            owner = self.streams.get(alarm.stream)
            if (
                owner
                and (alarm.wall_time or 0) >= owner.started
                and is_tail_available(alarm, owner.analyzer)
            ):
                owner.pending_strips.append(alarm)

    def rewrite_journal(self) -> None:
        """Write the state that a restart needs to a recreated journal."""
        for stream in self.streams.values():
            self._journal_queue.add_entry(stream.journal_entry)
        for alarm in self._alarms.list_current():
            self._journal_queue.add_entry(AlarmEntry(alarm, None))
        for name, overrides in self.settings.overrides.items():
            self._journal_queue.add_entry(LimitsEntry(name, overrides))
        for name, patient in self.settings.patients.items():
            self._journal_queue.add_entry(PatientEntry(name, patient))

    def admit_stream(self, peer: bytes, announce: Announce, warnings: list[str]) -> None:
        """Start or resume the announced stream, or raise `RefusedError`."""
        _check_limits(announce, self.config.limits)
        route = peer, announce.channel
        stream = self.streams.get(announce.stream)
        if self.routes.get(route, stream) is not stream:
            message = f"channel {announce.channel} already carries another stream"
            raise RefusedError("duplicate", message, announce.channel)
        if stream is None:
            if len(self.streams) >= self.config.limits.max_streams:
                message = f"the daemon is at its limit of {len(self.streams)} streams"
                raise RefusedError("streams", message, announce.channel)
            stream = self._start_stream(announce)
        else:
            stream = self._reattach_stream(stream, route, announce)
        self.table.set_route(stream, route)
        self.routes[route] = stream
        stream.enable_fast_path()
        requested_sample = stream.row.expected_sample - stream.sequence.offset
        if stream.catch_up:
            checkpointed = stream.analyzer.next_sample - stream.sequence.offset
            requested_sample = max(announce.first_sample - announce.lead_in, checkpointed, 0)
        accepted = Accepted(
            channel=announce.channel,
            next_sample=requested_sample,
            window=stream.window,
            max_frame_bytes=self.config.limits.max_frame_bytes,
            warnings=warnings,
        )
        self._replies.send_reply(peer, accepted)
        if warnings:
            message = " ".join(warnings)
            log.warning("stream %s: %s", stream.id, message)
            self._dispatcher.emit_events(stream, [stream.analyzer.status("warning", message)])

    def renumber_stream(self, stream: Stream, first_sample: int) -> None:
        """Handle a reset of the source's counter to `first_sample`. The stream's continues."""
        self._scheduler.schedule_stream(stream, time.monotonic())
        stream.enqueue_gap(0)
        self._scheduler.drain_stream(stream)  # all samples with the old numbering
        sequence, rewound_samples = stream.sequence, stream.row.expected_sample - first_sample
        expected = stream.row.expected_sample - sequence.offset
        received = first_sample - sequence.offset
        has_wrapped = rewound_samples.bit_count() == 1 and received < stream.batch_size
        if not has_wrapped:
            self._scheduler.schedule_stream(stream, time.monotonic())
            stream.enqueue_gap(math.ceil(_RESET_GAP_S * stream.announce.fs))
        stream.set_offset(stream.row.expected_sample - received)
        self._journal_queue.add_entry(stream.journal_entry)
        message = (
            f"The source's counter {'wrapped' if has_wrapped else 'went back'} from sample "
            f"{expected} to {received}. Analysis goes on, with {sequence.offset} added to the "
            "source's numbers."
        )
        detail = {
            "expected": expected,
            "received": received,
            "offset": sequence.offset,
            "wrapped": has_wrapped,
        }
        self._dispatcher.emit_events(
            stream, [stream.analyzer.status("renumbered", message, **detail)]
        )

    def end_stream(
        self, stream: Stream, reason: str, callback: Callable[[], object] | None = None
    ) -> None:
        """Analyse the remaining samples, clear the alarms and remove `stream`.

        `callback` is called once the final events are published.
        """
        self._scheduler.drain_stream(stream)
        self._detach_source(stream)
        try:
            _, unpublished = stream.finish_catch_up(self._alarms.get_latest(stream.id))
            self._strips.complete_strips(stream)  # before the flush pads the signal
            events = [*unpublished, *stream.analyzer.flush()]
        except Exception as error:
            self.handle_failure(stream, error)
            events = [*stream.analyzer.alarms.end_stream(stream.position)]
        self._dispatcher.emit_events(
            stream, [*events, stream.analyzer.status("ended", f"Ended: {reason}.")]
        )
        self._recorder_feed.finish_segment(stream)
        self._journal_queue.close_stream(stream.id)
        if callback:
            self._outbox.call_after_publish(callback)
        self._checkpoints.delete(stream.id)
        del self.streams[stream.id]
        self.table.remove(stream)
        self._counters.streams_ended += 1
        log.debug("stream %s ended: %s", stream.id, reason)

    def reject_source(self, stream: Stream, reason: RefusalReason, message: str) -> None:
        """Notify the source of `stream` that no more samples are accepted, and detach it."""
        if stream.route:
            peer, channel = stream.route
            self._counters.rejections[reason] += 1
            self._replies.send_reply(peer, Refused(channel=channel, reason=reason, message=message))
        self._detach_source(stream)

    def handle_failure(self, stream: Stream, error: Exception) -> None:
        """Replace the analyzer of `stream`, which raised `error`. Its alarms are preserved."""
        log.error("stream %s failed", stream.id, exc_info=error)
        self._counters.analysis_failures += 1
        now = time.monotonic()
        recent = [t for t in stream.failure_times if now - t < _FAILURE_WINDOW_S]
        stream.failure_times = [*recent, now]
        is_fatal = len(stream.failure_times) >= _MAX_FAILURES
        gap_samples = sum(item for item in stream.queue if isinstance(item, int))
        position = stream.row.expected_sample - stream.queued_samples - gap_samples
        analyzer = failed_analyzer = stream.analyzer
        try:
            analyzer = create_analyzer(stream.announce, self.settings, position)
        except MemoryError:
            is_fatal = True  # the failed analyzer still holds the alarms
        stream.replace_analyzer(analyzer)
        stream.analyzer.sequencer.next_seq.update(failed_analyzer.sequencer.next_seq)
        stream.analyzer.alarms.adopt_alarms(self._alarms.get_current(stream.id))
        self._checkpoints.delete(stream.id)
        outcome = "it keeps failing, so its source is cut off" if is_fatal else "it starts afresh"
        message = f"The analysis failed with {type(error).__name__}; {outcome}."
        self._dispatcher.emit_events(
            stream, [stream.analyzer.status("failed", message, error=str(error))]
        )
        if is_fatal:
            self.reject_source(stream, "failed", message)

    def trim_ended_streams(self) -> None:
        """Limit the number of ended streams with unacknowledged latched alarms."""
        ended = [name for name in self._alarms.list_alarmed_streams() if name not in self.streams]
        for name in ended[:-MAX_ENDED_WITH_ALARMS]:
            self._journal_queue.close_stream(name, keep_latched=False)

    def _start_stream(self, announce: Announce) -> Stream:
        try:
            analyzer = create_analyzer(announce, self.settings, announce.first_sample)
        except InputError as error:
            raise RefusedError("malformed", str(error), announce.channel) from None
        except MemoryError:
            message = f"the daemon has no memory for another stream beside its {len(self.streams)}"
            raise RefusedError("streams", message, announce.channel) from None
        except Exception as error:
            log.exception("stream %s could not start", announce.stream)
            message = f"the stream could not start: {type(error).__name__}"
            raise RefusedError("failed", message, announce.channel) from None
        analyzer.sequencer.next_seq.update(self._alarms.get_next_seq(announce.stream))
        if latched := self._alarms.get_current(announce.stream):
            analyzer.alarms.adopt_alarms(latched)
        segment = SegmentStart(time.time(), self._alarms.last_cursor)
        stream = self._register_stream(Stream(announce, analyzer, segment.started, 0, segment))
        self._counters.streams_started += 1
        self._journal_queue.add_entry(stream.journal_entry)
        kind = "Synthetic signal" if announce.synthetic else "Signal"
        overrides = self.settings.overrides[stream.id]
        inherited = (
            f" It inherits the bed's limits: {format_settings(overrides)}." if overrides else ""
        )
        started = analyzer.status(
            "started",
            f"{kind} on {', '.join(announce.leads)} at {announce.fs:g} Hz.{inherited}",
            fs=announce.fs,
            leads=announce.leads,
            synthetic=announce.synthetic,
            limits=overrides,
        )
        self._dispatcher.emit_events(stream, [started])
        log.log(
            logging.INFO if overrides else logging.DEBUG,
            "stream %s started.%s",
            stream.id,
            inherited,
        )
        return stream

    def _register_stream(self, stream: Stream) -> Stream:
        stream.patient = self.settings.get_patient(stream.id)
        self.streams[stream.id] = stream
        self.table.add(stream)
        self.settings.register_bed(stream.id)
        stream.set_recording(self.config.should_record(stream.id))
        return stream

    def _reattach_stream(self, stream: Stream, route: Route, announce: Announce) -> Stream:
        old = stream.announce
        is_same_source = (
            bool(old.source) and (old.source, old.channel) == (announce.source, announce.channel)
        ) or (stream.route == route)
        if not is_same_source:
            if self._is_source_alive(stream):
                message = f"another source is already sending a stream with the id {stream.id!r}"
                raise RefusedError("duplicate", message, announce.channel)
            self.reject_source(
                stream, "duplicate", "it fell silent, and another source took its id"
            )
        self._detach_source(stream)
        jump = announce.first_sample + stream.sequence.offset - stream.row.expected_sample
        if (old.fs, old.leads) != (announce.fs, announce.leads):
            self.end_stream(stream, "its rate or leads have changed")
        elif (jump < 0 and not (is_same_source and announce.source)) or (
            jump > self.config.limits.max_jump_s * announce.fs
        ):
            self.end_stream(stream, "its source has started again")
        else:
            self._resume_stream(stream, route, announce)
            return stream
        return self._start_stream(announce)

    def _is_source_alive(self, stream: Stream) -> bool:
        """Return whether the source is sending and connected, which an empty report probes."""
        if stream.route is None or stream.row.has_no_data:
            return False
        return self._replies.send_reply(stream.route[0], Progress(analysed=[]))

    def _resume_stream(self, stream: Stream, route: Route, announce: Announce) -> None:
        self._scheduler.drain_stream(stream)  # queued samples use the previous announcement's units
        if (
            stream.row.has_no_data
            and not stream.catch_up
            and announce.source == stream.announce.source
        ):
            stream.write_buffer.mark_silence_end(stream.position, was_disconnected=True)
        # A restart without a checkpoint replays from here, so only renumbering may change it.
        first_sample = (announce if stream.sequence.offset else stream.announce).first_sample
        stream.set_announcement(structs.replace(announce, first_sample=first_sample))
        stream.analyzer.models.gain_is_guessed = announce.gain_is_guessed
        self.table.set_route(stream, route)
        stream.reset_silent_time()
        self._journal_queue.add_entry(stream.journal_entry)
        if stream.catch_up:
            stream.extend_catch_up(announce.first_sample + stream.sequence.offset)
            self._dispatcher.emit_events(stream, [])
        else:
            resumed = stream.analyzer.status("resumed", "Its source has reconnected.")
            self._dispatcher.emit_events(stream, [resumed])

    def _detach_source(self, stream: Stream) -> None:
        if stream.route:
            self.routes.pop(stream.route, None)
        self.table.set_route(stream, None)


def _check_limits(announce: Announce, limits: LimitSettings) -> None:
    if not 1 <= len(announce.leads) <= limits.max_leads:
        message = f"{len(announce.leads)} leads are outside the limits of 1 to {limits.max_leads}"
        raise RefusedError("leads", message, announce.channel)
    if not limits.min_fs <= announce.fs <= limits.max_fs:
        message = (
            f"a rate of {announce.fs:g} Hz is outside the limits of "
            f"{limits.min_fs:g} to {limits.max_fs:g} Hz"
        )
        raise RefusedError("rate", message, announce.channel)
