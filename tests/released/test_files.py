"""The files that each release stored load completely. No test depends on current detections."""

import json
import tarfile
from base64 import b64decode
from pathlib import Path

import msgspec
import numpy as np
import pytest
import zmq

from monitor import CompressedQrs, Control, Sender, Subscriber
from monitor.analysis.models.basis import load_basis
from monitor.client.control import read_recording
from monitor.daemon.store.offline import open_archive
from monitor.daemon.web import history_api
from monitor.evaluation.record import RecordScore
from monitor.offline.analyze import Summary
from monitor.protocol.requests import GetRecording, GetSegments
from monitor.settings.load import load_config
from replay.patients import create_patient
from tests.monitor.daemon.helpers import connect_raw_socket, filter_by, receive_reply, receive_until
from tests.processes import TIMEOUT_S, Daemon, parse_json_lines, run_qrsmon, wait_for

RELEASES = sorted(path.parent.name for path in Path(__file__).parent.glob("*/files.tar.xz"))


def extract_release(release, tmp_path):
    with tarfile.open(Path(__file__).parent / release / "files.tar.xz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    return tmp_path


@pytest.fixture(params=RELEASES)
def files(request, tmp_path):
    return extract_release(request.param, tmp_path)


@pytest.fixture(params=RELEASES[1:])
def recorded_files(request, tmp_path):
    """The first release had no archive and no bundles."""
    return extract_release(request.param, tmp_path)


def read_json(path):
    return json.loads(path.read_text())


def drop_new_fields(current, stored):
    """Return the JSON value `current` without the fields that `stored` lacks."""
    if isinstance(current, dict) and isinstance(stored, dict):
        return {key: drop_new_fields(current[key], stored[key]) for key in stored if key in current}
    if isinstance(current, list) and isinstance(stored, list) and len(current) == len(stored):
        return list(map(drop_new_fields, current, stored, strict=True))
    return current


def assert_contains(current, stored):
    assert drop_new_fields(json.loads(msgspec.json.encode(current)), stored) == stored


def test_the_journal_is_read_without_a_daemon(files):
    listing = run_qrsmon("history", "--state-dir", files / "daemon/state", "--json")
    assert_contains(parse_json_lines(listing.stdout), read_json(files / "answers.json")["history"])


def test_a_daemon_resumes_from_the_journal_and_the_checkpoint(files):
    responses, resume = read_json(files / "answers.json"), read_json(files / "resume.json")
    [stored_stream], [cursor] = responses["status"]["streams"], resume["cursors"].values()
    with (
        Daemon(files / "daemon", (files / "daemon/qrsmon.toml").read_text()) as daemon,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
    ):
        history, status = control.history(), control.status()
        assert_contains(history, responses["history"])
        assert_contains([control.strip(alarm.cursor) for alarm in history], responses["strips"])
        assert_contains(status.alarms, responses["status"]["alarms"])
        expected_stream = {
            key: stored_stream[key] for key in ("stream", "fs", "leads", "state", "t", "beats")
        }
        assert_contains(status.streams, [expected_stream])

        (files / "resume.json").write_text(
            json.dumps(resume | {"cursors": {daemon.events: cursor}})
        )
        with Subscriber(daemon.events, resume=files / "resume.json") as subscriber:
            missed = filter_by(receive_until(subscriber, cursor=history[-1].cursor), type="alarm")
            assert missed == [alarm for alarm in history if alarm.cursor > cursor] != history
            first_sample = round(stored_stream["t"] * stored_stream["fs"])
            with Sender(daemon.ingest, timeout=TIMEOUT_S) as sender:
                stream = sender.open(
                    "open", stored_stream["fs"], stored_stream["leads"], first_sample=first_sample
                )
                stream.send(
                    create_patient("vfib").generate_signal()[first_sample : 2 * first_sample]
                )
            events = receive_until(subscriber, status="ended")
    assert not {"started", "gap", "failed"} & {e.status for e in filter_by(events, type="status")}
    assert filter_by(events, type="beat")[0].seq == stored_stream["beats"]
    assert (
        filter_by(events, kind="vfib", state="cleared")[0].id
        == filter_by(history, kind="vfib")[0].id
    )
    assert "set aside" not in daemon.read_log()


def test_the_archive_is_read_without_a_daemon(recorded_files, request):
    # Since 0.3.0, a discharge starts a new segment.
    ended_count = 2 if request.node.callspec.params["recorded_files"] == "0.2.0" else 3
    with open_archive(recorded_files / "daemon/state") as archive:
        for stream, chunks in read_json(recorded_files / "recordings.json").items():
            assert_contains(list(read_recording(archive.read_page, GetRecording(stream))), chunks)
        listing = [
            (segment.stream, segment.recorded) for segment in archive.list_segments(GetSegments())
        ]
        assert listing == [("ended", True)] * ended_count + [("open", True)]
        trends = read_json(recorded_files / "trends.json")
        past = history_api.read_trend_history(archive, "ended", 0.1, None)
        assert_contains(history_api.build_trends_response(past, []), trends | {"marks": []})


def test_a_daemon_resumes_from_the_archive_and_accepts_the_bundles(recorded_files):
    recordings = read_json(recorded_files / "recordings.json")
    frames = list(map(b64decode, read_json(recorded_files / "frames.json")))
    with (
        Daemon(
            recorded_files / "daemon", (recorded_files / "daemon/qrsmon.toml").read_text()
        ) as daemon,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
        connect_raw_socket(zmq.DEALER, daemon.ingest) as source,
    ):
        for stream, chunks in recordings.items():
            assert_contains(list(control.recording(stream)), chunks)
        assert_contains(control.changes(), read_json(recorded_files / "changes.json"))
        for announcement in frames[:2]:
            source.send(announcement)
            assert receive_reply(source)["bundles"]
        for bundle in frames[2:]:
            source.send(bundle)
        wait_for(lambda: len(filter_by(control.status().streams, t=4)) == 2)
        left, right = (list(control.recording(name)) for name in ("left", "right"))
        samples = (
            create_patient("vtach")
            .generate_signal()[: round(4 * left[0].fs)]
            .astype("<f4")
            .tobytes()
        )
        assert {b"".join(chunk.samples for chunk in recording) for recording in (left, right)} == {
            samples
        }
        with Sender(daemon.ingest) as sender:
            sender.open("ended", left[0].fs, left[0].leads)
            assert control.set_limits("ended").own == {"brady_bpm": 45, "disabled": ["irregular"]}
    assert "set aside" not in daemon.read_log()


def test_a_basis_loads(files):
    assert_contains(load_basis(str(files / "basis.json")), read_json(files / "basis.json"))


def test_compressed_complexes_are_restored(files):
    restored = CompressedQrs.load(files / "record.qrsh").waveforms()
    np.testing.assert_allclose(restored, np.load(files / "waveforms.npy"), atol=1e-6)


@pytest.mark.parametrize(
    ("command", "result_type"), [("analyze", Summary), ("evaluate", RecordScore)]
)
def test_a_result_cache_loads_and_its_directory_accepts_a_rerun(files, command, result_type):
    [entry] = map(read_json, (files / command).glob(".qrsmon/*.json"))
    assert_contains(
        msgspec.json.decode(json.dumps(entry["result"]), type=result_type), entry["result"]
    )
    rerun = run_qrsmon(command, files / "record", "--out", files / command)
    assert rerun.returncode == 0, rerun.stderr


def test_settings_load_with_the_same_values(files):
    config = load_config(files / "qrsmon.toml")
    tables = {name: getattr(config, name) for name in ("daemon", "limits", "security")}
    assert_contains(
        tables | {"child": config.get_stream_settings("child-1")},
        read_json(files / "settings.json"),
    )
