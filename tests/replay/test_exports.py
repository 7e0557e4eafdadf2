"""Files exported by devices and programs. Each has 30 s of one ECG, with 37 beats."""

import numpy as np
import pytest

from monitor.offline.analyze import analyze_record
from replay.records import RecordError, open_record

TWO_LEADS = ["II", "V5"]
# (options, rate in Hz, leads, a substring of each expected warning)
EXPORTS = {
    "apple_ru.csv": ({}, 512, ["Отведение I"], []),
    "apple_unicode_minus.csv": ({}, 512, ["Avledning I"], []),
    "arduino_label.txt": ({"fs": 200}, 200, ["ECG"], ["counts"]),
    "arduino_one_line.txt": ({"fs": 200}, 200, ["ch1"], ["counts"]),
    "biopac_150hz_label.txt": ({}, 200, ["ECG (.05 - 150 Hz)"], []),
    "biopac_ecg_pressure.txt": ({}, 200, ["ECG"], []),
    "biopac_minutes.txt": ({}, 200, ["ECG100C"], []),
    "dicom_waveform.dcm": ({}, 500, TWO_LEADS, []),
    "edf_biosemi_exg.edf": ({"leads": "EXG1"}, 128, ["EXG1"], []),
    "edf_broken_micro.edf": ({}, 256, ["ECG"], []),
    "fitbit_ecg.csv": ({}, 250, ["waveform_samples"], []),
    "ge_muse.xml": ({}, 500, TWO_LEADS, []),
    "hl7_aecg.xml": ({}, 500, TWO_LEADS, []),
    "ishne_holter.ecg": ({}, 200, TWO_LEADS, []),
    "labchart_ecg_resp.txt": ({}, 100, ["ECG"], ["no unit"]),
    "matlab_v5.mat": ({}, 360, ["ecg"], ["no unit"]),
    "matlab_val.mat": ({"fs": 360}, 360, ["val 1", "val 2"], ["200/mV"]),
    "numpy_array.npy": ({"fs": 360}, 360, ["ch1"], ["no unit"]),
    "opensignals_emg_ecg_resp.txt": ({}, 100, ["A2"], []),
    "polar_doubled_packets.csv": ({}, 130, ["ecg"], ["twice"]),
    "polar_host_stamps.csv": ({}, 130, ["ecg"], []),
    "polar_packets.csv": ({}, 130, ["ecg"], ["as uV"]),
    "polar_stamp_every_73.csv": ({}, 130, ["ecg"], ["as uV"]),
    "shimmer_uncalibrated.csv": ({}, 128, ["S1_ECG_LL-RA_24BIT_UNCAL"], ["counts"]),
    "spreadsheet.xlsx": ({}, 130, ["μV"], []),
    "wfdb_date_first.hea": ({}, 300, ["ECG"], []),
    "wfdb_folder_name.hea": ({}, 300, ["II"], []),
    "wfdb_iso_date.hea": ({}, 300, ["ECG"], []),
    "withings_signal.csv": ({}, 300, ["signal"], []),
}


def measure_range_mv(record, start_s=2, duration_s=2):
    return np.ptp(record.read()[round(start_s * record.fs) :][: round(duration_s * record.fs), 0])


@pytest.mark.parametrize("name", EXPORTS)
def test_export_yields_expected_beats_and_no_alarm(exports_directory, name):
    options, fs, leads, warnings = EXPORTS[name]
    record = open_record(exports_directory / name, **options)
    assert (record.fs, record.leads, record.length) == (fs, leads, 30 * fs)
    events = list(analyze_record(record))
    assert [event.label for event in events if event.type == "beat"].count("V") == 0
    assert sum(event.type == "beat" for event in events) == 37
    assert not [event.kind for event in events if event.type == "alarm"]
    assert len(record.notes) == len(warnings)
    assert all(substring in note for substring, note in zip(warnings, record.notes, strict=True))
    is_gain_unknown = "counts" in warnings
    assert measure_range_mv(record) == pytest.approx(1.5, rel=0.4 if is_gain_unknown else 0.06)


@pytest.mark.parametrize(
    ("name", "fs"),
    [
        ("movesense_startup_swing.csv", 200),
        ("faros_taken_off.edf", 500),
        ("faros_hum_off_skin.edf", 500),
        ("brainflow_railed.csv.gz", 250),
        ("noise_after_ecg.csv", 360),
        ("mouse_592bpm.csv", 1000),
    ],
)
def test_an_artefact_does_not_change_the_rate_or_the_unit(exports_directory, name, fs):
    record = open_record(exports_directory / name)
    assert (record.fs, len(record.leads)) == (fs, 1)
    assert measure_range_mv(record, duration_s=0.25 if "mouse" in name else 2) == pytest.approx(
        1.5, rel=0.1
    )


def test_ecg_among_eeg_electrodes_requires_explicit_leads(exports_directory):
    with pytest.raises(RecordError, match="heartbeats show in EXG1; choose with --leads"):
        open_record(exports_directory / "edf_biosemi_exg.edf")
