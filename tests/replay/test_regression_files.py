"""Regression tests on files that were once misread. Most have 30 s of one ECG, with 37 beats."""

import numpy as np
import pytest

from monitor.offline.analyze import analyze_record
from replay.records import NoEcgError, RecordError, open_record
from tests.records import require_directory

# (options, rate in Hz, lead, range in mV or None if the unit cannot be determined)
CASES = {
    "ECG_I.wav": ({}, 256, "ch1", None),
    "ecg_float.wav": ({}, 1000, "ch1", None),
    "eeglab_fdt.set": ({}, 256, "ECG", 1.5),
    "eeglab_inline.set": ({"leads": "ECG"}, 256, "ECG", 1.5),
    "fhir_observation.json": ({}, 512, "lead I", 1.5),
    "lead_with_unit_a.csv": ({"leads": "Raw (counts)"}, 250, "Raw", 1.5),
    "lead_with_unit_b.csv": ({"leads": "Chest (mV)"}, 250, "Chest", 1.5),
    "mixed_rows_a.csv": ({}, 130, "value", 1.5),
    "mixed_rows_b.csv": ({}, 130, "value", 1.5),
    "motion_imu_columns.csv": ({}, 166.667, "adc1", 1.5),
    "one_bad_stamp_ms.csv": ({}, 250, "ECG", 1.5),
    "one_bad_stamp_us.csv": ({}, 250, "ecg", 1.5),
    "packets.jsonl": ({}, 250, "d.ecg.data", 1.5),
    "stated_gain_a.csv": ({}, 360, "II", 1.5),
    "stated_gain_b.txt": ({}, 360, "ECG", 1.5),
    "sub-01_task-rest_physio.tsv.gz": ({}, 256, "cardiac", 1.5),
    "sub-02_task-rest_physio.tsv.gz": ({}, 256, "ecg", 1.5),
    "tick_clock_128hz.csv": ({"fs": 128}, 128, "ch1", None),
    "tiny_scale_a.txt": ({}, 250, "ch1", None),
    "tiny_scale_b.csv": ({}, 250, "ECG", None),
    "unsigned_wrap16.csv": ({}, 250, "ECG", 1.5),
    "unsigned_wrap32.csv": ({}, 166.667, "ecg", None),
}


@pytest.fixture
def cases_directory(data):
    return require_directory(data, "cases")


def collect_labels_and_alarms(record):
    events = list(analyze_record(record))
    labels = [event.label for event in events if event.type == "beat"]
    return labels, {event.kind for event in events if event.type == "alarm"}


@pytest.mark.parametrize("name", CASES)
def test_case_yields_expected_beats_and_no_alarm(cases_directory, name):
    options, fs, lead, range_mv = CASES[name]
    record = open_record(cases_directory / name, **options)
    assert (record.fs, record.leads, record.length) == (fs, [lead], round(30 * fs))
    labels, alarms = collect_labels_and_alarms(record)
    assert (len(labels), labels.count("V"), alarms) == (37, 0, set())
    if range_mv:
        assert np.ptp(record.read()[round(2 * fs) : round(4 * fs)]) == pytest.approx(1.5, rel=0.06)
    else:
        assert record.gain_is_guessed


def test_wrist_motion_channels_require_leads(cases_directory):
    with pytest.raises(NoEcgError, match="heartbeats show in sig 1; choose with --leads"):
        open_record(cases_directory / "motion_rows.mat", fs=125)
    record = open_record(cases_directory / "motion_rows.mat", fs=125, leads="1")
    labels, alarms = collect_labels_and_alarms(record)
    assert labels == ["N"] * 223 and "vtach" not in alarms


def test_unnamed_chest_vibration_channels_require_leads(cases_directory, record_factory):
    with pytest.raises(NoEcgError, match=r"do not beat together.*--leads"):
        record_factory((cases_directory / "motion_imu_columns.csv").read_text().partition("\n")[2])


@pytest.mark.parametrize(
    ("name", "options", "error_type", "expected_message"),
    [
        ("eeg_status_bytes_a.txt", {}, NoEcgError, "--leads from EXG Channel 0"),
        ("eeg_status_bytes_b.txt", {}, NoEcgError, "--leads from EXG Channel 0"),
        ("tick_clock_50hz.csv", {}, RecordError, "6250 Hz: give --fs"),
        ("tick_clock_50hz.csv", {"fs": 50}, RecordError, "not 50"),
        ("tick_clock_128hz.csv", {}, RecordError, "3906.2 Hz: give --fs"),
    ],
)
def test_implausible_guess_raises_and_names_the_flag(
    cases_directory, name, options, error_type, expected_message
):
    with pytest.raises(error_type, match=expected_message):
        open_record(cases_directory / name, **options)


@pytest.mark.parametrize("name", ["labchart_int16.mat", "matlab73_cell_labels.mat"])
def test_matlab_channel_names_and_scale_are_read(cases_directory, name, request):
    if "73" in name:
        request.getfixturevalue("h5py")
    record = open_record(cases_directory / name)
    assert (len(record.leads), record.notes, record.gain_is_guessed) == (1, [], False)
    assert np.ptp(record.read()[500:1000]) == pytest.approx(1.52, rel=0.05)


@pytest.mark.parametrize(
    "pattern", ["railed_motion*", "cable_burst*", "flip*", "sinus_speedup*", "st_guessed_gain*"]
)
def test_difficult_signals_pass_the_plausibility_check(cases_directory, pattern):
    records = {path.name: open_record(path) for path in cases_directory.glob(pattern)}
    assert len(records) == 2
    for name, record in records.items():
        assert len(record.leads) == 1 and record.length >= 30 * record.fs
        assert record.gain_is_guessed == (name != "railed_motion.csv")
