"""Late, stalled and restarted subscribers receive every alarm."""

import json
import signal
import subprocess

import numpy as np
import pytest

from monitor.client import Control, Sender, Subscriber
from monitor.errors import InputError
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
    receive_until,
)
from tests.processes import TIMEOUT_S, Daemon, parse_json_lines, run_qrsmon, spawn_qrsmon, wait_for


def send_signal(endpoint, stream, samples):
    with Sender(endpoint, timeout=TIMEOUT_S) as sender:
        sender.open(stream, FS, LEADS).send(samples)


def test_a_late_subscriber_starts_with_the_active_and_latched_alarms(
    shared_daemon, sender, subscriber, bed
):
    stream = sender.open(bed, FS, LEADS)
    stream.send(np.vstack([make_asystole_signal(episode_count=1), make_flatline(12)]))
    active = receive_until(subscriber, kind="asystole", seq=2)[-1]
    with Subscriber(shared_daemon.events, f"alarm/{bed}/asystole") as late_subscriber:
        assert late_subscriber.receive(TIMEOUT_S) == active
        stream.send(make_sinus(20))
        assert late_subscriber.receive(TIMEOUT_S).seq == 3


def test_beats_are_published_after_the_first_beat_subscription(tmp_path):
    with Daemon(tmp_path) as daemon, Sender(daemon.ingest, timeout=TIMEOUT_S) as sender:
        stream = sender.open("bed", FS, LEADS)
        with Subscriber(daemon.events, "status/bed/") as status_subscriber:
            status_subscriber.wait_until_joined(TIMEOUT_S)
            stream.send(make_sinus(120))
            receive_until(status_subscriber, status="learnt")
        with Subscriber(daemon.events, "beat/bed/") as beats:
            beats.wait_until_joined(TIMEOUT_S)
            stream.send(make_sinus(5))
            assert beats.receive(TIMEOUT_S).seq > 0


@pytest.mark.parametrize("exception_type", [ZeroDivisionError, KeyboardInterrupt, SystemExit])
def test_restarted_subscriber_resumes_at_its_cursor(
    exception_type, shared_daemon, control, bed, tmp_path
):
    def create_subscriber():
        return Subscriber(shared_daemon.events, f"alarm/{bed}/", resume=tmp_path / "resume")

    with create_subscriber() as first:
        first.wait_until_joined(TIMEOUT_S)
        send_signal(shared_daemon.ingest, bed, make_asystole_signal(episode_count=2))
        handled = [first.receive(TIMEOUT_S)]
    send_signal(shared_daemon.ingest, bed, make_asystole_signal(episode_count=2))
    with pytest.raises(exception_type), create_subscriber() as second:
        handled.append(second.receive(TIMEOUT_S))
        assert second.receive(TIMEOUT_S)
        raise exception_type
    journalled = control.history(bed)
    with create_subscriber() as third:
        handled += receive_until(third, cursor=journalled[-1].cursor)
    assert handled == journalled


def test_cursor_from_another_journal_hides_no_alarm(shared_daemon, bed, tmp_path):
    resume_path = tmp_path / "resume"
    resume_path.write_text(json.dumps({"v": 1, "cursors": {shared_daemon.events: 2**53}}))
    with Subscriber(shared_daemon.events, f"alarm/{bed}/", resume=resume_path) as subscriber:
        send_signal(shared_daemon.ingest, bed, make_asystole_signal(episode_count=1))
        assert filter_by(receive_until(subscriber, kind="asystole"), status="journal_changed")


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [("my notes", "not a subscriber's"), ('{"v":2,"cursors":{}}', "version 2")],
)
def test_invalid_resume_file_is_rejected_and_not_modified(tmp_path, text, expected_message):
    (resume_path := tmp_path / "resume").write_text(text)
    with pytest.raises(InputError, match=expected_message):
        Subscriber(f"ipc://{tmp_path}/none", resume=resume_path)
    assert resume_path.read_text() == text


def test_subscribe_resumes_after_being_killed(shared_daemon, control, bed, tmp_path):
    arguments = f"alarm/{bed}/", "--from", shared_daemon.events, "--resume", tmp_path / "resume"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with spawn_qrsmon("subscribe", *arguments, "--json", **pipes) as first:
        assert "Subscribed" in first.stderr.readline()
        wait_for(lambda: shared_daemon.events in (tmp_path / "resume").read_text())
    send_signal(shared_daemon.ingest, bed, make_asystole_signal(episode_count=2))
    missed = [alarm.cursor for alarm in control.history(bed)]
    with spawn_qrsmon("subscribe", *arguments, "--json", **pipes) as second:
        assert [json.loads(second.stdout.readline())["cursor"] for _ in missed] == missed
    assert len(missed) >= 4


def test_a_stalled_subscriber_misses_beats_but_no_alarm(tmp_path):
    output = tmp_path / "events.jsonl"
    endpoint = f"ipc://{tmp_path}/e"  # its kernel buffers are smaller than TCP's
    daemon = Daemon(tmp_path, "[daemon]\nsubscriber_queue = 10\nno_data_s = 3600")
    daemon.events = endpoint
    with (
        daemon,
        output.open("w") as file,
        spawn_qrsmon(
            "subscribe", "--json", "--from", endpoint, stdout=file, stderr=subprocess.PIPE
        ) as process,
        Control(endpoint, timeout=TIMEOUT_S) as control,
    ):
        assert "Subscribed" in process.stderr.readline()
        process.send_signal(signal.SIGSTOP)
        send_signal(daemon.ingest, "bed", make_asystole_signal(episode_count=300))
        process.send_signal(signal.SIGCONT)
        journalled = [alarm.cursor for alarm in control.history()]
        wait_for(lambda: str(journalled[-1]) in output.read_text())
    events = parse_json_lines(output.read_text())
    assert len(journalled) >= 600  # more than a page
    assert [event["cursor"] for event in events if event["type"] == "alarm"] == journalled
    assert sum(event["type"] == "beat" for event in events) < 300 * 25 / 2


def test_two_daemons_serve_one_subscriber(shared_daemon, tmp_path):
    with Daemon(tmp_path) as other:
        endpoints = [shared_daemon.events, other.events]
        with Subscriber(endpoints, ["alarm/east/", "alarm/west/"]) as subscriber:
            subscriber.wait_until_joined(TIMEOUT_S)
            send_signal(shared_daemon.ingest, "east", make_asystole_signal(episode_count=1))
            receive_until(subscriber, stream="east", kind="asystole", state="cleared")
            send_signal(other.ingest, "west", make_asystole_signal(episode_count=1))
            receive_until(subscriber, stream="west", kind="asystole", state="cleared")

            options = "--from", ",".join(endpoints), "--json"
            with spawn_qrsmon(
                "subscribe", "alarm/east/", "alarm/west/", *options, stdout=subprocess.PIPE
            ) as command:
                latched = {json.loads(command.stdout.readline())["stream"] for _ in endpoints}
            assert latched == {"east", "west"}

            result = run_qrsmon("ack", "west", "--from", endpoints[0], "--from", endpoints[1])
            assert result.returncode == 0, result.stderr
            receive_until(subscriber, stream="west", state="acknowledged")

            other.kill()
            events = receive_until(subscriber, status="daemon_lost")
            assert filter_by(events, status="daemon_lost")[0].detail["endpoint"] == other.events
            other.start()
            receive_until(subscriber, status="daemon_found")
