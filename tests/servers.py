"""Debian's Prometheus, Alertmanager and Chromium for the tests, and an HTTP client."""

import json
import os
import shutil
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from contextlib import contextmanager
from typing import NamedTuple

import psutil
import pytest

from tests.processes import TIMEOUT_S, wait_for


def find_program(*names):
    """Return the path of the first installed of `names`. Otherwise skip, or fail in CI."""
    if path := next(filter(None, map(shutil.which, names)), None):
        return path
    abort_test = pytest.fail if os.environ.get("CI") else pytest.skip
    abort_test(f"{names[0]} is not installed")


class Response(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    @property
    def json(self):
        return json.loads(self.text)


def send_http_request(url, body=None, headers=(), **query):
    """Send a GET, or a POST of `body`, which is encoded as JSON unless it is bytes."""
    data = body if isinstance(body, bytes | None) else json.dumps(body).encode()
    headers = {"Content-Type": "application/json", **dict(headers)}
    request = urllib.request.Request(f"{url}?{urllib.parse.urlencode(query)}", data, headers)
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            request, timeout=TIMEOUT_S
        )
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return Response(response.status, response.headers, response.read())


@contextmanager
def run_server(directory, executable, *flags):
    """Run Prometheus or Alertmanager on a free port, and yield its address once it is ready."""
    directory.mkdir()
    command = [executable, "--web.listen-address=127.0.0.1:0", *flags]
    with (
        (directory / "log").open("w") as log,
        subprocess.Popen(command, cwd=directory, stderr=log) as process,
    ):

        def find_port():
            assert process.poll() is None, (directory / "log").read_text()
            sockets = psutil.Process(process.pid).net_connections()
            return next(
                (connection.laddr.port for connection in sockets if connection.status == "LISTEN"),
                None,
            )

        try:
            address = f"127.0.0.1:{wait_for(find_port)}"
            wait_for(lambda: send_http_request(f"http://{address}/-/ready").status == 200)
            yield address
        finally:
            process.kill()
