"""Files whose structure must not be guessed. Most have 30 s of one ECG, with 37 beats."""

import gzip

import numpy as np
import pytest
import wfdb

from monitor.offline.analyze import analyze_record
from replay.records import NoEcgError, RecordError, open_record
from tests.records import require_directory
from tests.replay.sample_signals import ECG, FS, MV, T, format_rows

BIDS_FILE = "sub-01/func/sub-01_task-rest_physio.tsv.gz"
READABLE = [  # (name, options, lead count)
    (f"bids_inherited/{BIDS_FILE}", {}, 1),
    ("fhir_coded_leads.json", {}, 2),
    ("fhir_consecutive.json", {}, 1),
    ("fhir_withdrawn.json", {}, 1),
    ("channel_conversion.nwb", {}, 1),
    ("scale_factor.h5", {}, 1),
    ("leads_by_id.json", {}, 2),
    ("monitor_packets.jsonl", {}, 1),
    ("two_patients.json", {"variable": "records/A"}, 1),
    ("separate_readings.json", {"variable": "ecgReadings[0]", "units": "10922/mV"}, 1),
    ("two_people.csv", {"leads": "ECG_A"}, 1),
]
REFUSED = [  # (name, rate to give, message)
    (f"bids_pulse/{BIDS_FILE}", None, "pulse wave"),
    ("pulse_wave.csv", None, "pulse wave"),
    ("two_people.csv", None, "do not beat together.*--leads"),
    ("epochs.npz", None, "do not beat together"),
    ("packet_rows.csv", None, "packet of 25 consecutive samples"),
    ("packet_rows.csv", 250, "packet of 25 consecutive samples"),
    ("two_patients.json", None, "--variable"),
    ("separate_readings.json", None, "--variable"),
    ("other_sensors_rate.mat", None, "--fs"),
    ("two_rates.csv", None, "--fs"),
    ("tone_in_title.csv", None, "--fs"),
    ("scanner_channels_in_turn.log", 400, "both 'ECG1' and 'ECG2'"),
    ("scanner_interleaved.ecg", 400, "its own row"),
]


@pytest.fixture
def misread_directory(data):
    return require_directory(data, "misread")


def analyze_without_alarms(record):
    events = list(analyze_record(record))
    assert not [event.kind for event in events if event.type == "alarm"]
    return [event for event in events if event.type == "beat"]


@pytest.mark.parametrize(("name", "options", "lead_count"), READABLE)
def test_file_yields_its_beats_at_their_size(misread_directory, request, name, options, lead_count):
    if name.endswith((".nwb", ".h5")):
        request.getfixturevalue("h5py")
    record = open_record(misread_directory / name, **options)
    assert (record.fs, record.length, len(record.leads)) == (250, 7500, lead_count)
    assert len(analyze_without_alarms(record)) == 37
    assert np.ptp(record.read()[500:1000, 0]) == pytest.approx(1.5, rel=0.06)


@pytest.mark.parametrize(("name", "fs", "expected_message"), REFUSED)
def test_ambiguous_file_is_refused(misread_directory, name, fs, expected_message):
    with pytest.raises(RecordError, match=expected_message):
        open_record(misread_directory / name, fs=fs)


@pytest.mark.parametrize("name", ["two_takes.vhdr", "two_takes_raw.fif", "two_takes_eeglab.set"])
def test_no_interval_spans_a_boundary(misread_directory, name):
    record = open_record(misread_directory / name)
    assert np.flatnonzero(np.isnan(record.read())).tolist() == list(range(3765, 3785))
    beats = analyze_without_alarms(record)
    assert min(beat.rr_ms for beat in beats if beat.rr_ms) > 600
    assert next(beat for beat in beats if beat.sample > 3775).rr_ms is None


def test_values_without_a_unit_raise_no_st_alarm(misread_directory):
    record = open_record(misread_directory / "no_unit.npz")
    assert record.gain_is_guessed and "states no unit" in record.notes[0]
    assert analyze_without_alarms(record)


@pytest.mark.parametrize("name", ["a104s", "f120s", "f129l", "t108s", "v197l"])
def test_unnamed_pleth_or_pressure_is_refused(data, record_factory, name):
    record = wfdb.read_record(data / "challenge2015" / name, layout="uniform", stop=40 * 250)
    pulse_waves = [
        values
        for values, signal in zip(record.signals.values.T, record.metadata.signals, strict=True)
        if signal.name in ("PLETH", "ABP")
    ]
    assert pulse_waves
    for values in pulse_waves:
        with pytest.raises(NoEcgError, match="pulse wave"):
            record_factory(format_rows(values), fs=250)


def test_interleaved_channels_are_refused(record_factory):
    with pytest.raises(NoEcgError):
        record_factory(" ".join(map(str, (MV * 1000 + [2048, 10240]).ravel().round())), fs=FS)


def test_bids_sidecar_above_the_data_set_is_not_inherited(tmp_path):
    (path := tmp_path / "study" / BIDS_FILE).parent.mkdir(parents=True)
    path.write_bytes(gzip.compress(format_rows(ECG).encode()))
    (tmp_path / "study" / "dataset_description.json").write_text("{}")
    (tmp_path / "physio.json").write_text('{"SamplingFrequency": 999}')
    (tmp_path / "study" / "physio.json").write_text('{"Columns": ["ecg"]}')
    with pytest.raises(RecordError, match="--fs"):
        open_record(path)
    (tmp_path / "study/sub-01/sub-01_physio.json").write_text('{"SamplingFrequency": 250}')
    assert open_record(path).fs == 250


@pytest.mark.parametrize("row_count", [0, len(ECG)])
def test_comments_over_the_limit_are_refused(record_factory, row_count):
    text = format_rows(ECG[:row_count]) + f"# {'x' * 100}\n" * 50_000
    with pytest.raises(RecordError, match="over 4 MiB of comments"):
        record_factory(gzip.compress(text.encode(), 1), "a.csv.gz", fs=FS)


def test_gaps_over_the_limit_are_refused(tmp_path, record_factory):
    np.rint(ECG * 200).astype("<i2").tofile(tmp_path / "a.dat")
    (tmp_path / "a.hea").write_text("a 1 250 5000\na.dat 16 200 16 0 0 0 0 II\n")
    (tmp_path / "m.hea").write_text(f"m/3 1 250\na 5000\n~ {31 * 86_400 * 250}\na 5000\n")
    with pytest.raises(RecordError, match="gaps last 31 days in all, and the limit is 30"):
        open_record(tmp_path / "m")
    times = np.arange(10 * len(T)) / FS + np.arange(10 * len(T)) // 1500 * 86_000
    with pytest.raises(RecordError, match=r"gaps last .* days in all"):
        record_factory("fs = 250\ntime (s),ECG\n" + format_rows(times, np.tile(ECG, 10)))
