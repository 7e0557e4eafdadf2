"""Generic containers: what is read without a flag, and what `variable` selects."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io

import monitor
from replay.records import RecordError, open_record
from tests.replay.sample_signals import ECG, FS, MV, UV, T, assert_ecg

TWO_PATIENTS = {
    name: {"fs": FS, "unit": "mV", "ecg": x} for name, x in zip("ab", MV.T, strict=True)
}


def encode_json(document):
    return json.dumps(document, default=np.ndarray.tolist)


@pytest.mark.parametrize("suffix", ["json", "mat"])
def test_error_lists_the_arrays_and_variable_selects_one(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix == "json":
        path.write_text(encode_json(TWO_PATIENTS))
    else:
        scipy.io.savemat(path, TWO_PATIENTS)
    for variable in (None, "c"):
        with pytest.raises(
            RecordError, match=r"--variable(?s:.*)b/ecg  \(5000,\)  float64  fs=250"
        ):
            open_record(path, variable=variable)
    for variable in ("b/ecg", "/b/ecg", "b.ecg", "b"):
        assert_ecg(open_record(path, variable=variable), MV[:, 1])
    np.testing.assert_allclose(monitor.analyze(path, variable="a").signal[:, 0], ECG, atol=1e-6)


def test_unnamed_columns_are_selected_by_variable_or_leads(record_factory):
    content = pd.DataFrame({"time": T, "raw": MV[:, 1], "clean": ECG}).to_parquet()
    with pytest.raises(RecordError, match=r"several arrays.*--variable"):
        record_factory(content, "a.parquet")
    assert_ecg(record_factory(content, "a.parquet", variable="clean"))
    assert_ecg(record_factory(content, "a.parquet", leads="clean"))


def test_numbered_parquet_columns_are_distinct(record_factory):
    content = pd.DataFrame(MV).to_parquet()
    with pytest.raises(RecordError, match="several arrays"):
        record_factory(content, "a.parquet", fs=FS)
    assert_ecg(record_factory(content, "a.parquet", fs=FS, variable="0"))


def test_variable_is_rejected_for_other_records():
    with pytest.raises(RecordError, match="--variable 'x'"):
        open_record("synthetic:sinus", variable="x")
    with pytest.raises(monitor.QrsmonError, match="variable='x'"):
        monitor.analyze(ECG, FS, variable="x")


@pytest.mark.parametrize(
    "document",
    [
        {"ecg": ECG, "imu": {"fs": 500, "unit": "V"}},
        {"fs": 500, "unit": "V", "sensors": {"ecg": ECG}},
    ],
)
def test_rate_and_unit_come_only_from_the_parent(record_factory, document):
    with pytest.raises(RecordError, match="--fs"):
        record_factory(encode_json(document), "a.json")
    record = record_factory(encode_json(document), "a.json", fs=FS)
    assert_ecg(record)
    assert record.gain_is_guessed


def test_ambiguous_scale_makes_the_gain_a_guess(record_factory):
    document = {"fs": FS, "unit": "mV", "gain": 2, "ecg": ECG}
    record = record_factory(encode_json(document), "a.json")
    assert record.gain_is_guessed and "'gain' may multiply or divide" in record.notes[0]


def make_packets(step_ms=2000, get_fields=lambda n: {}):
    return [
        {"t": 1_700_000_000_000 + n * step_ms, "fs": FS, "ecg": part, **get_fields(n)}
        for n, part in enumerate(np.split(ECG, 10))
    ]


def test_packets_may_differ_in_a_counter_or_a_status(record_factory):
    packets = make_packets(get_fields=lambda n: {"seq": n, "battery": 90 - n})
    assert_ecg(record_factory(encode_json(packets), "a.json"))


@pytest.mark.parametrize(
    "packets",
    [make_packets(60_000), make_packets(get_fields=lambda n: {"bed": n // 5})],
    ids=["apart in time", "another key differs"],
)
def test_other_packets_are_joined_only_on_request(record_factory, packets):
    with pytest.raises(RecordError, match=r"several arrays.*--variable"):
        record_factory(encode_json(packets), "a.json")
    assert_ecg(record_factory(encode_json(packets), "a.json", variable="*/ecg"))


def test_cf_scale_offset_and_fill_value_are_applied(h5py, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["ecg"] = np.where(T == 4, -9999, UV * 4 + 400)
        file["ecg"].attrs.update(
            fs=FS, units="uV", scale_factor=0.25, add_offset=-100, _FillValue=-9999
        )
    assert_ecg(open_record(tmp_path / "a.h5"), np.where(T == 4, np.nan, ECG))


def test_nwb_converts_each_channel(h5py, tmp_path):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        series = file.create_group("acquisition/ECG")
        series.update(data=np.rint(MV * [2000, 4000]), channel_conversion=[0.5, 0.25], timestamps=T)
        series["data"].attrs.update(unit="volts", conversion=1e-6, offset=1e-3, resolution=-1.0)
        series["timestamps"].attrs.update(unit="seconds", interval=1)
    assert_ecg(record := open_record(tmp_path / "a.nwb"), MV + 1)
    assert not record.notes
