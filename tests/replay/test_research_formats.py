"""BIDS, WAV, HDF5, Parquet, FIF, BrainVision and EEGLAB."""

import gzip
import json
import sys

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
import soundfile

from replay.records import RecordError, find_records, list_record_files, open_record
from replay.records.formats import limits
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

BREATH = NON_ECG_SIGNALS["breath"]


@pytest.fixture
def study_directory(tmp_path):
    (tmp_path / "study").mkdir()
    return tmp_path / "study"


def write_bids(directory, **overrides):
    path = directory / "sub-01_task-rest_physio.tsv.gz"
    path.write_bytes(
        gzip.compress(format_rows(NON_ECG_SIGNALS["pressure"], UV, delimiter="\t").encode())
    )
    metadata = {"Columns": ["cardiac", "ecg"], "ecg": {"Units": "uV"}, **overrides}
    (directory / "sub-01_task-rest_physio.json").write_text(json.dumps(metadata))
    (directory / "task-rest_physio.json").write_text('{"SamplingFrequency": 250}')
    (directory / "task-walk_physio.json").write_text('{"SamplingFrequency": 999}')
    return path


def test_bids_is_described_by_its_sidecars(study_directory):
    path = write_bids(study_directory)
    (study_directory / "sub-01_task-rest_events.tsv").write_text("onset\tduration\n")
    assert find_records([study_directory]) == [str(path)] and len(list_record_files(path)) == 3
    for name in (path, study_directory / "sub-01_task-rest_physio.json"):
        assert_ecg(record := open_record(name))
        assert (record.leads, record.notes) == (["ecg"], [])


def test_sidecar_with_wrong_column_count_is_rejected(study_directory):
    with pytest.raises(RecordError, match="2 columns, but its sidecar names 1"):
        open_record(write_bids(study_directory, Columns=["ecg"]))


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "PCM_32", "FLOAT"])
def test_wav_is_read_as_integer_counts(tmp_path, subtype):
    signals = np.column_stack([NOISE * 100, UV]).round()
    if subtype != "FLOAT":
        signals = signals.astype("i4") << 32 - int(subtype[-2:])
    soundfile.write(path := tmp_path / "a.wav", signals, FS, subtype)
    assert_ecg(record := open_record(path, leads="2"))
    assert record.gain_is_guessed and not open_record(path, leads="2", units="uV").gain_is_guessed
    path.write_bytes(path.read_bytes()[:-2400])
    assert "truncated" in open_record(path, leads="2").notes[0]


def test_audio_rate_is_decimated(tmp_path):
    signal = np.interp(np.arange(8 * 48_000) / 48_000, T, UV).astype("i2")
    soundfile.write(tmp_path / "a.wav", signal, 48_000)
    record = open_record(tmp_path / "a.wav")
    assert record.fs == 2000
    np.testing.assert_allclose(record.read()[::8, 0], ECG[:2000], atol=0.03)


LAYOUTS = {  # (datasets, attributes by path)
    "attributes of each": (
        {"raw/resp": BREATH[::10], "raw/II": UV},
        {"raw/resp": {"fs": 25, "units": "V"}, "raw/II": {"fs": FS, "units": "uV"}},
    ),
    "attributes of the file": (
        {"data": np.column_stack([BREATH, ECG])},
        {"/": {"sampling_rate": FS, "channel_names": ["Resp", "II"]}},
    ),
    "datasets alone": ({"rec/ecg": UV, "rec/fs": FS, "rec/unit": "uV"}, {}),
    "a table": ({"log": np.rec.fromarrays([T, UV], names="time,ecg_uV")}, {}),
    "nwb": (
        {"acquisition/ECG/data": UV, "acquisition/ECG/starting_time": 0.0},
        {
            "acquisition/ECG/data": {"unit": "volts", "conversion": 1e-6},
            "acquisition/ECG/starting_time": {"rate": 250.0, "unit": "seconds"},
        },
    ),
    "pandas": (
        {
            "df/axis1": np.arange(len(T)),
            "df/block0_items": np.array([b"time", b"ECG"]),
            "df/block0_values": np.column_stack([T, ECG]),
        },
        {"df/axis1": {"name": np.bytes_(b"N.")}},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_hdf5_layout_is_read(h5py, tmp_path, layout):
    datasets, attributes = LAYOUTS[layout]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(datasets)
        for name, metadata in attributes.items():
            file[name].attrs.update(metadata)
    assert_ecg(record := open_record(tmp_path / "a.h5"))
    assert not list_other_notes(record)


def test_hdf5_external_data_is_not_read(h5py, tmp_path):
    with h5py.File(other_path := tmp_path / "other.h5", "w") as file:
        file["ecg"] = ECG
    ECG.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["I"] = h5py.ExternalLink(other_path, "ecg")
        file.create_dataset("II", ECG.shape, float, external=[(tmp_path / "raw", 0, ECG.nbytes)])
        layout = h5py.VirtualLayout(ECG.shape, float)
        layout[:] = h5py.VirtualSource(other_path, "ecg", ECG.shape)
        file.create_virtual_dataset("III", layout)
    with pytest.raises(RecordError, match="no vector or matrix"):
        open_record(tmp_path / "a.h5", fs=FS)


def set_rate_attribute(frame):
    frame.attrs["sampling_rate"] = FS
    return frame


FRAMES = {
    "dated": pd.DataFrame({"Resp": BREATH, "II (uV)": UV}, pd.to_datetime(T, unit="s")),
    "a rate in its metadata": set_rate_attribute(pd.DataFrame({"ECG": ECG, "bed": "3a"})),
    "a rate in a column": pd.DataFrame({"ECG": ECG, "fs": FS}),
    "packets": pd.DataFrame({"time": T[::100], "ecg": np.split(ECG, 50)}),
    "sources": pd.DataFrame(
        {"time": T.repeat(2), "source": ["ECG", "HR"] * len(T), "x": np.c_[ECG, T + 70].ravel()}
    ),
}


@pytest.mark.parametrize("variant", FRAMES)
def test_parquet_frame_is_read(record_factory, variant):
    assert_ecg(record_factory(FRAMES[variant].to_parquet(), "a.parquet"))


def test_parquet_over_the_size_limit_is_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    pd.DataFrame({"ecg": np.zeros(2**18)}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(RecordError, match="holds over 1 MiB"):
        open_record(tmp_path / "a.parquet")


def test_hdf5_over_the_size_limit_is_rejected(h5py, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ecg", [2**40], float, chunks=True)
    with pytest.raises(RecordError, match="holds over 1 MiB"):
        open_record(tmp_path / "a.h5")


def test_hdf5_without_h5py_names_the_library(record_factory, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(RecordError, match="is an HDF5 file, and reading it needs h5py"):
        record_factory(b"\x89HDF\r\n\x1a\n", "a.h5")


def make_mne_raw(repeat_count=1):
    info = mne.create_info(["Cz", "chest", "STI"], FS, ["eeg", "ecg", "stim"])
    values = np.tile([NOISE * 1e-5, ECG / 1000, NON_ECG_SIGNALS["switch"]], repeat_count)
    return mne.io.RawArray(values, info, first_samp=700, verbose="error")


@pytest.mark.parametrize("name", ["a_raw.fif", "a.fif.gz"])
def test_fif_acquisition_pause_is_nan(tmp_path, capsys, name):
    paused_raw = make_mne_raw().set_annotations(mne.Annotations([4], [2], ["BAD_ACQ_SKIP"]))
    paused_raw.save(tmp_path / name, verbose="error")
    record = open_record(tmp_path / name)
    assert_ecg(record, np.where((T >= 4) & (T < 6), np.nan, ECG))
    assert (record.leads, record.notes, capsys.readouterr().out) == (["chest"], [], "")


def test_boundary_in_an_edf_export_is_a_gap(tmp_path):
    raw = make_mne_raw().pick("chest").rename_channels({"chest": "ECG"})
    raw.set_annotations(mne.Annotations([4], [0], ["BAD boundary"]))
    raw.export(tmp_path / "a.edf", verbose="error")
    expected = np.where(abs(np.arange(len(T)) - 999.5) < 10, np.nan, ECG)
    assert_ecg(open_record(tmp_path / "a.edf"), expected, atol=1e-4)


def test_split_fif_parts_are_read_only_from_its_directory(study_directory):
    first, second, *_ = make_mne_raw(30).save(
        study_directory / "a_raw.fif", split_size="2MB", verbose="error"
    )
    assert_ecg(open_record(first), np.tile(ECG, 30))
    second.rename(study_directory.parent / "b1.fif")
    first.write_bytes(first.read_bytes().replace(b"a_raw-1.fif", b".././b1.fif"))
    with pytest.raises(RecordError, match=r"b1\.fif, which is not in its directory"):
        open_record(first)


def write_brainvision(directory, data_file="a.eeg"):
    (np.column_stack([NOISE * 20, UV]) * 2).astype("<i2").tofile(directory / data_file)
    header = (
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={data_file}\nMarkerFile=../a.vmrk\nDataFormat=BINARY\n"
        "DataOrientation=MULTIPLEXED\nNumberOfChannels=2\nSamplingInterval=4000\n"
        "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\nCh1=Cz,,0.5,µV\nCh2=ECG,,0.5,µV\n"
        "[Coordinates]\nCh1=1,45,0\nCh2=0,0,0\n"
    )
    (directory / "a.vhdr").write_text(header, "utf-8")
    return directory / "a.vhdr"


def write_eeglab(directory, data_file="a.fdt", **fields):
    np.column_stack([NOISE, UV]).astype("<f4").tofile(directory / data_file)
    names = np.rec.fromarrays([np.array(["Cz", "ECG"], object)], names="labels")
    metadata = {"data": data_file, "srate": FS, "nbchan": 2, "pnts": len(T), "chanlocs": names}
    scipy.io.savemat(directory / "a.set", {"EEG": metadata | fields})
    return directory / "a.set"


@pytest.mark.parametrize(
    ("write_record", "suffix"), [(write_brainvision, ".eeg"), (write_eeglab, ".fdt")]
)
def test_data_file_is_read_only_from_the_header_directory(study_directory, write_record, suffix):
    path = write_record(study_directory)
    data_path = path.with_suffix(suffix)
    assert find_records([study_directory]) == [str(path)] and list_record_files(path) == [
        path,
        data_path,
    ]
    for name in (path, data_path):
        assert_ecg(record := open_record(name))
        assert record.leads == ["ECG"]
        assert ["marker file is missing" in note for note in record.notes] == [True] * (
            suffix == ".eeg"
        )
    data_path.unlink()
    with pytest.raises(RecordError, match=f"a{suffix}, which is not in its directory"):
        open_record(write_record(study_directory, f"../a{suffix}"))
    data_path.symlink_to(study_directory.parent / data_path.name)
    with pytest.raises(RecordError, match="links outside its directory"):
        open_record(path)


@pytest.mark.parametrize(
    ("fields", "expected_message"), [({"trials": 4}, "4 epochs"), ({"pnts": 9999}, "truncated")]
)
def test_epoched_or_truncated_eeglab_is_rejected(study_directory, fields, expected_message):
    with pytest.raises(RecordError, match=expected_message):
        open_record(write_eeglab(study_directory, **fields))


def test_labchart_16_bit_scale_and_offset_apply_per_channel(tmp_path):
    variables = {
        "data": np.concatenate([np.rint(MV[:, 0] * 2000) - 9, np.rint(MV[:, 1] * 1000)]),
        "datastart": [[1], [5001]],
        "dataend": [[5000], [10_000]],
        "titles": ["II", "V1"],
        "samplerate": [[FS], [FS]],
        "unittext": "mV",
        "scaleunits": [[0.0005], [0.001]],
        "scaleoffset": [[9], [0]],
    }
    scipy.io.savemat(tmp_path / "a.mat", variables)
    assert_ecg(open_record(tmp_path / "a.mat"), MV)


@pytest.mark.parametrize(
    ("name", "head", "library", "extra"),
    [
        ("a.h5", b"\x89HDF\r\n\x1a\n", "h5py", "formats"),
        ("a.parquet", b"PAR1", "pyarrow", "formats"),
        ("a.fif", b"\0\0\0d", "mne", "mne"),
        ("a.vhdr", b"Brain Vision", "mne", "mne"),
    ],
)
def test_errors_name_the_damaged_file_or_the_missing_extra(
    record_factory, monkeypatch, name, head, library, extra
):
    with pytest.raises(RecordError, match=name):
        record_factory(head, name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(RecordError, match=rf"qrsmon\[{extra}\]"):
        record_factory(head, name)


def test_find_records_includes_json_and_wav_only_without_other_records(tmp_path):
    for name in ("a.json", "b.wav"):
        (tmp_path / name).touch()
    assert len(find_records([tmp_path])) == 2
    (tmp_path / "c.parquet").touch()
    assert find_records([tmp_path]) == [str(tmp_path / "c.parquet")]
