"""The aiohttp application: its routes, middleware and common headers."""

import asyncio
import errno
import gzip
import logging
import socket
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client.exposition import gzip_accepted

from monitor.analysis.alarms.plugins.settings import get_settings_type
from monitor.daemon.metrics import CONTENT_TYPE, render_metrics
from monitor.daemon.streams.view import DaemonView
from monitor.daemon.web.api import Api
from monitor.daemon.web.guard import Guard
from monitor.daemon.web.live_api import render_declarations
from monitor.daemon.web.recent_beats import RecentBeats
from monitor.daemon.web.shared_job import SharedJob
from monitor.errors import InputError, QrsmonError

log = logging.getLogger("qrsmon.http")

_STATIC_DIRECTORY = Path(__file__).with_name("static")
_SHUTDOWN_TIMEOUT_S = 0.2  # for requests in progress when the daemon stops
_MAX_BODY_BYTES = 2**17
_GZIP_LEVEL = 1  # the fastest
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def build_app(
    view: DaemonView, recent: RecentBeats, guard: Guard, per_stream_metrics: bool
) -> web.Application:
    scrape = SharedJob(lambda: render_metrics(view, guard.rejections, per_stream_metrics))

    async def get_page(_: web.Request) -> web.FileResponse:
        return web.FileResponse(_STATIC_DIRECTORY / "index.html")

    async def get_declarations(_: web.Request) -> web.Response:
        body = render_declarations(get_settings_type(view.counters.plugins))
        return web.Response(body=body, content_type="text/javascript")

    async def get_metrics(request: web.Request) -> web.Response:
        body, headers = await scrape.get_result(), {"Content-Type": CONTENT_TYPE}
        headers["Vary"] = "Accept-Encoding"
        if gzip_accepted(request.headers.get("Accept-Encoding", "")):
            body = await asyncio.to_thread(gzip.compress, body, _GZIP_LEVEL)
            headers["Content-Encoding"] = "gzip"
        return web.Response(body=body, headers=headers)

    async def get_health(_: web.Request) -> web.Response:
        return _make_probe_response(view.is_healthy, "ok", "the analysis loop is stuck")

    async def get_readiness(_: web.Request) -> web.Response:
        return _make_probe_response(view.is_ready and view.is_healthy, "ready", "not ready")

    app = web.Application(
        middlewares=[_convert_errors_to_json, guard.check_request], client_max_size=_MAX_BODY_BYTES
    )
    app.on_response_prepare.append(_add_headers)
    app.add_routes(
        [
            web.get("/", get_page),
            web.get("/declarations.js", get_declarations),
            web.static("/static", _STATIC_DIRECTORY),
            web.get("/metrics", get_metrics),
            web.get("/healthz", get_health),
            web.get("/readyz", get_readiness),
            *Api(view, recent).build_routes(),
        ]
    )
    return app


def serve_until(
    stopped: Future[None],
    app: web.Application,
    listener: socket.socket,
    on_serving: Callable[[], None],
) -> None:
    async def serve() -> None:
        asyncio.get_running_loop().set_exception_handler(_handle_loop_exception)
        runner = web.AppRunner(
            app,
            access_log=None,
            logger=log,
            shutdown_timeout=_SHUTDOWN_TIMEOUT_S,
            handler_cancellation=True,  # a client's disconnect cancels its action
        )
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            on_serving()
            await asyncio.wrap_future(stopped)
        finally:
            await runner.cleanup()

    log.addFilter(_is_server_error)
    asyncio.run(serve())


def _make_probe_response(is_ok: bool, ok_text: str, error_text: str) -> web.Response:
    return web.Response(text=f"{ok_text if is_ok else error_text}\n", status=200 if is_ok else 503)


@web.middleware
async def _convert_errors_to_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPError as error:
        headers = {k: v for k, v in error.headers.items() if k in ("Allow", "WWW-Authenticate")}
        return web.json_response({"error": error.text}, status=error.status, headers=headers)
    except QrsmonError as error:
        status = 400 if isinstance(error, InputError) else 503
        return web.json_response({"error": str(error)}, status=status)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _handle_loop_exception(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Log an exception, except descriptor exhaustion.

    asyncio retries that after a second, but would log a traceback for each queued connection.
    """
    if getattr(context.get("exception"), "errno", None) not in (errno.EMFILE, errno.ENFILE):
        loop.default_exception_handler(context)


def _is_server_error(record: logging.LogRecord) -> bool:
    """Return False for malformed requests and disconnects, which need no traceback."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | ConnectionError | web.RequestPayloadError)
