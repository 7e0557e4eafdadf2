"""Bind the daemon's sockets, and authenticate their clients."""

import ipaddress
import logging
import os
import socket
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import zmq

from monitor.client.connection import create_socket, enable_keepalive, normalize_endpoint
from monitor.client.keys import read_key_pair, read_public_key
from monitor.daemon.common.counters import Counters
from monitor.daemon.common.descriptors import compute_descriptor_limits
from monitor.daemon.common.directories import list_files
from monitor.daemon.connection_limit import ConnectionLimit
from monitor.daemon.store.state_dir import read_file_id
from monitor.errors import InputError
from monitor.files.paths import is_directory
from monitor.protocol.requests import MAX_REQUEST_BYTES
from monitor.settings.daemon import SecuritySettings
from monitor.settings.load import Config, read_text

log = logging.getLogger("qrsmon")

TOKEN_VARIABLE = "QRSMON_HTTP_TOKEN"
_MIN_TOKEN_LENGTH = 16
# An oversized frame is read so that its sender gets an error. Above this size, twice the highest
# configurable limit, ZeroMQ disconnects without reading it.
_MAX_READ_BYTES = 2**27
_MAX_QUEUED_REPLIES = 20_000  # one connection may open thousands of streams before it reads a reply
_LISTEN_BACKLOG = 4096  # after a restart every source connects at once
_LINGER_MS = 500
_INSECURE_HINT = "or pass --insecure to let in anyone who can reach it"


class HttpAddress(NamedTuple):
    host: str
    port: int
    token: str | None


def resolve_http_address(config: Config) -> HttpAddress:
    host, port = _split_address(config.daemon.http.removeprefix("http://").rstrip("/"), "--http")
    token = _read_token(config.security)
    if not (_is_loopback(host) or token or config.security.insecure):
        raise InputError(
            f"HTTP on {config.daemon.http} is open to the network, so it needs a token: set "
            f"security.http_token_file or {TOKEN_VARIABLE}, {_INSECURE_HINT}"
        )
    return HttpAddress("0.0.0.0" if host == "*" else host, port, token)


class Sockets(AbstractContextManager["Sockets"]):
    """The ingest and events sockets.

    `has_few_descriptors` is true if descriptors may run out before `max_streams` is reached.
    """

    def __init__(self, config: Config, counters: Counters) -> None:
        self.ingest_endpoint = _validate_endpoint(config.daemon.ingest, "--ingest", config.security)
        self.events_endpoint = _validate_endpoint(config.daemon.events, "--events", config.security)
        self._context = zmq.Context(io_threads=config.daemon.cores)
        self._authenticator: Any = None
        self.ingest = create_socket(self._context, zmq.ROUTER)
        self.ingest.router_mandatory = 1
        self.ingest.sndhwm = _MAX_QUEUED_REPLIES
        self.ingest.maxmsgsize = _MAX_READ_BYTES
        self.events = self._context.socket(zmq.XPUB)
        self.events.xpub_manual = 1
        self.events.sndhwm = config.daemon.subscriber_queue
        self.events.maxmsgsize = 2 * MAX_REQUEST_BYTES
        # libzmq 4.3.5 aborts if a connection with a full queue is reset while a ping waits in it.
        self.ingest.rcvhwm = self.events.rcvhwm = 0
        self.descriptor_limits = compute_descriptor_limits()
        self.has_few_descriptors = self.descriptor_limits.sources < config.limits.max_streams
        self.connection_limit = ConnectionLimit(self.ingest, self.events, self.descriptor_limits)
        self._is_listening = False
        try:
            if config.security.key and config.security.allow:
                self._require_keys(Path(config.security.key), Path(config.security.allow), counters)
        except BaseException:
            self.__exit__()
            raise

    def listen(self) -> None:
        if not self._is_listening:
            self._is_listening = True
            self.ingest_endpoint = _bind_socket(self.ingest, self.ingest_endpoint, "--ingest")
            self.events_endpoint = _bind_socket(self.events, self.events_endpoint, "--events")

    def __exit__(self, *_: object) -> None:
        self.connection_limit.close()
        self.ingest.close(_LINGER_MS)
        self.events.close(_LINGER_MS)
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()

    def _require_keys(self, key: Path, allow_directory: Path, counters: Counters) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        _, secret = read_key_pair(key)
        allow_list = _AllowList(allow_directory, counters)
        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback("*", allow_list)
        for server in (self.ingest, self.events):
            server.curve_secretkey = secret
            server.curve_server = True
            server.zap_domain = b"*"
            server.zap_enforce_domain = 1  # without the authenticator, reject every client


class _AllowList:
    """A directory of public keys. It is checked at each connection, so changes need no restart."""

    def __init__(self, directory: Path, counters: Counters) -> None:
        if not is_directory(directory):
            raise InputError(f"security.allow: {directory} is not a directory")
        self._directory = directory
        self._counters = counters
        try:
            key_paths = list_files(directory, ".key")
        except OSError as error:
            raise InputError(f"security.allow: cannot read {directory}: {error.strerror}") from None
        self._files = {read_public_key(path): path for path in key_paths}
        if not self._files:
            log.warning("%s holds no .key file, so no client can connect", directory)

    def callback(self, _domain: str, key: bytes) -> bool:
        if key not in self._files or _try_read_key(self._files[key]) != key:
            self._reload_keys()
        if key in self._files:
            return True
        self._counters.rejections["key"] += 1
        log.warning("refused the key %s, which is not in %s", key.decode(), self._directory)
        return False

    def _reload_keys(self) -> None:
        self._files = {}
        try:
            self._files = {
                _try_read_key(path): path for path in list_files(self._directory, ".key")
            }
        except OSError as error:
            log.error("security.allow: cannot read %s: %s", self._directory, error.strerror)


def _try_read_key(path: Path) -> bytes:
    try:
        return read_public_key(path)
    except InputError as error:
        log.warning("security.allow: %s", error)
        return b""


def _read_token(security: SecuritySettings) -> str | None:
    token = os.environ.get(TOKEN_VARIABLE) or None
    if security.http_token_file:
        try:
            token = read_text(Path(security.http_token_file)).strip()
        except InputError as error:
            raise InputError(f"the HTTP token file {security.http_token_file} {error}") from None
    if token is not None and not (
        len(token) >= _MIN_TOKEN_LENGTH and all("!" <= character <= "~" for character in token)
    ):
        raise InputError(
            f"the HTTP token must be at least {_MIN_TOKEN_LENGTH} ASCII characters with no "
            "spaces; `qrsmon keygen --token NAME` makes one"
        )
    return token


def _validate_endpoint(endpoint: str, option: str, security: SecuritySettings) -> str:
    transport, _, address = normalize_endpoint(endpoint).partition("://")
    if transport == "ipc":
        if not hasattr(socket, "AF_UNIX"):
            raise InputError(f"{option} {endpoint}: this system has no ipc endpoints; use tcp://")
        return endpoint
    if transport != "tcp":
        raise InputError(f"{option} {endpoint}: an endpoint is tcp://HOST:PORT or ipc://PATH")
    host, port = _split_address(address, option)
    if not (_is_loopback(host) or security.key or security.insecure):
        raise InputError(
            f"{option} {endpoint} is open to the network, so it needs CURVE keys: make them with "
            f"`qrsmon keygen` and set security.key and security.allow, {_INSECURE_HINT}"
        )
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def _split_address(address: str, option: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if port != "*" and not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise InputError(f"{option} {address}: expected HOST:PORT, with a port up to 65535")
    host = "127.0.0.1" if host in ("", "localhost") else host.strip("[]")
    return host, 0 if port == "*" else int(port)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _bind_socket(server: zmq.Socket[bytes], endpoint: str, option: str) -> str:
    enable_keepalive(server)
    server.backlog = _LISTEN_BACKLOG
    server.ipv6 = endpoint.startswith("tcp://[")
    try:
        if endpoint.startswith("ipc://"):
            _check_path_is_free(endpoint.removeprefix("ipc://"))
        server.bind(endpoint)
    except (zmq.ZMQError, OSError) as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot listen on {endpoint} ({option}): {cause}") from None
    return server.get_string(zmq.LAST_ENDPOINT)


def _check_path_is_free(path: str) -> None:
    """Raise if `path` is in use. ZeroMQ would delete a file or another daemon's socket there."""
    if read_file_id(Path(path)):
        with socket.socket(socket.AF_UNIX) as probe:
            if not Path(path).is_socket() or probe.connect_ex(path) == 0:
                raise zmq.ZMQError(zmq.EADDRINUSE)
