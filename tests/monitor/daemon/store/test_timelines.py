"""A recording's segments and times, through silences, discharges and steps of the clock."""

import json
import sys
import time
from urllib.parse import urlencode

import numpy as np
import pytest

from monitor import Control, Sender
from monitor.protocol.recordings import find_part_containing
from replay.records import open_record
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_asystole_signal,
    make_sinus,
    reload_settings,
)
from tests.monitor.daemon.test_bed_changes import Ward
from tests.monitor.offline.test_export import read_exported_annotations
from tests.processes import TIMEOUT_S, Daemon, parse_json_lines, run_qrsmon, wait_for

# The real daemon, with a clock offset that is read from the target of a symbolic link.
CLOCK_STEP_SCRIPT = """
import os, sys, time
link = sys.argv.pop(1)
time.time = lambda real=time.time: real() + float(os.readlink(link))
time.time_ns = lambda: round(time.time() * 1e9)
from monitor.cli import main
main()
"""
SETTINGS = "[daemon]\nno_data_s = 1\nrecord = true\n[streams.private]\nrecord = false"


def set_clock(directory, offset_s):
    (directory / "draft").symlink_to(str(offset_s))
    (directory / "draft").replace(directory / "clock")


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    directory = tmp_path_factory.mktemp("timelines")
    set_clock(directory, 0)
    command = sys.executable, "-c", CLOCK_STEP_SCRIPT, directory / "clock"
    with (
        Daemon(directory, SETTINGS, command=command) as daemon,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
        Sender(daemon.ingest, outage_timeout=TIMEOUT_S) as sender,
    ):
        yield Ward(daemon, sender, control)
    assert "Traceback" not in daemon.read_log()


def query_api(ward, route, **query):
    return json.loads(ward.daemon.get(f"/api/{route}?{urlencode(query)}"))


def list_marks(ward, bed, **query):
    marks = query_api(ward, "trends", stream=bed, **query)["marks"]
    return [mark.get("kind") or mark["status"] for mark in marks if mark.get("kind") != "no_data"]


def join_samples(chunks):
    return np.frombuffer(b"".join(chunk.samples for chunk in chunks), "<f4").reshape(-1, 2)


def wait_past_no_data(ward, *streams):
    """Wait until well after `no_data` is raised on each of `streams`."""
    for stream in streams:
        wait_for(lambda name=stream.id: ward.get_status(name).state == "no_data")
    ward.sender.sleep(3)


def test_silence_is_a_pause_unless_the_source_buffered_its_samples(ward, tmp_path):
    # `no_data` must not be raised between the announcement and the first block.
    reload_settings(ward.daemon, SETTINGS.replace("no_data_s = 1", "no_data_s = 3600"))
    start_time = time.time()
    paused, buffered = (ward.open(name, make_sinus(0.4)) for name in ("paused", "kept"))
    reload_settings(ward.daemon, SETTINGS)
    wait_past_no_data(ward, paused, buffered)
    earliest_arrival = time.time()
    ward.send(paused, make_sinus(0.4))
    paused.close()
    resumed = time.time()
    for _ in range(3):  # a backlog that arrives slowly
        buffered.send(make_sinus((resumed - start_time) / 3 + 0.6))
        ward.sender.sleep(0.6)
    buffered.send(
        make_sinus(TIMEOUT_S)
    )  # so that it ends ahead of the clock despite scheduling delays
    buffered.close()
    assert {chunk.paused for chunk in ward.control.recording("kept")} == {0}
    before, after = chunks = list(ward.control.recording("paused"))
    assert earliest_arrival <= after.time + 0.4 <= after.wall_time + 0.01 <= time.time()
    assert (before.paused, after.paused / FS) == (
        0,
        pytest.approx(after.time - before.time - 0.4, abs=0.01),
    )
    raised, cleared, *_ = ward.control.history("paused", kind="no_data")
    assert (find_part_containing(raised, chunks), find_part_containing(cleared, chunks)) == (
        before,
        after,
    )
    gap = after.paused
    for file_format, suffix in (("wfdb", ".hea"), ("edf", ".edf"), ("csv", ".csv")):
        ward.run_command(
            "export", "paused", "--out", str(tmp_path / file_format), "--format", file_format
        )
        path = tmp_path / file_format / f"paused{suffix}"
        values = open_record(str(path)).read()[: gap + 200]
        assert np.flatnonzero(np.isnan(values[:, 0])).tolist() == list(range(100, 100 + gap))
        notes = [
            (sample, text.split()[2])
            for sample, text in read_exported_annotations(path, FS)
            if "no_data" in text
        ]
        assert notes[:2] == [(100, "raised"), (100 + gap, "cleared")]


def test_a_backlog_that_ends_its_stream_after_an_outage_is_no_pause(ward, bed):
    stream = ward.open(bed, make_sinus(0.4))
    ward.daemon.stop()
    stream.send(make_sinus(0.4))
    time.sleep(2)
    ward.daemon.start()
    stream.close()
    assert [chunk.paused for chunk in ward.control.recording(bed)] == [0, 0]


def test_a_live_stream_after_a_fast_replay_is_dated_now_and_both_are_kept(ward, bed):
    replayed = np.vstack([make_asystole_signal(episode_count=1), make_sinus(600)])
    live = -make_sinus(32)
    ward.open(bed, replayed).close()
    start_time = time.time()
    ward.open(bed, live).close()
    first, second = sorted(ward.control.segments(bed), key=lambda segment: segment.started)
    assert start_time <= second.start <= time.time()
    assert query_api(ward, "trends", stream=bed)["end"] == second.end
    assert second.end - second.start == pytest.approx(32, abs=0.01)
    assert (
        join_samples(ward.control.recording(bed)).tobytes() == np.vstack([replayed, live]).tobytes()
    )
    window = {"stream": bed, "start": second.start + 1, "stop": second.start + 30}
    for segment, choice in ((second, {}), (first, {"segment": first.started})):
        chunks = query_api(ward, "recording", **window, **choice)["chunks"]
        assert {chunk["started"] for chunk in chunks} == {segment.started}
    assert (list_marks(ward, bed), list_marks(ward, bed, segment=first.started)) == (
        [],
        ["asystole"],
    )


def test_a_discharge_splits_the_recording_even_across_a_kill(ward, bed, tmp_path):
    last = make_asystole_signal(episode_count=1)
    following = -0.5 * make_asystole_signal(episode_count=1)
    stream = ward.open(bed, last)
    ward.control.discharge(bed)
    ward.send(stream, following[: 5 * FS])
    ward.daemon.kill()
    ward.daemon.start()
    stream.send(following[5 * FS :])
    stream.close()
    chunks, events = list(ward.control.recording(bed)), ward.control.history(bed, kind="asystole")
    starts = list(dict.fromkeys(chunk.started for chunk in chunks))
    for started, samples in zip(starts, (last, following), strict=True):
        np.testing.assert_array_equal(join_samples(filter_by(chunks, started=started)), samples)
    events += ward.control.changes(bed)
    # Raised, cleared and acknowledged; raised and cleared; the discharge.
    assert [starts.index(find_part_containing(e, chunks).started) for e in events] == [
        0,
        0,
        0,
        1,
        1,
        1,
    ]
    assert list_marks(ward, bed, fit=True) == ["discharged", "asystole"]
    assert (
        "0:00:52.0"
        in (output := ward.run_command("export", bed, "--out", str(tmp_path))).splitlines()[0]
    )
    assert output.count("0:00:52.0") == 2


def test_fitted_trends_cover_only_the_current_patient(ward, bed):
    stream = ward.open(bed, make_sinus(400))
    trends = query_api(ward, "trends", stream=bed, hours=24, fit=True)
    assert trends["end"] - trends["start"] == pytest.approx(400, abs=1)
    assert any(trends["columns"]["qtc_ms"])
    for is_open in (True, False):
        ward.control.discharge(bed)
        trends = query_api(ward, "trends", stream=bed, hours=24, fit=True)
        assert not any(trends["columns"]["qtc_ms"] + trends["columns"]["heart_rate_bpm"])
        if is_open:
            stream.send(make_sinus(40))
            stream.close()


def test_segments_are_listed_with_and_without_a_daemon(ward):
    name = "<b> 床"
    ward.open(name, make_sinus(12)).close()
    ward.open(name, make_sinus(8))
    ward.open("private", make_sinus(20)).close()
    ward.sender.open("empty", FS, LEADS).close()
    header, *rows = ward.run_command("recordings", name).splitlines()
    assert header.split() == ["STREAM", "START", "LENGTH", "KEPT", "SIGNAL"]
    assert [row.split()[4:6] for row in rows] == [["0:00:12", "ECG"], ["open", "ECG"]]
    segments = parse_json_lines(
        run_qrsmon("recordings", "--json", "--state-dir", ward.daemon.state_dir).stdout
    )
    assert segments == parse_json_lines(ward.run_command("recordings", "--json"))
    recorded = {segment["stream"]: segment["recorded"] for segment in segments}
    assert (recorded[name], recorded["private"], "empty" in recorded) == (True, False, False)
    assert "nothing of 'nobody'" in ward.run_command("recordings", "nobody")


def test_after_the_clock_steps_back_each_alarm_is_in_its_own_segment(ward, bed, tmp_path):
    start_time = time.time()
    stream = ward.open(bed, make_asystole_signal(episode_count=1))
    set_clock(ward.daemon.directory, -3600)
    ward.send(stream, make_asystole_signal(episode_count=1))
    ward.control.set_limits(bed, pause_s=3)
    assert list_marks(ward, bed) == ["limits_changed", "asystole", "asystole"]
    # The timeline moves with the clock, and has 104 s of signal.
    timeline_start = query_api(ward, "trends", stream=bed)["end"] - 104 + 3600
    assert start_time - 1 <= timeline_start <= time.time() + 1
    stream.close()
    ward.daemon.kill()
    set_clock(ward.daemon.directory, -7200)
    ward.daemon.start()
    ward.open(bed, make_asystole_signal(episode_count=1)).close()
    assert list_marks(ward, bed) == ["asystole"]
    chunks = list(ward.control.recording(bed))
    assert len(join_samples(chunks)) == 3 * len(make_asystole_signal(episode_count=1))
    assert {chunk.paused for chunk in chunks} == {0}
    raised = filter_by(ward.control.history(bed, kind="asystole"), state="raised")
    first, last = chunks[0].started, chunks[-1].started
    assert [find_part_containing(alarm, chunks).started for alarm in raised] == [first, first, last]
    ward.run_command("export", bed, "--out", str(tmp_path))
    for name, count in ((f"{bed}__1.hea", 2), (f"{bed}.hea", 1)):
        texts = [text for _, text in read_exported_annotations(tmp_path / name, FS)]
        assert texts.count("alarm asystole raised (high)") == count
    earliest = list(ward.control.recording(bed, until=time.time() - 7000))
    assert earliest == filter_by(chunks, started=last)
