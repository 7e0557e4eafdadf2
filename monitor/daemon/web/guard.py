"""Access control: the Host, origin and token checks."""

import base64
import hmac
import ipaddress
import socket
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from monitor.daemon.metrics import HTTP_REJECTION_REASONS

_PROBE_PATHS = ("/healthz", "/readyz")  # expose no patient data, so they need no token
_READ_METHODS = ("GET", "HEAD")
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="qrsmon: the token is the password"'}


class Guard:
    def __init__(self, host_names: Iterable[str], token: str | None) -> None:
        self.rejections = Counter(dict.fromkeys(HTTP_REJECTION_REASONS, 0))
        self._host_names = {
            _parse_host_name(name) for name in ("localhost", socket.gethostname(), *host_names)
        }
        self._host_names.discard("")
        self._token = token and token.encode()

    @web.middleware
    async def check_request(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if not self._is_allowed_host(request.headers.get("Host", "localhost")):
            self.rejections["host"] += 1
            raise web.HTTPForbidden(text="unexpected Host header; add it to security.http_hosts")
        if request.method not in _READ_METHODS and not _is_same_origin(request):
            self.rejections["origin"] += 1
            raise web.HTTPForbidden(text="actions from another origin are refused")
        if self._token and request.path not in _PROBE_PATHS:
            request_token = _parse_token(request.headers.get("Authorization", ""))
            if not hmac.compare_digest(request_token, self._token):
                self.rejections["token"] += 1
                message = "give the daemon's token, as a bearer token or as the password"
                raise web.HTTPUnauthorized(text=message, headers=_CHALLENGE)
        return await handler(request)

    def _is_allowed_host(self, header: str) -> bool:
        """Allow known names and any IP address, since DNS rebinding needs a name."""
        name = _parse_host_name(header)
        with suppress(ValueError):
            ipaddress.ip_address(name)
            return True
        return name in self._host_names


def _parse_host_name(address: str) -> str:
    """Return the lower-case host of `address`, or an empty string if it is malformed."""
    with suppress(ValueError):
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.username is None:
            return (parts.hostname or "").rstrip(".")
    return ""


def _is_same_origin(request: web.Request) -> bool:
    """Check the origin headers, which pages cannot forge. Non-browser clients send none."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site == "same-origin"
    origin = request.headers.get("Origin")
    return origin is None or origin.partition("://")[2].lower() == request.host.lower()


def _parse_token(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "bearer":
            return value.strip().encode("ascii")
        if scheme.lower() == "basic":
            return base64.b64decode(value).partition(b":")[2]
    return b""
