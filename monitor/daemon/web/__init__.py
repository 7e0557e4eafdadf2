"""The HTTP server: the ward page, its JSON API, /metrics and the health checks."""

from monitor.daemon.web.server import WebServer

__all__ = ["WebServer"]
