"""The daemon as a service: no home directory, a read-only install, and a read-only disk."""

import json
import os
import resource
import shutil
import signal
import socket
import sys

import numpy as np
import pytest

from kernels.core.jit import get_cache_root
from monitor.client import Control, Sender, Subscriber
from monitor.daemon import service
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
    receive_until,
)
from tests.processes import COMMAND, ROOT, TIMEOUT_S, UNPRIVILEGED, Daemon, set_writable, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture
def service_daemon(tmp_path):
    """An unstarted daemon with a read-only install and no home directory, and systemd's socket."""
    install = tmp_path / "install"
    for package in ("kernels", "monitor", "replay"):
        shutil.copytree(ROOT / package, install / package)
    set_writable(install, False)
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": "/nonexistent",
        "NUMBA_CACHE_DIR": str(get_cache_root().parents[1]),  # as in the unit; it saves a minute
        "WATCHDOG_USEC": "30000000",
        "NOTIFY_SOCKET": f"@qrsmon-test-{os.getpid()}",
    }
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(environment["NOTIFY_SOCKET"].replace("@", "\0"))
        systemd.settimeout(TIMEOUT_S)
        settings, command = "[daemon]\nno_data_s = 3600", (*UNPRIVILEGED, *COMMAND)
        yield Daemon(tmp_path, settings, command=command, env=environment, cwd=install), systemd
    set_writable(tmp_path, True)


def test_daemon_starts_and_survives_a_read_only_disk(service_daemon):
    daemon, systemd = service_daemon
    with daemon, Subscriber(daemon.events) as subscriber, Sender(daemon.ingest) as sender:
        assert [systemd.recv(100) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
        endpoints = json.loads((daemon.state_dir / "endpoints.json").read_text())
        assert (endpoints["events"], endpoints["pid"]) == (daemon.events, daemon.process.pid)
        stream = sender.open("bed", FS, LEADS)
        stream.send(np.vstack([make_sinus(20), make_flatline(8)]))
        raised = receive_until(subscriber, kind="asystole")[-1]

        daemon.kill()
        set_writable(daemon.state_dir, False)
        daemon.start()
        receive_until(subscriber, status="storage_failed")
        stream.send(make_sinus(20))
        stream.close()
        cleared = receive_until(subscriber, kind="asystole")[-1]
        assert (cleared.id, cleared.state) == (raised.id, "cleared")

        set_writable(daemon.state_dir, True)
        receive_until(subscriber, status="storage_recovered")
        with Control(daemon.events, timeout=TIMEOUT_S) as control:
            assert filter_by(control.history(), kind="asystole") == [raised, cleared]
    assert "Traceback" not in daemon.read_log()


def test_sighup_does_not_stop_the_daemon_and_sigabrt_logs_a_traceback(service_daemon):
    daemon, _ = service_daemon
    with daemon:
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "settings are reloaded" in daemon.read_log())
        assert daemon.get("/readyz") == "ready\n"
        resource.prlimit(daemon.process.pid, resource.RLIMIT_CORE, (0, 0))
        daemon.stop(signal.SIGABRT)
    assert "loop.py" in daemon.read_log()


def test_daemon_without_a_state_directory_monitors_and_reports_the_error(service_daemon):
    daemon, _ = service_daemon
    daemon.state_dir = "/dev/null/state"
    with daemon, Subscriber(daemon.events) as subscriber, Control(daemon.events) as control:
        receive_until(subscriber, status="storage_failed")
        with Sender(daemon.ingest) as sender:
            sender.open("bed", FS, LEADS).send(make_asystole_signal(episode_count=1))
        assert receive_until(subscriber, kind="asystole")[-1] in control.history()
        assert daemon.stop() == 1  # its alarms are unsaved
    assert "not being saved" in daemon.read_log()


@pytest.mark.parametrize("has_home", [True, False])
def test_kernels_are_cached_in_the_state_directory_without_a_home(tmp_path, monkeypatch, has_home):
    environment = {"HOME": str(tmp_path if has_home else tmp_path / "none")}
    monkeypatch.setattr(os, "environ", environment)
    service._configure_cache_directory(tmp_path)
    assert environment.get("XDG_CACHE_HOME") == (None if has_home else str(tmp_path / "cache"))
