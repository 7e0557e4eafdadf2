"""Recovery from stops, kills and disk failures."""

import random
import re
import resource
import signal
import subprocess
import sys
import time
from itertools import pairwise

import numpy as np
import pytest

from monitor.client import Control, Sender, Subscriber
from monitor.client.resend_buffer import ResendBuffer
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
    receive_until,
    wait_for_learned_checkpoint,
)
from tests.processes import TIMEOUT_S, Daemon, parse_json_lines, run_qrsmon, spawn_qrsmon, wait_for

SETTINGS = "[daemon]\nno_data_s = 3600\n"
KILLS = 8


@pytest.fixture
def ward(tmp_path):
    """A daemon, a stream whose learned models are checkpointed, and a subscriber."""
    with (
        Daemon(tmp_path, SETTINGS) as daemon,
        Subscriber(daemon.events) as subscriber,
        Sender(daemon.ingest, outage_timeout=TIMEOUT_S) as sender,
    ):
        subscriber.wait_until_joined(TIMEOUT_S)
        stream = sender.open("bed", FS, LEADS)
        stream.send(make_sinus(60))
        receive_until(subscriber, status="learnt")
        wait_for_learned_checkpoint(daemon.state_dir)
        yield daemon, stream, subscriber


def list_checkpoints(daemon):
    return list(daemon.state_dir.glob("checkpoints/*.checkpoint"))


def wait_until_analysed(stream):
    """Wait until the sender has a progress report for every sample, and keeps only its lead-in."""
    stream._enqueue_block(0, b"")  # an empty block requests a progress report
    stream._ingest.wait_until(lambda: not stream._pending_blocks, TIMEOUT_S)


def restart_daemon(daemon, subscriber):
    """Start `daemon`, and wait for `subscriber` to rejoin so that it misses no status."""
    daemon.start()
    subscriber.wait_until_joined(TIMEOUT_S)


def test_restored_stream_has_no_vital_signs_until_samples_come(ward):
    daemon, stream, subscriber = ward
    wait_until_analysed(stream)
    daemon.kill()
    restart_daemon(daemon, subscriber)
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        [status] = control.status().streams
        assert (status.heart_rate_bpm, status.quality) == (None, None)
        metrics = daemon.get("/metrics")
        assert "stream_info" in metrics
        assert "stream_heart_rate" not in metrics and "stream_signal_quality" not in metrics
        stream.send(make_sinus(4))
        wait_until_analysed(stream)
        assert control.status().streams[0].heart_rate_bpm == pytest.approx(75, abs=1)
        assert "stream_heart_rate" in daemon.get("/metrics")


def test_learned_models_and_active_alarm_survive_a_kill(ward):
    daemon, stream, subscriber = ward
    stream.send(np.vstack([make_sinus(40), make_flatline(12)]))
    raised = receive_until(subscriber, kind="asystole")[-1]
    daemon.kill()
    restart_daemon(daemon, subscriber)
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        assert control.status().alarms == [raised]
    stream.send(np.vstack([make_flatline(20), make_sinus(40)]))
    stream.close()
    events = receive_until(subscriber, status="ended")
    assert not filter_by(events, status="gap")
    cleared, *others = filter_by(events, type="alarm")
    assert (cleared.id, cleared.state, cleared.seq, others) == (raised.id, "cleared", 1, [])
    assert cleared.t > 132
    assert not filter_by(events, status="learnt")
    assert filter_by(events, type="beat")[5].outlier is False


def test_short_lead_in_detects_asystole_across_a_kill_without_false_alarms(ward):
    daemon, stream, subscriber = ward
    daemon.config.write_text(SETTINGS + "checkpoint_s = 3600")
    daemon.stop()
    restart_daemon(daemon, subscriber)
    assert isinstance(stream._resend_buffer, ResendBuffer)  # or the next line would patch nothing
    stream._resend_buffer = ResendBuffer(
        stream._announcement, 12
    )  # shorter than the checkpoint's age
    samples = np.vstack([make_sinus(80), make_flatline(5.6), make_sinus(20)])
    cuts = [40 * FS, round(82.8 * FS)]  # in sinus rhythm, then halfway through the asystole
    for chunk in np.split(samples, cuts)[:2]:
        stream.send(chunk)
        wait_until_analysed(stream)
        daemon.kill()
        restart_daemon(daemon, subscriber)
    stream.send(samples[cuts[1] :])
    stream.close()
    events = receive_until(subscriber, status="ended")
    alarms = [(alarm.kind, alarm.state) for alarm in filter_by(events, type="alarm")]
    assert alarms == [("asystole", "raised"), ("asystole", "cleared")]
    beats = [beat for beat in filter_by(events, type="beat") if beat.t > 60]
    assert len(beats) == 125
    assert len(filter_by(events, status="gap")) == 2
    assert all(a.seq < b.seq and a.t < b.t for a, b in pairwise(beats))


def test_stop_by_signal_loses_no_beat(ward):
    daemon, stream, subscriber = ward
    stream.send(make_sinus(20))
    assert daemon.stop(signal.SIGINT) == 0
    events = receive_until(subscriber, status="stopping")
    assert not list(daemon.state_dir.glob("endpoints.json"))
    restart_daemon(daemon, subscriber)
    stream.send(make_sinus(20))
    stream.close()
    events += receive_until(subscriber, status="ended")
    beats = filter_by(events, type="beat")
    assert beats[-1].seq == 124
    assert all(
        b.seq == a.seq + 1 and b.rr_ms == pytest.approx(800, 0.02) for a, b in pairwise(beats)
    )
    assert not filter_by(events, status="gap") + filter_by(events, type="alarm")
    wait_for(lambda: not list_checkpoints(daemon))


def test_damaged_checkpoint_is_quarantined(ward):
    daemon, stream, subscriber = ward
    daemon.kill()
    (path,) = list_checkpoints(daemon)
    path.write_bytes(path.read_bytes()[:-100])
    restart_daemon(daemon, subscriber)
    assert "set aside" in daemon.read_log()
    assert path.with_name(f"{path.name}.damaged").exists()
    stream.send(make_sinus(80))
    stream.close()
    events = receive_until(subscriber, status="ended")
    assert not filter_by(events, type="alarm")
    assert filter_by(events, type="beat")[-1].outlier is False


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_full_disk_is_reported_and_monitoring_continues(ward):
    daemon, stream, subscriber = ward
    _, hard_limit = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4096, hard_limit))
    stream.send(make_asystole_signal(episode_count=1))
    stream.close()
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        wait_for(lambda: not control.status().storage_ok)
        assert "not being saved" in daemon.read_log()
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (hard_limit, hard_limit))
        events = receive_until(subscriber, status="storage_recovered")
    assert filter_by(events, status="storage_failed")
    assert len(filter_by(events, kind="asystole")) == 2
    on_disk = run_qrsmon("history", "--state-dir", daemon.state_dir, "--json").stdout
    assert [a["cursor"] for a in parse_json_lines(on_disk)] == [
        alarm.cursor for alarm in filter_by(events, type="alarm")
    ]

    # A stop on a full disk logs the unsaved events, and fails.
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (8192, 8192))  # holds the log
    with Sender(daemon.ingest, timeout=TIMEOUT_S) as sender:
        sender.open("late", FS, LEADS).send(make_asystole_signal(episode_count=2))
    alarms = filter_by(receive_until(subscriber, status="ended"), type="alarm")
    assert daemon.stop() == 1
    logged = re.findall(r"not saved in the journal: (.*\n)", daemon.read_log())
    assert [event["cursor"] for event in parse_json_lines("".join(logged))] == [
        alarm.cursor for alarm in alarms
    ]
    assert "stopped with unsaved state: cannot write the journal" in daemon.read_log()


def test_repeated_kills_lose_no_alarm(tmp_path):
    record, output = tmp_path / "bed.csv", tmp_path / "events.jsonl"
    samples = np.vstack([make_sinus(40), make_asystole_signal(episode_count=20)])
    np.savetxt(record, samples, "%.3f", ",", header=",".join(LEADS), comments="")
    rng = random.Random(0)
    with (
        Daemon(tmp_path, SETTINGS + "checkpoint_s = 1") as daemon,
        output.open("w") as file,
        spawn_qrsmon(
            "subscribe", "--json", "--from", daemon.events, stdout=file, stderr=subprocess.PIPE
        ) as subscribe,
    ):
        assert "Subscribed" in subscribe.stderr.readline()
        options = "--to", daemon.ingest, "--fs", FS, "--speed", 100, "--loop"
        with spawn_qrsmon("replay", record, *options) as replay:
            wait_for(lambda: '"learnt"' in output.read_text())
            wait_for_learned_checkpoint(daemon.state_dir)
            for _ in range(KILLS):
                time.sleep(rng.uniform(0, 0.5))
                daemon.kill()
                daemon.start()
            assert replay.poll() is None
            wait_for(lambda: output.read_text().count('"asystole"') > 10)
            replay.send_signal(signal.SIGINT)
            replay.wait(TIMEOUT_S)
        journalled = parse_json_lines(
            run_qrsmon("history", "--json", "--from", daemon.events).stdout
        )
        wait_for(lambda: str(journalled[-1]["cursor"]) in output.read_text())
    events = parse_json_lines(output.read_text())
    assert [event for event in events if event["type"] == "alarm"] == journalled
    assert "Traceback" not in daemon.read_log()
    assert sum(event.get("status") == "learnt" for event in events) == 1
    assert any(event.get("status") == "resumed" for event in events)
    assert_each_asystole_raised_once(journalled, len(samples))


def assert_each_asystole_raised_once(alarms, loop_samples):
    assert "lead_off" not in {alarm["kind"] for alarm in alarms}
    events = [alarm for alarm in alarms if alarm["kind"] == "asystole"]
    assert [event["seq"] for event in events] == list(range(len(events)))
    assert {event["state"] for event in events[::2]} == {"raised"}
    assert {event["state"] for event in events[1::2]} == {"cleared"}
    positions = [divmod(event["sample"], loop_samples) for event in events[::2]]
    numbers = [20 * loop + (sample / FS - 60) // 32 for loop, sample in positions]
    assert numbers == list(range(len(numbers)))
