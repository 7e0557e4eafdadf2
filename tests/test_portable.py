"""Run qrsmon without the POSIX APIs that Windows lacks. This is not a test on Windows itself."""

import os

import numpy as np
import pytest

from monitor import Sender
from tests.monitor.daemon.helpers import FS, LEADS, make_asystole_signal
from tests.processes import Daemon, run_qrsmon

# Installed as sitecustomize, so that it also applies to child processes.
REMOVE_POSIX_SCRIPT = """
import os, signal, socket, sys
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp"]))
socket.socketpair = lambda pair=socket.socketpair, family=socket.AF_UNIX: pair(family)
for module, names in [
    (os, "O_DIRECTORY O_NOCTTY setsid sched_getscheduler sched_setscheduler"),
    (signal, "SIGHUP SIGPIPE SIGQUIT"),
    (socket, "AF_UNIX"),
]:
    for name in names.split():
        delattr(module, name)
"""


@pytest.fixture
def environment(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(REMOVE_POSIX_SCRIPT)
    return os.environ | {"PYTHONPATH": str(tmp_path)}


@pytest.fixture
def command_runner(environment):
    def run_command(*arguments):
        result = run_qrsmon(*arguments, env=environment)
        assert result.returncode == 0, result.stderr
        return result.stdout

    return run_command


def test_every_command_loads(command_runner):
    assert "subscribe" in command_runner("--help")


def test_analyze_and_demo_process_a_csv_file(tmp_path, command_runner):
    np.savetxt(
        csv_path := tmp_path / "bed.csv",
        make_asystole_signal(1),
        "%.3f",
        ",",
        header=",".join(LEADS),
    )
    assert "asystole" in command_runner("analyze", csv_path, "--fs", FS)
    free_ports = "--ingest=tcp://127.0.0.1:0", "--events=tcp://127.0.0.1:0", "--http=127.0.0.1:0"
    assert "asystole" in command_runner("demo", csv_path, "--fs", FS, "--speed", "max", *free_ports)


def test_daemon_runs_locks_its_state_directory_and_restarts(tmp_path, environment, command_runner):
    with Daemon(tmp_path, env=environment) as daemon:
        with Sender(daemon.ingest) as sender:
            sender.open("bed", FS, LEADS).send(make_asystole_signal(1))
        free_ports = (
            "--ingest=tcp://127.0.0.1:0",
            "--events=tcp://127.0.0.1:0",
            "--http=127.0.0.1:0",
        )
        second = run_qrsmon("run", *free_ports, "--state-dir", daemon.state_dir, env=environment)
        assert "another daemon" in second.stderr
        assert (daemon.state_dir / "lock").exists()
        daemon.kill()
        daemon.start()
        assert "qrsmon_ready 1" in daemon.get("/metrics")
        assert "acknowledged" in command_runner("ack", "--all", "--from", daemon.events)
        command_runner("backup", tmp_path / "copy", "--state-dir", daemon.state_dir)
        assert "asystole" in command_runner("history", "--state-dir", tmp_path / "copy")
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.read_log()
