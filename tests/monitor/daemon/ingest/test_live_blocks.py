"""Short blocks that arrive one at a time, as from a live source, and take the fast path."""

import numpy as np
import pytest
import zmq

from monitor.client import Subscriber
from monitor.protocol.frames import pack_block
from tests.monitor.daemon.helpers import (
    FS,
    analyse_offline,
    announce_stream,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
    normalize_events,
    receive_until,
)
from tests.processes import TIMEOUT_S

BLOCK_LENGTH = 25


def send_short_blocks(source, samples, start=0):
    for first in range(0, len(samples), BLOCK_LENGTH):
        source.send(pack_block(0, start + first, samples[first : first + BLOCK_LENGTH].tobytes()))
        while source.poll(2):
            assert source.recv_json()["type"] == "progress"


@pytest.mark.parametrize("variant", ["plain", "in uV", "own id", "recorded"])
def test_short_blocks_give_the_offline_events(shared_daemon, control, variant):
    signal, name = make_asystole_signal(episode_count=1), f"{variant} trickle"
    sent = signal * np.float32(1000) if variant == "in uV" else signal
    with (
        zmq.Context() as context,
        context.socket(zmq.DEALER) as source,
        Subscriber(shared_daemon.events) as subscriber,
    ):
        subscriber.wait_until_joined(TIMEOUT_S)
        source.linger, source.rcvtimeo = 0, TIMEOUT_S * 1000
        if variant == "own id":
            source.routing_id = b"gate1"
        source.connect(shared_daemon.ingest)
        announce_stream(source, name, units="uV" if variant == "in uV" else "mV")
        send_short_blocks(source, sent)
        source.send_json({"type": "end"})
        events = filter_by(receive_until(subscriber, stream=name, status="ended"), stream=name)
    analysed = sent * np.float32(0.001) if variant == "in uV" else signal
    assert normalize_events(events) == analyse_offline(analysed, name)
    if variant == "recorded":
        assert sum(len(chunk.samples) for chunk in control.recording(name)) == signal.nbytes


def test_asystole_is_raised_by_the_block_that_reaches_its_deadline(
    source, subscriber, control, bed
):
    signal = np.vstack([make_sinus(8), make_flatline(6)])
    [deadline] = [
        event["sample"] for event in analyse_offline(signal, bed) if event.get("state") == "raised"
    ]
    announce_stream(source, bed)
    send_short_blocks(source, signal[: deadline + 1])
    assert receive_until(subscriber, kind="asystole")[-1].sample == deadline
    control.end_stream(bed)


def test_gap_between_short_blocks_preserves_sample_numbers(source, subscriber, bed):
    announce_stream(source, bed)
    send_short_blocks(source, make_sinus(4))
    send_short_blocks(source, make_sinus(4), start=500 * FS)
    source.send_json({"type": "end"})
    beats = filter_by(receive_until(subscriber, status="ended"), type="beat")
    assert [beat.t for beat in beats[-4:]] == pytest.approx([501.2, 502, 502.8, 503.6], abs=0.02)
