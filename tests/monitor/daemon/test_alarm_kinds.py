"""The daemon returns alarms of every kind, and the client decodes kinds that it does not know."""

import json
import secrets

import pytest
import zmq

from monitor.client import Control, Subscriber
from monitor.protocol.requests import ALARM_KINDS
from tests.monitor.daemon.helpers import connect_raw_socket
from tests.monitor.daemon.store.test_journal import open_test_journal, write_alarms
from tests.processes import TIMEOUT_S, Daemon

JOURNAL_KINDS = [*ALARM_KINDS, "unknown_kind"]


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """A daemon whose journal has one cleared alarm for each of `JOURNAL_KINDS`."""
    directory = tmp_path_factory.mktemp("kinds")
    with open_test_journal(directory / "state") as journal:
        for kind in JOURNAL_KINDS:
            write_alarms(journal, kind=kind, state="cleared", active=False)
    with Daemon(directory) as daemon:
        yield daemon


def send_request(daemon, **fields):
    topic = f"request/{secrets.token_hex(8)}/{json.dumps(fields)}"
    with connect_raw_socket(zmq.SUB, daemon.events) as socket:
        socket.subscribe(topic)
        return json.loads(socket.recv_multipart()[1])["result"]


@pytest.mark.parametrize("fields", [{}, {"any_kind": False}, {"any_kind": True}], ids=str)
def test_responses_include_every_kind_regardless_of_any_kind(daemon, fields):
    history = send_request(daemon, type="history", **fields)
    page = send_request(daemon, type="catch_up", after=0, **fields)
    assert [alarm["kind"] for alarm in history] == JOURNAL_KINDS
    assert page["alarms"] == history


def test_client_decodes_an_unknown_kind(daemon, tmp_path):
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        history = control.history()
    assert [alarm.kind for alarm in history] == JOURNAL_KINDS
    resume_path = tmp_path / "resume.json"
    resume_path.write_text(json.dumps({"v": 1, "cursors": {daemon.events: history[-2].cursor}}))
    with Subscriber(daemon.events, "alarm/", resume=resume_path) as subscriber:
        assert subscriber.receive(TIMEOUT_S).kind == "unknown_kind"
