"""Sources whose sample counter is reset, and sources that only resend samples."""

import time

import numpy as np
import pytest
import zmq

from monitor.client import Subscriber
from monitor.protocol.frames import pack_block
from tests.monitor.daemon.helpers import (
    FS,
    analyse_offline,
    announce_stream,
    connect_raw_socket,
    filter_by,
    make_flatline,
    make_sinus,
    normalize_events,
    receive_reply,
    receive_until,
)
from tests.processes import TIMEOUT_S, Daemon, wait_for

BLOCK_LENGTH = 25


def send_blocks(source, samples, first=0, modulus=2**53, pause_s=0.0):
    start_time = time.monotonic()
    for offset in range(0, len(samples), BLOCK_LENGTH):
        source.send(
            pack_block(
                0, (first + offset) % modulus, samples[offset : offset + BLOCK_LENGTH].tobytes()
            )
        )
        # An absolute schedule, so that scheduling delays do not accumulate.
        time.sleep(max(start_time + (offset // BLOCK_LENGTH + 1) * pause_s - time.monotonic(), 0))
        if (
            offset % (4 * FS) == 4 * FS - BLOCK_LENGTH
        ):  # a round trip keeps the source within its window
            source.send_json({"type": "end", "channel": 1})
            assert receive_reply(source)["reason"] == "unknown_channel"


def end_stream(source, subscriber):
    source.send_json({"type": "end"})
    return receive_until(subscriber, status="ended")


@pytest.mark.parametrize("before_s", [12, 48])
def test_flat_line_after_a_counter_reset_raises_asystole(source, subscriber, bed, before_s):
    announce_stream(source, bed)
    send_blocks(source, make_sinus(before_s))
    send_blocks(source, make_flatline(10))
    source.send(pack_block(0, 10 * FS, b""))
    wait_for(
        lambda: [0, 10 * FS] in source.recv_json()["analysed"], description="the source's numbers"
    )
    events = end_stream(source, subscriber)
    [status] = filter_by(events, status="renumbered")
    assert (status.detail["expected"], status.detail["received"]) == (before_s * FS, 0)
    assert filter_by(events, kind="asystole", state="raised")[0].t < before_s + 6
    assert events[-1].sample == status.detail["offset"] + 10 * FS


def test_a_counter_that_wraps_changes_nothing(source, subscriber, bed):
    samples = np.vstack(
        [make_sinus(260), make_flatline(6), make_sinus(10)]
    )  # 2**16 samples are 262 s
    announce_stream(source, bed)
    send_blocks(source, samples, modulus=2**16)
    events = end_stream(source, subscriber)
    assert [status.detail["wrapped"] for status in filter_by(events, status="renumbered")] == [True]
    assert normalize_events(events) == analyse_offline(samples, bed)


@pytest.mark.parametrize("ahead_s", [20, 590])
def test_one_block_numbered_far_ahead_does_not_stop_detection(source, subscriber, bed, ahead_s):
    samples, misnumbered_start = make_sinus(24), 12 * FS
    announce_stream(source, bed)
    send_blocks(source, samples[:misnumbered_start])
    send_blocks(
        source,
        samples[misnumbered_start : misnumbered_start + BLOCK_LENGTH],
        misnumbered_start + ahead_s * FS,
    )
    send_blocks(
        source, samples[misnumbered_start + BLOCK_LENGTH :], misnumbered_start + BLOCK_LENGTH
    )
    receive_until(subscriber, status="renumbered")
    assert len(filter_by(end_stream(source, subscriber), type="beat")) >= 13


def test_repeated_signal_at_live_speed_is_treated_as_new(source, subscriber, bed):
    announce_stream(source, bed)
    send_blocks(source, make_sinus(12))
    send_blocks(source, make_sinus(12)[: 2 * FS], pause_s=BLOCK_LENGTH / FS)
    events = end_stream(source, subscriber)
    assert len(filter_by(events, status="renumbered")) == 1
    assert events[-1].t > 13


def test_repeats_and_a_misnumbered_block_change_no_event(source, subscriber, bed):
    samples = make_sinus(60)
    announce_stream(source, bed)
    send_blocks(source, samples[: 48 * FS])
    send_blocks(source, samples[: 48 * FS])  # all of it, from beyond the window
    send_blocks(source, samples[7 : 7 + 5 * FS], 7)  # with other block boundaries
    send_blocks(source, make_flatline(1)[:BLOCK_LENGTH])
    send_blocks(source, samples[48 * FS :], 48 * FS)
    send_blocks(source, samples[50 * FS : 55 * FS], 50 * FS)
    events = end_stream(source, subscriber)
    assert not filter_by(events, status="renumbered") + filter_by(events, status="gap")
    assert normalize_events(events) == analyse_offline(samples, bed)


def test_offset_survives_a_restart(tmp_path):
    with Daemon(tmp_path) as daemon, Subscriber(daemon.events) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        with connect_raw_socket(zmq.DEALER, daemon.ingest) as source:
            announce_stream(source, "bed", first_sample=10**6, source="strap")
            send_blocks(source, make_sinus(8), 10**6)
            source.send(pack_block(0, 0, make_sinus(8).tobytes()))
            offset = receive_until(subscriber, status="renumbered")[-1].detail["offset"]
        daemon.stop()
        daemon.start()
        subscriber.wait_until_joined(TIMEOUT_S)
        with connect_raw_socket(zmq.DEALER, daemon.ingest) as source:
            accepted = announce_stream(source, "bed", first_sample=8 * FS, source="strap")
            assert accepted["next_sample"] == 8 * FS
            send_blocks(source, make_sinus(8), 8 * FS)
            assert end_stream(source, subscriber)[-1].sample == offset + 16 * FS
