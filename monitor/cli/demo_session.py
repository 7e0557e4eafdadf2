"""Run a daemon, a player and a subscriber together, for `qrsmon demo`."""

import math
import multiprocessing
import os
import shutil
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NamedTuple

import msgspec

from monitor.client.keys import DAEMON_KEY_VARIABLE, KEY_VARIABLE
from monitor.client.sender import Sender
from monitor.client.subscriber import Subscriber
from monitor.daemon.service import ENDPOINTS_NAME, serve
from monitor.errors import QrsmonError
from monitor.offline.cohort import exit_with_parent
from monitor.protocol.events import Event, Status
from monitor.settings.daemon import DaemonSettings
from monitor.settings.load import Config
from replay.patients import SCRIPTS
from replay.player import Track, play_tracks
from replay.records import Recording
from replay.records.synthetic_source import SyntheticSource

_POLL_TIMEOUT_S = 0.05
_STOP_TIMEOUT_S = 5
_DRAIN_TIMEOUT_S = 2  # the longest wait for a further event after the player has finished


class DemoDaemon(NamedTuple):
    ingest: str
    events: str
    http: str
    process: BaseProcess


def create_synthetic_tracks() -> list[Track]:
    """Return an endless track for each synthetic patient in `SCRIPTS`."""
    records = [
        Recording(SyntheticSource(name, endless=True), f"synthetic-{name}") for name in SCRIPTS
    ]
    return [Track(record, [record.name]) for record in records]


@contextmanager
def run_demo_daemon(config: Config, addresses: Mapping[str, str | None]) -> Iterator[DemoDaemon]:
    """Start a daemon in a child process with a temporary state directory; yield it once ready."""
    for variable in (KEY_VARIABLE, DAEMON_KEY_VARIABLE):  # these keys are for another daemon
        os.environ.pop(variable, None)
    with tempfile.TemporaryDirectory(prefix="qrsmon-demo-") as state_directory:
        resolved_addresses = {
            name: address or _resolve_address(name, getattr(config.daemon, name))
            for name, address in addresses.items()
        }
        config = config.apply_options(
            daemon={"state_dir": state_directory, **resolved_addresses},
            security={"key": None, "allow": None},
        )
        process = multiprocessing.get_context("spawn").Process(target=_run_daemon, args=[config])
        process.start()
        try:
            endpoints_path = Path(state_directory, ENDPOINTS_NAME)
            while not endpoints_path.exists():
                process.join(_POLL_TIMEOUT_S)
                if not process.is_alive():
                    raise QrsmonError("the demo's daemon could not start")
            endpoints = msgspec.json.decode(endpoints_path.read_bytes())
            yield DemoDaemon(endpoints["ingest"], endpoints["events"], endpoints["http"], process)
        finally:
            process.terminate()
            process.join(_STOP_TIMEOUT_S)
            process.kill()


def play_and_subscribe(
    daemon: DemoDaemon,
    tracks: Sequence[Track],
    on_event: Callable[[Event], None],
    *,
    speed: float | None = None,
    loop: bool = False,
    duration_s: float | None = None,
) -> None:
    """Play `tracks`, calling `on_event` for each event, until they end or `duration_s` elapses."""
    stop = threading.Event()
    errors: list[Exception] = []

    def run_player() -> None:
        try:
            with Sender(daemon.ingest, outage_timeout=_STOP_TIMEOUT_S) as sender:
                play_tracks(tracks, sender, speed=speed, loop=loop, stop=stop)
        except Exception as error:
            errors.append(error)

    player = threading.Thread(target=run_player, name="player", daemon=True)
    open_streams = {stream for track in tracks for stream in track.stream_ids}
    with Subscriber(daemon.events) as subscriber:
        subscriber.wait_until_joined()
        deadline = time.monotonic() + (math.inf if duration_s is None else duration_s)
        player.start()
        try:
            while open_streams:
                is_playing = player.is_alive()
                if event := subscriber.receive(_POLL_TIMEOUT_S if is_playing else _DRAIN_TIMEOUT_S):
                    on_event(event)
                    if isinstance(event, Status) and event.status == "ended":
                        open_streams.discard(event.stream)
                elif not daemon.process.is_alive():
                    raise QrsmonError("the demo's daemon has stopped")
                elif not is_playing:
                    break
                if time.monotonic() > deadline:
                    stop.set()
        finally:
            stop.set()
            player.join(_STOP_TIMEOUT_S)
    if errors:
        raise errors[0]


def _run_daemon(config: Config) -> None:
    # Ctrl-C must reach only the parent, which ends the streams before it stops the daemon.
    if hasattr(os, "setsid"):
        os.setsid()
    exit_with_parent()
    try:
        serve(config)
    except QrsmonError as error:
        sys.exit(f"Error: {error}")
    finally:  # the parent may have been killed before it could clean up
        shutil.rmtree(str(config.daemon.state_dir), ignore_errors=True)


def _resolve_address(name: str, address: str) -> str:
    """Return `address`, with port 0 if it is the default of the setting `name` and is in use."""
    if address != getattr(DaemonSettings(), name):
        return address
    host, _, port = address.rpartition(":")
    try:
        socket.create_server((host.removeprefix("tcp://"), int(port))).close()
    except OSError:
        return f"{host}:0"
    return address
