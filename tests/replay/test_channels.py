"""Selection of the ECG channels, and detection of each one's unit."""

import edfio
import numpy as np
import pytest
import wfdb

from replay.records import NoEcgError, RecordError, open_record
from replay.records.heartbeats import detect_heartbeats
from tests.replay.sample_signals import (
    ECG,
    FS,
    MV,
    NOISE,
    NON_ECG_SIGNALS,
    UV,
    T,
    assert_ecg,
    format_rows,
    list_other_notes,
)


def make_edf_bytes(unit="uV", **signals):
    edf_signals = [
        edfio.EdfSignal(np.array(values, float), FS, label=name, physical_dimension=unit)
        for name, values in signals.items()
    ]
    return edfio.Edf(edf_signals).to_bytes()


@pytest.mark.parametrize("header", ["", "a,b,c,d,e,f,g,i2\n", "V1,V2,V3,V4,V5,V6,V7,V8\n"])
def test_unnamed_channels_that_do_not_beat_together_require_leads(record_factory, header):
    first, *others = NON_ECG_SIGNALS.values()
    text = header + format_rows(first, ECG, *others)
    with pytest.raises(NoEcgError, match=r"heartbeats show in (ch2|b|V2); choose with --leads"):
        record_factory(text, fs=FS)
    assert_ecg(record_factory(text, fs=FS, leads="2"))


@pytest.mark.parametrize("signal_name", NON_ECG_SIGNALS)
def test_file_without_heartbeats_requires_explicit_leads(record_factory, signal_name):
    with pytest.raises(NoEcgError, match="--leads from ch1"):
        record_factory(format_rows(NON_ECG_SIGNALS[signal_name]), fs=FS)
    assert record_factory(format_rows(NON_ECG_SIGNALS[signal_name]), fs=FS, leads="1").leads == [
        "ch1"
    ]


def test_channel_with_late_heartbeats_is_accepted(record_factory):
    late_ecg = np.concatenate([np.tile(NOISE * 0.05, 7), ECG, ECG, ECG])
    assert_ecg(record_factory(format_rows(late_ecg), fs=FS), late_ecg)


def test_channels_derived_from_the_ecg_are_not_selected(record_factory):
    names = "ECG_Timestamp,ECG_Raw,ECG_Rate,ECG_R_Peaks,ECG_P_Onsets,ECG_Phase_Atrial\n"
    record = record_factory(
        names + format_rows(T, ECG, 70 + NOISE, *[NON_ECG_SIGNALS["switch"]] * 3)
    )
    assert_ecg(record)


@pytest.mark.parametrize("row", ["s,10 V,20.0 mV", "Range,±5 mV,±10 V", "s,mV,l/min", "s,mV,cmH2O"])
def test_range_or_unit_row_is_not_parsed_as_names(record_factory, row):
    record = record_factory(
        f"Time,ECG,Belt\n{row}\n" + format_rows(T, ECG, NON_ECG_SIGNALS["breath"])
    )
    assert (record.leads, list_other_notes(record)) == (["ECG"], [])
    assert_ecg(record)


def test_d1_is_a_limb_lead_only_among_leads(record_factory):
    assert record_factory(make_edf_bytes(D1=UV, D2=UV, aVR=-UV), "a.edf").leads == [
        "D1",
        "D2",
        "aVR",
    ]
    assert record_factory(make_edf_bytes(D1=NOISE, D2=NOISE, ECG=UV), "a.edf").leads == ["ECG"]
    with pytest.raises(RecordError, match="heartbeats show in A0;"):
        record_factory("D1,D2,A0\n" + format_rows(*[NON_ECG_SIGNALS["switch"]] * 2, ECG), fs=FS)
    with pytest.raises(RecordError, match="heartbeats show in EXG2"):
        record_factory(make_edf_bytes(Cz=NOISE, D1=NOISE, EXG2=UV), "a.edf")


@pytest.mark.parametrize("unit", [".V", "?V", "_V", "bogus"])
def test_lead_with_corrupt_unit_is_scaled_correctly(record_factory, unit):
    assert_ecg(record_factory(make_edf_bytes(unit, ECG=UV), "a.edf"), atol=1e-3)


@pytest.mark.parametrize("factors", [(1000, 1), (1, 0.001), (0.001, 1000), (1000, 1000)])
def test_units_are_guessed_per_lead(record_factory, factors):
    record = record_factory("II,V1\n" + format_rows(*(MV * factors).round(7).T), fs=FS)
    assert_ecg(record, MV)
    assert len(record.notes) == len(set(factors) - {1})


def test_small_or_flat_lead_uses_the_unit_of_the_others(record_factory):
    microvolts = np.rint([UV, UV / 6, NOISE * 3]).astype(int)
    assert_ecg(record_factory("II,aVL,V1\n" + format_rows(*microvolts), fs=FS), microvolts.T / 1000)


@pytest.mark.parametrize("leads", [slice(None), slice(1, None)], ids=["beside a good one", "alone"])
def test_a_loose_lead_does_not_rescale_a_calibrated_record(record_factory, leads):
    signals = dict(list({"II": ECG, "V": 30 * NON_ECG_SIGNALS["breath"] + NOISE}.items())[leads])
    record = record_factory(make_edf_bytes("mV", **signals), "a.edf")
    assert_ecg(record, np.transpose(list(signals.values())), atol=0.01)


def test_wrong_gain_in_one_lead_does_not_rescale_others(record_factory):
    record = record_factory(make_edf_bytes("mV", II=ECG, V=ECG * 25), "a.edf")
    np.testing.assert_allclose(record.read()[:, 0], ECG, atol=1e-4)
    assert len(record.notes) == 1 and " in V " in record.notes[0]


@pytest.mark.parametrize("name", ["a382s", "v244s", "v400s"])
def test_real_records_with_loose_leads_keep_their_gain(data, name):
    path = data / "more" / "challenge2015" / name
    if not path.parent.is_dir():
        pytest.skip(f"there is no {path.parent}")
    expected = wfdb.read_record(path, layout="uniform").signals.values
    np.testing.assert_array_equal(open_record(path).read(), np.float32(expected))


def test_unit_is_guessed_despite_baseline_drift(record_factory):
    drifting = UV + np.round(90_000 * np.sin(0.5 * T), 2)
    assert_ecg(record_factory("ECG\n" + format_rows(drifting), fs=FS), drifting / 1000)


@pytest.mark.parametrize("name", ["a103l", "b124s", "t106s", "v111l"])
def test_heartbeat_detection_separates_ecg_from_pulse_and_respiration(data, name):
    record = wfdb.read_record(data / "challenge2015" / name, layout="uniform", stop=60 * 250)
    has_heartbeats = [
        detect_heartbeats(signal, 250) is not None for signal in record.signals.values.T
    ]
    assert has_heartbeats == [signal.units == "mV" for signal in record.metadata.signals]
