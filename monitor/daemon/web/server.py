"""The listening socket, and the thread that serves it."""

import logging
import selectors
import socket
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any

from monitor.daemon.common.descriptors import compute_descriptor_limits
from monitor.daemon.streams.view import DaemonView
from monitor.daemon.web.recent_beats import RecentBeats

log = logging.getLogger("qrsmon")

_STOP_TIMEOUT_S = 1.0
_POLL_INTERVAL_S = 0.05


class _Listener(socket.socket):
    """Closes a connection that would use one of the daemon's last file descriptors."""

    def accept(self) -> tuple[socket.socket, Any]:
        connection, address = super().accept()
        if connection.fileno() >= compute_descriptor_limits().http:
            connection.close()
            raise ConnectionAbortedError  # asyncio ignores this
        return connection, address


class WebServer:
    """aiohttp is imported on the server's thread, and connections queue until then."""

    def __init__(
        self,
        view: DaemonView,
        host: str,
        port: int,
        token: str | None,
        *,
        allowed_hosts: Iterable[str] = (),
        per_stream_metrics: bool = True,
    ) -> None:
        self.port = port
        self._view = view
        self._host = host
        self._token = token
        self._host_names = [host, *allowed_hosts]
        self._per_stream_metrics = per_stream_metrics
        self._recent = RecentBeats(view.get_analyzer)
        self._stopped: Future[None] = Future()
        self._is_eager = False
        self._serving = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="web", daemon=True)

    def start(self, *, wait_until_serving: bool = False) -> None:
        """Bind and start the thread, or raise `OSError`."""
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        bound = socket.create_server((self._host, self.port), family=family)
        self._listener = _Listener(family, fileno=bound.detach())
        self.port = self._listener.getsockname()[1]
        self._view.add_listener(self._recent.add_events)
        self._is_eager = wait_until_serving
        self._thread.start()
        if wait_until_serving:
            self._serving.wait()

    def stop(self) -> None:
        if not self._stopped.done():
            self._stopped.set_result(None)
        self._thread.join(_STOP_TIMEOUT_S)

    def _serve(self) -> None:
        try:
            self._wait_until_needed()
            from monitor.daemon.web.app import build_app, serve_until
            from monitor.daemon.web.guard import Guard

            guard = Guard(self._host_names, self._token)
            app = build_app(self._view, self._recent, guard, self._per_stream_metrics)
            serve_until(self._stopped, app, self._listener, self._serving.set)
        except Exception:
            log.exception("the HTTP server has failed; monitoring goes on without it")
        finally:
            self._serving.set()
            self._listener.close()

    def _wait_until_needed(self) -> None:
        """Delay the import of aiohttp, which would add a quarter of a second to startup."""
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            while not (self._is_eager or self._view.is_ready or self._stopped.done()):
                if selector.select(_POLL_INTERVAL_S):
                    return
