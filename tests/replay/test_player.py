"""The player's pacing, tested with a fake clock."""

import math
import threading
from contextlib import nullcontext

import numpy as np
import pytest

from replay import player
from replay.player import Track, play_tracks
from replay.records import RecordError, Recording, open_record
from replay.records.synthetic_source import SyntheticSource


class FakeSender:
    """Replaces both the sender and the `time` module. Every sleep overshoots by 3 ms."""

    bundle = nullcontext

    def __init__(self):
        self.now = 0.0
        self.streams = {}

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 0.003

    def open(self, stream, fs, leads, **options):
        self.options = options
        return self.streams.setdefault(stream, FakeStream(self))

    def close(self):
        pass


class FakeStream:
    def __init__(self, clock):
        self.clock, self.times, self.blocks, self.is_closed = clock, [], [], False

    def send(self, block):
        self.times.append(self.clock.now)
        self.blocks.append(block)

    def close(self, wait):
        self.is_closed = True


@pytest.fixture
def sender(monkeypatch):
    monkeypatch.setattr(player, "time", sender := FakeSender())
    return sender


@pytest.mark.parametrize("speed", [None, 0.5, 40])
def test_sleep_overshoot_does_not_accumulate(sender, speed):
    records = [open_record("synthetic:vtach", fs=fs) for fs in (128, 249.89)]
    play_tracks([Track(record, [record.fs]) for record in records], sender, speed=speed)
    for record in records:
        stream = sender.streams[record.fs]
        due_times = np.cumsum([0, *map(len, stream.blocks[:-1])]) / record.fs / (speed or 1)
        assert np.ptp(stream.times - due_times) < 0.004
        np.testing.assert_array_equal(np.concatenate(stream.blocks), record.read())
        assert stream.is_closed


def test_copies_are_staggered_over_one_block_period(sender):
    record = open_record("synthetic:vtach")
    play_tracks([Track(record, "abcd")], sender, speed=10)
    starts = [stream.times[0] for stream in sender.streams.values()]
    np.testing.assert_allclose(starts, [0, 0.025, 0.05, 0.075], atol=0.004)
    for stream in sender.streams.values():
        np.testing.assert_array_equal(np.concatenate(stream.blocks), record.read())


def test_loop_repeats_until_stopped_and_infinite_speed_never_sleeps(sender):
    record, stop, progress_s = open_record("synthetic:vtach"), threading.Event(), []

    def record_progress(seconds):
        progress_s.append(seconds)
        if sum(progress_s) >= 2 * record.length / record.fs:
            stop.set()

    play_tracks(
        [Track(record, "a")],
        sender,
        speed=math.inf,
        loop=True,
        on_progress=record_progress,
        stop=stop,
    )
    stream = sender.streams["a"]
    np.testing.assert_array_equal(np.concatenate(stream.blocks), np.tile(record.read(), (2, 1)))
    assert stream.is_closed and sender.now == 0


@pytest.mark.parametrize("units", [None, "uV"])
def test_a_guessed_gain_is_announced(sender, tmp_path, units):
    microvolts = 1000 * open_record("synthetic:sinus").read()[:5000, 0]
    np.savez(tmp_path / "counts.npz", ecg=microvolts.astype(np.int16), fs=250)
    play_tracks(
        [Track(open_record(tmp_path / "counts.npz", units=units), ["a"])], sender, speed=math.inf
    )
    assert sender.options["gain_is_guessed"] == (units is None)


def test_read_error_does_not_stop_other_tracks(sender):
    def raise_read_error(channel_indices):
        raise RecordError("the disk has gone")

    source, valid_record = SyntheticSource("sinus"), open_record("synthetic:vtach")
    failing_record = Recording(source, "bad")
    source.read = raise_read_error
    with pytest.raises(RecordError, match="the disk has gone"):
        play_tracks([Track(failing_record, "b"), Track(valid_record, "g")], sender, speed=math.inf)
    assert sum(map(len, sender.streams["g"].blocks)) == valid_record.length
