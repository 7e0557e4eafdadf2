"""Handle client requests, which arrive on the events socket or by HTTP."""

import time
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from monitor.analysis.alarms.plugins.settings import get_settings_type
from monitor.daemon.bed_changes import BedChanges, create_ended_stream_engine
from monitor.daemon.common.counters import Counters
from monitor.daemon.common.mailbox import flatten_future, make_resolved_future, map_future
from monitor.daemon.delivery.outputs import Outputs
from monitor.daemon.delivery.publisher import Publisher
from monitor.daemon.reloading import Reloader
from monitor.daemon.store.journal import Journal
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.registry import Registry
from monitor.errors import InputError, QrsmonError
from monitor.protocol import requests
from monitor.protocol.events import Alarm
from monitor.protocol.requests import DaemonStatus, JournalPage, Request, StreamStatus


@dataclass
class RequestHandler:
    """Runs on the loop. An action's future resolves after its events are published."""

    _registry: Registry
    _outputs: Outputs
    _journal: Journal
    _publisher: Publisher
    _changes: BedChanges
    _reloader: Reloader
    _counters: Counters

    def handle_request(self, request: Request) -> Future[Any]:
        expires = request.expires if isinstance(request, requests.Action) else None
        if expires is not None and (overdue_s := time.time() - expires) > 0:
            raise QrsmonError(
                f"the request had expired {overdue_s:.1f} s before, so nothing was done"
            )
        if isinstance(request, requests.BedAction) and request.patient is not None:
            self._check_patient(request.stream, request.patient)
        if isinstance(request, requests.GetHistory | requests.Acknowledge | requests.Silence):
            self._check_kind(request.kind)
        match request:
            case requests.Join():
                return self._handle_join(request.since)
            case requests.CatchUp():
                return self._handle_catch_up(request.after)
            case requests.GetHistory():
                return self._journal.read_history(request)
            case requests.GetChanges():
                return self._journal.read_changes(request)
            case requests.GetStrip():
                return self._journal.read_strip(request.cursor)
            case requests.GetRecording() | requests.GetSegments():
                stream = self._registry.streams.get(request.stream or "")
                return self._outputs.recorder_feed.read_archive(
                    stream, lambda archive: archive.handle_query(request)
                )
            case requests.GetStatus():
                return self._resolve_after_publish(self._get_status())
            case requests.Acknowledge():
                return self._resolve_after_publish(self._acknowledge_alarms(request))
            case requests.Silence():
                return self._resolve_after_publish(self._silence_alarms(request))
            case requests.Relearn():
                stream = self._get_stream(request.stream)
                self._outputs.dispatcher.emit_events(stream, stream.analyzer.relearn())
                stream.mark_checkpoint_stale()
            case requests.SetLimits():
                limits = self._changes.set_limits(
                    request.stream, request.limits, request.reset, request.new
                )
                return self._resolve_after_publish(limits)
            case requests.Discharge():
                self._changes.discharge(request.stream)
            case requests.Reload():
                return flatten_future(
                    map_future(self._reloader.start_reload(), self._resolve_after_publish)
                )
            case requests.EndStream():
                stream = self._get_stream(request.stream)
                self._registry.reject_source(stream, "ended", "the stream was ended by request")
                self._registry.end_stream(stream, "somebody asked for that")
        return self._resolve_after_publish(None)

    def _check_kind(self, kind: str | None) -> None:
        kinds = get_settings_type(self._registry.config.plugins).kinds
        if kind is not None and kind not in kinds:
            earlier_kinds = self._outputs.alarms.list_journalled_kinds()
            requests.check_kind(kind, dict.fromkeys([*kinds, *earlier_kinds]))

    def _check_patient(self, bed: str | None, patient: str) -> None:
        if bed is None:
            raise InputError(f"patient {patient!r} was given without the stream that it belongs to")
        if patient != self._registry.settings.get_patient(bed):
            raise InputError(
                f"the request is for an earlier patient of {bed!r}, who has been discharged, "
                "so nothing was done"
            )

    def _resolve_after_publish(self, result: object) -> Future[Any]:
        future: Future[Any] = Future()
        self._outputs.outbox.call_after_publish(lambda: future.set_result(result))
        return future

    def _get_stream(self, name: str) -> Stream:
        if stream := self._registry.streams.get(name):
            return stream
        raise InputError(f"there is no stream {name!r}; `qrsmon status` lists them")

    def _handle_join(self, since: float) -> Future[JournalPage]:
        alarms = self._outputs.alarms
        current = sorted(alarms.list_current(), key=lambda alarm: alarm.cursor or 0)
        published_cursor, since_cursor = alarms.published_cursor, alarms.find_cursor(since)

        def build_page(cursor: int) -> JournalPage:
            cursor = min(cursor, published_cursor)
            return JournalPage([a for a in current if (a.cursor or 0) <= cursor], cursor, more=True)

        if since_cursor is None:
            return map_future(self._journal.find_cursor(since), build_page)
        return map_future(make_resolved_future(since_cursor), build_page)

    def _handle_catch_up(self, cursor: int) -> Future[JournalPage]:
        alarms = self._outputs.alarms
        if cursor > alarms.last_cursor:
            return make_resolved_future(JournalPage([], alarms.published_cursor, foreign=True))
        page = alarms.read_page_after(cursor)
        return make_resolved_future(page) if page else self._journal.read_page_after(cursor)

    def _acknowledge_alarms(self, request: requests.Acknowledge) -> list[Alarm]:
        alarms, stream_id = self._outputs.alarms, request.stream
        if not (
            stream_id is None
            or alarms.get_current(stream_id)
            or stream_id in self._registry.streams
        ):
            raise InputError(f"no stream {stream_id!r} is open or has a latched alarm")
        acknowledged = []
        for name in alarms.list_alarmed_streams() if stream_id is None else [stream_id]:
            if stream := self._registry.streams.get(name):
                engine, sample = stream.analyzer.alarms, stream.position
            else:
                engine, sample = create_ended_stream_engine(alarms.get_current(name))
            if request.kind and request.kind not in engine.list_kinds():
                continue  # a plugin's kind that this stream has not had
            events = engine.acknowledge_alarms(sample, request.kind, request.id)
            if stream:
                self._outputs.dispatcher.emit_events(stream, events)
            else:
                self._outputs.dispatcher.emit_for_ended_stream(name, events)
            acknowledged += events
        return acknowledged

    def _silence_alarms(self, request: requests.Silence) -> list[Alarm]:
        stream = self._get_stream(request.stream)
        events = stream.analyzer.alarms.silence_alarms(
            stream.position, request.seconds, request.kind
        )
        for kind in [request.kind] if request.kind else stream.analyzer.alarms.list_kinds():
            stream.silence_deadlines[kind] = time.monotonic() + request.seconds
        stream.mark_checkpoint_stale()
        self._outputs.dispatcher.emit_events(stream, events)
        return events

    def _get_status(self) -> DaemonStatus:
        streams, overrides = self._registry.streams, self._registry.settings.overrides
        return DaemonStatus(
            uptime_s=round(self._publisher.uptime_s, 1),
            overloaded=self._counters.overloaded,
            storage_ok=self._counters.storage_ok,
            streams=[
                _build_stream_status(streams[name], overrides.get(name, {}))
                for name in sorted(streams)
            ],
            alarms=self._outputs.alarms.list_current(),
            recording_ok=self._counters.recording_ok,
            storage_lost=self._counters.storage_lost,
            ended_limits={
                name: overrides[name]
                for name in overrides
                if overrides[name] and name not in streams
            },
        )


def _build_stream_status(stream: Stream, limits: dict[str, Any]) -> StreamStatus:
    analyzer = stream.analyzer
    is_learning = analyzer.models.learning
    return StreamStatus(
        stream=stream.id,
        fs=stream.announce.fs,
        leads=stream.announce.leads,
        synthetic=stream.announce.synthetic,
        state="no_data" if stream.row.has_no_data else "learning" if is_learning else "monitoring",
        t=stream.position / analyzer.fs,
        heart_rate_bpm=analyzer.heart_rate_bpm if stream.has_current_vitals else None,
        quality=analyzer.quality if stream.has_current_vitals else None,
        beats=sum(analyzer.beat_counts.values()),
        gaps=stream.gaps,
        lag_s=round(stream.row.lag_s, 1),
        recording=stream.is_recording,
        limits=limits,
        disabled=list(analyzer.settings.alarms.disabled),
        patient=stream.patient,
    )
