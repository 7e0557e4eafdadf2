"""The JSON API, which the ward page polls. docs/ward.md describes it.

Nothing is pushed or queued for a browser, so a slow one costs the daemon nothing.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Annotated, Any, cast

import msgspec
from aiohttp import web
from msgspec import Meta, Struct

from monitor.daemon.store.archive import Archive, Run
from monitor.daemon.store.changes import DISCHARGED
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.view import DaemonView
from monitor.daemon.web import history_api, live_api
from monitor.daemon.web.recent_beats import RecentBeats
from monitor.daemon.web.shared_job import SharedJob
from monitor.errors import InputError
from monitor.protocol.events import Alarm, Status
from monitor.protocol.recordings import find_part_containing
from monitor.protocol.requests import (
    PAGE_SIZE,
    Acknowledge,
    Cursor,
    Discharge,
    GetChanges,
    GetHistory,
    GetRecording,
    GetSegments,
    GetStrip,
    Limits,
    PageSize,
    Relearn,
    Request,
    SetLimits,
    Silence,
    Time,
)

MAX_WAVES = 64  # per request, which the loop serves in one call
_TIMEOUT_S = 10  # for the loop and the journal
_WARD_MAX_AGE_S = 0.4
_MAX_MARKED_PAGES = 10  # of the newest alarm events, which are marked on trends and recordings


class _EmptyQuery(Struct, forbid_unknown_fields=True):
    pass


class _StreamQuery(_EmptyQuery):
    stream: str


class _MarksQuery(_StreamQuery):
    segment: Time


class _TrendsQuery(_StreamQuery):
    hours: Annotated[float, Meta(gt=0, le=24)] = 1
    segment: Time | None = None
    fit: bool = False


class _TimeQuery(_StreamQuery):
    sample: Cursor
    wall_time: Time
    cursor: Cursor | None = None


class _WavesBody(Struct, forbid_unknown_fields=True):
    waves: Annotated[list[live_api.WaveRequest], Meta(max_length=MAX_WAVES)]


def _make_strict[T](request: type[T], *fields: Any) -> type[T]:
    """Subclass `request` so that it rejects unknown fields, and redefine `fields`."""
    name = request.__name__
    strict_type: Any = msgspec.defstruct(
        name, fields, bases=(request,), forbid_unknown_fields=True, kw_only=True
    )
    return cast(type[T], strict_type)


_STREAM_FIELD = "stream", str
# By route. A result that is a list is wrapped in an object under the route's name.
_QUERIES: dict[str, type[Request]] = {
    "alarms": _make_strict(GetHistory, ("limit", PageSize, 100)),
    "changes": _make_strict(GetChanges, _STREAM_FIELD),
    "strip": _make_strict(GetStrip),
    "recording": _make_strict(GetRecording, ("start", Time), ("stop", Time)),
    "segments": _make_strict(GetSegments),
}
_ACTIONS: dict[str, type[Request]] = {
    "acknowledge": _make_strict(Acknowledge, _STREAM_FIELD),
    "silence": _make_strict(Silence),
    "relearn": _make_strict(Relearn),
    "discharge": _make_strict(Discharge),
    "limits": _make_strict(SetLimits),
}


class Api:
    def __init__(self, view: DaemonView, recent: RecentBeats) -> None:
        self._view = view
        self._recent = recent
        self._ward = SharedJob(lambda: live_api.render_ward(view), _WARD_MAX_AGE_S)

    def build_routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/ward", self.get_ward),
            web.get("/api/bed", self.get_bed),
            web.get("/api/stream", self.get_stream),
            web.get("/api/beats", self.get_beats),
            web.get("/api/trends", self.get_trends),
            web.get("/api/marks", self.get_marks),
            web.get("/api/time", self.get_time),
            web.post("/api/waves", self.get_waves),
            *(web.get(f"/api/{name}", partial(self.handle_query, name)) for name in _QUERIES),
            *(web.post(f"/api/{name}", partial(self.handle_action, name)) for name in _ACTIONS),
        ]

    async def get_ward(self, request: web.Request) -> web.Response:
        _parse_query(request, _EmptyQuery)
        await self._call_on_loop(lambda: None)  # a stuck loop must not look like a quiet ward
        return _make_json_response(await self._ward.get_result())

    async def get_bed(self, request: web.Request) -> web.Response:
        name = _parse_query(request, _StreamQuery).stream
        if not await self._call_on_loop(lambda: self._view.is_known_bed(name)):
            raise web.HTTPNotFound(text=f"there has been no stream {name!r}")
        return _make_json_response(
            await self._call_on_loop(lambda: live_api.get_bed_detail(self._view, name))
        )

    async def get_stream(self, request: web.Request) -> web.Response:
        stream = self._get_open_stream(request)
        return _make_json_response(
            await self._call_on_loop(
                lambda: live_api.get_stream_detail(self._view, stream, self._recent)
            )
        )

    async def get_beats(self, request: web.Request) -> web.Response:
        name, recent = self._get_open_stream(request).id, self._recent
        copies = await self._call_on_loop(
            lambda: (
                recent.iterate_beats(name),
                recent.iterate_contributors(name),
                recent.iterate_waveforms(name),
            )
        )
        return _make_json_response(
            await asyncio.to_thread(live_api.render_beats, self._view, *copies)
        )

    async def handle_query(self, name: str, request: web.Request) -> web.Response:
        result = await self._await_daemon(
            self._view.submit_request, _parse_query(request, _QUERIES[name])
        )
        if result is None:
            raise web.HTTPNotFound(text=f"the journal holds no {name} for {request.query_string}")
        return _make_json_response({name: result} if isinstance(result, list) else result)

    async def handle_action(self, name: str, request: web.Request) -> web.Response:
        result = await self._await_daemon(
            self._view.submit_request, await _parse_body(request, _ACTIONS[name])
        )
        self._ward.invalidate()
        return _make_json_response(
            result if isinstance(result, Limits) else {"alarms": result or []}
        )

    async def get_trends(self, request: web.Request) -> web.Response:
        query = _parse_query(request, _TrendsQuery)
        name, stream = query.stream, self._view.get_stream(query.stream)
        changes = await self._read_changes(name)
        discharges = [0, *(item.wall_time or 0 for item in changes if item.status == DISCHARGED)]
        current_segment = stream.write_buffer.segment.started if stream else None
        position = stream.position if stream and query.segment in (None, current_segment) else None

        def is_selected(run: Run) -> bool:
            if query.segment is not None:
                return run.started == query.segment
            return not query.fit or run.started >= discharges[-1] or run.started == current_segment

        trend_history = await self._read_archive(
            name,
            lambda archive: history_api.read_trend_history(
                archive, name, query.hours, position, is_selected, query.fit
            ),
        )
        last_cursor = trend_history.spans[-1][0].cursors[1] if trend_history.spans else None
        alarms = await self._read_raised_alarms(name, last_cursor, trend_history.locate_event)
        return _make_json_response(
            await asyncio.to_thread(
                history_api.build_trends_response, trend_history, [*changes, *alarms]
            )
        )

    async def get_marks(self, request: web.Request) -> web.Response:
        query = _parse_query(request, _MarksQuery)
        name = query.stream
        runs = await self._read_archive(
            name, lambda archive: archive.read_runs(name, query.segment)
        )
        if not runs:
            return _make_json_response({"marks": []})
        changes = await self._read_changes(name)
        alarms = await self._read_raised_alarms(
            name, runs[0].cursors[1], lambda alarm: find_part_containing(alarm, runs)
        )
        marks = await asyncio.to_thread(history_api.build_segment_marks, runs, [*changes, *alarms])
        return _make_json_response({"marks": marks})

    async def get_time(self, request: web.Request) -> web.Response:
        query = _parse_query(request, _TimeQuery)
        runs = await self._read_archive(
            query.stream, lambda archive: archive.read_runs(query.stream)
        )
        run = find_part_containing(cast(Alarm, query), runs)
        return _make_json_response(
            {"time": run and run.to_timeline(query.sample), "segment": run and run.started}
        )

    async def get_waves(self, request: web.Request) -> web.Response:
        wave_requests = (await _parse_body(request, _WavesBody)).waves

        def capture_waves() -> list[live_api.Capture]:
            pairs = ((self._view.get_stream(wave.stream), wave) for wave in wave_requests)
            return [
                live_api.capture_wave(stream, self._recent, wave)
                for stream, wave in pairs
                if stream
            ]

        captures = await self._call_on_loop(capture_waves)
        return _make_json_response(
            await asyncio.to_thread(live_api.render_waves, self._view, captures)
        )

    def _get_open_stream(self, request: web.Request) -> Stream:
        name = _parse_query(request, _StreamQuery).stream
        if not (stream := self._view.get_stream(name)):
            raise web.HTTPNotFound(text=f"there is no open stream {name!r}")
        return stream

    async def _read_changes(self, stream: str) -> list[Status]:
        return await self._await_daemon(self._view.submit_request, GetChanges(stream=stream))

    async def _read_raised_alarms(
        self, stream: str, last_cursor: int | None, is_in_range: Callable[[Alarm], object]
    ) -> list[Alarm]:
        """Read pages backwards from `last_cursor`, until one starts outside the range."""
        history, alarms = GetHistory(stream=stream, before=last_cursor and last_cursor + 1), []
        for _ in range(_MAX_MARKED_PAGES):
            page = await self._await_daemon(self._view.submit_request, history)
            alarms += [alarm for alarm in page if alarm.state == "raised"]
            if len(page) < PAGE_SIZE or not is_in_range(page[0]):
                break
            history.before = page[0].cursor
        return alarms

    async def _read_archive[T](self, stream: str, query: Callable[[Archive], T]) -> T:
        return await self._await_daemon(self._view.read_archive, stream, query)

    async def _call_on_loop[T](self, function: Callable[[], T]) -> T:
        return await self._await_daemon(self._view.call_on_loop, function)

    async def _await_daemon[T](self, method: Callable[..., Future[T]], *arguments: object) -> T:
        if not self._view.is_ready:
            raise web.HTTPServiceUnavailable(text="the daemon is starting or stopping")
        try:
            return await asyncio.wait_for(asyncio.wrap_future(method(*arguments)), _TIMEOUT_S)
        except TimeoutError:
            raise web.HTTPServiceUnavailable(text="the daemon does not answer") from None


def _parse_query[T](request: web.Request, schema: type[T]) -> T:
    if repeated := [name for name in request.query if len(request.query.getall(name)) > 1]:
        raise InputError(f"bad query: {repeated[0]!r} is given more than once")
    try:
        msgspec.json.encode(parameters := dict(request.query))  # rejects invalid Unicode
        return msgspec.convert(parameters, schema, strict=False)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(f"bad query: {error}") from None


async def _parse_body[T](request: web.Request, schema: type[T]) -> T:
    # A form cannot send this type, and a cross-origin script would need a CORS preflight.
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="send JSON, with Content-Type: application/json")
    if request.query:  # ignoring `?kind=vfib` would widen an action to every kind
        name = next(iter(request.query))
        raise InputError(f"bad query: a POST takes its arguments in the body, but got {name!r}")
    try:
        return msgspec.json.decode(await request.read(), type=schema)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"bad body: {error}") from None


def _make_json_response(value: object) -> web.Response:
    body = value if isinstance(value, bytes) else msgspec.json.encode(value)
    return web.Response(body=body, content_type="application/json")
