"""Clients reconnect after the failures from which ZeroMQ does not recover automatically."""

import selectors
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress

import pytest
from zmq.auth import create_certificates

from monitor.client import Control, Keys, Sender, Subscriber, connection, subscription
from tests.monitor.daemon.helpers import FS, LEADS, make_asystole_signal, receive_until
from tests.processes import TIMEOUT_S, Daemon

CLIENT_COUNT = 4
SECURITY_SETTINGS = '[security]\nkey = "daemon.key_secret"\nallow = "{}"'
# For each case, the correct settings and the wrong settings.
MISCONFIGURATIONS = {
    "keys": ("", SECURITY_SETTINGS.format("clients")),
    "allow-list": (SECURITY_SETTINGS.format("clients"), SECURITY_SETTINGS.format("nobody")),
    "ports": ("", ""),
}


@pytest.mark.parametrize("misconfiguration", MISCONFIGURATIONS)
def test_clients_reconnect_after_a_misconfigured_daemon_is_corrected(tmp_path, misconfiguration):
    correct_settings, wrong_settings = MISCONFIGURATIONS[misconfiguration]
    for name in ("clients", "nobody"):
        (tmp_path / name).mkdir()
    daemon_key, _ = create_certificates(tmp_path, "daemon")
    keys = (
        Keys.load(create_certificates(tmp_path / "clients", "me")[1], daemon_key)
        if correct_settings
        else None
    )
    with Daemon(tmp_path, correct_settings) as daemon, ExitStack() as stack:
        enter, endpoints = stack.enter_context, (daemon.ingest, daemon.events)
        subscribers = [enter(Subscriber(daemon.events, keys=keys)) for _ in range(CLIENT_COUNT)]
        senders = [
            Sender(daemon.ingest, keys=keys, outage_timeout=TIMEOUT_S) for _ in range(CLIENT_COUNT)
        ]
        streams = [
            enter(client).open(f"bed{index}", FS, LEADS) for index, client in enumerate(senders)
        ]
        control = enter(Control(daemon.events, keys=keys, timeout=TIMEOUT_S))
        control.status()
        for subscriber in subscribers:
            subscriber.wait_until_joined(TIMEOUT_S)

        monitors = [sender._ingest.connection.monitor for sender in senders]
        monitors += [subscriber._subscriptions[0].connection.monitor for subscriber in subscribers]
        daemon.kill()
        for monitor in monitors:  # discard the disconnection, so that the next event is a handshake
            assert monitor.poll(TIMEOUT_S * 1000)
            monitor.recv_multipart()
        daemon.config.write_text(wrong_settings)
        if misconfiguration == "ports":
            daemon.events, daemon.ingest = endpoints
        daemon.start()
        assert all(monitor.poll(TIMEOUT_S * 1000) for monitor in monitors)
        for sender, subscriber in zip(senders, subscribers, strict=True):
            sender.sleep(0)
            subscriber.receive(0)
        daemon.kill()
        daemon.config.write_text(correct_settings)
        daemon.ingest, daemon.events = endpoints
        daemon.start()

        for stream in streams:
            stream.send(make_asystole_signal(1))
        for subscriber in subscribers:
            receive_until(subscriber, stream=streams[-1].id, kind="asystole")
        assert len(control.status().streams) == CLIENT_COUNT


@contextmanager
def run_tcp_proxy(endpoint):
    """Yield a proxy's endpoint, and a function that makes its open connections drop all data."""
    host, port = endpoint.removeprefix("tcp://").split(":")
    peers, blackholed, closing = {}, set(), threading.Event()

    def forward_data():
        while not closing.is_set():
            for key, _ in selector.select(0.05):
                if (source := key.fileobj) is listener:
                    source, target = (
                        listener.accept()[0],
                        socket.create_connection((host, int(port))),
                    )
                    peers.update({source: target, target: source})
                    for peer in (source, target):
                        selector.register(stack.enter_context(peer), selectors.EVENT_READ)
                    continue
                data = b""
                with suppress(OSError):
                    data = source.recv(2**16)
                    if source not in blackholed:
                        peers[source].sendall(data)
                if not data:
                    selector.unregister(source)

    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        selector = stack.enter_context(selectors.DefaultSelector())
        selector.register(listener, selectors.EVENT_READ)
        (thread := threading.Thread(target=forward_data)).start()
        try:
            yield f"tcp://127.0.0.1:{listener.getsockname()[1]}", lambda: blackholed.update(peers)
        finally:
            closing.set()
            thread.join()


def test_busy_sender_and_subscriber_detect_half_open_connections(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(connection, "_PING_INTERVAL_MS", 200)
    monkeypatch.setattr(connection, "_PING_TIMEOUT_MS", 1500)
    monkeypatch.setattr(subscription, "_RECONNECT_TIMEOUT_S", 2.5)
    with (
        Daemon(tmp_path) as daemon,
        run_tcp_proxy(daemon.ingest) as (ingest, blackhole_ingest),
        run_tcp_proxy(daemon.events) as (events, blackhole_events),
        Subscriber(events) as subscriber,
        Sender(ingest) as sender,
    ):
        subscriber.wait_until_joined(TIMEOUT_S)
        stream = sender.open("bed", FS, LEADS)
        blackhole_ingest()
        blackhole_events()
        stream.send(make_asystole_signal(1))
        stream.close()
        receive_until(subscriber, kind="asystole")
    assert "lost the daemon" in caplog.text
