"""Frames that carry the blocks of many streams."""

import numpy as np
import pytest
import zmq

from monitor.client import Sender, Subscriber
from monitor.protocol import frames
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    announce_stream,
    close_and_compare,
    make_asystole_signal,
    make_sinus,
    receive_reply,
    receive_until,
)
from tests.processes import TIMEOUT_S


@pytest.mark.parametrize("blocks_in_bundle", [1, 10_000], ids=["few", "more than any limit"])
def test_bundled_streams_give_the_same_events(shared_daemon, sender, bed, blocks_in_bundle):
    signal, names = make_asystole_signal(episode_count=1), [f"{bed}{number}" for number in range(3)]
    blocks = np.array_split(signal, len(signal) // 36)
    with Subscriber(shared_daemon.events) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        streams = [sender.open(name, FS, LEADS) for name in names]
        for start in range(0, len(blocks), blocks_in_bundle):
            with sender.bundle():
                for block in blocks[start : start + blocks_in_bundle]:
                    for stream in streams:
                        stream.send(block)
        close_and_compare(streams, subscriber, signal)


def test_rejected_block_does_not_affect_the_rest_of_its_bundle(source, subscriber, bed):
    assert announce_stream(source, bed)["bundles"] is True
    samples = make_sinus(1).astype("<f4")
    blocks = [(9, 0, samples.tobytes()), (0, 0, samples.tobytes())]
    source.send(frames.pack_bundle(blocks))
    assert receive_reply(source)["channel"] == 9
    source.send_json({"type": "end"})
    assert receive_reply(source)["type"] == "ended"
    assert receive_until(subscriber, status="ended")[-1].sample == len(samples)


@pytest.mark.parametrize(
    ("max_frame_bytes", "expected"), [(2**20, [256, 44]), (4 + 100 * 24, [100] * 3)]
)
def test_sender_bundles_up_to_the_daemons_limits(monkeypatch, max_frame_bytes, expected):
    monkeypatch.setattr("monitor.client.out_stream.POLL_INTERVAL_S", TIMEOUT_S)
    with zmq.Context() as context, context.socket(zmq.ROUTER) as daemon:
        daemon.rcvtimeo, daemon.linger = int(TIMEOUT_S * 1000), 0
        sender = Sender(f"tcp://127.0.0.1:{daemon.bind_to_random_port('tcp://127.0.0.1')}")
        stream = sender.open("bed", FS, ["I", "II"], wait=False)
        while not daemon.poll(0):
            sender.sleep(0.01)
        limits = {"window": 1000, "max_frame_bytes": max_frame_bytes}
        accepted = frames.Accepted(channel=0, next_sample=0, **limits)
        daemon.send_multipart([daemon.recv_multipart()[0], frames.encode(accepted)])
        with sender.bundle():
            for _ in range(300):
                stream.send([[1, 2]])
        sent = [frames.parse_frame(daemon.recv_multipart()[1]) for _ in expected]
        sender.__exit__(RuntimeError, None, None)
    assert [len(bundle) for bundle in sent] == expected
