"""The archive's limits, and its timeline."""

import shutil
import sqlite3
import threading
import time

import numpy as np
import pytest

from monitor.daemon.common.counters import Counters
from monitor.daemon.store import recorder as module
from monitor.daemon.store.archive import Archive, to_slot
from monitor.daemon.store.recorder import Recorder
from monitor.daemon.store.sample_encoding import pack_samples, unpack_samples
from monitor.daemon.store.state_dir import StateDir
from monitor.daemon.store.trend_points import TrendAccumulator
from monitor.daemon.store.write_buffer import SegmentStart, WriteBuffer
from monitor.errors import QrsmonError
from monitor.protocol.frames import Announce
from monitor.protocol.requests import GetRecording, GetSegments
from monitor.settings.daemon import DaemonSettings
from tests.monitor.daemon.helpers import FS, LEADS, make_flatline


class Bed:
    def __init__(self, recorder, started):
        self.recorder, self.position = recorder, 0
        self.buffer = WriteBuffer(
            Announce(stream="bed", fs=FS, leads=LEADS), SegmentStart(started), 0
        )

    def take_batch(self, seconds, now):
        self.buffer.blocks.append(make_flatline(seconds).tobytes())
        self.position += seconds * FS
        return self.buffer.take_batch(self.position, now)

    def send(self, seconds, now):
        self.recorder.write([self.take_batch(seconds, now)]).result()

    def read_chunks(self):
        rows = self.recorder.read(
            lambda archive: list(archive.iterate_chunks(archive.read_runs("bed"), 0, 2**60))
        ).result()
        return [chunk for _, chunk in rows]

    def read_chunk_starts_s(self):
        return [chunk.first_sample / FS for chunk in self.read_chunks()]


@pytest.fixture
def recorder(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_EXPIRY_INTERVAL_S", 0)
    with StateDir(tmp_path) as state_dir:
        recorder = Recorder(state_dir, DaemonSettings(record_days=1, record_gb=0.004), Counters())
        yield recorder
        recorder.close()


def test_sample_encoding_round_trips():
    chunks = [[0.005, -32.767, np.nan], [], [0.0005, 1], [40, 0], [np.inf, 3e38], [1, 2], []]
    chunks = [np.array(chunk, np.float32).tobytes() for chunk in chunks]
    packed = pack_samples(chunks)
    assert [width for width, data in packed if len(data)] == [2, 4, 4, 4, 2]
    assert [unpack_samples(width, bytes(data)) for width, data in packed] == chunks


def test_expired_signal_is_deleted(recorder):
    now = time.time()
    bed = Bed(recorder, now - 90_000)
    bed.send(10, now - 89_000)
    bed.send(10, now - 80_000)
    bed.send(10, now)
    assert bed.read_chunk_starts_s() == [10, 20]


def test_oldest_signal_is_deleted_at_the_size_limit(recorder, tmp_path):
    bed = Bed(recorder, time.time())
    for _ in range(60):
        bed.send(100, time.time())
    starts_s = bed.read_chunk_starts_s()
    assert starts_s == list(range(int(starts_s[0]), 6000, 10)) and 150 < len(starts_s) < 215
    [segment] = recorder.read(lambda archive: archive.list_segments(GetSegments())).result()
    assert segment.recorded_from - segment.start == pytest.approx(starts_s[0])
    recorder.close()
    assert (tmp_path / "archive.sqlite3").stat().st_size < 4.5e6 + 2**21


def test_the_trends_of_a_fast_replay_are_bounded(recorder):
    now = time.time()
    points = [TrendAccumulator(number, [60.0]) for number in range(12_000)]
    recorder.write([Bed(recorder, now).take_batch(1, now)._replace(points=points)])
    stored_points = recorder.read(
        lambda archive: archive.read_points("bed", to_slot(now) - 9, to_slot(now) + 12_009)
    )
    assert len(stored_points.result()) == 25 * 360


def test_the_timeline_follows_the_clock_over_a_pause_but_not_a_backlog(recorder):
    start = time.time() - 5000
    bed = Bed(recorder, start)
    for arrival_s in (10, 45, 45, 45, 4000):
        bed.send(10, start + arrival_s)
    assert [chunk.time - start for chunk in bed.read_chunks()] == pytest.approx(
        [0, 10, 20, 30, 3990]
    )


def test_long_downtime_does_not_shift_replayed_signal(recorder):
    start = time.time() - 5000
    before, after = Bed(recorder, start), Bed(recorder, start)
    points = [TrendAccumulator(number, [60.0]) for number in range(2)]
    recorder.write([before.take_batch(22, start + 22)._replace(points=points)]).result()
    recorder._close_store()
    after.position = 20 * FS
    after.buffer.add_replayed(make_flatline(20).tobytes(), [], after.position)
    recorder.write([after.take_batch(10, start + 4000)._replace(points=points)])
    assert [chunk.time - start for chunk in after.read_chunks()] == pytest.approx([0, 10, 20, 3992])
    assert after.read_chunk_starts_s() == [0, 10, 20, 22]
    stored_points = recorder.read(
        lambda archive: archive.read_points("bed", to_slot(start) - 1, to_slot(start) + 500)
    )
    assert len(stored_points.result()) == 2


def test_signal_received_while_measuring_a_pause_is_moved_after_it(recorder):
    start = time.time() - 5000
    bed = Bed(recorder, start)
    bed.send(10, start + 10)
    bed.buffer.mark_silence_end(bed.position)
    for arrival_s in range(81, 86):
        bed.send(1, start + arrival_s)
    assert [chunk.paused / FS for chunk in bed.read_chunks()] == [0, 70, 70, 70, 70, 70]
    later = recorder.read(
        lambda archive: archive.read_page(GetRecording("bed", start=start + 60, stop=start + 99))
    )
    assert [chunk.time - start for chunk in later.result().chunks] == pytest.approx(range(80, 85))


def measure_pauses(recorder, arrivals, *, was_disconnected):
    """Send 10 s, then `arrivals` of (duration, time), and return the recorded pauses in s."""
    start = time.time() - 5000
    bed = Bed(recorder, start)
    bed.send(10, start + 10)
    bed.buffer.mark_silence_end(bed.position, was_disconnected=was_disconnected)
    for seconds, arrival_s in arrivals:
        if seconds is None:  # `no_data` has ended
            bed.buffer.mark_silence_end(bed.position)
        else:
            bed.send(seconds, start + arrival_s)
    recorder.write([bed.buffer.take_batch(bed.position, start + arrival_s, is_last=True)]).result()
    return sorted({round(chunk.paused / FS) for chunk in bed.read_chunks()})


def make_arrivals(seconds, first, last):
    return [(seconds, arrival_s) for arrival_s in range(first, last + 1)]


BACKLOGS = {
    "is closed late": [(4, 42), (4, 44), (3, 45), *make_arrivals(0, 46, 60)],
    "stalls": [(4, 42), *make_arrivals(0, 43, 50), (37, 51), *make_arrivals(1, 52, 60)],
    "is frozen": [(4, 18), (4, 25), (8, 26), *make_arrivals(1, 27, 35)],
    "is frozen for long": [(4, 20), *make_arrivals(4, 50, 61), *make_arrivals(1, 62, 70)],
    "ends no_data": [(None, 42), (4, 42), *make_arrivals(0, 43, 60)],
    "is often read": [*[(1, 42 + n / 100) for n in range(32)], *make_arrivals(1, 43, 50)],
}


@pytest.mark.parametrize("backlog", BACKLOGS)
def test_no_backlog_after_an_outage_is_a_pause(recorder, backlog):
    assert measure_pauses(recorder, BACKLOGS[backlog], was_disconnected=True) == [0]


@pytest.mark.parametrize("was_disconnected", [False, True])
@pytest.mark.parametrize(
    "arrivals",
    [
        make_arrivals(1, 81, 90),
        [(2 * (1 - arrival_s % 2), arrival_s) for arrival_s in range(82, 95)],
        [(1, arrival_s) for arrival_s in range(81, 95, 2)],
        [(1, 81), (4, 100), (16, 101), *make_arrivals(1, 102, 110)],
    ],
    ids=["live", "large blocks", "slow", "frozen"],
)
def test_a_source_that_stays_behind_has_paused(recorder, arrivals, was_disconnected):
    assert measure_pauses(recorder, arrivals, was_disconnected=was_disconnected) == [0, 70]


def test_a_connected_source_pauses_between_its_bursts(recorder):
    first, second = (
        [(None, arrival_s), (1, arrival_s), *make_arrivals(0, arrival_s + 1, arrival_s + 9)]
        for arrival_s in (81, 152)
    )
    arrivals = [(1, 11), *first, *second]
    assert measure_pauses(recorder, arrivals, was_disconnected=True) == [0, 69, 139]


def test_a_segment_whose_end_was_lost_stays_before_the_next(recorder):
    start = time.time() - 5000
    for started in (start, start + 100, start + 200):
        bed = Bed(recorder, started)
        for seconds in range(10, 101, 10):
            bed.send(10, started + seconds)
    assert bed.read_chunk_starts_s() == [*range(0, 100, 10)] * 3


def test_last_free_disk_space_is_reserved_for_the_journal(recorder, tmp_path, monkeypatch):
    bed, disk = Bed(recorder, time.time()), shutil.disk_usage(tmp_path)
    for free, error in ((9e9, None), (4e8, "last 400 MB are left to the journal"), (9e9, None)):
        usage = disk._replace(total=1e11, free=free)
        monkeypatch.setattr(shutil, "disk_usage", lambda _, usage=usage: usage)
        bed.send(10, time.time())
        assert error in recorder.error if error else recorder.error is None
    assert bed.read_chunk_starts_s() == [0, 20]


def test_hung_disk_accumulates_no_backlog(recorder, monkeypatch):
    monkeypatch.setattr(module, "_MAX_QUEUE_DELAY_S", 0)
    bed, release = Bed(recorder, time.time()), threading.Event()
    recorder.read(lambda _: release.wait())
    first, second = (recorder.write([bed.take_batch(10, time.time())]) for _ in range(2))
    error = recorder.error
    release.set()
    first.result()
    assert (second, error, recorder.error) == (None, "the disk does not keep up", None)
    assert bed.read_chunk_starts_s() == [0]


def test_deleted_archive_is_recreated(recorder, tmp_path):
    bed = Bed(recorder, time.time())
    bed.send(10, time.time())
    (tmp_path / "archive.sqlite3").unlink()
    bed.send(10, time.time())
    assert bed.read_chunk_starts_s() == [10]


def test_newer_archive_is_rejected(tmp_path):
    sqlite3.connect(tmp_path / "newer").execute("PRAGMA user_version = 3").connection.close()
    with pytest.raises(QrsmonError, match="from a newer qrsmon"):
        Archive(tmp_path / "newer")


@pytest.mark.parametrize(("recording", "yield_count"), [(False, 2), (True, 0)])
def test_large_write_yields_longer_if_no_source_waits_for_it(
    tmp_path, monkeypatch, recording, yield_count
):
    monkeypatch.setattr(module, "_YIELD_TIMEOUT_S", 0)
    monkeypatch.setattr(module, "_TRENDS_YIELD_TIMEOUT_S", 3600)
    yields = []
    with StateDir(tmp_path) as state_dir:
        recorder = Recorder(state_dir, DaemonSettings(), Counters(), lambda: yields.append(None))
        bed = Bed(recorder, time.time())
        bed.buffer.is_recording = recording
        recorder.write([bed.take_batch(1, time.time()) for _ in range(250)]).result()
        assert (len(yields), bed.read_chunk_starts_s()) == (yield_count, list(range(250)))
        recorder.close()
