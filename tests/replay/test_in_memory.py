"""Opening arrays and other objects that are already in memory."""

import mne
import numpy as np
import pandas as pd
import pytest
import wfdb

import monitor
from replay.records import RecordError, plausibility
from replay.records.in_memory import open_array
from tests.replay.sample_signals import ECG, FS, MV, NOISE, NON_ECG_SIGNALS, UV, T, assert_ecg


def test_mne_raw_ecg_is_converted_to_millivolts():
    info = mne.create_info(["EEG 001", "EEG 063", "belt"], FS, ["eeg", "ecg", "resp"])
    raw = mne.io.RawArray([NOISE * 1e-5, ECG / 1000, ECG], info, verbose="error")
    result = monitor.analyze(raw)
    assert (result.fs, result.leads, result.notes) == (FS, ["EEG 063"], [])
    np.testing.assert_allclose(result.signal[:, 0], ECG, atol=1e-6)


@pytest.fixture
def wfdb_path(tmp_path):
    wfdb.write_signals(
        tmp_path / "a",
        np.column_stack([NON_ECG_SIGNALS["pressure"], UV]).astype(int),
        fs=FS,
        kind="digital",
        missing="none",
        formats="16",
        channel_names=["ABP", "II"],
        units=["mmHg", "uV"],
        adc_gain=[1, 1],
        baseline=[0, 0],
    )
    return tmp_path / "a"


@pytest.mark.filterwarnings("ignore:rdrecord is deprecated")  # only rdrecord returns a Record
@pytest.mark.parametrize("physical", [True, False])
@pytest.mark.parametrize("smooth_frames", [True, False])
def test_wfdb_record_is_accepted_in_every_layout(wfdb_path, physical, smooth_frames):
    record = wfdb.rdrecord(wfdb_path, physical=physical, smooth_frames=smooth_frames)
    assert_ecg(recording := open_array(record))
    assert (recording.name, recording.leads, recording.notes) == ("a", ["II"], [])


@pytest.mark.parametrize("kind", ["physical", "digital"])
@pytest.mark.parametrize("layout", ["uniform", "expanded"])
def test_analyze_accepts_wfdb_record_data(wfdb_path, kind, layout):
    record = wfdb.read_record(wfdb_path, kind=kind, layout=layout)
    assert_ecg(recording := open_array(record))
    assert (recording.name, recording.leads, recording.notes) == ("a", ["II"], [])
    np.testing.assert_array_equal(monitor.analyze(record).signal, monitor.analyze(wfdb_path).signal)


@pytest.mark.parametrize("kind", ["physical", "digital"])
def test_expanded_record_data_keeps_its_rate_and_invalid_samples(tmp_path, kind):
    counts = np.rint(ECG * 200).astype("<i2")
    counts[100] = -32768
    counts.tofile(tmp_path / "a.dat")
    (tmp_path / "a.hea").write_text(f"a 1 {FS / 2}\na.dat 16x2 0 16 0 0 0 0 II\n")
    record = open_array(wfdb.read_record(tmp_path / "a", kind=kind, layout="expanded"))
    assert (record.fs, record.gain_is_guessed) == (FS, True)
    expected = np.float32(np.where(counts == -32768, np.nan, counts / 200))
    np.testing.assert_array_equal(record.read()[:, 0], expected)


def test_merged_segments_warn_that_units_are_not_converted(wfdb_path):
    header = wfdb_path.with_name("m.hea")
    header.write_text(f"m/2 2 {FS} {2 * len(UV)}\na {len(UV)}\na {len(UV)}\n")
    (note,) = open_array(wfdb.read_record(header, layout="uniform")).notes
    assert "without converting their units" in note


@pytest.mark.parametrize("read_header", [wfdb.read_header, wfdb.rdheader])
def test_a_wfdb_header_is_rejected(wfdb_path, read_header):
    with pytest.raises(RecordError, match=r"header with no samples.*wfdb\.read_record"):
        open_array(read_header(wfdb_path))


def test_all_array_columns_are_leads_without_heartbeat_detection(monkeypatch):
    monkeypatch.setattr(plausibility, "detect_heartbeats", pytest.fail)
    signal = np.column_stack([MV, NOISE / 10])
    assert_ecg(record := open_array(signal, fs=FS), signal)
    assert not record.gain_is_guessed


@pytest.mark.parametrize("factor", [1000, 0.001, 0.01])
def test_array_implausible_as_millivolts_is_rescaled(factor):
    record = open_array(MV * factor, fs=FS)
    np.testing.assert_allclose(np.diff(record.read(), axis=0), np.diff(MV, axis=0), atol=1e-5)
    assert record.gain_is_guessed


@pytest.mark.parametrize(
    "container_type", [pd.Series, list, np.array, lambda x: pd.DataFrame({"II": x})]
)
@pytest.mark.parametrize("decimal_mark", ",.")
def test_numeric_strings_are_parsed(container_type, decimal_mark):
    texts = [f"{x:.3f}".replace(".", decimal_mark) for x in ECG]
    texts[1000] = ""
    assert_ecg(open_array(container_type(texts), fs=FS), np.where(T == 4, np.nan, ECG))


def test_frame_with_time_strings_and_a_total_row_is_read():
    timestamps = [f"2024-01-01 10:00:{t:06.3f}" for t in T]
    frame = pd.DataFrame({"when": [*timestamps, "Total"], "ECG": [*ECG, ECG.sum()]})
    assert_ecg(open_array(frame))


def test_non_numeric_error_quotes_the_first_value():
    with pytest.raises(RecordError, match="no numeric column; its first value is 'high'"):
        open_array(pd.Series(["high", "low"] * 500), fs=FS)
