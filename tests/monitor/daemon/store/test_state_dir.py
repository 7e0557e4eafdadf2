"""Delete, copy and read the state directory, with and without a running daemon."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pytest

from monitor.client import Control, Sender, Subscriber
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    make_flatline,
    make_sinus,
    receive_until,
    wait_for_learned_checkpoint,
)
from tests.processes import (
    COMMAND,
    ROOT,
    TIMEOUT_S,
    UNPRIVILEGED,
    Daemon,
    parse_json_lines,
    run_qrsmon,
    set_writable,
    wait_for,
)


@pytest.fixture
def asystole_daemon(tmp_path):
    """A daemon with a checkpoint and an active asystole, a subscriber, and the alarm."""
    with (
        Daemon(tmp_path, "[daemon]\nno_data_s = 3600") as daemon,
        Subscriber(daemon.events) as subscriber,
    ):
        subscriber.wait_until_joined(TIMEOUT_S)
        sender = Sender(daemon.ingest)
        sender.open("bed", FS, LEADS).send(np.vstack([make_sinus(60), make_flatline(8)]))
        alarm = receive_until(subscriber, kind="asystole")[-1]
        wait_for_learned_checkpoint(daemon.state_dir)
        yield daemon, subscriber, alarm
        sender._ingest.connection.close()


def list_checkpoints(directory):
    return list(directory.glob("checkpoints/*.checkpoint"))


def assert_state_restored(daemon, alarm):
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        status = control.status()
        assert alarm in status.alarms
        assert [(stream.stream, stream.state) for stream in status.streams] == [
            ("bed", "monitoring")
        ]
        assert control.strip(alarm.cursor)


@pytest.mark.parametrize("pattern", ["state", "state/journal.sqlite3", "state/*-wal"])
def test_deleted_state_is_reported_and_rewritten(asystole_daemon, pattern):
    daemon, subscriber, alarm = asystole_daemon
    (daemon.state_dir / "endpoints.json").unlink()
    for path in list(daemon.directory.glob(pattern)):
        shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink()
    assert "back whole" in wait_for(
        lambda: (
            "journal" in (message := receive_until(subscriber, status="storage_lost")[-1].message)
            and message
        )
    )
    wait_for(lambda: list_checkpoints(daemon.state_dir))
    wait_for((daemon.state_dir / "endpoints.json").exists)
    if pattern == "state":
        address_options = (
            "--ingest=tcp://127.0.0.1:0",
            "--events=tcp://127.0.0.1:0",
            "--http=127.0.0.1:0",
        )
        second = run_qrsmon(
            "run", *address_options, "--state-dir", daemon.state_dir, timeout=TIMEOUT_S
        )
        assert "another daemon" in second.stderr
    daemon.kill()
    assert_state_restored(daemon.start(), alarm)


def test_a_backup_of_a_running_daemon_starts_another(asystole_daemon, tmp_path):
    daemon, _, alarm = asystole_daemon
    copy = Daemon(tmp_path / "copy", daemon.config.read_text())
    backup = "backup", copy.state_dir, "--state-dir", daemon.state_dir
    assert run_qrsmon(*backup).returncode == 0
    assert "exists already" in run_qrsmon(*backup).stderr
    assert not any(path.stat().st_mode & 0o077 for path in copy.state_dir.rglob("*"))
    with copy:
        assert_state_restored(copy, alarm)

    # Even a plain file copy, which is unsafe, soon contains the alarms.
    def has_alarm_in_copy():
        copy = shutil.copy(daemon.state_dir / "journal.sqlite3", tmp_path)
        with closing(sqlite3.connect(copy)) as journal:
            return (alarm.id,) in journal.execute("SELECT id FROM alarms").fetchall()

    wait_for(has_alarm_in_copy)


def test_history_reads_a_read_only_directory_after_a_kill_or_a_stop(asystole_daemon):
    daemon, _, alarm = asystole_daemon

    def list_alarm_ids():
        set_writable(daemon.state_dir, False)
        command = *UNPRIVILEGED, *COMMAND, "history", "--json", "--state-dir", daemon.state_dir
        result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
        set_writable(daemon.state_dir, True)
        assert not result.stderr
        return [event["id"] for event in parse_json_lines(result.stdout)]

    daemon.kill()
    assert alarm.id in list_alarm_ids()
    (daemon.state_dir / "journal.sqlite3-shm").unlink()
    assert alarm.id in list_alarm_ids()
    daemon.start().stop()
    assert alarm.id in list_alarm_ids()


def test_an_emptied_journal_is_announced_and_checkpoints_restore_the_bed(asystole_daemon):
    daemon, _, alarm = asystole_daemon
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        control.set_limits("bed", brady_bpm=45)
        daemon.stop()
        (daemon.state_dir / "journal.sqlite3").write_bytes(b"")
        daemon.start()
        status = control.status()
    assert status.storage_lost and "qrsmon_storage_lost 1" in daemon.get("/metrics")
    assert status.streams[0].limits == {"brady_bpm": 45}
    assert alarm.id in [item.id for item in status.alarms]
    with Subscriber(daemon.events, "status/") as late_subscriber:
        assert "0 bytes" in receive_until(late_subscriber, status="storage_lost")[-1].message


def test_immutable_state_is_a_storage_failure_that_ends(asystole_daemon):
    daemon, subscriber, alarm = asystole_daemon
    try:
        daemon.suspend()  # so that no commit begins while only some files are immutable
        if subprocess.run(["sh", "-c", 'chattr -R +i "$0"', daemon.state_dir]).returncode:
            pytest.skip("needs chattr, and the privilege to use it")
        daemon.resume()
        with Control(daemon.events, timeout=TIMEOUT_S) as control:
            events = control.acknowledge("bed")
            receive_until(subscriber, status="storage_failed")
            assert control.history("bed", kind="asystole") == [alarm, *events]
    finally:
        subprocess.run(["sh", "-c", 'chattr -R -i "$0"', daemon.state_dir])
    receive_until(subscriber, status="storage_recovered")
    assert daemon.stop() == 0
