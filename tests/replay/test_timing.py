"""Rate and gap detection with timestamps that are per packet, late, repeated or in any unit."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest

from replay.records import RecordError, open_record
from replay.records.live import LiveSource
from replay.records.source import Channel
from replay.records.timing import TimingEstimator
from tests.replay.sample_signals import ECG, FS, UV, T, assert_ecg, format_rows, list_other_notes

PACKET_SIZE = 50
PACKETS = np.arange(len(ECG)).reshape(-1, PACKET_SIZE)
PACKET_START_TIMES = np.repeat(T[::PACKET_SIZE], PACKET_SIZE)
TIMESTAMP_VARIANTS = {
    "each row": np.round(T, 3),
    "each packet": np.round(PACKET_START_TIMES, 3),
    "first row": np.where(T == PACKET_START_TIMES, np.round(T, 3).astype(str), ""),
    "zeros between": np.where(T == PACKET_START_TIMES, np.round(T + 9, 3), 0),
    "last row": np.where(np.roll(T == PACKET_START_TIMES, -1), np.round(T, 3).astype(str), ""),
}


def make_packet_delays(seed, max_delay_s=0.08):
    return np.repeat(np.random.default_rng(seed).uniform(0, max_delay_s, len(PACKETS)), PACKET_SIZE)


def make_log(times, order=slice(None)):
    return "time_s,ecg_uv\n" + format_rows(np.asarray(times)[order], UV[order])


@pytest.mark.parametrize("variant", TIMESTAMP_VARIANTS)
def test_duplicate_packets_are_read_once(record_factory, variant):
    order = np.repeat(PACKETS, 1 + (np.arange(len(PACKETS)) % 3 == 1), axis=0).ravel()
    record = record_factory(make_log(TIMESTAMP_VARIANTS[variant], order))
    assert_ecg(record)
    assert record.notes == ["some rows or packets are there twice, and are read once"]


def test_duplicate_packets_are_detected_by_index(record_factory):
    order = np.repeat(PACKETS, 1 + (np.arange(len(PACKETS)) % 5 == 1), axis=0).ravel()
    assert_ecg(record_factory("sample,ECG\n" + format_rows(order, ECG[order]), fs=FS))


def test_rows_may_omit_a_trailing_timestamp_cell(record_factory):
    assert_ecg(
        record_factory(
            "ECG,time\n" + format_rows(ECG, TIMESTAMP_VARIANTS["first row"]).replace(",\n", "\n")
        )
    )


def test_leads_interleaved_by_row_are_rejected(record_factory):
    with pytest.raises(RecordError, match=r"rows for both .I. and .II."):
        record_factory(
            "time,lead,value\n" + format_rows(T.repeat(2), ["I", "II"] * len(T), ECG.repeat(2))
        )


@pytest.mark.parametrize("rate", ["1 000 Hz", "1.000 Hz", "1,000", "1.000 kHz", "1’000"])
def test_rate_with_thousands_separator_is_parsed(record_factory, rate):
    assert record_factory(f"Sample rate: {rate}\nECG\n" + format_rows(ECG)).fs == 1000


def test_duplicate_rows_are_read_once(record_factory):
    assert_ecg(record_factory(make_log(T, np.repeat(np.arange(len(T)), 2))))


@pytest.mark.parametrize("variant", TIMESTAMP_VARIANTS)
def test_packets_out_of_order_are_sorted(record_factory, variant):
    order = PACKETS.copy()
    order[[10, 11, 60, 61, 62, 85, 86]] = order[[11, 10, 61, 62, 60, 86, 85]]
    record = record_factory(make_log(TIMESTAMP_VARIANTS[variant], order.ravel()))
    assert_ecg(record)
    assert "out of order" in record.notes[0]


def test_reordering_works_across_chunks(record_factory):
    long_signal = np.tile(UV, 12)
    packets = np.arange(len(long_signal)).reshape(-1, 2, PACKET_SIZE)
    order = packets[:, [1, 0, 0]].ravel()
    assert_ecg(
        record_factory("time_s,ecg_uv\n" + format_rows(order / FS, long_signal[order])),
        long_signal / 1000,
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "offsets_s",
    [T - PACKET_START_TIMES, (T - PACKET_START_TIMES) / 500, 0],
    ids=["spread", "burst", "one"],
)
def test_arrival_timestamps_cause_no_gaps(record_factory, offsets_s, seed):
    record = record_factory(
        make_log(np.round(PACKET_START_TIMES + make_packet_delays(seed) + offsets_s, 6))
    )
    assert_ecg(record)
    assert not record.notes


def test_gap_is_detected_despite_jitter(record_factory):
    retained = np.delete(PACKETS, range(40, 45), axis=0).ravel()
    record = record_factory(make_log(np.round(T + make_packet_delays(0), 6), retained))
    assert record.fs == FS and "gaps: 1," in record.notes[0]
    assert np.isnan(record.read()).sum() == pytest.approx(5 * PACKET_SIZE, abs=0.08 * FS)


def test_empty_row_between_sparse_timestamps_is_a_missing_sample(record_factory):
    expected = np.where(np.arange(len(T)) == 2010, np.nan, ECG)
    assert_ecg(
        record_factory(
            "t,ECG\n" + format_rows(TIMESTAMP_VARIANTS["first row"], expected).replace("nan", "")
        ),
        expected,
    )


def test_single_timestamp_requires_fs(record_factory):
    text = make_log(["1704103200", *[""] * (len(T) - 1)])
    with pytest.raises(RecordError, match="--fs"):
        record_factory(text)
    assert_ecg(record_factory(text, fs=FS))


@pytest.mark.parametrize(
    ("title", "tick_s"),
    [("min", 60), ("Time (minutes)", 60), ("time", 60), ("time", 3600), ("time", 86_400)],
)
def test_times_in_minutes_hours_or_days_are_detected(record_factory, title, tick_s):
    assert_ecg(
        record_factory(f"{title},ECG\n" + format_rows([f"{t / tick_s:.9g}" for t in T], ECG))
    )


def test_high_rate_is_not_mistaken_for_minutes(record_factory):
    times = np.arange(60_000) / 12_000
    assert (
        record_factory("time,ECG\n" + format_rows(times, np.interp(times, T, ECG).round(3))).fs
        == 2000
    )


@pytest.mark.parametrize(
    "title", ["ECG (0.05-150 Hz)", "ECG .5 to 100Hz", "ECG_LP150Hz", "ECG 40 Hz"]
)
def test_filter_frequency_is_not_parsed_as_the_rate(record_factory, title):
    assert_ecg(record_factory(f"time,{title}\n" + format_rows(T, ECG)))
    with pytest.raises(RecordError, match="--fs"):
        record_factory(f"{title}\n" + format_rows(ECG))


@pytest.mark.parametrize(
    ("header", "columns", "expected_substring"),
    [
        ("fs = 250\ntime,ECG", [T / 2], "states 250 Hz, which is used, but its times give 500"),
        ("fs = 250\ntime,ECG", [T * 1.007], "a drift of 0.14 s"),
        (
            "time,host time,ECG",
            [T, np.round(T * 1.25 + make_packet_delays(0, 0.003), 5)],
            "'host time' give another rate",
        ),
    ],
)
def test_times_that_contradict_the_rate_are_reported(
    record_factory, header, columns, expected_substring
):
    record = record_factory(f"{header}\n" + format_rows(*columns, ECG))
    assert_ecg(record)
    assert expected_substring in record.notes[0]


def test_drift_under_a_tenth_of_a_second_is_not_reported(record_factory):
    assert not list_other_notes(
        record_factory("fs = 250\ntime,ECG\n" + format_rows(T * 1.004, ECG))
    )


def test_two_stated_rates_require_fs(record_factory):
    text = "fs = 250\nSample interval: 2 ms\nECG\n" + format_rows(ECG)
    with pytest.raises(RecordError, match=r"rates of 250 and 500 Hz.*--fs"):
        record_factory(text)
    assert_ecg(record_factory(text, fs=FS))


@pytest.mark.parametrize(
    ("header", "first_column", "expected_message"),
    [
        ("time,ECG", np.tile(T[:2500], 2), "start over at sample 2,500"),
        ("subject,ECG", 1 + (T >= 10), "both '1.*' and '2.*'; give each subject a file"),
        ("name,value", np.where(T < 18, "ECG1", "ECG2"), "both 'ECG1' and 'ECG2'"),
    ],
)
def test_stacked_recordings_are_not_joined(record_factory, header, first_column, expected_message):
    with pytest.raises(RecordError, match=expected_message):
        record_factory(f"{header}\n" + format_rows(first_column, ECG), fs=FS)


def test_clock_jump_is_a_gap_but_an_overflow_is_not(record_factory):
    record = record_factory(make_log(T + 1e6 * (T >= 10)))
    assert_ecg(record, np.where((T >= 9.96) & (T < 10.04), np.nan, ECG))
    microseconds = (np.arange(len(T)) * 4000 - 10**7) % 2**32
    assert_ecg(record_factory("time_us,ECG\n" + format_rows(microseconds, ECG)))


def test_counter_with_step_two_is_not_a_time_column(record_factory):
    assert_ecg(
        record_factory(
            format_rows(
                np.arange(len(T)) * 2 % 256,
                ECG,
                1.7e9 + PACKET_START_TIMES + make_packet_delays(1, 0.02),
            )
        )
    )


@pytest.mark.parametrize("fs", [130, 1000])
@pytest.mark.parametrize("in_bursts", [False, True])
def test_live_timestamps_reveal_exactly_the_lost_second(fs, in_bursts):
    packet_size = fs // 10
    send_times = np.delete(np.arange(300), range(150, 160)) * packet_size / fs
    arrival_times = send_times + np.random.default_rng(1).uniform(0, 0.02, len(send_times))
    offsets_s = np.arange(packet_size) * (1e-5 if in_bursts else 1 / fs)
    source = LiveSource(Path("device"))
    source.channels = [Channel("ECG", "mV", fs)]
    packets = (
        np.column_stack([arrival_time + offsets_s, np.ones(packet_size)])
        for arrival_time in arrival_times
    )
    source._set_timed_input(None, packets, TimingEstimator(1.0), fs)
    missing = np.flatnonzero(np.isnan(np.concatenate([x for (x,) in source.read([0])])))
    assert (missing[0], len(missing)) == (150 * packet_size, pytest.approx(fs, rel=0.04))
    assert np.all(np.diff(missing) == 1)


@pytest.mark.parametrize(
    "text",
    [make_log(T + make_packet_delays(2)), make_log(T, np.repeat(PACKETS, 2, axis=0).ravel())],
    ids=["stamped on arrival", "doubled"],
)
def test_pipe_jitter_and_duplicates_are_repaired(tmp_path, text):
    os.mkfifo(path := tmp_path / "device")

    def write_lines():
        with path.open("w", buffering=1) as pipe:
            for line in text.splitlines(keepends=True):
                pipe.write(line)

    threading.Thread(target=write_lines, daemon=True).start()
    assert_ecg(open_record(path, fs=FS))
