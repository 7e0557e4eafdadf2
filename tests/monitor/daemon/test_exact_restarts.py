"""A restart at any time changes no alarm. Each restart time is tested on its own stream."""

import signal
from typing import NamedTuple

import numpy as np
import pytest

from monitor import Analyzer, Control, Sender
from replay.records import open_record
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_flatline,
    make_sinus,
    normalize_events,
)
from tests.processes import TIMEOUT_S, Daemon, wait_for

SETTINGS = "[daemon]\nno_data_s = 3600\ncheckpoint_s = 3600\n"
OLDEST_CHECKPOINT_S = 45
# A record, the range that is played in seconds, and the times at which the daemon is stopped.
SWEEPS = [
    ("mitdb/232", (1300, 1460), np.arange(1416, 1428, 0.75)),
    ("mitdb/207", (0, 320), [*np.arange(37, 65, 3), *np.arange(239, 290, 3)]),
    ("cudb/cu01", (100, 260), np.arange(208, 228, 1.3)),
    ("cudb/cu03", (380, 500), np.arange(460, 478, 1.7)),
]


class Bed(NamedTuple):
    name: str
    fs: float
    leads: list[str]
    samples: np.ndarray
    cuts: tuple[int, ...]


class Ward:
    def __init__(self, daemon, sender, control, beds):
        self.daemon, self.sender, self.control, self.beds = daemon, sender, control, beds
        self.streams = [sender.open(bed.name, bed.fs, bed.leads, wait=False) for bed in beds]

    def play(self, cut):
        """Send each bed's samples up to its cut with index `cut`, and wait for their analysis."""
        expected_samples = {bed.name: bed.cuts[cut] for bed in self.beds}
        while any(stream.next_sample < expected_samples[stream.id] for stream in self.streams):
            for bed, stream in zip(self.beds, self.streams, strict=True):
                stream.send(bed.samples[stream.next_sample : bed.cuts[cut]][:5000])

        def is_analysed():
            self.sender.sleep(0.05)
            return {
                s.stream: round(s.t * s.fs) for s in self.control.status().streams
            } == expected_samples

        wait_for(is_analysed)

    def restart(self, signal_number):
        self.daemon.stop(signal_number)
        self.daemon.start()


@pytest.fixture
def ward(tmp_path):
    with (
        Daemon(tmp_path, SETTINGS) as daemon,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
        Sender(daemon.ingest, outage_timeout=TIMEOUT_S) as sender,
    ):
        yield lambda beds: Ward(daemon, sender, control, beds)
    assert "Traceback" not in daemon.read_log()


def compute_expected_alarms(bed):
    analyzer = Analyzer(bed.fs, bed.leads, stream=bed.name)
    return normalize_events(filter_by(analyzer.push(bed.samples) + analyzer.flush(), type="alarm"))


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "kill"])
def test_alarms_equal_those_of_an_uninterrupted_run(data, ward, signal_number):
    beds, rng = [], np.random.default_rng(0)
    for name, (start, stop), stop_times in SWEEPS:
        record = open_record(str(data / name))
        samples = np.vstack(list(record.read_chunks()))[
            round(start * record.fs) : round(stop * record.fs)
        ]
        for stop_time in stop_times:
            checkpointed = max(stop_time - rng.uniform(0, OLDEST_CHECKPOINT_S), start + 1)
            cuts = [round((t - start) * record.fs) for t in (checkpointed, stop_time, stop)]
            beds.append(Bed(f"{record.name}@{stop_time:g}", record.fs, record.leads, samples, cuts))
    ward = ward(beds)
    ward.play(0)
    ward.restart(signal.SIGTERM)  # writes the checkpoints
    ward.play(1)
    ward.restart(signal_number)
    ward.play(2)
    ward.sender.close()
    history = ward.control.history()
    expected = {bed.name: compute_expected_alarms(bed) for bed in beds}
    assert all(expected.values())
    for bed in beds:
        assert normalize_events(filter_by(history, stream=bed.name)) == expected[bed.name], bed.name


def test_acknowledgement_since_the_checkpoint_persists_and_loses_no_alarm(ward):
    samples = np.vstack(
        [make_sinus(60), make_flatline(8), make_sinus(12), make_flatline(6), make_sinus(20)]
    )
    cuts = [seconds * FS for seconds in (50, 75, 83, 106)]
    beds = [Bed(name, FS, LEADS, samples, cuts) for name in ("before", "after")]
    ward = ward(beds)
    ward.play(0)
    ward.restart(signal.SIGTERM)
    ward.play(1)
    assert ward.control.acknowledge("before", kind="asystole")
    ward.play(2)  # 3 s into the second asystole
    ward.restart(signal.SIGKILL)
    assert not filter_by(ward.control.status().alarms, stream="before", kind="asystole")
    assert ward.control.acknowledge("after", kind="asystole")  # its source has not reconnected yet
    ward.play(3)
    for bed in beds:
        events = ward.control.history(bed.name, kind="asystole")
        states = [event.state for event in events]
        assert states == ["raised", "cleared", "acknowledged", "raised", "cleared"]
        assert [event.seq for event in events] == list(range(5))
        expected_samples = [
            alarm["sample"] for alarm in compute_expected_alarms(bed) if alarm["kind"] == "asystole"
        ]
        assert [
            event.sample for event in events if event.state != "acknowledged"
        ] == expected_samples


def test_a_kill_after_a_reconnection_and_before_any_checkpoint_alters_nothing(ward):
    samples = np.vstack([make_sinus(8), make_flatline(8), make_sinus(12)])
    bed = Bed("bed", FS, LEADS, samples, [seconds * FS for seconds in (9, 10, 28)])
    ward = ward([bed])
    ward.play(0)
    ward.sender._ingest.connection.reconnect()
    ward.play(1)
    ward.restart(signal.SIGKILL)
    ward.play(2)
    ward.sender.close()
    assert normalize_events(ward.control.history()) == compute_expected_alarms(bed) != []


def test_a_stream_id_that_is_used_again_repeats_no_alarm_id(tmp_path):
    with (
        Daemon(tmp_path, SETTINGS) as daemon,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
    ):
        for attempt in range(3):
            with Sender(daemon.ingest) as sender:
                sender.open("bed", FS, LEADS).send(np.vstack([make_sinus(20), make_flatline(8)]))
            control.acknowledge()
            if attempt == 1:
                daemon.kill()
                daemon.start()
        events = control.history(kind="asystole")
    assert len({event.id for event in events}) == 3
    assert [event.seq for event in events] == list(range(9))
