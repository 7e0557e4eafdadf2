"""Recording and export, with one real daemon that is stopped and killed."""

import csv
import json
import signal
import time
from datetime import datetime

import edfio
import numpy as np
import pytest
import wfdb
from click.testing import CliRunner

from monitor import Analyzer, Control, Sender, analyze
from monitor.cli import main
from monitor.client.control import read_recording
from monitor.daemon.common.counters import Counters
from monitor.daemon.store.checkpoints import Checkpoints
from monitor.daemon.store.offline import open_archive
from monitor.daemon.store.state_dir import StateDir
from monitor.offline.recording_export.files import make_record_name
from monitor.protocol.beat_revisions import apply_revisions
from monitor.protocol.requests import GetRecording
from replay.records import open_record
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
    reload_settings,
)
from tests.processes import TIMEOUT_S, Daemon, wait_for

SETTINGS = """
[daemon]
no_data_s = 3600
checkpoint_s = 3600
[streams."private*"]
record = false
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("recording"), SETTINGS, ["--record"]) as daemon:
        yield daemon
        assert "Traceback" not in daemon.read_log()


@pytest.fixture
def export(daemon, tmp_path, monkeypatch):
    monkeypatch.setattr("os.umask", lambda _: None)

    def run_export(stream, *options, offline=False, status=0):
        source = ["--state-dir", daemon.state_dir] if offline else ["--from", daemon.events]
        arguments = ["export", stream, "--out", tmp_path, *source, *options]
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run_export


def send_signal(daemon, name, samples, fs=FS, leads=LEADS, **options):
    with Sender(daemon.ingest) as sender:
        sender.open(name, fs, leads, **options).send(samples)


def compute_live_beats(samples, fs=FS, leads=LEADS):
    analyzer = Analyzer(fs, leads)
    events = apply_revisions(analyzer.push(samples) + analyzer.flush())
    return [(beat.sample, beat.label) for beat in filter_by(events, type="beat")]


def read_annotations(path):
    notes = wfdb.read_annotations(path, annotator="qrs")
    rows = list(zip(notes.sample.tolist(), notes.symbol, notes.aux_note, strict=True))
    return [row[:2] for row in rows if row[1] != '"'], [row[::2] for row in rows if row[1] == '"']


def wait_until_analysed(sender, control, stream):
    def is_done():
        sender.sleep(0.02)
        return filter_by(control.status().streams, stream=stream.id, t=stream.next_sample / FS)

    wait_for(is_done)


def test_analyze_on_an_export_gives_the_live_beats(daemon, export, tmp_path, data):
    record = open_record(str(data / "mitdb/208"))
    samples = record.read()[: 15 * 60 * 360]  # more than one page
    send_signal(daemon, "208", samples, record.fs, record.leads)
    export("208")
    exported = open_record(str(tmp_path / "208"))
    assert (exported.fs, exported.leads) == (record.fs, record.leads)
    np.testing.assert_array_equal(exported.read(), samples)
    beats, alarms = read_annotations(tmp_path / "208")
    assert beats == compute_live_beats(samples, record.fs, record.leads)
    analysed_beats = analyze(str(tmp_path / "208")).beats
    assert list(zip(analysed_beats["sample"], analysed_beats["label"], strict=True)) == beats
    with Control(daemon.events) as control:
        assert (
            [sample for sample, _ in alarms]
            == [alarm.sample for alarm in control.history("208")]
            != []
        )
    assert (tmp_path / "208.dat").stat().st_size == 2 * samples.size


@pytest.mark.parametrize("file_format", ["wfdb", "edf", "csv"])
def test_every_format_has_the_samples_gaps_and_alarms(daemon, export, tmp_path, file_format):
    samples = make_asystole_signal(episode_count=1) + np.float32(300)  # with an electrode's offset
    with Sender(daemon.ingest) as sender:
        stream = sender.open(file_format, FS, LEADS, units="uV")
        stream.send(samples[:2000] * 1000)
        stream.skip(500)
        stream.send(samples[2500:] * 1000)
    samples[2000:2500] = np.nan
    export(file_format, "--format", file_format, offline=True)
    stem = tmp_path / file_format
    if file_format == "wfdb":
        values = wfdb.read_record(stem, layout="uniform").signals.values
        notes = [text for _, text in read_annotations(stem)[1]]
    elif file_format == "csv":
        values = open_record(f"{stem}.csv").read()
        with stem.with_suffix(".annotations.csv").open() as file:
            notes = [row["note"] for row in csv.DictReader(file)]
    else:
        edf = edfio.read_edf(f"{stem}.edf")
        values, notes = np.array([s.data for s in edf.signals]).T, [a.text for a in edf.annotations]
        assert (8, 2, "gap") in edf.annotations
        values[2000:2500] = np.nan
    np.testing.assert_allclose(values, samples, atol=1e-4, rtol=0)
    assert "alarm asystole raised (high)" in notes


def test_each_segment_has_a_record_and_times_choose_among_them(daemon, export, tmp_path):
    name = ".*a b"
    send_signal(daemon, name, make_asystole_signal(episode_count=1))
    between = datetime.now().isoformat(timespec="milliseconds")
    send_signal(daemon, name, make_sinus(40))
    export(name)
    lengths = {
        path.stem: wfdb.read_header(path.with_suffix("")).n_frames
        for path in tmp_path.glob("*.hea")
    }
    latest = make_record_name(name)
    assert lengths == {f"{latest}__1": 52 * FS, latest: 40 * FS}
    assert (
        read_annotations(tmp_path / f"{latest}__1")[1]
        and not read_annotations(tmp_path / latest)[1]
    )
    assert "exists already" in export(name, "--since", between, status=1)
    assert "0:00:40.0 of" in export(name, "--since", between, "--force")
    assert "0:00:52.0 of" in export(name, "--until", between, "--force")
    assert "in that time" in export(name, "--until", "1h", status=1)


def test_stream_can_be_excluded_from_recording(daemon, export):
    send_signal(daemon, "private1", make_sinus(10))
    assert "nothing of the stream 'private1' is recorded" in export("private1", status=1)
    assert (daemon.state_dir / "archive.sqlite3").stat().st_mode & 0o077 == 0


def test_restarts_neither_lose_nor_duplicate_samples(daemon, export, tmp_path):
    samples = np.vstack(
        [make_sinus(40), make_flatline(8), make_sinus(32), make_flatline(6), make_sinus(30)]
    )
    send_signal(daemon, "unbroken", samples)
    with (
        Sender(daemon.ingest, outage_timeout=TIMEOUT_S) as sender,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
    ):
        stream = sender.open("broken", FS, LEADS)
        for seconds, signal_number in (
            (46, signal.SIGTERM),
            (86, signal.SIGKILL),
        ):  # just after each alarm
            stream.send(samples[stream.next_sample : seconds * FS])
            wait_until_analysed(sender, control, stream)
            daemon.stop(signal_number)
            with open_archive(daemon.state_dir) as archive:
                stored_chunks = read_recording(archive.read_page, GetRecording("broken"))
                assert sum(len(chunk.samples) for chunk in stored_chunks) / 8 / FS >= seconds - 2
            daemon.start()
        stream.send(samples[stream.next_sample :])
        stream.close()
        chunks = list(control.recording("broken"))
        strips = {
            name: [
                control.strip(a.cursor) for a in filter_by(control.history(name), state="raised")
            ]
            for name in ("broken", "unbroken")
        }
    assert b"".join(chunk.samples for chunk in chunks) == samples.tobytes()
    export("broken")
    assert read_annotations(tmp_path / "broken")[0] == compute_live_beats(samples)
    assert [s.values_uv for s in strips["broken"]] == [s.values_uv for s in strips["unbroken"]]
    assert {len(strip.values_uv[0]) for strip in strips["broken"]} == {16 * FS}
    with open_archive(daemon.state_dir) as archive:
        now = int(time.time() / 10)
        restarted, uninterrupted = (
            [point for _, point in archive.read_points(name, now - 99, now + 99)] for name in strips
        )
    assert restarted == uninterrupted and len(restarted) == 12


def test_no_checkpoint_is_ahead_of_the_archive(tmp_path):
    """A source never resends samples from before the checkpoint."""
    with Daemon(tmp_path, "[daemon]\ncheckpoint_s = 1", ["--record"]) as daemon:
        sender = Sender(daemon.ingest)
        streams = [sender.open(f"bed{number}", FS, LEADS) for number in range(6)]

        def is_checkpointed():
            for stream in streams:
                stream.send(make_flatline(0.02))
            sender.sleep(0)
            return len(list(daemon.state_dir.glob("checkpoints/*.checkpoint"))) >= 5

        wait_for(is_checkpointed)
        daemon.kill()
        sender._ingest.connection.close()
    with open_archive(daemon.state_dir) as archive:
        for checkpoint in Checkpoints(StateDir(daemon.state_dir), Counters()).load_all():
            stored_chunks = read_recording(
                archive.read_page, GetRecording(checkpoint.announce.stream)
            )
            recorded = sum(len(chunk.samples) for chunk in stored_chunks) // 8
            assert recorded >= Analyzer.restore(checkpoint.analyzer).next_sample


def test_damaged_archive_is_quarantined_and_reported_and_recording_continues(daemon, export):
    daemon.stop()
    (daemon.state_dir / "archive.sqlite3").write_bytes(b"not a database" * 100)
    daemon.start()
    wait_for(lambda: "Recordings and trends are not being kept" in daemon.read_log())
    assert not json.loads(daemon.get("/api/ward"))["recording_ok"]
    assert "qrsmon_recording_ok 0" in daemon.get("/metrics")
    wait_for(
        lambda: (
            send_signal(daemon, "later", make_sinus(3)) or "being kept again" in daemon.read_log()
        )
    )
    export("later")
    assert (daemon.state_dir / "archive.sqlite3.damaged").exists()


def test_export_joins_two_daemons_and_a_trimmed_recording_says_so(daemon, export, tmp_path):
    with Daemon(tmp_path / "other", SETTINGS, ["--record"]) as other:
        send_signal(other, "moved", make_sinus(1200))
        send_signal(daemon, "moved", make_asystole_signal(episode_count=1))
        export("moved", "--from", other.events)
        lengths = [len(open_record(str(tmp_path / name)).read()) for name in ("moved__1", "moved")]
        assert lengths == [1200 * FS, 52 * FS]
        assert not read_annotations(tmp_path / "moved__1")[1]
        assert read_annotations(tmp_path / "moved")[1]

        reload_settings(other, SETTINGS.replace("[daemon]", "[daemon]\nrecord_gb = 0.002"))
        wait_for(lambda: "has reached record_gb = 0.002" in other.read_log())
        output = CliRunner().invoke(main, ["recordings", "--from", other.events]).output
        export("moved", "--from", other.events, "--force")
    assert "0:20:00  trends, and ECG of the last 0:" in output
    assert len(open_record(str(tmp_path / "moved__1")).read()) < 1100 * FS
