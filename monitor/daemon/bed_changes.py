"""Change a bed's limits or patient, and journal the change so that a restart can replay it."""

import logging
import math
import time
from collections.abc import Sequence

import msgspec

from monitor.analysis.alarms import AlarmEngine, AlarmSettings
from monitor.analysis.event_headers import EventSequencer
from monitor.daemon.delivery.outputs import Outputs
from monitor.daemon.store.changes import DISCHARGED, LIMITS_CHANGED, Change
from monitor.daemon.store.write_buffer import SegmentStart
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.registry import Registry
from monitor.daemon.streams.scheduler import Scheduler
from monitor.errors import InputError
from monitor.protocol.error_messages import format_toml_value
from monitor.protocol.events import Alarm, Event, Status
from monitor.protocol.frames import check_names
from monitor.protocol.requests import Limits
from monitor.settings.load import Table, apply_limits, list_changed_keys

log = logging.getLogger("qrsmon")


class BedChanges:
    """A bed is identified by a stream id, whether that stream is open or has ended."""

    def __init__(self, registry: Registry, scheduler: Scheduler, outputs: Outputs) -> None:
        self._streams = registry.streams
        self._settings = registry.settings
        self._scheduler = scheduler
        self._alarms = outputs.alarms
        self._journal_queue = outputs.journal_queue
        self._strips = outputs.strips
        self._recorder_feed = outputs.recorder_feed
        self._dispatcher = outputs.dispatcher

    def set_limits(self, bed: str, limits: Table, reset: bool, allow_new: bool) -> Limits:
        """Override the `limits` of `bed`, and return the resulting limits.

        A value of None removes that override, and `reset` removes all earlier ones. With
        `allow_new`, `bed` need not have had a stream. An error is raised before anything changes.
        """
        if allow_new:
            check_names(bed)
        else:
            self._check_bed(bed, hint=", and `set --new` prepares a bed for its first stream")
        before = self._get_effective_limits(bed)
        requested = ({} if reset else self._settings.overrides.get(bed, {})) | limits
        known_names = before.__struct_fields__  # unknown names stay, to be rejected below
        overrides = {
            name: value
            for name, value in requested.items()
            if value is not None or name not in known_names
        }
        try:
            after = apply_limits(self._settings.config.get_stream_settings(bed), overrides).alarms
        except InputError as error:
            conflicting_names = [
                name for name in overrides if name not in limits and name in str(error).split()
            ]
            if not conflicting_names:
                raise
            names = " and ".join(conflicting_names)
            hint = f"this bed has its own {names}, which a reset (--reset) undoes"
            raise InputError(f"{error}; {hint}") from None
        self._settings.set_overrides(bed, overrides)
        warnings = _build_warnings(before, after)
        if after != before:
            event = self._record_change(bed, LIMITS_CHANGED, "Limits changed by request", before)
            message = " ".join([event.message, *warnings])
            log.log(logging.WARNING if warnings else logging.INFO, "stream %s: %s", bed, message)
        return msgspec.structs.replace(
            self._settings.describe_limits(bed, after), warnings=warnings
        )

    def apply_file_limits(self, bed: str) -> None:
        """Apply the reloaded settings file, combined with the overrides of `bed`."""
        before = self._get_effective_limits(bed)
        if before != self._settings.resolve_settings(bed).alarms:
            self._record_change(bed, LIMITS_CHANGED, "Limits changed by the settings file", before)

    def discharge(self, bed: str) -> None:
        self._check_bed(bed)
        before = self._get_effective_limits(bed)
        if stream := self._streams.get(bed):
            self._scheduler.drain_stream(stream)  # queued samples belong to the previous patient
            self._strips.complete_strips(stream)
        self._settings.set_overrides(bed, {})
        patient = self._settings.replace_patient(bed)
        event = self._record_change(bed, DISCHARGED, "Discharged, and a new patient begins", before)
        event.wall_time = time.time()  # later than the previous patient's alarms that it ended
        if stream:
            stream.patient = patient
            self._recorder_feed.finish_segment(stream)
            cursor, event.detail["segment"] = self._alarms.last_cursor, event.wall_time
            stream.begin_segment(SegmentStart(event.wall_time, cursor, stream.position))
            self._journal_queue.add_entry(stream.journal_entry)
            stream.mark_checkpoint_stale()
        log.info("stream %s: discharged", bed)

    def _check_bed(self, bed: str, hint: str = "") -> None:
        is_known = bed in self._settings.overrides or self._alarms.get_next_seq(bed)
        if not (is_known or bed in self._streams):
            raise InputError(
                f"there has been no stream {bed!r}; `qrsmon status` lists the open ones{hint}"
            )

    def _get_effective_limits(self, bed: str) -> AlarmSettings:
        if stream := self._streams.get(bed):
            return stream.analyzer.settings.alarms
        return self._settings.resolve_settings(bed).alarms

    def _record_change(self, bed: str, status: str, prefix: str, before: AlarmSettings) -> Status:
        """Journal and apply a change, and return its event, which a later flush publishes."""
        after = self._settings.resolve_settings(bed).alarms
        changed = {
            n: (getattr(before, n), getattr(after, n)) for n in list_changed_keys(before, after)
        }
        descriptions = [
            f"{n} from {format_toml_value(old)} to {format_toml_value(new)}"
            for n, (old, new) in changed.items()
        ]
        message = f"{prefix}: {', '.join(descriptions)}." if descriptions else f"{prefix}."
        event = Status(stream=bed, seq=0, sample=0, t=0.0, status=status, message=message)
        event.wall_time, event.detail = time.time(), {"changed": changed, "segment": None}
        self._journal_queue.add_entry(change := Change(event, 0.0, before, after))
        if stream := self._streams.get(bed):
            self._dispatcher.emit_events(
                stream, [event, *_apply_change(change, stream)], await_journal=True
            )
        elif status == DISCHARGED and (latched := self._alarms.get_current(bed)):
            engine, sample = create_ended_stream_engine(latched)
            self._dispatcher.emit_for_ended_stream(bed, [event, *engine.discharge_patient(sample)])
        else:
            self._dispatcher.emit_for_ended_stream(bed, [event])
        return event


def create_ended_stream_engine(latched: list[Alarm]) -> tuple[AlarmEngine, int]:
    """Return an alarm engine with an ended stream's `latched` alarms, and their last sample."""
    latest_alarm = max(latched, key=lambda alarm: alarm.sample)
    fs = latest_alarm.sample / latest_alarm.t if latest_alarm.t else math.inf
    engine = AlarmEngine(AlarmSettings(), EventSequencer(latest_alarm.stream, fs))
    engine.adopt_alarms(latched)
    return engine, latest_alarm.sample


def _apply_change(change: Change, stream: Stream) -> Sequence[Event]:
    """Set the event's position in `stream`, apply `change`, and return the resulting events."""
    event, analyzer, change.started = change.event, stream.analyzer, stream.started
    event.seq, event.sample = analyzer.sequencer.allocate_seq("status"), stream.position
    event.t = event.sample / analyzer.fs
    event.detail["segment"] = stream.write_buffer.segment.started
    if not stream.catch_up:
        return change.apply(analyzer)
    stream.catch_up.postpone_change(change)
    return change.apply_to_alarms(analyzer, stream.position)


def _build_warnings(before: AlarmSettings, after: AlarmSettings) -> list[str]:
    return [
        f"{kind.headline} is switched off, and with it its high-priority alarm."
        for name, kind in after.kinds.items()
        if "high" in kind.priorities and name in after.disabled and name not in before.disabled
    ]
