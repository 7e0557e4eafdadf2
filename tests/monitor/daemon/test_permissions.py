"""Inaccessible state and key files are reported with their cause, never as absent."""

import subprocess
from contextlib import closing, contextmanager

import pytest
from zmq.auth import create_certificates

from monitor.client import Control, Keys, UnreachableError
from monitor.daemon.store.archive import Archive
from monitor.daemon.store.journal_database import JournalDatabase
from tests.processes import (
    COMMAND,
    COMPILE_TIMEOUT_S,
    ROOT,
    TIMEOUT_S,
    UNPRIVILEGED,
    Daemon,
    wait_for,
)

SECURITY_SETTINGS = '[security]\nkey = "keys/daemon.key_secret"\nallow = "shared/clients"'


@contextmanager
def deny_access(path):
    mode = path.stat().st_mode
    path.chmod(0)
    try:
        yield
    finally:
        path.chmod(mode)


def assert_permission_error(denied_path, *arguments):
    """Run a command without access to `denied_path`, and check its error message."""
    command = [*UNPRIVILEGED, *COMMAND, *arguments]
    with deny_access(denied_path):
        result = subprocess.run(
            command, cwd=ROOT, capture_output=True, text=True, timeout=COMPILE_TIMEOUT_S
        )
    assert result.returncode == 1, result.stdout + result.stderr
    assert str(denied_path) in result.stderr
    assert result.stderr.endswith(": Permission denied\n")
    assert "Traceback" not in result.stderr


@pytest.fixture
def state_directory(tmp_path):
    directory = tmp_path / "state"
    (directory / "checkpoints").mkdir(parents=True)
    for store_type in (JournalDatabase, Archive):
        store_type(directory / store_type.NAME).close()
    return directory


@pytest.fixture
def keys(tmp_path):
    """Create the files of `SECURITY_SETTINGS`, and return the keys of an allowed client."""
    for name in ("keys", "shared/clients"):
        (tmp_path / name).mkdir(parents=True)
    daemon_key_path, _ = create_certificates(tmp_path / "keys", "daemon")
    _, secret_key_path = create_certificates(tmp_path / "shared/clients", "client")
    return Keys.load(secret_key_path, daemon_key_path)


@pytest.mark.parametrize("name", [".", JournalDatabase.NAME])
def test_history_reports_an_inaccessible_journal(state_directory, name):
    assert_permission_error(state_directory / name, "history", "--state-dir", state_directory)


def test_history_reports_an_inaccessible_write_ahead_log(state_directory):
    with closing(JournalDatabase(state_directory / JournalDatabase.NAME)):
        log_path = state_directory / f"{JournalDatabase.NAME}-wal"
        assert_permission_error(log_path, "history", "--state-dir", state_directory)


@pytest.mark.parametrize("name", [".", JournalDatabase.NAME, Archive.NAME, "checkpoints"])
def test_backup_reports_inaccessible_state(state_directory, tmp_path, name):
    arguments = "backup", tmp_path / "backup", "--state-dir", state_directory
    assert_permission_error(state_directory / name, *arguments)


@pytest.mark.parametrize("name", ["output", "output/backup"])
def test_backup_reports_an_inaccessible_output_directory(state_directory, tmp_path, name):
    (tmp_path / "output").mkdir()
    arguments = "backup", tmp_path / name, "--state-dir", state_directory
    assert_permission_error(tmp_path / "output", *arguments)


def test_keygen_reports_an_inaccessible_directory(tmp_path):
    (tmp_path / "keys").mkdir()
    assert_permission_error(tmp_path / "keys", "keygen", tmp_path / "keys/client")


@pytest.mark.usefixtures("keys")
@pytest.mark.parametrize("name", ["keys", "keys/daemon.key"])
def test_client_reports_an_inaccessible_key(tmp_path, name):
    assert_permission_error(
        tmp_path / name,
        *("status", "--from", f"ipc://{tmp_path}/events"),
        *("--key", tmp_path / "shared/clients/client.key_secret"),
        *("--daemon-key", tmp_path / "keys/daemon.key"),
    )


@pytest.mark.usefixtures("keys")
@pytest.mark.parametrize("name", ["keys", "shared", "shared/clients"])
def test_daemon_reports_inaccessible_keys_at_startup(tmp_path, name):
    (config_path := tmp_path / "qrsmon.toml").write_text(SECURITY_SETTINGS)
    assert_permission_error(
        tmp_path / name,
        *("run", "--config", config_path, "--state-dir", tmp_path / "state"),
        *("--ingest=tcp://127.0.0.1:0", "--events=tcp://127.0.0.1:0", "--http=127.0.0.1:0"),
    )


@pytest.mark.parametrize("name", ["shared/clients", "shared/clients/client.key"])
def test_running_daemon_logs_an_inaccessible_allow_list(tmp_path, keys, name):
    with (
        Daemon(tmp_path, SECURITY_SETTINGS, command=(*UNPRIVILEGED, *COMMAND)) as daemon,
        deny_access(tmp_path / name),
        Control(daemon.events, keys=keys, timeout=TIMEOUT_S) as control,
        pytest.raises(UnreachableError, match="allow-list"),
    ):
        control.status()
    assert f"cannot read {tmp_path / name}: Permission denied" in daemon.read_log()


@pytest.mark.parametrize("name", [".", JournalDatabase.NAME, Archive.NAME, "checkpoints"])
def test_daemon_logs_inaccessible_state_at_startup(state_directory, tmp_path, name):
    with (
        deny_access(state_directory / name),
        Daemon(tmp_path, command=(*UNPRIVILEGED, *COMMAND)) as daemon,
    ):
        reported_path = state_directory / (JournalDatabase.NAME if name == "." else name)
        expected = f"{reported_path}: Permission denied"
        wait_for(lambda: expected in daemon.read_log(), description=expected)
    assert not list(state_directory.glob("*.damaged"))


def test_running_daemon_does_not_treat_inaccessible_state_as_deleted(state_directory, tmp_path):
    with (
        Daemon(tmp_path, command=(*UNPRIVILEGED, *COMMAND)) as daemon,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
    ):
        with deny_access(state_directory):
            for name in (JournalDatabase.NAME, Archive.NAME):
                expected = f"{state_directory / name}: Permission denied"
                wait_for(
                    lambda expected=expected: expected in daemon.read_log(), description=expected
                )
        wait_for(lambda: control.status().storage_ok)
    assert "deleted" not in daemon.read_log()
    assert "Traceback" not in daemon.read_log()
