"""EDF, EDF+ and BDF files."""

import datetime

import edfio
import numpy as np
import pytest

from replay.records import RecordError, edf_files, open_record
from replay.synthetic import Patient

SECONDS = 20
MV = Patient().generate_signal(SECONDS)
STEP_MV = 2e-4


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(edf_files, "CHUNK_VALUES", 2000)


def make_signal(label, values, unit="mV", signal_class=edfio.EdfSignal):
    return signal_class(
        np.array(values, float), len(values) / SECONDS, label=label, physical_dimension=unit
    )


def make_sleep_study_signals(signal_class=edfio.EdfSignal):
    noise = np.random.default_rng(0).normal(0, 30, 500 * SECONDS)
    return [
        make_signal("EEG C3-A2", noise, "uV", signal_class),
        make_signal("ECG II", MV[:, 0] * 1000, "uV", signal_class),
        make_signal("Resp", noise[: 25 * SECONDS], "mV", signal_class),
        make_signal("EKG", MV[:, 1] / 1000, "V", signal_class),
        make_signal("SpO2", noise[:SECONDS], "%", signal_class),
    ]


def write_and_open(tmp_path, edf, edit=lambda content: content, name="night.edf", **options):
    (tmp_path / name).write_bytes(edit(edf.to_bytes()))
    return open_record(tmp_path / name, **options)


@pytest.mark.parametrize("annotations", [None, [edfio.EdfAnnotation(3, None, "Lights off")]])
@pytest.mark.parametrize(
    ("file_class", "signal_class", "name"),
    [(edfio.Edf, edfio.EdfSignal, "night.EDF"), (edfio.Bdf, edfio.BdfSignal, "night.rec")],
)
def test_ecg_channels_are_selected_at_their_native_rate(
    tmp_path, file_class, signal_class, name, annotations
):
    record = write_and_open(
        tmp_path,
        file_class(make_sleep_study_signals(signal_class), annotations=annotations),
        name=name,
    )
    assert (record.name, record.fs, record.length) == ("night", 250, len(MV))
    assert (record.leads, record.notes) == (["ECG II", "EKG"], [])
    np.testing.assert_allclose(record.read(), MV, atol=STEP_MV)


def test_leads_at_different_rates_are_resampled_to_the_higher(tmp_path):
    record = write_and_open(
        tmp_path, edfio.Edf([make_signal("II", MV[::2, 0]), make_signal("V1", MV[:, 1])])
    )
    assert record.fs == 250
    np.testing.assert_allclose(record.read()[::2], MV[::2], atol=STEP_MV)


def test_rate_above_the_maximum_is_decimated(tmp_path):
    high_rate_ecg = Patient(fs=2048).generate_signal(SECONDS)[:, 0]
    record = write_and_open(
        tmp_path, edfio.Bdf([make_signal("ECG", high_rate_ecg, signal_class=edfio.BdfSignal)])
    )
    assert (record.fs, record.length) == (1024, len(high_rate_ecg) // 2)
    assert "1024 Hz" in record.notes[0]
    np.testing.assert_allclose(
        record.read()[:, 0], high_rate_ecg.reshape(-1, 2).mean(axis=1), atol=STEP_MV
    )


def test_discontinuous_recording_has_a_nan_gap(tmp_path):
    def delay_the_second_half(content):
        for second in reversed(range(10, SECONDS)):
            content = content.replace(
                b"+%d\x14\x14\0\0\0" % second, b"+%d.5\x14\x14\0" % (second + 3)
            )
        return content.replace(b"EDF+C", b"EDF+D")

    edf = edfio.Edf(make_sleep_study_signals(), annotations=[edfio.EdfAnnotation(0, None, "Start")])
    record = write_and_open(tmp_path, edf, delay_the_second_half)
    expected = np.insert(MV, [2500] * 875, np.nan, axis=0)
    assert record.length == len(expected)
    np.testing.assert_allclose(record.read(), expected, atol=STEP_MV)


@pytest.mark.parametrize(
    "edit",
    [
        lambda content: content.replace(b"uV      ", b"\xb5V      "),
        lambda content: content.replace(b"uV      ", "µV     ".encode()),
        lambda content: content[:256] + content[256:1536].replace(b".", b",") + content[1536:],
        lambda content: content[:236] + b"-1      " + content[244:],
        lambda content: content.replace(b"EKG    ", b"EKG\0\0\0\0"),
    ],
    ids=["latin-1", "utf-8", "decimal commas", "unfinished", "nul padding"],
)
def test_nonconforming_headers_are_accepted(tmp_path, edit):
    record = write_and_open(tmp_path, edfio.Edf(make_sleep_study_signals()), edit)
    assert (record.leads, record.notes) == (["ECG II", "EKG"], [])
    np.testing.assert_allclose(record.read(), MV, atol=STEP_MV)


def test_truncated_file_is_read_with_a_warning(tmp_path, caplog):
    record = write_and_open(
        tmp_path, edfio.Edf(make_sleep_study_signals()), lambda content: content[:-3000]
    )
    assert "night.edf: is truncated: 18 of its 20" in caplog.text
    np.testing.assert_allclose(record.read(), MV[: 18 * 250], atol=STEP_MV)


@pytest.mark.parametrize("byte_count", [0, 100, 700])
def test_truncated_header_is_rejected(tmp_path, byte_count):
    with pytest.raises(RecordError, match=r"night\.edf: its EDF header"):
        write_and_open(
            tmp_path, edfio.Edf(make_sleep_study_signals()), lambda content: content[:byte_count]
        )


def test_ecg_with_eeg_prefix_is_selected(tmp_path):
    edf = edfio.Edf([make_signal("EEG FP1-REF", MV[:, 0]), make_signal("EEG EKG1-REF", MV[:, 1])])
    assert write_and_open(tmp_path, edf).leads == ["EEG EKG1-REF"]


def test_eeg_channels_require_explicit_leads(tmp_path):
    edf = edfio.Edf([make_signal("Fp1", MV[:, 0]), make_signal("C3-M2", MV[:, 1])])
    with pytest.raises(RecordError, match="--leads from Fp1"):
        write_and_open(tmp_path, edf)
    assert write_and_open(tmp_path, edf, leads="fp1").leads == ["Fp1"]


def make_annotated_edf(*annotations, equipment="X"):
    return edfio.Edf(
        make_sleep_study_signals(),
        recording=edfio.Recording(equipment_code=equipment),
        starttime=datetime.time(1, 2, 3, 500_000),
        annotations=[edfio.EdfAnnotation(*annotation) for annotation in annotations],
    )


def test_unacquired_spans_are_nan_and_padding_is_dropped(tmp_path):
    edf = make_annotated_edf((3, 6.5, "BAD_ACQ_SKIP"), (12, 2, "gap"), (19.2, 0.8, "BAD_ACQ_SKIP"))
    record, expected = write_and_open(tmp_path, edf), MV[:4800].copy()
    expected[750:2375] = np.nan  # another program's "gap" may mean anything
    assert record.length == len(expected)
    np.testing.assert_allclose(record.read(), expected, atol=STEP_MV)


def test_gaps_and_padding_in_a_0_2_0_export_are_nan(tmp_path):
    record = write_and_open(
        tmp_path, make_annotated_edf((3, 6, "gap"), (15, 5, "gap"), equipment="qrsmon")
    )
    is_missing = np.isnan(record.read()).all(axis=1)
    assert is_missing[750:2250].all() and is_missing[3750:].all()
    assert is_missing.sum() <= 1500 + 1250 + 1  # plus the sample at the digital minimum
