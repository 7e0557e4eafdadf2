"""Backlogs in ZeroMQ's queues, caused by a suspended daemon or by a flooding source."""

import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace

import psutil
import pytest
import zmq

from monitor.client import Control, Sender
from monitor.daemon.ingest.flood_guard import FloodGuard, _Backlog
from monitor.protocol.frames import pack_block, pack_bundle
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    announce_stream,
    filter_by,
    make_asystole_signal,
    make_sinus,
)
from tests.processes import TIMEOUT_S, Daemon, wait_for

SETTINGS = "[daemon]\nno_data_s = 3600\n"
FLOOD_BYTES = 2 * 10**9  # a flood ends at this size, far above ALLOWED_BYTES
FLOOD_S = 2.5  # or after this time
STREAMS = 50  # announced by the flooding source
ALLOWED_BYTES = 4 * 10**8
REPEATS = pack_bundle([(0, 0, bytes(80))] * 256)
FLOODS = {  # each builds a frame from its index
    "small blocks": lambda n: pack_block(0, 100 * n, bytes(800)),
    "large blocks": lambda n: pack_block(0, 7000 * n, bytes(56_000)),
    "bundles of repeats": lambda _: REPEATS,
    "many streams": lambda n: pack_block(n % STREAMS, n // STREAMS * 100, bytes(800)),
}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("backlogs"), SETTINGS) as daemon:
        yield daemon
        assert "Traceback" not in daemon.read_log()


@contextmanager
def suspend_daemon(daemon):
    daemon.suspend()
    try:
        yield
    finally:
        daemon.resume()


def connect_dealer(context, daemon, **options):
    socket = context.socket(zmq.DEALER)
    for name, value in ({"linger": 0, "rcvtimeo": TIMEOUT_S * 1000} | options).items():
        setattr(socket, name, value)
    socket.connect(daemon.ingest)
    return socket


def assert_alarm_is_raised(daemon, bed):
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        with Sender(daemon.ingest, timeout=TIMEOUT_S, outage_timeout=TIMEOUT_S) as sender:
            sender.open(bed, FS, LEADS).send(make_asystole_signal(episode_count=1))
        assert len(filter_by(control.history(bed), kind="asystole", state="raised")) == 1


def send_flood(socket, build_frame):
    """Send at full speed. The socket's queue survives a disconnect, so the flood resumes."""
    sent, number, deadline = 0, 0, time.monotonic() + FLOOD_S
    while sent < FLOOD_BYTES and time.monotonic() < deadline:
        with suppress(zmq.Again):
            socket.send(frame := build_frame(number))
            sent, number = sent + len(frame), number + 1


def read_peak_bytes(daemon):
    with open(f"/proc/{daemon.process.pid}/status") as status:  # noqa: PTH123
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))


def test_daemon_survives_connections_reset_with_pings_in_their_backlog(daemon, bed):
    with zmq.Context() as context, ExitStack() as stack:
        sources = [
            stack.enter_context(
                connect_dealer(
                    context, daemon, heartbeat_ivl=20, heartbeat_timeout=60_000, sndhwm=0
                )
            )
            for _ in range(8)
        ]
        for number, source in enumerate(sources):
            announce_stream(source, f"{bed}{number}")
        with suspend_daemon(daemon):
            for first in range(2200):
                for source in sources:
                    source.send(pack_block(0, first, bytes(8)))
                time.sleep(0.0003)
            stack.close()
            context.term()
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        wait_for(lambda: len([s for s in control.status().streams if s.t > 4]) == 8)
    assert_alarm_is_raised(daemon, bed)


def test_source_within_its_windows_loses_nothing_while_daemon_is_suspended(daemon, bed):
    before, block = daemon.read_log(), make_sinus(0.2).repeat(6, axis=1)
    with Sender(daemon.ingest) as sender, Control(daemon.events, timeout=TIMEOUT_S) as control:
        leads = list(map(str, range(12)))
        streams = [sender.open(f"{bed}{number}", FS, leads) for number in range(30)]
        with suspend_daemon(daemon):
            for _ in range(150):  # 11 MB
                for stream in streams:
                    stream.send(block)
        wait_for(lambda: len(filter_by(control.status().streams, t=30, gaps=0)) == 30)
    assert "hung up" not in daemon.read_log().removeprefix(before)


def test_full_windows_of_one_sample_blocks_are_no_flood():
    stream_count, window, row_bytes = 100, 30 * FS, 4
    streams = [SimpleNamespace(window=window, row_bytes=row_bytes)] * stream_count
    registry = SimpleNamespace(list_peer_streams=lambda _: streams)
    guard = FloodGuard(None, registry, SimpleNamespace(send_reply=lambda *_: True), None, False)
    sent_bytes = stream_count * window * (len(pack_block(0, 0, bytes(row_bytes))) + 2)
    assert not guard._is_flood(_Backlog(b"peer", -1, None, read_bytes=3 * sent_bytes))
    assert guard._is_flood(_Backlog(b"peer", -1, None, read_bytes=4 * sent_bytes))


@pytest.mark.skipif(not psutil.LINUX, reason="reads /proc")
@pytest.mark.parametrize("frames", FLOODS)
def test_flood_has_bounded_memory_and_does_not_affect_other_sources(daemon, bed, frames):
    before = read_peak_bytes(daemon)
    with zmq.Context() as context, connect_dealer(context, daemon, sndtimeo=100) as source:
        for channel in range(STREAMS):
            announce_stream(source, f"flooding {channel}", channel=channel)
        flood_thread = threading.Thread(target=send_flood, args=(source, FLOODS[frames]))
        flood_thread.start()
        try:
            assert_alarm_is_raised(daemon, bed)
        finally:
            flood_thread.join()
    assert read_peak_bytes(daemon) - before < ALLOWED_BYTES
    assert_alarm_is_raised(daemon, f"after {bed}")


@pytest.mark.skipif(not psutil.LINUX, reason="reads /proc")
def test_flood_during_startup_has_bounded_memory(daemon, bed):
    daemon.kill()
    baseline_bytes = read_peak_bytes(daemon.start())
    daemon.kill()
    with zmq.Context() as context, connect_dealer(context, daemon, sndtimeo=100) as source:
        flood_thread = threading.Thread(target=send_flood, args=(source, FLOODS["large blocks"]))
        flood_thread.start()
        try:
            daemon.start()
        finally:
            flood_thread.join()
    assert read_peak_bytes(daemon) - baseline_bytes < ALLOWED_BYTES
    assert_alarm_is_raised(daemon, bed)
