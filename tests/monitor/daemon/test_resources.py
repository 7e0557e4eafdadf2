"""A daemon that runs short of file descriptors, or of memory."""

import sys
from contextlib import ExitStack

import psutil
import pytest
import zmq

from monitor.client import Control, RefusedError, Sender, Subscriber
from monitor.daemon.common import descriptors
from tests.monitor.daemon.helpers import FS, LEADS, make_asystole_signal, receive_until
from tests.processes import COMMAND, TIMEOUT_S, Daemon, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")

# The real daemon, with the low descriptors in use, as if a thousand sources were connected.
HIGH_DESCRIPTOR_SCRIPT = """
import os
from monitor.daemon.common.descriptors import raise_descriptor_limit
raise_descriptor_limit()
for _ in range(1100):
    os.dup(2)
from monitor.cli import main
main()
"""


def test_http_is_served_on_a_descriptor_too_high_for_select(tmp_path):
    with Daemon(tmp_path, command=(sys.executable, "-c", HIGH_DESCRIPTOR_SCRIPT)) as daemon:
        assert daemon.get("/readyz") == "ready\n"
    assert "Traceback" not in daemon.read_log()


def test_sources_past_the_descriptor_limit_are_rejected_and_service_continues(tmp_path):
    limit = 320
    descriptors.raise_descriptor_limit()
    with (
        Daemon(tmp_path, command=("prlimit", f"--nofile={limit}", *COMMAND)) as daemon,
        Sender(daemon.ingest) as sender,
        zmq.Context() as context,
        ExitStack() as stack,
    ):
        stream = sender.open("bed", FS, LEADS)
        for _ in range(limit + 30):
            idle_socket = stack.enter_context(context.socket(zmq.DEALER))
            idle_socket.linger, idle_socket.reconnect_ivl = 0, 500
            idle_socket.connect(daemon.ingest)
        wait_for(lambda: "dropping connections" in daemon.read_log())
        with Subscriber(daemon.events) as subscriber:
            stream.send(make_asystole_signal(episode_count=1))
            receive_until(subscriber, kind="asystole")
        stream.close()
        daemon.kill()
        warning_count = daemon.read_log().count("dropping connections")
        daemon.start()  # while all the sockets are reconnecting
        wait_for(lambda: daemon.read_log().count("dropping connections") > warning_count)
        assert daemon.get("/readyz") == "ready\n"
        with Control(daemon.events, timeout=TIMEOUT_S) as control:
            wait_for(lambda: control.status().storage_ok)
        with (
            pytest.raises(RefusedError, match=f"{limit} open files"),
            Sender(daemon.ingest, timeout=TIMEOUT_S) as late_sender,
        ):
            late_sender.open("late", FS, LEADS)
    assert f"under {limit - descriptors.RESERVED_DESCRIPTORS} connections" in daemon.read_log()
    assert "Traceback" not in daemon.read_log()


def test_stream_is_rejected_when_memory_runs_out(tmp_path):
    leads = [f"L{number}" for number in range(64)]
    with (
        Daemon(tmp_path, "[daemon]\nno_data_s = 3600") as daemon,
        Subscriber(daemon.events, "alarm/") as subscriber,
        Sender(daemon.ingest, outage_timeout=TIMEOUT_S) as sender,
    ):
        stream = sender.open("bed", FS, LEADS)
        stream.send(make_asystole_signal(episode_count=1))
        receive_until(subscriber, kind="asystole", state="cleared")
        daemon.get("/readyz")
        wait_for(lambda: list(daemon.state_dir.glob("checkpoints/*.checkpoint")))
        process = psutil.Process(daemon.process.pid)
        unlimited = process.rlimit(psutil.RLIMIT_AS)
        process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**25, unlimited[1]))
        with pytest.raises(RefusedError, match="no memory"):
            for number in range(500):
                sender.open(f"large{number}", 2000, leads)
        process.rlimit(psutil.RLIMIT_AS, unlimited)
        stream.send(make_asystole_signal(episode_count=1))
        receive_until(subscriber, stream="bed", kind="asystole", state="raised")
