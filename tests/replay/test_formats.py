"""The formats that a library loads into memory at once."""

import gzip
import io
import pickle
import struct
import sys
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
import scipy.io

from replay.records import RecordError, find_records, open_record
from replay.records.formats import limits
from tests.replay.sample_signals import ECG, FS, MV, NON_ECG_SIGNALS, UV, T, assert_ecg

BREATH = NON_ECG_SIGNALS["breath"]


def save_to_bytes(save, *args, **options):
    save(file := io.BytesIO(), *args, **options)
    return file.getvalue()


def make_mat_bytes(**variables):
    return save_to_bytes(scipy.io.savemat, variables, do_compression=True)


WORKSPACES = {
    "a row and a rate": {"ecg": ECG, "Fs": FS, "rpeaks": np.arange(0, 5000, 40), "note": "rest"},
    "a vector of times": {"t": T, "signal": ECG, "resp": BREATH},
    "times in the matrix": {"data": np.column_stack([T * 1000, ECG])},
    "a structure": {"rec": {"sampling_rate": FS, "ECG": ECG, "age": 50}},
    "labels and units": {
        "data": np.array([BREATH, UV]),
        "labels": np.array(["Belt", "II"], object),
        "units": ["V ", "uV"],
        "srate": FS,
    },
    "acqknowledge": {
        "data": ECG[:, None],
        "labels": "ECG",
        "units": "mV",
        "isi": 4,
        "isi_units": "ms",
    },
    "labchart": {
        "data": np.concatenate([BREATH[::2], ECG / 1000]),
        "datastart": [[1], [2501]],
        "dataend": [[2500], [7500]],
        "titles": ["Flow", "ECG "],
        "samplerate": [[125], [FS]],
        "unittext": "V",
        "unittextmap": [[1], [1]],
    },
}


@pytest.mark.parametrize("variant", WORKSPACES)
def test_matlab_workspace_is_read(record_factory, variant):
    assert_ecg(record_factory(make_mat_bytes(**WORKSPACES[variant]), "a.mat"))


def test_matlab_7_3_is_read(h5py, tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["rec/ecg"], file["rec/fs"] = ECG[None], [[FS]]
        file["rec/units"] = np.array([[ord("m")], [ord("V")]], "u2")
        file["rec/units"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_ecg(open_record(path))


@pytest.mark.parametrize(
    "array", [MV, MV.T, MV.T[None], np.asfortranarray(MV, ">f4")], ids=range(4)
)
def test_longer_array_axis_is_time(record_factory, array):
    assert_ecg(record_factory(save_to_bytes(np.save, array), "a.npy", fs=FS), MV)
    with pytest.raises(RecordError, match="--fs"):
        record_factory(save_to_bytes(np.save, array), "a.npy")


def test_structured_array_with_a_gap_is_read(record_factory):
    retained, expected = np.r_[:1000, 1500 : len(T)], ECG.copy()
    expected[1000:1500] = np.nan
    array = np.rec.fromarrays([T[retained], UV[retained]], names="time,ecg_uV")
    assert_ecg(record_factory(save_to_bytes(np.save, array), "a.npy"), expected)


def test_archive_with_two_rates_requires_fs(record_factory):
    content = save_to_bytes(np.savez, ecg=ECG, belt=BREATH[::10], fs=FS, sr=25)
    with pytest.raises(RecordError, match="rates of 250 and 25 Hz"):
        record_factory(content, "a.npz")
    assert_ecg(record_factory(content, "a.npz", fs=FS))


class FailsWhenUnpickled:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def test_nothing_is_unpickled(record_factory):
    object_array = np.array([FailsWhenUnpickled()], object)
    for content in (save_to_bytes(np.save, object_array), pickle.dumps(FailsWhenUnpickled())):
        with pytest.raises(RecordError, match="could run code"):
            record_factory(content, "a.npy", fs=FS)
    record = record_factory(save_to_bytes(np.savez, ecg=ECG, fs=FS, about=object_array), "a.npz")
    assert_ecg(record)
    assert "'about' is left out" in record.notes[0]


def make_workbook_bytes(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, lines in sheets.items():
        sheet = book.create_sheet(title)
        for line in lines:
            sheet.append(line)
    return save_to_bytes(book.save)


def test_longest_sheet_of_a_workbook_is_read(record_factory):
    timestamps = [datetime(2024, 1, 1) + timedelta(seconds=t) for t in T[:1500]]
    table = [
        ["Bed 3"],
        [],
        ["When", "II (mV)", "Remark"],
        *zip(timestamps, ECG.tolist(), strict=False),
    ]
    assert_ecg(
        record_factory(make_workbook_bytes(About=[["Age", 54]], Data=table), "a.xlsx"), ECG[:1500]
    )


def test_biopac_file_is_read(record_factory):
    def pack_channel_header(name, unit):
        fields = 112, 0, name, 0, 0, 1, unit, len(UV), 0.001, 0, 0, 0
        return struct.pack("<ih40s4xhdd20siddhh", *fields)

    graph = struct.pack("<hIihhhd", 0, 30, 256, 2, 0, 0, 1000 / FS).ljust(256, b"\0")
    samples = np.column_stack([BREATH * 1000, UV]).astype("<i2").tobytes()
    kinds = struct.pack("<6h", 4, 0, 2, 2, 2, 2)
    content = (
        graph
        + pack_channel_header(b"RSP100C", b"Volts")
        + pack_channel_header(b"ECG100C", b"mV")
        + kinds
        + samples
    )
    record = record_factory(content + bytes(8), "a.acq")
    assert_ecg(record)
    assert record.leads == ["ECG100C"]


def make_xdf_bytes(*streams, channel_format="double64"):
    def pack_chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    content = b"XDF:" + pack_chunk(1, b"<info><version>1.0</version></info>")
    for number, (kind, description, timestamps, values) in enumerate(streams):
        info = (
            f"<info><name>Box{number}</name><type>{kind}</type><channel_count>1</channel_count>"
            f"<nominal_srate>{FS}</nominal_srate><channel_format>{channel_format}</channel_format>"
            f"<desc>{description}</desc></info>"
        )
        samples = b"".join(
            struct.pack("<Bdh" if channel_format == "int16" else "<Bdd", 8, *row)
            for row in zip(timestamps, values, strict=True)
        )
        content += pack_chunk(2, struct.pack("<I", number) + info.encode())
        content += pack_chunk(3, struct.pack("<IBI", number, 4, len(values)) + samples)
    return content


@pytest.mark.parametrize(("name", "encode"), [("a.xdf", bytes), ("a.xdfz", gzip.compress)])
def test_xdf_ecg_stream_is_read_with_gaps(record_factory, name, encode):
    retained, expected = np.r_[:1000, 1100 : len(T)], ECG.copy()
    expected[1000:1100] = np.nan
    description = (
        "<channels><channel><label>chest</label><unit>microvolts</unit></channel></channels>"
    )
    content = make_xdf_bytes(
        ("EEG", "", T[::2], UV[::2]), ("ECG", description, 900 + T[retained], UV[retained])
    )
    record = record_factory(encode(content), name)
    assert_ecg(record, expected)
    assert (record.leads, len(record.notes)) == (["chest"], 1)


@pytest.mark.parametrize(("channel_format", "values"), [("int16", UV * 10), ("double64", UV)])
def test_xdf_scaling_factor_applies_only_to_integers(record_factory, channel_format, values):
    fields = "<label>ECG</label><unit>microvolts</unit><scaling_factor>0.1</scaling_factor>"
    stream = "EEG", f"<channels><channel>{fields}</channel></channels>", T, values
    assert_ecg(record_factory(make_xdf_bytes(stream, channel_format=channel_format), "a.xdf"))


FILE_SIGNATURES = {
    "a.xlsx": (make_workbook_bytes(A=[[1]]), "Excel", "openpyxl"),
    "a.acq": (bytes(99), "BIOPAC", "bioread"),
    "a.xdf": (b"XDF:", "XDF", "pyxdf"),
    "a.mat": (b"MATLAB 7.3 MAT-file", "MATLAB 7.3", "h5py"),
    "IM0001": (bytes(128) + b"DICM", "DICOM", "ecgdatakit"),
    "a.ecg": (b"ISHNE1.0", "ISHNE", "ecgdatakit"),
    "a.scp": (bytes(16) + b"SCPECG", "SCP-ECG", "ecgdatakit"),
    "a.xml": (b'<?xml version="1.0"?><!-- x --><v3:AnnotatedECG >', "HL7 aECG", "ecgdatakit"),
    "b.xml": (b'<!DOCTYPE RestingECG SYSTEM "restecg.dtd">\n<RestingECG>', "MUSE", "ecgdatakit"),
    "c.xml": ("<restingecgdata>".encode("utf-16"), "Philips", "ecgdatakit"),
}


@pytest.mark.parametrize("name", FILE_SIGNATURES)
def test_missing_library_error_names_format_and_extra(record_factory, monkeypatch, name):
    content, format_name, library = FILE_SIGNATURES[name]
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(RecordError, match=rf"{format_name}.*qrsmon\[formats\]"):
        record_factory(content, name)


@pytest.mark.parametrize("name", FILE_SIGNATURES)
def test_damaged_file_error_names_the_file(record_factory, name):
    with pytest.raises(RecordError, match=name):
        record_factory(FILE_SIGNATURES[name][0], name)


@pytest.mark.parametrize(
    ("content", "expected_message"),
    [
        ("<?xml version='1.0'?>\n<log>\n" + "1 2 3\n" * 999 + "</log>", r"XML or HTML \(<log>\)"),
        ("<log>\n<x>\n" + "1 2 3\n" * 999 + "</x></log>", "XML or HTML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><RestingECG>&b;</RestingECG>', "declares entities"),
    ],
    ids=range(3),
)
def test_markup_is_never_read_as_a_table(record_factory, content, expected_message):
    with pytest.raises(RecordError, match=expected_message):
        record_factory(content, "a.txt", fs=FS)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.npz", save_to_bytes(np.savez_compressed, ecg=np.zeros(2**18))),
        ("a.mat", make_mat_bytes(rec={"ecg": np.zeros(2**18)})),
        ("a.xlsx", make_workbook_bytes(A=[["x" * 30_000]] * 40)),
        ("a.xdfz", gzip.compress(bytes(2**21))),
        ("a.xml", b"<RestingECG>" + b" " * 2**21),
    ],
    ids=range(5),
)
def test_decompressed_size_over_the_limit_is_rejected(record_factory, monkeypatch, name, content):
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    monkeypatch.setattr(limits, "MAX_DOCUMENT_BYTES", 2**20)
    with pytest.raises(RecordError, match="holds over 1 MiB"):
        record_factory(content, name)


def test_find_records_includes_library_formats(tmp_path):
    for name in ("a.mat", "b.csv", "c.dcm", "photo.jpg", "subjects.xlsx"):
        (tmp_path / name).touch()
    assert find_records([tmp_path]) == [
        str(tmp_path / name) for name in ("a.mat", "b.csv", "c.dcm")
    ]
