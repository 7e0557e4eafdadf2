"""How much the receiver reads in one iteration."""

from types import SimpleNamespace

import pytest
import zmq

from monitor.daemon.common.counters import Counters
from monitor.daemon.ingest import frame_buffer as frame_buffer_module
from monitor.daemon.ingest.receiver import Receiver
from monitor.daemon.streams.stream_table import StreamTable
from monitor.errors import RefusedError
from monitor.protocol.frames import Announce, End, encode, pack_block
from monitor.settings.daemon import LimitSettings


class StarvedSocket:
    """Like a ZeroMQ socket on a busy core, it fetches more frames only while it is polled."""

    curve_server = False

    def __init__(self, *fetches):
        self.queued, *self.fetches = fetches

    def recv(self, flags=0, copy=True):
        if not self.queued:
            raise zmq.Again
        if copy:
            return b"peer"
        self.queued -= 1
        return zmq.Frame(pack_block(0, 0, b""))

    def poll(self, timeout_ms):
        self.queued = self.fetches.pop(0) if self.fetches else 0
        return self.queued


@pytest.fixture
def create_receiver(monkeypatch):
    monkeypatch.setattr(frame_buffer_module, "_link_libzmq", lambda: False)
    registry = SimpleNamespace(routes=dict.fromkeys(range(1000)), table=StreamTable())
    registry.list_peer_streams = lambda peer: []
    replies = SimpleNamespace(send_reply=lambda peer, message: None)
    return lambda socket, counters: Receiver(
        socket, LimitSettings(), registry, None, replies, counters
    )


@pytest.mark.parametrize(
    ("fetches", "expected_count"),
    [([1000, 1000, 30, 5], 2030), ([200, 200], 200), ([1000] * 20, 9000)],
)
def test_iteration_reads_a_backlog_but_does_not_wait_for_live_blocks(
    monkeypatch, create_receiver, fetches, expected_count
):
    blocks = []
    monkeypatch.setattr(
        Receiver, "_queue_or_reject", lambda _, peer, block: bool(blocks.append(block))
    )
    create_receiver(StarvedSocket(*fetches), Counters()).read_frames()
    assert len(blocks) == expected_count


def test_rejections_span_iterations_and_drain_time_advances_only_in_the_last(create_receiver):
    receiver = create_receiver(StarvedSocket(40), counters := Counters())
    before, progress = receiver.slow_path.drain_time, []
    while receiver.read_frames():
        progress.append(
            (counters.rejections["unknown_channel"], receiver.slow_path.drain_time > before)
        )
    assert progress == [(16, False), (32, False), (40, True)]


class ScriptedSocket(StarvedSocket):
    def __init__(self, *frames):
        super().__init__(len(frames))
        self.frames = list(frames)

    def recv(self, flags=0, copy=True):
        first = super().recv(flags, copy)
        return first if copy else zmq.Frame(self.frames.pop(0))


def encode_announcements(count, **fields):
    return [
        encode(Announce(channel=n, stream=f"bed{n}", fs=250, leads=["I"], **fields))
        for n in range(1, count + 1)
    ]


@pytest.fixture
def run_iterations(monkeypatch):
    """Return a function that lists each iteration's actions. Channel 0 is already open."""
    monkeypatch.setattr(frame_buffer_module, "_link_libzmq", lambda: False)

    def list_actions(*frames):
        actions, routes = [[]], {(b"peer", 0): "bed0"}

        def admit_stream(peer, announce, warnings):
            if announce.synthetic:
                raise RefusedError("streams", "no room", announce.channel)
            routes[peer, announce.channel] = announce.stream
            actions[-1].append(f"admit {announce.stream}")

        registry = SimpleNamespace(routes=routes, table=StreamTable(), admit_stream=admit_stream)
        registry.end_stream = lambda stream, *_: actions[-1].append(f"end {stream}")
        replies = SimpleNamespace(
            send_reply=lambda peer, message: actions[-1].append(message.reason)
        )
        receiver = Receiver(
            ScriptedSocket(*frames), LimitSettings(), registry, None, replies, Counters()
        )
        slow_path = receiver.slow_path
        monkeypatch.setattr(
            slow_path, "queue_block", lambda stream, *_: actions[-1].append(f"block {stream}")
        )
        monkeypatch.setattr(slow_path, "resolve_run_at_end", lambda stream: None)
        while receiver.read_frames():
            actions.append([])
        return actions

    return list_actions


def test_open_stream_is_served_before_a_burst_of_announcements(run_iterations):
    actions = run_iterations(*encode_announcements(500), pack_block(0, 0, b""))
    assert actions[0][0] == "block bed0"
    assert [action for iteration in actions for action in iteration][1:] == [
        f"admit bed{n + 1}" for n in range(500)
    ]
    assert max(map(len, actions)) < 10


def test_frames_sent_before_acceptance_keep_their_order(run_iterations):
    first, *_ = run_iterations(
        *encode_announcements(100), pack_block(100, 0, b""), encode(End(channel=99))
    )
    assert first[:4] == ["admit bed100", "block bed100", "admit bed99", "end bed99"]


def test_every_deferred_announcement_gets_its_rejection(run_iterations):
    actions = run_iterations(*encode_announcements(20, synthetic=True))
    assert [action for iteration in actions for action in iteration] == ["streams"] * 20
