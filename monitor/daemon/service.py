"""Start the daemon's components in order, and stop them."""

import faulthandler
import gc
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import msgspec

from monitor.daemon.common import descriptors, systemd
from monitor.daemon.common.counters import Counters
from monitor.daemon.sockets import HttpAddress, Sockets, resolve_http_address
from monitor.daemon.store.state_dir import (
    ENDPOINTS_NAME,
    PRIVATE_UMASK,
    StateDir,
    get_default_state_dir,
)
from monitor.errors import InputError, QrsmonError
from monitor.protocol.requests import Reload
from monitor.settings.load import Config

if TYPE_CHECKING:
    from monitor.daemon.loop import Daemon
    from monitor.daemon.streams.view import DaemonView

__all__ = ["ENDPOINTS_NAME", "serve"]

log = logging.getLogger("qrsmon")

_SWITCH_INTERVAL_S = 0.001  # maximum time that the loop waits for the GIL
_STOP_TIMEOUT_S = 20  # several times what saving the largest ward takes
# The garbage collector takes 1 to 2 µs per object. The loop collects the young generations each
# second, so the oldest, which holds the streams, is collected at most hourly.
_GC_THRESHOLDS = 2000, 1, 3600


def serve(config: Config) -> None:
    """Run until SIGINT or SIGTERM. SIGHUP reloads the settings."""
    _set_stop_handler(_exit_immediately)
    early_sighups: list[None] = []
    _set_sighup_handler(lambda: early_sighups.append(None))
    _prepare_process()
    state_dir = StateDir(Path(config.daemon.state_dir or get_default_state_dir()))
    http, counters = resolve_http_address(config), Counters(plugins=config.plugins)
    with ExitStack() as stack:
        stack.enter_context(state_dir)
        _configure_cache_directory(state_dir.path)
        sockets = stack.enter_context(Sockets(config, counters))
        # Otherwise a burst of sources could take the descriptors that loading needs.
        if not sockets.has_few_descriptors:
            sockets.listen()
        # Imported late, so that errors are reported and clients connect without waiting for numba.
        from monitor.daemon.loop import Daemon

        _check_bases(config)
        daemon = Daemon(config, state_dir, sockets, counters)
        url = _start_web_server(
            daemon.view, http, config, stack, wait_until_serving=sockets.has_few_descriptors
        )
        stack.callback(daemon.close)
        _compile_kernels(config, on_cache_miss=sockets.listen)
        daemon.recover_streams()
        sockets.listen()
        gc.freeze()
        gc.set_threshold(*_GC_THRESHOLDS)
        gc.enable()
        _set_stop_handler(lambda: _stop_with_timeout(daemon))
        daemon.view.call_on_loop(
            lambda: _report_ready(state_dir, sockets, url, len(daemon.view.list_streams()))
        )
        _set_sighup_handler(lambda: daemon.view.submit_request(Reload()))
        if early_sighups:
            daemon.view.submit_request(Reload())
        if sockets.has_few_descriptors:
            log.info(
                "the limit of open files allows under %d connections",
                sockets.descriptor_limits.sources,
            )
        if config.security.insecure:
            log.warning("running insecure: anyone who can reach the daemon may use it")
        sockets.connection_limit.is_starting = False
        daemon.run()
    if error := daemon.log_unsaved_state():
        raise QrsmonError(f"stopped with unsaved state: {error}")
    log.info("stopped")


def _set_stop_handler(handler: Callable[[], object]) -> None:
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):  # the last is Windows' Ctrl-Break
        if signal_number := getattr(signal, name, None):
            signal.signal(signal_number, lambda *_: handler())


def _set_sighup_handler(handler: Callable[[], object]) -> None:
    if signal_number := getattr(signal, "SIGHUP", None):
        signal.signal(signal_number, lambda *_: handler())


def _exit_immediately() -> NoReturn:
    """Exit now: there is nothing to save yet, and the compiler would swallow an exception."""
    os._exit(0)


def _stop_with_timeout(daemon: Daemon) -> None:
    def force_exit() -> None:
        log.error("leaving unsaved: the disk has not answered in %d s", _STOP_TIMEOUT_S)
        daemon.log_unsaved_state()
        os._exit(1)

    daemon.stop()
    timer = threading.Timer(_STOP_TIMEOUT_S, force_exit)
    timer.daemon = True
    timer.start()


def _configure_cache_directory(state_dir: Path) -> None:
    """Cache the compiled kernels in `state_dir` if the home directory is not writable."""
    if not os.access(os.path.expanduser("~"), os.W_OK | os.X_OK):  # noqa: PTH111 (never raises)
        os.environ.setdefault("XDG_CACHE_HOME", str(state_dir.absolute() / "cache"))


def _prepare_process() -> None:
    os.umask(PRIVATE_UMASK)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.disable()  # until startup is complete
    descriptors.raise_descriptor_limit()  # each source may have its own connection
    with suppress(OSError, RuntimeError):  # there is no standard error
        faulthandler.enable()  # logs a traceback on the SIGABRT from systemd's watchdog


def _check_bases(config: Config) -> None:
    from monitor.analysis.models.basis import load_basis

    for settings in config.list_all_settings():
        if settings.models.basis:
            load_basis(settings.models.basis)


def _start_web_server(
    view: DaemonView,
    http: HttpAddress,
    config: Config,
    stack: ExitStack,
    *,
    wait_until_serving: bool,
) -> str:
    from monitor.daemon.web import WebServer

    server = WebServer(
        view,
        http.host,
        http.port,
        http.token,
        allowed_hosts=config.security.http_hosts,
        per_stream_metrics=config.daemon.per_stream_metrics,
    )
    try:
        server.start(wait_until_serving=wait_until_serving)
    except OSError as error:
        raise InputError(f"cannot listen on {config.daemon.http} (--http): {error}") from None
    stack.callback(server.stop)
    host = f"[{http.host}]" if ":" in http.host else http.host
    return f"http://{host}:{server.port}"


def _compile_kernels(config: Config, on_cache_miss: Callable[[], None]) -> None:
    from monitor.analysis.analyzer import Analyzer
    from monitor.analysis.batch import are_kernels_cached, compile_kernels
    from monitor.daemon.stream_state.sequence_tracking import compile_checksum_kernel

    start_time, is_cached = time.monotonic(), are_kernels_cached()
    if not is_cached:
        on_cache_miss()
        gc.enable()
    compile_kernels()
    compile_checksum_kernel()
    for settings in config.list_all_settings():  # some settings need extra kernels
        Analyzer(250, ["I"], settings=settings).flush()
    if not is_cached:
        gc.collect()  # or the compiler's garbage would be frozen too
        log.info("compiled in %.0f s", time.monotonic() - start_time)


def _report_ready(state_dir: StateDir, sockets: Sockets, url: str, restored_count: int) -> None:
    ingest, events = sockets.ingest_endpoint, sockets.events_endpoint
    if restored_count:
        log.info("streams restored from %s: %d", state_dir.path, restored_count)
    log.info("ready: ingest %s, events %s, ward page %s", ingest, events, url)
    endpoints = {"v": 1, "pid": os.getpid(), "ingest": ingest, "events": events, "http": url}
    state_dir.publish_endpoints(msgspec.json.encode(endpoints))
    systemd.send_notification(b"READY=1")
