"""Clients that misspell fields, never read, never unsubscribe, or send other messages."""

import json
import secrets
import weakref
from concurrent.futures import Future
from contextlib import ExitStack

import psutil
import pytest
import zmq

from monitor.client import Control, Sender
from monitor.daemon.common.counters import Counters
from monitor.daemon.common.mailbox import flatten_future, make_resolved_future, map_future
from monitor.daemon.delivery import subscriptions as module
from monitor.daemon.delivery.publisher import Publisher
from monitor.daemon.delivery.subscriptions import Subscriptions
from monitor.protocol.requests import DAEMON_TOPIC
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    announce_stream,
    connect_raw_socket,
    filter_by,
    make_asystole_signal,
    make_sinus,
    receive_reply,
)
from tests.processes import TIMEOUT_S, wait_for


def build_topic(**request):
    return f"request/{secrets.token_hex(8)}/{json.dumps(request)}".encode()


def send_request(socket, **request):
    socket.subscribe(build_topic(**request))
    return json.loads(socket.recv_multipart()[1])


class Server:
    """The events socket without a daemon, so that a test decides when it is read."""

    def __init__(self, stack):
        self._stack, self._context = stack, stack.enter_context(zmq.Context())
        self.socket = self._create_socket(zmq.XPUB, xpub_manual=1, sndhwm=50_000, rcvhwm=0)
        self.socket.bind("tcp://127.0.0.1:0")
        self.publisher = Publisher(self.socket, Counters())
        self.subscriptions = Subscriptions(self.socket, self.publisher)
        self.heartbeats = []

    def _create_socket(self, socket_type, **options):
        socket = self._stack.enter_context(self._context.socket(socket_type))
        for name, value in (options | {"linger": 0}).items():
            setattr(socket, name, value)
        return socket

    def connect(self, socket_type=zmq.SUB, **options):
        socket = self._create_socket(socket_type, **options)
        socket.connect(self.socket.last_endpoint.decode())
        return socket

    def read(self):
        self.subscriptions.read_messages(lambda: self.heartbeats.append(True))

    def read_subscriptions(self, client):
        self.heartbeats.clear()
        client.subscribe(DAEMON_TOPIC)  # the last to arrive
        wait_for(lambda: self.read() or self.heartbeats)


@pytest.fixture
def server():
    with ExitStack() as stack:
        yield Server(stack)


def test_an_action_with_an_unknown_field_is_refused(shared_daemon, sender, control, bed):
    with sender.open(bed, FS, LEADS) as stream:
        stream.send(make_asystole_signal(episode_count=1))
    with connect_raw_socket(zmq.SUB, shared_daemon.events) as socket:
        assert "stream_id" in send_request(socket, type="acknowledge", stream_id="a")["error"]
        for action in ("relearn", "discharge", "end_stream", "set_limits"):
            assert "`typo`" in send_request(socket, type=action, stream=bed, typo=1)["error"]
        assert filter_by(control.status().alarms, stream=bed, latched=True)
        assert send_request(socket, type="acknowledge", stream=bed, any_kind=True)["result"]


def test_an_end_with_a_misspelt_channel_ends_no_stream(source, control, bed):
    announce_stream(source, bed)
    source.send_json({"type": "end", "chanel": 1})
    assert "chanel" in receive_reply(source)["message"]
    assert filter_by(control.status().streams, stream=bed)
    control.end_stream(bed)


def test_a_message_that_is_no_subscription_does_not_misdirect_later_ones(server):
    def has_received_alarm(client):
        server.read()
        server.publisher.send_messages([(b"alarm/bed/vtach", b"{}")])
        return client.poll(0)

    server.connect(zmq.XSUB).send(b"hello")
    assert server.socket.poll(TIMEOUT_S * 1000)
    clients = [server.connect() for _ in range(3)]
    for client, topic in zip(clients, ["alarm/", "beat/", "trend/"], strict=True):
        client.subscribe(topic)
        client.poll(50)  # so that all wait behind that message
    server.socket.get(zmq.EVENTS)  # libzmq takes them in
    wait_for(lambda: has_received_alarm(clients[0]))


def test_the_subscriber_with_the_largest_queue_is_dropped_at_the_limit(server, monkeypatch, caplog):
    monkeypatch.setattr(module, "MAX_CLIENT_BYTES", 10**7)
    stalled, quiet = server.connect(rcvhwm=1), server.connect()
    for client, topic in ((stalled, "beat/"), (quiet, "alarm/")):
        client.subscribe(topic)
        server.read_subscriptions(client)

    def publish_beats():
        server.publisher.send_messages([(b"beat/bed/", bytes(1000))] * 2000)
        server.subscriptions.check_queues()
        return "unread messages take" in caplog.text

    wait_for(publish_beats)
    server.publisher.send_messages([(b"alarm/bed/vtach", b"{}")])
    assert quiet.poll(TIMEOUT_S * 1000)


def test_a_dropped_client_does_not_repeat_its_actions(server, monkeypatch, caplog):
    monkeypatch.setattr(module, "MAX_CLIENT_BYTES", 10**5)
    client = server.connect()
    client.subscribe(topic := build_topic(type="discharge", stream="bed"))
    server.read_subscriptions(client)
    assert [topic for _, topic in server.subscriptions.take_requests()] == [topic]
    client.subscribe("alarm/" + "x" * 1000)
    wait_for(lambda: server.read() or "disconnected a client" in caplog.text)
    monkeypatch.undo()
    wait_for(lambda: server.read() or client.poll(0))
    assert b"once already" in client.recv_multipart()[1]
    assert not list(server.subscriptions.take_requests())


def test_queries_wait_until_their_client_reads(shared_daemon):
    with Sender(shared_daemon.ingest, timeout=TIMEOUT_S) as sender:
        leads = [f"L{number}" for number in range(12)]
        sender.open("recorded unread", FS, leads).send(make_sinus(100).repeat(6, axis=1))
    process, request_count = psutil.Process(shared_daemon.process.pid), 100  # of 1.6 MB each
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
        Control(shared_daemon.events, timeout=TIMEOUT_S) as control,
    ):
        socket.rcvhwm, socket.linger, socket.rcvtimeo = 1, 0, TIMEOUT_S * 1000
        socket.connect(shared_daemon.events)
        baseline_bytes = process.memory_info().rss
        for _ in range(request_count):
            socket.subscribe(build_topic(type="recording", stream="recorded unread"))
        assert socket.poll(TIMEOUT_S * 1000)
        for _ in range(20):  # each follows the queries that have started
            control.segments("recorded unread")
        assert process.memory_info().rss - baseline_bytes < 7 * 10**7
        assert len({socket.recv_multipart()[0] for _ in range(request_count)}) == request_count


def test_a_result_is_freed_without_the_garbage_collector():
    source, result = Future(), set()
    reference = weakref.ref(result)
    flattened = flatten_future(make_resolved_future(map_future(source, lambda value: value)))
    source.set_result(result)
    assert flattened.result() is result
    del source, result, flattened
    assert reference() is None
