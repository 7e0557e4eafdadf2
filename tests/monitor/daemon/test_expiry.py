"""An action that was reported as failed is not executed later."""

import json
import os
import socket
import sys
import time
from types import SimpleNamespace

import pytest
import zmq

from monitor.client import Control, Sender, UnreachableError
from monitor.daemon.common.counters import Counters
from monitor.daemon.delivery.publisher import Publisher
from monitor.daemon.delivery.subscriptions import Subscriptions
from monitor.protocol.requests import DAEMON_TOPIC
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    connect_raw_socket,
    filter_by,
    make_asystole_signal,
)
from tests.processes import TIMEOUT_S, Daemon, wait_for
from tests.servers import send_http_request

# The real daemon, but with its clock offset by $SKEW, and its loop stalled while the file $STALL
# exists. While stalled, it reports the state of its mailbox with marker files.
CLOCK_SKEW_SCRIPT = """
import os, time
from unittest.mock import patch
wall = time.time
time.time = lambda: wall() + float(os.environ["SKEW"])
from monitor.cli import main
from monitor.daemon.loop import Daemon

def stall_and_iterate(self, run_iteration=Daemon._run_iteration):
    while os.path.exists(os.environ["STALL"]):
        futures = [future for _, future in self._mailbox._calls.copy()]
        is_cancelled = any(future.cancelled() for future in futures)
        state = "cancelled" if is_cancelled else "queued" if futures else "idle"
        open(f"{os.environ['STALL']}.{state}", "w").close()
        time.sleep(0.02)
    return run_iteration(self)

patch.object(Daemon, "_run_iteration", stall_and_iterate).start()
main()
"""


@pytest.fixture(scope="module", params=[-3600, 3600], ids=["behind", "ahead"])
def daemon(tmp_path_factory, request):
    directory = tmp_path_factory.mktemp("skewed")
    environment = os.environ | {"SKEW": str(request.param), "STALL": str(directory / "stall")}
    with Daemon(
        directory, command=(sys.executable, "-c", CLOCK_SKEW_SCRIPT), env=environment
    ) as daemon:
        yield daemon


@pytest.fixture
def still_latched(daemon, bed):
    with Sender(daemon.ingest) as sender:
        sender.open(bed, FS, LEADS).send(make_asystole_signal(episode_count=1))
    yield
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        control.status()  # all earlier requests have now been read
        assert filter_by(control.acknowledge(bed), kind="asystole")


@pytest.mark.usefixtures("still_latched")
def test_action_that_expires_while_the_daemon_is_suspended_is_not_executed(daemon, monkeypatch):
    # The client's clock starts when the daemon is suspended, so the timeout cannot elapse earlier.
    clock = SimpleNamespace(monotonic=lambda: 0.0)

    def compute_expiry_and_suspend(deadline):
        expires = Control._compute_expiry(control, deadline)
        daemon.suspend()
        start_time = time.monotonic()
        clock.monotonic = lambda: time.monotonic() - start_time
        return expires

    with Control(daemon.events, timeout=1) as control, monkeypatch.context() as patch:
        patch.setattr("monitor.client.control.time", clock)
        patch.setattr(control, "_compute_expiry", compute_expiry_and_suspend)
        patch.setattr(control._connection, "reconnect", lambda: None)
        try:
            with pytest.raises(UnreachableError, match="it will not be"):
                control.acknowledge()
        finally:
            daemon.resume()


@pytest.mark.usefixtures("still_latched")
def test_expired_action_is_rejected_by_the_daemons_clock(daemon, bed):
    fields = {
        "stream": bed,
        "expires": send_http_request(f"{daemon.url}/api/ward").json["time"] - 1,
    }
    assert "expired" in send_http_request(f"{daemon.url}/api/acknowledge", fields).json["error"]
    with connect_raw_socket(zmq.SUB, daemon.events) as raw_socket:
        raw_socket.subscribe("request/1/" + json.dumps(fields | {"type": "acknowledge"}))
        assert "expired" in json.loads(raw_socket.recv_multipart()[1])["error"]


@pytest.mark.usefixtures("still_latched")
def test_http_disconnect_cancels_an_action_without_expiry(daemon, bed):
    body, (host, port) = json.dumps({"stream": bed}), daemon.http.split(":")
    head = f"Host: {host}\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
    (stall_path := daemon.directory / "stall").touch()
    try:
        wait_for(stall_path.with_suffix(".idle").exists)
        with socket.create_connection((host, int(port))) as browser:
            browser.sendall(f"POST /api/acknowledge HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
            wait_for(stall_path.with_suffix(".queued").exists)
        wait_for(stall_path.with_suffix(".cancelled").exists)
    finally:
        stall_path.unlink()
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        assert filter_by(control.status().alarms, stream=bed, kind="asystole", latched=True)


def test_unsubscribing_cancels_an_unread_request():
    cancelled, pending = (b'request/%d/{"type": "acknowledge"}' % nonce for nonce in (1, 2))
    with (
        zmq.Context() as context,
        context.socket(zmq.XPUB) as server,
        context.socket(zmq.SUB) as client,
    ):
        server.xpub_manual, server.linger, client.linger = 1, 0, 0
        server.bind("tcp://127.0.0.1:0")
        client.connect(server.last_endpoint.decode())
        subscriptions = Subscriptions(server, Publisher(server, Counters()))
        heartbeats = []
        client.subscribe(cancelled)
        client.subscribe(pending)
        client.unsubscribe(cancelled)
        client.subscribe(DAEMON_TOPIC)  # the last to arrive
        wait_for(lambda: subscriptions.read_messages(lambda: heartbeats.append(True)) or heartbeats)
        assert [topic for _, topic in subscriptions.take_requests()] == [pending]
