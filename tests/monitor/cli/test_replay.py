"""`qrsmon replay` and `qrsmon demo`, as real processes."""

import json
import signal
import subprocess

import psutil
import pytest

from monitor.client import Subscriber
from monitor.offline.analyze import analyze_record
from replay.patients import create_patient
from replay.records import open_record
from tests.processes import TIMEOUT_S, Daemon, parse_json_lines, run_qrsmon, spawn_qrsmon, wait_for

FREE_PORTS = ("--http", "127.0.0.1:0", "--ingest", "tcp://127.0.0.1:0")
FREE_PORTS += ("--events", "tcp://127.0.0.1:0")


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("daemon"), "[daemon]\nno_data_s = 3600") as daemon:
        yield daemon


@pytest.fixture
def subscriber(daemon):
    with Subscriber(daemon.events, ["beat", "status"]) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        yield subscriber


def receive_until(subscriber, predicate):
    events = []
    while not (events and predicate(events)):
        events.append(subscriber.receive(TIMEOUT_S))
        assert events[-1], f"timed out after {len(events) - 1} events"
    return events


def list_ended_streams(events):
    return [event.stream for event in events if getattr(event, "status", "") == "ended"]


def extract_beats(events, stream):
    return [
        (event.sample, event.label)
        for event in events
        if event.type == "beat" and event.stream == stream
    ]


def test_replayed_copies_match_offline_analysis(daemon, subscriber):
    names = ["synthetic:vtach", "synthetic:brady"]
    result = run_qrsmon("replay", *names, "--copies", 2, "--speed", "max", "--to", daemon.ingest)
    assert (result.returncode, result.stderr) == (0, "")
    events = receive_until(subscriber, lambda events: len(list_ended_streams(events)) == 4)
    for record in map(open_record, names):
        expected = extract_beats(analyze_record(record), record.name)
        assert (
            extract_beats(events, f"{record.name}-1")
            == extract_beats(events, f"{record.name}-2")
            == expected
        )


@pytest.mark.parametrize("ending", ["eof", signal.SIGINT])
def test_stdin_is_streamed_incrementally_and_ends_cleanly(daemon, subscriber, ending):
    options = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with spawn_qrsmon(
        "replay", "-", "--fs", 250, "--units", "mV", "--to", daemon.ingest, **options
    ) as replay:
        replay.stdin.writelines(
            f"{mv:.3f}\r\n" for mv in create_patient("sinus").generate_signal(20)[:, 0]
        )
        replay.stdin.flush()
        receive_until(subscriber, lambda events: len(extract_beats(events, "stdin")) >= 20)
        replay.stdin.close() if ending == "eof" else replay.send_signal(ending)
        assert (replay.wait(TIMEOUT_S), replay.stderr.read()) == (0, "")
    assert list_ended_streams(receive_until(subscriber, list_ended_streams)) == ["stdin"]


def test_invalid_stream_id_is_reported(daemon):
    result = run_qrsmon("replay", "synthetic:sinus", "--stream", "a/b", "--to", daemon.ingest)
    assert result.returncode == 1 and "has a slash" in result.stderr


def test_the_demo_plays_a_record_to_its_end():
    result = run_qrsmon("demo", "synthetic:vtach", "--speed", "max", "--json", *FREE_PORTS)
    actual = [
        (event["sample"], event["label"])
        for event in parse_json_lines(result.stdout)
        if event["type"] == "beat"
    ]
    assert result.returncode == 0 and "Ward page" in result.stderr
    assert actual == extract_beats(
        analyze_record(open_record("synthetic:vtach")), "synthetic-vtach"
    )


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_demo_raises_an_alarm_early_and_cleans_up_after_a_signal(
    signal_number, tmp_path, monkeypatch
):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with spawn_qrsmon("demo", "--speed", 20, "--json", *FREE_PORTS, stdout=subprocess.PIPE) as demo:
        alarm = next(event for event in map(json.loads, demo.stdout) if event["type"] == "alarm")
        assert alarm["t"] < 30 and alarm["stream"].startswith("synthetic-")
        children = psutil.Process(demo.pid).children()
        demo.send_signal(signal_number)
        demo.communicate(timeout=TIMEOUT_S)
    wait_for(lambda: not any(map(is_running, children)))
    assert demo.returncode == (0 if signal_number == signal.SIGINT else -signal_number)
    assert not list(tmp_path.iterdir())


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
