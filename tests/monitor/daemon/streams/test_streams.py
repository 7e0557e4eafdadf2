"""Samples in and events out, through a real daemon."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import zmq

from benchmarks.records import make_steady_record
from benchmarks.signal_changes import add_st_shift
from monitor.client import RefusedError, Sender, Subscriber
from monitor.errors import InputError
from monitor.protocol.frames import pack_block
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    analyse_offline,
    announce_stream,
    close_and_compare,
    connect_raw_socket,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
    normalize_events,
    receive_reply,
    receive_until,
)
from tests.processes import ROOT, TIMEOUT_S, parse_json_lines, run_qrsmon, spawn_qrsmon, wait_for


def test_record_208_live_equals_analyze(data, shared_daemon, tmp_path):
    record, output = data / "mitdb" / "208", tmp_path / "live.jsonl"
    topics = [f"{kind}/208/" for kind in ("beat", "alarm", "trend", "status")]
    options = ["--from", shared_daemon.events, "--json"]
    with (
        output.open("w") as file,
        spawn_qrsmon(
            "subscribe", *topics, *options, stdout=file, stderr=subprocess.PIPE
        ) as subscribe,
    ):
        assert "Subscribed" in subscribe.stderr.readline()
        replay = run_qrsmon("replay", record, "--to", shared_daemon.ingest, "--speed", "max")
        assert replay.returncode == 0, replay.stderr
        wait_for(lambda: '"status":"ended"' in output.read_text())
        subscribe.terminate()
        assert subscribe.wait(TIMEOUT_S) == 0
    live = normalize_events(parse_json_lines(output.read_text()))
    assert live == normalize_events(
        parse_json_lines(run_qrsmon("analyze", record, "--json").stdout)
    )
    assert sum(event["type"] == "beat" for event in live) > 2900
    assert any(event["type"] == "alarm" for event in live)


def test_many_streams_at_full_speed_lose_nothing(shared_daemon, sender):
    signal, names = make_asystole_signal(episode_count=3), [f"many{number}" for number in range(6)]
    with Subscriber(shared_daemon.events) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        streams = [sender.open(name, FS, LEADS, wait=False) for name in names]
        for start in range(0, len(signal), 997):
            for stream in streams:
                stream.send(signal[start : start + 997])
        close_and_compare(streams, subscriber, signal)


def test_a_clean_end_gives_the_last_beat_and_no_alarm(sender, subscriber, bed):
    with sender.open(bed, FS, LEADS, units="uV", first_sample=10**12) as stream:
        stream.send(make_sinus(8.6) * 1000)
    events = receive_until(subscriber, status="ended")
    beats = filter_by(events, type="beat")
    assert [beat.seq for beat in beats] == list(range(11))
    assert beats[-1].sample - 10**12 == pytest.approx(8.4 * FS, abs=3)
    assert 0.5 < abs(beats[-1].ra_mv) < 1.5
    assert all(event.wall_time for event in events)
    assert not filter_by(events, type="alarm")


def test_an_ended_stream_stays_ended(shared_daemon, sender, control, bed):
    def read_unknown_channel_count():
        return re.search(r'reason="unknown_channel"} \d+', shared_daemon.get("/metrics"))[0]

    before = read_unknown_channel_count()
    for _ in range(5):
        with sender.open(bed, FS, LEADS) as stream:
            stream.send(make_sinus(8))
    assert not filter_by(control.status().streams, stream=bed)
    assert read_unknown_channel_count() == before


def test_out_of_range_values_break_neither_daemon_nor_subscriber(sender, subscriber, bed):
    bits = np.random.default_rng(0).bytes(20 * FS * 8)
    with sender.open(bed, FS, LEADS) as stream:
        stream.send(make_sinus(40))
        stream.send(np.frombuffer(bits, np.float32).reshape(-1, 2))
        for scale in (1e30, 1e-30, 1e6, np.inf):
            stream.send(make_sinus(8) * scale)
        stream.send(make_sinus(60))
    events = receive_until(subscriber, status="ended")
    assert not filter_by(events, status="failed") + filter_by(events, status="unreadable")
    assert filter_by(events, type="beat")[-1].rr_ms == pytest.approx(800, abs=10)


def test_a_stream_gets_its_overrides(sender, control):
    for name in ("child1", "adult1"):
        with sender.open(name, FS, LEADS) as stream:
            stream.send(make_sinus(30))
    assert {alarm.kind for alarm in control.history("child1")} == {"brady"}
    assert control.history("adult1") == []


def test_gaps_are_reported_and_repeats_ignored(source, subscriber, bed):
    signal = make_sinus(24)
    assert announce_stream(source, bed)["type"] == "accepted"
    for start, stop in [(0, 2000), (0, 2000), (1500, 3000), (3250, 6000)]:
        source.send(pack_block(0, start, signal[start:stop].tobytes()))
    source.send_json({"type": "end"})
    events = receive_until(subscriber, status="ended")
    signal[3000:3250] = np.nan
    assert normalize_events(events) == analyse_offline(signal, bed)
    assert [gap.detail for gap in filter_by(events, status="gap")] == [
        {"first_sample": 3000, "samples": 250}
    ]


def test_bad_frames_are_rejected_and_the_stream_continues(shared_daemon, source, subscriber, bed):
    signal = make_sinus(16)
    announce_stream(source, bed)
    source.send(pack_block(0, 0, signal[:2000].tobytes()))
    for parts, reason in [
        ([b"hello"], "malformed"),
        ([pack_block(0, 2000, bytes(8)), b"more"], "malformed"),
        ([pack_block(0, 2000, bytes(12))], "malformed"),
        ([pack_block(0, 2000, bytes(80_000))], "frame_size"),
        ([bytes(20_000_000)], "frame_size"),
        ([pack_block(0, 2000 + 601 * FS, bytes(8))], "jump"),
        ([pack_block(9, 2000, bytes(8))], "unknown_channel"),
    ]:
        source.send_multipart(parts)
        assert receive_reply(source)["reason"] == reason
    source.send(pack_block(0, 2000, signal[2000:].tobytes()))
    source.send_json({"type": "end"})
    assert normalize_events(receive_until(subscriber, status="ended")) == analyse_offline(
        signal, bed
    )
    assert re.search(r'reason="jump"} [1-9]', shared_daemon.get("/metrics"))


def test_exceeding_the_window_is_rejected_and_raises_overrun(source, subscriber, bed):
    window = announce_stream(source, bed)["window"]
    source.send(pack_block(0, 0, bytes(8 * (window + 1))))
    assert receive_reply(source)["reason"] == "window"
    assert receive_until(subscriber, kind="overrun", state="raised")[-1].evidence["dropped"]
    receive_until(subscriber, kind="overrun", state="cleared")


@pytest.mark.parametrize(
    ("fs", "leads", "reason", "expected_message"),
    [
        (50, LEADS, "rate", "100 to 2000 Hz"),
        (1e300, LEADS, "rate", "100 to 2000 Hz"),
        (FS, list("abcdefghijklm"), "leads", "1 to 12"),
        (FS, [], "leads", "1 to 12"),
    ],
)
def test_rejection_names_the_exceeded_limit(sender, fs, leads, reason, expected_message):
    with pytest.raises(RefusedError, match=expected_message) as error:
        sender.open("limits", fs, leads)
    assert error.value.reason == reason


def test_unawaited_rejection_is_raised_on_close(shared_daemon):
    with pytest.raises(RefusedError, match="50 Hz"), Sender(shared_daemon.ingest) as sender:
        sender.open("limits", 50, LEADS, wait=False)


def test_block_of_wrong_shape_is_rejected_by_the_client(sender, bed):
    with pytest.raises(InputError, match=r"\(2, 250\), not \(samples, 2\)"):
        sender.open(bed, FS, LEADS).send(make_sinus(1).T)


def test_second_source_is_rejected_while_the_first_is_connected(
    shared_daemon, sender, subscriber, bed
):
    with connect_raw_socket(zmq.DEALER, shared_daemon.ingest) as first:
        announce_stream(first, bed)
        first.send(pack_block(0, 0, make_sinus(8).tobytes()))
        receive_until(subscriber, type="beat")
        with pytest.raises(RefusedError, match="another source"):
            sender.open(bed, FS, LEADS)

    def try_take_over():
        try:
            return sender.open(bed, FS, LEADS, first_sample=8 * FS)
        except RefusedError:
            return None

    with wait_for(try_take_over) as stream:
        stream.send(make_sinus(8))
    statuses = [
        event.status
        for event in filter_by(receive_until(subscriber, status="ended"), type="status")
    ]
    assert statuses[0] == "resumed"
    assert not {"started", "gap"} & set(statuses)


def test_change_of_rate_restarts_the_stream(source, subscriber, bed):
    announce_stream(source, bed)
    assert announce_stream(source, bed, fs=500)["window"] == 30 * 500
    assert "rate or leads" in receive_until(subscriber, status="ended")[-1].message
    assert receive_until(subscriber, status="started")[-1].detail["fs"] == 500
    assert announce_stream(source, "another")["reason"] == "duplicate"


def test_raw_subscriber_receives_events_but_no_responses(shared_daemon, sender, control, bed):
    with connect_raw_socket(zmq.SUB, shared_daemon.events) as socket:
        socket.subscribe("")
        socket.recv_multipart()  # a heartbeat, so the subscription is active
        control.status()
        with sender.open(bed, FS, LEADS) as stream:
            stream.send(np.vstack([make_sinus(8), make_flatline(8)]))
        topics, event = set(), {}
        while event.get("status") != "ended":
            topic, body = socket.recv_multipart()
            event = json.loads(body)
            assert topic.decode() == f"{event['type']}/{event['stream']}/{event.get('kind', '')}"
            topics.add(topic.decode())
    assert {f"beat/{bed}/", f"alarm/{bed}/asystole"} <= topics


def test_raw_zeromq_scripts_in_the_manual_work(shared_daemon):
    subscriber_script, _, sender_script = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/protocol.md").read_text(), re.S
    )
    subscriber_script = subscriber_script.replace("tcp://127.0.0.1:5771", shared_daemon.events)
    sender_script = sender_script.replace("tcp://127.0.0.1:5770", shared_daemon.ingest)
    command = [sys.executable, "-u", "-c", subscriber_script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as listener:
        try:
            subprocess.run(
                [sys.executable, "-c", f"for _ in range(3): exec({sender_script!r})"], check=True
            )
            assert listener.stdout.readline().startswith("bed1 ")  # a flat line is an alarm
        finally:
            listener.kill()


@pytest.mark.parametrize("is_guessed", [False, True])
def test_a_guessed_gain_changes_how_st_is_judged(sender, subscriber, bed, is_guessed):
    record = make_steady_record(seconds=200)
    shifts = np.where(record.reference.samples > 130 * record.fs, 0.3, 0)
    stream = sender.open(bed, record.fs, record.leads, gain_is_guessed=is_guessed)
    stream.send(add_st_shift(record, shifts).signal)
    assert ("percent_of_qrs" in receive_until(subscriber, kind="st")[-1].evidence) == is_guessed


def test_unknown_field_gives_a_warning_and_the_stream_is_accepted(
    shared_daemon, source, subscriber, bed
):
    [warning] = announce_stream(source, bed, unit="uV")["warnings"]
    assert "'unit' is unknown and ignored (did you mean 'units'?)" in warning
    assert receive_until(subscriber, status="warning")[-1].message == warning
    assert warning in shared_daemon.read_log()
    assert announce_stream(source, bed, units="uV")["warnings"] == []


def test_misspelt_kind_is_logged_by_client_and_daemon(shared_daemon, caplog):
    topics = ["alarm/bed/asystoly", "alarm/vfib", "alarm/bed/v", "alarm/bed/", "beat/bed/"]
    with Subscriber(shared_daemon.events, topics) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
    misspelt, misplaced = caplog.messages
    assert "did you mean 'asystole'?" in misspelt
    assert "a stream named 'vfib'" in misplaced
    assert misspelt in shared_daemon.read_log()
