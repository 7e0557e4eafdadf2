"""The plausibility check rejects wrong guesses and accepts real ECGs."""

import os
import threading

import numpy as np
import pytest
import wfdb

from replay.records import NoEcgError, RecordError, open_record
from replay.synthetic import Episode, Patient
from tests.replay.sample_signals import (
    ECG,
    FS,
    MV,
    NOISE,
    UV,
    T,
    assert_ecg,
    format_rows,
    list_other_notes,
)

TIMES_MS = np.arange(len(T)) * 4


def make_footfall_signal(per_minute, width_s, ringing_hz):
    offsets_s = T % (60 / per_minute) - 0.15
    heights = 1 + 0.15 * np.sin(7 * (T // (60 / per_minute)))
    shape = np.exp(-0.5 * (offsets_s / width_s) ** 2) * np.cos(2 * np.pi * ringing_hz * offsets_s)
    return np.round(heights * shape + 0.01 * NOISE, 3)


def make_vibration_signal(delay_s):
    """Return a mechanical vibration that follows each beat of ECG by `delay_s`."""
    beats = np.diff(np.append(0, ECG > 0.7)) > 0
    offsets_s = np.arange(-20, 21) / FS
    shape = np.exp(-0.5 * (offsets_s / 0.025) ** 2) * np.cos(2 * np.pi * 15 * offsets_s)
    return np.round(np.roll(np.convolve(beats, shape, "same"), round(delay_s * FS)) + NOISE / 99, 3)


MOTION = {
    "walking": make_footfall_signal(110, 0.02, 0),
    "running": make_footfall_signal(170, 0.015, 8),
    "ringing": make_footfall_signal(160, 0.03, 20),
    "at the heart's own rate": make_footfall_signal(72, 0.02, 0),
    "soon after each beat": make_vibration_signal(0.15),
    "long after each beat": make_vibration_signal(0.25),
}


@pytest.mark.parametrize("motion", MOTION)
def test_motion_beside_unnamed_leads_requires_leads(record_factory, motion):
    with pytest.raises(NoEcgError, match=r"do not beat together.*--leads"):
        record_factory(format_rows(MOTION[motion], *MV.T), fs=FS)


@pytest.mark.parametrize(("period", "hold_length"), [(10, 1), (200, 1), (200, 10)])
def test_status_byte_is_not_detected_as_ecg(record_factory, period, hold_length):
    codes = np.random.default_rng(0).integers(1, 16, len(T)).repeat(hold_length)[: len(T)] * 16
    status = codes * (np.arange(len(T)) % period < hold_length)
    for columns in ([status], [NOISE.round(2), status], [status, ECG]):
        with pytest.raises(NoEcgError, match="--leads"):
            record_factory(format_rows(*columns), fs=FS)


@pytest.mark.parametrize("header", ["", "time,ECG (mV)\n"])
@pytest.mark.parametrize(
    ("ticks_per_second", "fs"),
    [(32_768, 256), (8000, 128), (8000, 1000), (100_000, 250), (1e7, 1000)],
)
def test_custom_tick_timestamps_require_fs(record_factory, header, ticks_per_second, fs):
    ecg = Patient(fs=fs).generate_signal(12_000 / fs)[:, 0].astype(float).round(3)
    text = header + format_rows(np.rint(9e5 + np.arange(len(ecg)) * ticks_per_second / fs), ecg)
    with pytest.raises(RecordError, match="give --fs"):
        record_factory(text)
    record = record_factory(text, fs=fs)
    assert_ecg(record, ecg, fs)
    assert not list_other_notes(record)


def open_through_pipe(path, text, **options):
    os.mkfifo(path)
    threading.Thread(target=path.write_text, args=[text], daemon=True).start()
    return open_record(path, **options)


def test_custom_tick_timestamps_in_a_pipe_require_fs(tmp_path):
    with pytest.raises(RecordError, match="give --fs"):
        open_through_pipe(
            tmp_path / "device", "time,ECG\n" + format_rows(np.arange(len(T)) * 131, ECG)
        )


@pytest.mark.parametrize(
    "corrupt_timestamps",
    [
        {3000: 1_320_001},
        {3000: 1320},
        {3000: 131_900},
        {3000: 135_000},
        {0: 20},
        {4999: 13},
        {4999: 1_399_969},
        {300: 9_121_200, 600: 12, 800: 1_232_007},
        {2000: 1_280_001, 2001: 1_280_041},
    ],
    ids=str,
)
@pytest.mark.parametrize("header", ["time_ms,ECG\n", ""])
def test_corrupt_timestamp_is_ignored(record_factory, corrupt_timestamps, header):
    timestamps = 120_000 + TIMES_MS
    timestamps[list(corrupt_timestamps)] = list(corrupt_timestamps.values())
    assert_ecg(record_factory(header + format_rows(timestamps, ECG)))


@pytest.mark.parametrize("timestamp", [1_320_001, 1320])
def test_corrupt_timestamp_is_ignored_in_pipe_packet_and_index(tmp_path, record_factory, timestamp):
    timestamps = 120_000 + TIMES_MS
    packets = 120_000 + TIMES_MS // 200 * 200
    index = 50_000 + TIMES_MS // 4
    timestamps[3000] = packets[3000:3050] = index[3000] = timestamp
    assert_ecg(
        open_through_pipe(
            tmp_path / "device", "time_ms,ECG\n" + format_rows(timestamps, ECG), fs=FS
        )
    )
    assert_ecg(record_factory("time_ms,ECG\n" + format_rows(packets, ECG)))
    assert_ecg(record_factory("sample,ECG\n" + format_rows(index, ECG), fs=FS))


@pytest.mark.parametrize("factor", [0.03, 0.01, 1e-4, 1e-6])
def test_tiny_heartbeats_are_scaled_up_unless_their_unit_is_stated(record_factory, factor):
    record = record_factory("ECG\n" + format_rows(ECG * factor), fs=FS)
    assert 0.1 < np.ptp(record.read()) < 10 and record.gain_is_guessed
    explicit_record = record_factory("ECG\n" + format_rows(ECG * factor), fs=FS, units="mV")
    assert_ecg(explicit_record, ECG * factor)
    assert "check --units" in explicit_record.notes[0] and not explicit_record.gain_is_guessed


@pytest.mark.parametrize("header", ["time,ECG (mV)", "time,ECG"])
@pytest.mark.parametrize("noise_mv", [0, 0.005])
def test_flat_line_with_unitless_times_is_not_rescaled(record_factory, header, noise_mv):
    flat = np.round(NOISE * noise_mv, 3)
    record = record_factory(f"{header}\n" + format_rows(TIMES_MS, flat))
    assert_ecg(record, flat)
    assert not list_other_notes(record)


@pytest.mark.parametrize("factor", [300, 1e-4])
def test_guessed_unit_without_heartbeats_requires_units(record_factory, factor):
    text = "ECG\n" + format_rows(NOISE * factor)
    with pytest.raises(NoEcgError, match=r"values taken as .*: give --units"):
        record_factory(text, fs=FS)
    assert_ecg(record_factory(text, fs=FS, units="uV"), NOISE * factor / 1000)
    assert "no plausible heart" in record_factory(text, fs=FS, leads="ECG").notes[-1]


@pytest.mark.parametrize("bits", [12, 16, 24, 32])
def test_sign_of_unsigned_counts_is_restored(record_factory, bits):
    assert_ecg(record_factory("ECG (uV)\n" + format_rows(UV % 2**bits), fs=FS))
    assert_ecg(record_factory(format_rows(UV % 2**bits), fs=FS))


@pytest.mark.parametrize("first_uv", [2000, -2000])
def test_sign_is_restored_after_a_late_zero_crossing(record_factory, first_uv):
    drifting = np.tile(UV, 12) + np.linspace(first_uv, 0, 12 * len(UV)).astype(int)
    signal = record_factory("ECG (uV)\n" + format_rows(drifting % 2**16), fs=FS).read()[:, 0]
    np.testing.assert_allclose(np.diff(signal), np.diff(drifting) / 1000, atol=1e-4)


def test_rail_to_rail_counts_are_not_unwrapped(record_factory):
    counts = np.where(T < 15, 512 + UV // 5, 1023 * (T % 0.5 < 0.25))
    assert_ecg(record_factory("ECG\n" + format_rows(counts), fs=FS, units="200/mV"), counts / 200)


@pytest.mark.parametrize(
    ("title", "ecg", "other_source", "period", "value"),
    [
        ("source", "ECG", "Heart Rate", 250, "74"),
        ("kind", "ecg", "foo", 100, "812"),
        ("kind", "EKG", "battery", 2000, "99"),
        ("sensor", "ad8232", "hr", 250, "74"),
        ("type", "ECG", "ACC", 1, "1,2,3"),
    ],
)
def test_rows_of_other_sources_are_dropped(record_factory, title, ecg, other_source, period, value):
    lines = (
        f"{t},{ecg},{x}\n"
        + f"{t + 0.001:.3f},{other_source},{value}\n" * (n % period == period - 1)
        for n, (t, x) in enumerate(zip(T, ECG, strict=True))
    )
    record = record_factory(f"time,{title},value\n" + "".join(lines))
    assert_ecg(record)
    assert list_other_notes(record) == [f"only the rows of {ecg!r} are read"]


@pytest.mark.parametrize("labels", [("ecg_start", "walk"), ("V", "N"), ("Max", "Max")])
def test_phase_beat_or_person_labels_drop_no_rows(record_factory, labels):
    assert_ecg(record_factory("label,time,ECG\n" + format_rows(np.where(T < 2, *labels), T, ECG)))


@pytest.mark.parametrize(
    ("header", "columns", "footer"),
    [
        ("ECG", [ECG], "Total 431.5\n"),
        ("name,ECG", [["a"] * len(T), ECG], "Total,431.5\n"),
        ("II,ECG", [ECG, ECG], '\n"Summe",431.5\nMean,0.1\n\n'),
        ("time,ECG,note", [T, ECG, [""] * len(T)], "49990,431.5,Grand total\n"),
    ],
)
def test_summary_rows_are_dropped(record_factory, header, columns, footer):
    assert_ecg(record_factory(f"{header}\n{format_rows(*columns)}{footer}", fs=FS, leads="ECG"))


@pytest.mark.parametrize(
    "header",
    [
        "Gain (digit/millivolt): 4000\nECG",
        "# gain = 4000 counts/mV\nECG (counts)",
        "ADC gain: 4000 adu/mV, baseline 0\nUnit,mV\nECG",
        "Gain;4000/mV\nPaper: 10 mm/mV\nECG",
        "counts per mV = 4000\nECG",
        "Resolution: 0,25 µV\nECG",
        "Scale 2.5e-4 mV per count\nECG",
        "uV/LSB: 0.25\nECG",
        "1 mV = 4000\nECG",
        "LSB (nV): 250\nECG",
        "ECG (4000/mV)",
        "ECG [0.25 uV/bit]",
    ],
)
def test_gain_in_the_header_is_applied(record_factory, header):
    record = record_factory(f"{header}\n" + format_rows(UV * 4), fs=FS)
    assert_ecg(record)
    assert not record.notes and not record.gain_is_guessed


def test_gain_is_not_applied_to_physical_values(record_factory):
    assert_ecg(record_factory("Gain: 200/mV\nECG\n" + format_rows(ECG), fs=FS))
    assert_ecg(
        record_factory("Resolution: 5 uV\nUnit: uV\nECG\n" + format_rows(UV // 5 * 5), fs=FS),
        UV // 5 / 200,
    )


@pytest.mark.parametrize("title", ["Raw (counts)", "chest_uV", "Chest [mV]", "Chest, left (mV)"])
def test_leads_accepts_names_as_in_the_file_or_the_error_message(record_factory, title):
    text = f"{title};Belt\n" + format_rows(ECG, ECG, delimiter=";")
    with pytest.raises(RecordError) as error_info:
        record_factory(text, fs=FS, leads="none")
    listed_leads = str(error_info.value).partition("--leads from ")[2]
    assert len(record_factory(text, fs=FS, leads=title).leads) == 1
    assert len(record_factory(text, fs=FS, leads=listed_leads).leads) == 2


def assert_opens_without_metadata(record_factory, mv, fs):
    """Open `mv` as a table that states no rate, unit or lead name. Check and return the record."""
    counts = np.rint(np.nan_to_num(mv) * 1000).astype(int)
    record = record_factory(format_rows(np.arange(len(mv)) * 10**6 // fs, counts))
    assert (record.fs, record.length, record.gain_is_guessed) == (fs, len(mv), True)
    return record


@pytest.mark.parametrize(
    ("rhythm", "bpm"), [("sinus", 15), ("sinus", 25), ("sinus", 230), ("vtach", 190), ("vfib", 72)]
)
def test_rare_rhythms_pass_the_plausibility_check(record_factory, rhythm, bpm):
    assert_opens_without_metadata(
        record_factory, Patient([Episode(rhythm, 40, bpm)]).generate_signal(40)[:, 0], FS
    )


def test_smooth_tachycardia_is_accepted_only_in_a_named_lead(record_factory):
    microvolts = format_rows(np.rint(900 * np.sin(2 * np.pi * 2.5 * T) + 20 * NOISE))
    assert record_factory("ECG\n" + microvolts, fs=FS).gain_is_guessed
    with pytest.raises(NoEcgError, match="--leads"):
        record_factory(microvolts, fs=FS)


@pytest.mark.parametrize("noise_mv", [0, 0.002, 2])
def test_late_heartbeats_determine_the_unit(record_factory, noise_mv):
    signal = np.concatenate([np.tile(NOISE, 7) * noise_mv, ECG, ECG])
    assert_ecg(assert_opens_without_metadata(record_factory, signal, FS), signal, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "start_s"),
    [("cudb/cu01", 300), ("cudb/cu07", 300), ("mitdb/107", 0), ("nstdb/118e00", 300)],
    ids=["fibrillation", "fibrillation", "paced", "noisy"],
)
def test_difficult_real_ecg_passes_the_plausibility_check(data, record_factory, name, start_s):
    fs = wfdb.read_header(data / name).fs
    record = wfdb.read_record(
        data / name, layout="uniform", start=start_s * fs, stop=(start_s + 30) * fs
    )
    assert_opens_without_metadata(record_factory, record.signals.values[:, 0], fs)


def test_wfdb_header_without_gain_sets_gain_is_guessed(tmp_path):
    np.rint(ECG * 200).astype("<i2").tofile(tmp_path / "a.dat")
    for gain in (0, 200):
        (tmp_path / "a.hea").write_text(f"a 1 250\na.dat 16 {gain} 16 0 0 0 0 II\n")
        assert open_record(tmp_path / "a").gain_is_guessed == (not gain)


@pytest.mark.parametrize(("values", "unit"), [(ECG, "mV"), (UV, "uV")])
def test_pipe_without_a_unit_has_a_guessed_gain_and_a_note(tmp_path, values, unit):
    record = open_through_pipe(tmp_path / "device", format_rows(values), fs=FS)
    assert_ecg(record)
    assert record.gain_is_guessed and f"taken as {unit}" in record.notes[0]


def test_pipe_that_goes_flat_before_any_beat_is_not_amplified(tmp_path):
    signal = np.concatenate([np.tile(np.sin(30 * T), 3), np.tile(NOISE / 2000, 9)]).round(5)
    assert_ecg(open_through_pipe(tmp_path / "device", format_rows(signal), fs=FS), signal)
