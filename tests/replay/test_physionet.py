"""Downloading a record by name, from a mock PhysioNet server on loopback."""

import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

from replay.records import RecordError, open_record
from replay.records.physionet import URL_VARIABLE
from replay.synthetic import Patient

COUNTS = np.rint(Patient().generate_signal(10)[:, :1] * 200).astype("<i2")
DATABASE_PATH = "/files/mitdb/1.2.0"


def make_record_files(name):
    header = f"{name} 1 250 {len(COUNTS)}\n{name}.dat 16 200 16 0 0 0 0 MLII\n"
    return {
        f"{DATABASE_PATH}/{name}.hea": header.encode(),
        f"{DATABASE_PATH}/{name}.dat": COUNTS.tobytes(),
    }


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requested_paths.append(self.path)
        content = self.server.files.get(self.path, 404)
        if self.server.busy_counts.get(self.path):
            self.server.busy_counts[self.path] -= 1
            content = self.server.busy_status
        status, body = (content, b"") if isinstance(content, int) else (200, content)
        self.send_response(status)
        self.send_header("Location", "/content/mitdb/1.2.0/")
        if status == self.server.busy_status and self.server.retry_after:
            self.send_header("Retry-After", self.server.retry_after)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body[:100] if self.path in self.server.truncated_paths else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def mock_site(tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {
            "/content/mitdb/": 302,
            "/content/mitdb/1.2.0/": b"",
            **make_record_files("208"),
        }
        server.requested_paths, server.truncated_paths, server.busy_counts = [], [], {}
        server.busy_status, server.retry_after, server.retry_delays = 503, None, []
        clock = SimpleNamespace(time=time.time, sleep=server.retry_delays.append)
        monkeypatch.setattr("urllib3.util.retry.time", clock)
        monkeypatch.setenv(URL_VARIABLE, f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / "cache")
        monkeypatch.chdir(tmp_path)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_a_record_is_fetched_once_with_its_annotations(mock_site):
    mock_site.files[f"{DATABASE_PATH}/208.atr"] = b"\0\0"
    record = open_record("mitdb/208")
    assert (record.name, record.leads) == ("208", ["MLII"])
    np.testing.assert_array_equal(record.read(), np.float32(COUNTS / 200))
    assert record.path.with_suffix(".atr").read_bytes() == b"\0\0"
    mock_site.requested_paths.clear()
    assert open_record("mitdb/208.hea").length == len(COUNTS)
    assert not mock_site.requested_paths


def test_listed_annotators_are_downloaded(mock_site):
    mock_site.files[f"{DATABASE_PATH}/ANNOTATORS"] = (
        b"q1c\tfirst reader\r\nq2c\tsecond\n../x\tnone\n"
    )
    mock_site.files[f"{DATABASE_PATH}/208.q1c"] = b"\0\0"
    directory = open_record("mitdb/208").path.parent
    assert sorted(path.name for path in directory.iterdir()) == ["208.dat", "208.hea", "208.q1c"]


def test_busy_responses_are_retried(mock_site):
    mock_site.busy_counts = dict.fromkeys(
        ["/content/mitdb/", f"{DATABASE_PATH}/208.hea", f"{DATABASE_PATH}/208.dat"], 2
    )
    assert open_record("mitdb/208").length == len(COUNTS)


@pytest.mark.parametrize(
    ("status", "retry_after", "expected_delays"),
    [(429, "7", [7, 7, 7]), (503, "86400", [300, 300, 300]), (502, None, [1, 2])],
)
def test_retries_honour_retry_after(mock_site, status, retry_after, expected_delays):
    mock_site.busy_status, mock_site.retry_after = status, retry_after
    mock_site.busy_counts = {f"{DATABASE_PATH}/208.dat": 3}
    assert open_record("mitdb/208").length == len(COUNTS)
    assert mock_site.retry_delays == expected_delays


@pytest.mark.parametrize("content_page", [404, b"<html>"])
def test_a_mirror_without_a_version_redirect_requires_the_version(mock_site, content_page):
    mock_site.files["/content/mitdb/"] = content_page
    with pytest.raises(RecordError, match="specify the version: mitdb/VERSION/208"):
        open_record("mitdb/208")
    assert mock_site.requested_paths == ["/content/mitdb/"]
    assert open_record("mitdb/1.2.0/208").length == len(COUNTS)


def test_a_read_timeout_is_not_reported_as_a_connection_failure(mock_site, monkeypatch):
    monkeypatch.setattr("replay.records.physionet._TIMEOUTS_S", (3, 0.01))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        monkeypatch.setenv(URL_VARIABLE, f"http://127.0.0.1:{listener.getsockname()[1]}")
        with pytest.raises(RecordError, match="timed out"):
            open_record("mitdb/208")


def test_server_error_does_not_fall_back_to_the_first_version(mock_site):
    mock_site.files["/content/mitdb/"] = 500
    with pytest.raises(RecordError, match="500"):
        open_record("mitdb/208")
    assert set(mock_site.requested_paths) == {"/content/mitdb/"}


@pytest.mark.parametrize("served_path", ["sig/208.dat", "208.dat"])
def test_signal_file_name_may_include_a_directory(mock_site, served_path):
    mock_site.files[f"{DATABASE_PATH}/208.hea"] = b"208 1 250\nsig/208.dat 16 200 16 0 0 0 0 MLII"
    mock_site.files[f"{DATABASE_PATH}/{served_path}"] = mock_site.files.pop(
        f"{DATABASE_PATH}/208.dat"
    )
    assert open_record("mitdb/208").length == len(COUNTS)


def test_explicit_version_downloads_all_segments(mock_site):
    mock_site.files |= {f"{DATABASE_PATH}/long.hea": b"long/3 1 250\n208 2500\n~ 100\n208 2500\n"}
    assert open_record("mitdb/1.2.0/long").length == 5100
    assert all(path.startswith(DATABASE_PATH) for path in mock_site.requested_paths)


def test_interrupted_download_is_not_cached(mock_site, tmp_path):
    mock_site.truncated_paths.append(f"{DATABASE_PATH}/208.dat")
    with pytest.raises(RecordError, match="interrupted"):
        open_record("mitdb/208")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    mock_site.truncated_paths.clear()
    assert open_record("mitdb/208").length == len(COUNTS)


@pytest.mark.parametrize(
    ("response", "expected_message"),
    [
        (404, r"209\.hea does not exist"),
        (403, "PhysioNet account"),
        (503, "503"),
        (b"<html>Log in to the hotel's network</html>", "not a WFDB header"),
        (b"209 1 250 10\n../../209.dat 16\n", "not a WFDB header"),
    ],
)
def test_bad_response_error_names_the_cause(mock_site, response, expected_message):
    mock_site.files[f"{DATABASE_PATH}/209.hea"] = response
    with pytest.raises(RecordError, match=expected_message):
        open_record("mitdb/209")


def test_local_directory_with_the_database_name_prevents_download(mock_site, tmp_path):
    (tmp_path / "mitdb").mkdir()
    with pytest.raises(RecordError, match="no such record"):
        open_record("mitdb/208")
    assert not mock_site.requested_paths


def test_connection_failure_suggests_alternatives(mock_site, monkeypatch):
    with socket.socket() as non_listening_socket:
        non_listening_socket.bind(("127.0.0.1", 0))
        monkeypatch.setenv(
            URL_VARIABLE, f"http://127.0.0.1:{non_listening_socket.getsockname()[1]}"
        )
        with pytest.raises(RecordError, match=r"no connection.*give their path.*qrsmon demo"):
            open_record("mitdb/208")
