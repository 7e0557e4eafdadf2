"""Client authentication, file permissions, and the errors that prevent startup."""

import os
import shutil
import urllib.error

import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.client import Control, Keys, Sender, Subscriber, UnreachableError
from monitor.daemon.sockets import resolve_http_address
from monitor.errors import InputError
from monitor.settings.daemon import DaemonSettings, SecuritySettings
from monitor.settings.load import Config
from tests.monitor.daemon.helpers import FS, LEADS, filter_by, make_asystole_signal, receive_until
from tests.processes import TIMEOUT_S, Daemon, run_qrsmon

SECURITY_SETTINGS = """
[security]
key = "daemon.key_secret"
allow = "clients"
http_token_file = "http.token"
"""


def run_keygen(*arguments):
    return CliRunner().invoke(main, ["keygen", *map(str, arguments)])


@pytest.fixture(scope="module")
def secured_daemon(tmp_path_factory):
    directory = tmp_path_factory.mktemp("locked")
    for name in ("daemon", "clients/friend", "stranger"):
        assert run_keygen(directory / name).exit_code == 0
    run_keygen("--token", directory / "http")
    with Daemon(directory, SECURITY_SETTINGS, umask=0) as daemon:
        yield daemon


def load_keys(daemon, client, trusted="daemon"):
    return Keys.load(daemon.directory / f"{client}.key_secret", daemon.directory / f"{trusted}.key")


def test_allowed_key_has_full_access_and_the_state_is_private(secured_daemon):
    allowed_keys = load_keys(secured_daemon, "clients/friend")
    with Subscriber(secured_daemon.events, keys=allowed_keys) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        with Sender(secured_daemon.ingest, keys=allowed_keys) as sender:
            sender.open("bed", FS, LEADS).send(make_asystole_signal(episode_count=2))
        receive_until(subscriber, kind="asystole")
    options = [
        "--key",
        secured_daemon.directory / "clients/friend.key_secret",
        "--from",
        secured_daemon.events,
    ]
    result = run_qrsmon(
        "ack", "--all", *options, "--daemon-key", secured_daemon.directory / "daemon.key"
    )
    assert "acknowledged" in result.stdout, result.stderr
    private = [
        secured_daemon.state_dir,
        *secured_daemon.state_dir.rglob("*"),
        secured_daemon.directory / "http.token",
    ]
    private.append(secured_daemon.directory / "daemon.key_secret")
    assert [path for path in private if path.exists() and path.stat().st_mode & 0o077] == []


def test_unlisted_key_is_rejected_until_it_is_listed(secured_daemon):
    unlisted_keys = load_keys(secured_daemon, "stranger")

    def get_status():
        with Control(secured_daemon.events, keys=unlisted_keys, timeout=TIMEOUT_S) as control:
            return control.status()

    with pytest.raises(UnreachableError, match="allow-list"):
        get_status()
    sender = Sender(secured_daemon.ingest, keys=unlisted_keys)
    with pytest.raises(UnreachableError, match="allow-list"), sender:
        sender.open("intruder", FS, LEADS)
    key_path = shutil.copy(
        secured_daemon.directory / "stranger.key", secured_daemon.directory / "clients"
    )
    assert not filter_by(get_status().streams, stream="intruder")
    os.unlink(key_path)  # noqa: PTH108
    with pytest.raises(UnreachableError, match="allow-list"):
        get_status()


@pytest.mark.parametrize("trusted", [None, "stranger"])
def test_missing_or_wrong_daemon_key_receives_nothing(secured_daemon, trusted):
    client_keys = trusted and load_keys(secured_daemon, "clients/friend", trusted)
    with Subscriber(secured_daemon.events, keys=client_keys) as subscriber:
        with pytest.raises(UnreachableError, match="--daemon-key"):
            subscriber.wait_until_joined(1)
        assert subscriber.receive(0) is None


def test_http_requires_its_token(secured_daemon):
    with pytest.raises(urllib.error.HTTPError) as error:
        secured_daemon.get("/metrics")
    assert error.value.code == 401


def test_keygen_never_overwrites_and_key_files_are_checked(tmp_path):
    run_keygen(tmp_path / "a")
    secret = (tmp_path / "a.key_secret").read_text()
    assert "exists already" in run_keygen(tmp_path / "a").output
    assert (tmp_path / "a.key_secret").read_text() == secret
    with pytest.raises(InputError, match="no secret key"):
        Keys.load(tmp_path / "a.key", tmp_path / "a.key")
    (tmp_path / "b.key").write_text('public-key = "short"')
    with pytest.raises(InputError, match="not a key file"):
        Keys.load(tmp_path / "a.key_secret", tmp_path / "b.key")


def get_startup_error(directory, **flags):
    """Run `qrsmon run`, assert that it fails without a traceback, and return its stderr."""
    endpoint = "tcp://127.0.0.1:0"
    options = {
        "ingest": endpoint,
        "events": endpoint,
        "http": "127.0.0.1:0",
        "state-dir": directory,
    }
    result = run_qrsmon("run", *(f"--{name}={value}" for name, value in (options | flags).items()))
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


@pytest.mark.parametrize(
    ("flags", "expected_message"),
    [
        ({"ingest": "tcp://0.0.0.0:0"}, "CURVE keys"),
        ({"events": "tcp://*:0"}, "CURVE keys"),
        ({"http": "[::]:0"}, "needs a token"),
        ({"events": "udp://127.0.0.1:0"}, "an endpoint is"),
        ({"http": "9770x"}, "expected HOST:PORT"),
    ],
)
def test_unprotected_or_invalid_address_is_rejected(tmp_path, flags, expected_message):
    assert expected_message in get_startup_error(tmp_path, **flags)


def test_insecure_or_a_token_opens_http(monkeypatch):
    daemon = DaemonSettings(http="0.0.0.0:1")
    assert (
        resolve_http_address(Config(daemon, security=SecuritySettings(insecure=True))).token is None
    )
    monkeypatch.setenv("QRSMON_HTTP_TOKEN", "x" * 16)
    assert resolve_http_address(Config(daemon)).token == "x" * 16
    monkeypatch.setenv("QRSMON_HTTP_TOKEN", "short")
    with pytest.raises(InputError, match="at least 16"):
        resolve_http_address(Config(daemon))


def test_resources_of_another_daemon_are_rejected(secured_daemon, tmp_path):
    assert "another daemon" in get_startup_error(secured_daemon.state_dir)
    assert (secured_daemon.state_dir / "endpoints.json").exists()
    assert "(--events): Address already in use" in get_startup_error(
        tmp_path, events=secured_daemon.events
    )
    assert "(--http)" in get_startup_error(tmp_path, http=secured_daemon.http)


def test_an_ipc_endpoint_never_replaces_a_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert "in use" in get_startup_error(tmp_path, ingest=f"ipc://{tmp_path}/notes")
    assert (tmp_path / "notes").read_text() == "mine"
