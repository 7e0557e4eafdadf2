"""The Host, origin and token checks and the server's life cycle, with a mock daemon."""

import base64
import socket
from types import SimpleNamespace

import pytest

from monitor.daemon.common.counters import Counters
from monitor.daemon.web import WebServer
from tests.servers import send_http_request

TOKEN = "a-token-for-the-tests"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


def make_starting_view():
    return SimpleNamespace(
        counters=Counters(),
        is_ready=False,
        is_healthy=True,
        list_streams=list,
        list_current_alarms=list,
        yield_to_loop=lambda: None,
        add_listener=lambda _: None,
        get_analyzer=lambda _: None,
        submit_request=lambda _: pytest.fail("it acted before it was ready"),
        call_on_loop=lambda _: pytest.fail("it waited for a loop that is not running"),
    )


@pytest.fixture
def site():
    view = make_starting_view()
    server = WebServer(view, "127.0.0.1", 0, TOKEN, allowed_hosts=["Ward.example.org:8443"])
    server.start()
    yield SimpleNamespace(view=view, server=server, url=f"http://127.0.0.1:{server.port}")
    server.stop()


def encode_basic_auth(credentials):
    return "Basic " + base64.b64encode(credentials.encode()).decode()


@pytest.mark.parametrize("path", ["/", "/static/main.js", "/metrics", "/api/ward", "/nothing"])
def test_all_routes_but_the_probes_require_the_token(site, path):
    response = send_http_request(site.url + path)
    assert response.status == 401
    assert response.headers["WWW-Authenticate"].startswith("Basic ")


@pytest.mark.parametrize(
    ("authorization", "status"),
    [
        (f"Bearer {TOKEN}", 200),
        (f"bearer  {TOKEN}", 200),
        (encode_basic_auth(f"anyone:{TOKEN}"), 200),
        (encode_basic_auth(f"{TOKEN}:"), 401),
        (f"Bearer {TOKEN[:-1]}", 401),
        ("Bearer é", 401),
        ("Basic é=", 401),
        ("Basic a", 401),
        (TOKEN, 401),
    ],
)
def test_the_token_is_a_bearer_token_or_a_password(site, authorization, status):
    assert (
        send_http_request(site.url + "/metrics", headers={"Authorization": authorization}).status
        == status
    )


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:1", 200),
        ("[::1]:1", 200),
        ("ward.example.org", 200),
        ("WARD.example.org.:443", 200),
        ("other.example.org", 403),
        ("localhost.example.org", 403),
        ("127.0.0.1.example.org", 403),
        ("other.example.org@localhost", 403),
        ("[::1", 403),
        ("", 403),
    ],
)
def test_only_expected_hosts_are_served(site, host, status):
    response = send_http_request(site.url + "/metrics", headers=BEARER | {"Host": host})
    assert response.status == status
    assert status == 200 or "http_hosts" in response.json["error"]


@pytest.mark.parametrize(
    ("headers", "is_allowed"),
    [
        ({}, True),
        ({"Origin": "https://ward.example.org", "Host": "ward.example.org"}, True),
        ({"Origin": "https://ward.example.org", "Sec-Fetch-Site": "same-origin"}, True),
        ({"Origin": "https://other.example.org"}, False),
        ({"Origin": "http://localhost:2", "Host": "localhost:1"}, False),
        ({"Origin": "null"}, False),
        ({"Sec-Fetch-Site": "same-site"}, False),
        ({"Sec-Fetch-Site": "cross-site"}, False),
    ],
)
def test_cross_origin_actions_are_rejected(site, headers, is_allowed):
    response = send_http_request(site.url + "/api/relearn", {"stream": "bed"}, BEARER | headers)
    assert response.status == (503 if is_allowed else 403)
    expected_line = f'qrsmon_http_refusals_total{{reason="origin"}} {float(not is_allowed)}\n'
    assert expected_line in send_http_request(site.url + "/metrics", headers=BEARER).text


def test_the_page_may_not_be_framed_and_no_other_file_is_served(site):
    policy = send_http_request(site.url + "/", headers=BEARER).headers["Content-Security-Policy"]
    assert "frame-ancestors 'none'" in policy
    assert "default-src 'self'" in policy
    for path in ("/static/../app.py", "/static/%2e%2e/app.py", "/static/"):
        assert send_http_request(site.url + path, headers=BEARER).status in (403, 404)


@pytest.mark.parametrize(
    ("ready", "healthy", "statuses"),
    [(False, True, [200, 503]), (True, True, [200, 200]), (True, False, [503, 503])],
)
def test_probes_reflect_readiness_and_health(site, ready, healthy, statuses):
    site.view.is_ready, site.view.is_healthy = ready, healthy
    assert [
        send_http_request(site.url + path).status for path in ("/healthz", "/readyz")
    ] == statuses


def test_malformed_request_is_rejected_without_a_traceback(site, caplog):
    with socket.create_connection(("127.0.0.1", site.server.port)) as client:
        client.sendall(b"GET / HTTP/1.1\r\nno colon here\r\n\r\n")
        assert b" 400 " in client.recv(100)
    assert send_http_request(site.url + "/healthz").status == 200
    assert not caplog.records


def test_port_in_use_raises_immediately(site):
    with pytest.raises(OSError, match="in use"):
        WebServer(site.view, "127.0.0.1", site.server.port, None).start()
