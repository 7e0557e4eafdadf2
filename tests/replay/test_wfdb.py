"""WFDB records that are read in chunks equal the result of one `wfdb.read_record` call."""

import tracemalloc

import fsspec
import numpy as np
import pytest
import wfdb

from replay.records import (
    RecordError,
    find_records,
    list_record_files,
    make_stream_ids,
    open_record,
    wfdb_files,
)
from replay.synthetic import Patient

COUNTS = np.rint(Patient().generate_signal(20) * 200).astype("<i2")
MV = np.float32(COUNTS / 200)
MULTI_SEGMENT_RECORD = "s25047/s25047-2704-05-04-10-44"


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(wfdb_files, "CHUNK_VALUES", 3001)


def write_record(directory, name="r", counts=COUNTS, leads=("II", "V1"), gain="200/mV", fs=250):
    lines = [f"{name} {len(leads)} {fs} {len(counts)}"]
    lines += [f"{name}.dat 16 {gain} 16 0 0 0 0 {lead}" for lead in leads]
    (directory / f"{name}.hea").write_text("\n".join(lines) + "\n", "utf-8")
    counts.tofile(directory / f"{name}.dat")
    return directory / name


def write_with_wfdb(path, storage_format, counts=COUNTS, unit="mV", gain=200):
    wfdb.write_signals(
        path,
        np.ma.array(counts),
        fs=250,
        kind="digital",
        formats=storage_format,
        channel_names=["II", "V1"],
        units=[unit] * 2,
        adc_gain=[gain] * 2,
        baseline=[0] * 2,
    )


def read_channels(path, channels):
    """Return one array per channel, in the record's units, without the ECG plausibility checks."""
    chunks = list(wfdb_files.WfdbSource(path).read(channels))
    return [np.concatenate(columns) for columns in zip(*chunks, strict=True)]


@pytest.mark.parametrize(
    ("name", "fs", "leads"),
    [
        ("03700181", 500, ["MCL1"]),
        ("3000003_0003", 125, ["II", "V"]),
        ("a103l", 250, ["II", "V"]),
        ("a103l-no-len", 250, ["II", "V"]),
        ("mixedsignals", 249.89, ["II", "III", "V"]),
        ("test01_00s", 500, ["ECG 1", "ECG 2", "ECG 3", "ECG 4"]),
        ("test01_00s_frame", 500, ["ECG_1", "ECG_2", "ECG_3"]),
        ("test01_00s_skew", 500, ["ECG_1", "ECG_2", "ECG_3", "ECG_4"]),
        ("v102s", 250, ["II", "V"]),
        (MULTI_SEGMENT_RECORD, 125, ["II", "V"]),
    ],
)
def test_every_sample_format_matches_wfdb(data, small_chunks, name, fs, leads):
    record = open_record(data / "formats" / name)
    assert (record.fs, record.leads, record.notes) == (fs, leads, [])
    reference = wfdb.read_record(data / "formats" / name, layout="expanded", channel_names=leads)
    expected = [
        values.reshape(record.length, -1).mean(axis=1) for values in reference.signals.values
    ]
    np.testing.assert_array_equal(record.read(), np.float32(expected).T)


def test_a_record_of_numerics_has_no_ecg(data):
    with pytest.raises(RecordError, match=r"no channel looks like an ECG.*HR \(bpm\)"):
        open_record(data / "formats" / f"{MULTI_SEGMENT_RECORD}n")


def test_find_records_excludes_segments(data):
    records = find_records(
        [data / "formats" / "s25047", data / "formats" / f"{MULTI_SEGMENT_RECORD}.hea"]
    )
    assert records == [
        str(data / "formats" / name) for name in (MULTI_SEGMENT_RECORD, f"{MULTI_SEGMENT_RECORD}n")
    ]


@pytest.mark.parametrize("suffix", ["", ".hea", ".dat", ".atr"])
def test_a_record_is_named_with_or_without_an_extension(tmp_path, suffix):
    record = open_record(f"{write_record(tmp_path)}{suffix}")
    assert (record.name, record.path, record.length) == ("r", tmp_path / "r", len(MV))
    blocks = list(record.read_blocks(999))
    assert [len(block) for block in blocks] == [999] * 5 + [5]
    np.testing.assert_array_equal(np.concatenate(blocks), MV)


@pytest.mark.parametrize("gain", ["200000/V", "0.2/uV", "0.2/µV", "0.2/μV", "200/mv", "200", "0"])
def test_units_are_converted(tmp_path, gain):
    record = open_record(write_record(tmp_path, gain=gain))
    np.testing.assert_array_equal(record.read(), MV)
    assert len(record.notes) == record.gain_is_guessed == (gain == "0")


def test_implausible_gain_is_overridden_with_a_note(tmp_path):
    record = open_record(write_record(tmp_path, gain="0.2/mV"))
    np.testing.assert_array_equal(record.read(), MV)
    assert "--units" in record.notes[0]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_header_with_windows_encoding_is_read(tmp_path, encoding):
    header = write_record(tmp_path).with_suffix(".hea")
    header.write_text("# edited\n\n" + header.read_text(), encoding, newline="\r\n")
    record = open_record(header)
    assert record.leads == ["II", "V1"]
    np.testing.assert_array_equal(record.read(), MV)


@pytest.mark.parametrize("samples_per_frame", [(1,), (1, 1), (1, 3, 1)])
@pytest.mark.parametrize(
    "storage_format", ["8", "16", "24", "32", "61", "80", "160", "212", "310", "311"]
)
def test_windows_equal_a_whole_read(tmp_path, monkeypatch, storage_format, samples_per_frame):
    """The skew of 7 makes a window start inside a block of the packed formats."""
    monkeypatch.setattr(wfdb_files, "CHUNK_VALUES", 101)
    (tmp_path / "r.dat").write_bytes(np.random.default_rng(0).bytes(5 + 6000))
    lines = [f"r {len(samples_per_frame)} 250"]
    for index, count in enumerate(samples_per_frame):
        skew = 7 if index == len(samples_per_frame) - 1 else 0
        lines.append(f"r.dat {storage_format}x{count}:{skew}+5 200(3) 8 0 9 0 0 lead{index}")
    (tmp_path / "r.hea").write_text("\n".join(lines))
    expected = wfdb.read_record(tmp_path / "r", layout="expanded").signals.values
    actual = read_channels(tmp_path / "r", range(len(samples_per_frame)))
    for actual_values, expected_values in zip(actual, expected, strict=True):
        np.testing.assert_array_equal(actual_values, expected_values)


@pytest.mark.parametrize("bits", [8, 16, 24])
def test_flac_samples_and_invalid_values(tmp_path, monkeypatch, bits):
    monkeypatch.setattr(wfdb_files, "CHUNK_VALUES", 301)
    limit = 2 ** (bits - 1)
    counts = np.random.default_rng(0).integers(1 - limit, limit, (5000, 2))
    is_invalid = counts % 50 == 0
    write_with_wfdb(tmp_path / "r", str(500 + bits), np.ma.array(counts, mask=is_invalid))
    expected = np.where(is_invalid, np.nan, counts / 200).T
    np.testing.assert_array_equal(read_channels(tmp_path / "r", [1, 0]), expected[::-1])


def test_skew_is_in_samples_and_rounded_to_frames(tmp_path):
    np.arange(40, dtype="<i2").tofile(tmp_path / "r.dat")
    (tmp_path / "r.hea").write_text("r 1 250\nr.dat 16x4:7 1 16 0 0 0 0 II\n")
    expected = [*range(8, 40), *[np.nan] * 8]
    np.testing.assert_array_equal(read_channels(tmp_path / "r", [0]), [expected])


def test_reading_leaves_no_in_memory_file(tmp_path):
    open_record(write_record(tmp_path)).read()
    assert not [path for path in fsspec.filesystem("memory").find("/") if "qrsmon" in path]


def test_first_differences_accumulate_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(wfdb_files, "CHUNK_VALUES", 101)  # 13 windows
    np.diff(COUNTS[:, 0], prepend=7).astype("i1").tofile(tmp_path / "r.dat")
    (tmp_path / "r.hea").write_text("r 1 250\nr.dat 8 200 8 0 7 0 0 II\n")
    np.testing.assert_array_equal(open_record(tmp_path / "r").read(), MV[:, :1])


@pytest.mark.parametrize(
    ("record_line", "signal_line"),
    [
        ("r 1 250 5000 0:0:0 0/0/0", "r.dat 16 200 11 0 0 0 0 II"),
        ("r 1 250 5000 25:00:00.5 31.12.99", "r.dat 16x1:0+0 200.0(0)/mV 11 5 0 0 0 II"),
        ("r.mat 1 250 5000 05-May-2020 09:49:17", "r.dat 16 200/mV II"),
        ("r 1 2.5e2/1000(-5) 5000", "r.dat 16 2E2 11 0 0 0 0 II"),
        ("r\t1", "r.dat\t16\t+.2e+3/mV\t11\t0\t0\t0\t0\tII"),
        ("r 1 250", "r.v2.dat 16 200 11 0 0 0 0 II"),
        ("r 1 250", "sig/r.dat 16 200 11 0 0 0 0 II"),
        ("records/001 1 250", "records/r.dat 16 200 11 0 0 0 0 II"),
        ("r 1 250", "/home/someone/r.dat 16 200 11 0 0 0 0 II"),
    ],
)
def test_header_variants_are_accepted(tmp_path, record_line, signal_line):
    name = signal_line.split()[0]
    file = tmp_path / (name if name.startswith("sig") else name.rpartition("/")[2])
    file.parent.mkdir(exist_ok=True)
    COUNTS[:, 0].tofile(file)
    (tmp_path / "r.hea").write_text(f"{record_line}\n{signal_line}\n")
    record = open_record(tmp_path / "r")
    np.testing.assert_array_equal(record.read(), MV[:, :1])
    assert (record.fs, record.leads, record.notes) == (250, ["II"], [])
    assert file in list_record_files(tmp_path / "r")


def test_header_cannot_reference_a_file_outside_its_directory(tmp_path):
    COUNTS.tofile(tmp_path / "r.dat")
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner/r.hea").write_text("r 1 250\n../r.dat 16 200 11 0 0 0 0 II\n")
    with pytest.raises(RecordError, match=r"inner.r\.dat is missing"):
        open_record(tmp_path / "inner/r")


def test_first_differences_with_skew(tmp_path, monkeypatch):
    monkeypatch.setattr(wfdb_files, "CHUNK_VALUES", 101)
    np.diff(COUNTS, axis=0, prepend=7).astype("i1").tofile(tmp_path / "r.dat")
    first, second = COUNTS.sum(axis=0).astype("i2")
    lines = f"r.dat 8 200 8 0 7 {first} 0 II\nr.dat 8:3 200 8 0 7 {second} 0 V1"
    (tmp_path / "r.hea").write_text(f"r 2 250 5000\n{lines}")
    record = open_record(tmp_path / "r")
    expected = np.column_stack([MV[:, 0], np.append(MV[3:, 1], [np.nan] * 3)])
    np.testing.assert_array_equal(record.read(), expected)
    assert not record.notes


def test_a_wrong_checksum_is_a_warning(tmp_path, small_chunks):
    write_with_wfdb(tmp_path / "r", "16")
    damaged = COUNTS.copy()
    damaged[4000, 1] += 1
    damaged.tofile(tmp_path / "r.dat")
    record = open_record(tmp_path / "r")
    assert len(record.read()) == len(COUNTS)
    assert len(record.notes) == 1 and "checksum of V1 is wrong" in record.notes[0]


def test_segments_in_different_units_are_converted_and_checksummed(tmp_path, small_chunks):
    write_with_wfdb(tmp_path / "a", "16", COUNTS[:2000])
    write_with_wfdb(tmp_path / "b", "16", COUNTS[2000:], "uV", 0.2)
    (tmp_path / "m.hea").write_text("m/2 2 250 5000\na 2000\nb 3000\n")
    record = open_record(tmp_path / "m")
    np.testing.assert_array_equal(record.read(), MV)
    assert not record.notes
    damaged = COUNTS[2000:].copy()
    damaged[2500, 0] += 1
    damaged.tofile(tmp_path / "b.dat")
    record = open_record(tmp_path / "m")
    record.read()
    (note,) = record.notes
    assert "checksum of II is wrong: b.dat" in note


def test_segments_may_have_gaps_and_change_leads_and_units(tmp_path):
    write_record(tmp_path, "a", COUNTS[:2000, :1], ["II"])
    write_record(tmp_path, "b", COUNTS[2500:4000, ::-1], ["V1", "II"], "0.2/uV")
    write_record(tmp_path, "c", COUNTS[4000:4500, :1], ["ABP"], "1/mmHg")
    write_record(tmp_path, "d", COUNTS[4500:, 1:], ["V1"])
    names = "".join(f"~ 0 200/mV 16 0 0 0 0 {name}\n" for name in ("II", "III", "V1", "ABP"))
    (tmp_path / "layout.hea").write_text(f"layout 4 250 0\n{names}")
    (tmp_path / "m.hea").write_text("m/6 4 250 5000\nlayout 0\na 2000\n~ 500\nb 1500\nc 500\nd 500")
    expected = MV.copy()
    expected[:2500, 1] = expected[2000:2500] = expected[4000:, 0] = expected[4000:4500] = np.nan
    record = open_record(tmp_path / "m")
    assert record.leads == ["II", "V1"]
    np.testing.assert_array_equal(record.read(), expected)


@pytest.mark.parametrize(
    ("leads", "names", "columns"),
    [("v1", ["V1"], [1]), ("V1, ii", ["V1", "ECG II"], [1, 0]), (["1"], ["ECG II"], [0])],
)
def test_lead_selection_is_case_insensitive(tmp_path, leads, names, columns):
    record = open_record(write_record(tmp_path, leads=["ECG II", "V1"]), leads=leads)
    assert record.leads == names
    np.testing.assert_array_equal(record.read(), MV[:, columns])


def test_unknown_lead_error_lists_available_leads(tmp_path):
    with pytest.raises(RecordError, match=r"no lead 'aVF'.*II \(mV\), V1 \(mV\)"):
        open_record(write_record(tmp_path), leads="aVF")


def test_duplicate_lead_names_are_numbered(tmp_path):
    assert open_record(write_record(tmp_path, leads=["ECG", "ECG"])).leads == ["ECG", "ECG#2"]


@pytest.mark.parametrize(
    ("corrupt_record", "expected_message"),
    [
        (lambda path: path.with_suffix(".dat").unlink(), r"r\.dat is missing"),
        (
            lambda path: path.with_suffix(".dat").write_bytes(b"\0" * 402),
            r"r\.dat is truncated.* 100 of",
        ),
        (lambda path: path.with_suffix(".hea").unlink(), r"r\.hea is missing"),
        (lambda path: path.with_suffix(".hea").write_text(""), r"r\.hea is not a WFDB header"),
        (
            lambda path: path.with_suffix(".hea").write_text("<html>"),
            r"r\.hea is not a WFDB header",
        ),
        (lambda path: path.with_suffix(".hea").write_text("r 2 250\nr.dat 16"), "declares 2 lines"),
        (lambda path: path.with_suffix(".hea").write_text("r 1 250\nr.dat 17"), "format 17"),
        (
            lambda path: path.with_suffix(".hea").write_text("r 2\nr.dat 16\nr.dat 8"),
            "than one format",
        ),
        (
            lambda path: path.with_suffix(".hea").write_text("r 1\nr.dat 516"),
            r"r\.dat is .* damaged",
        ),
        (lambda path: path.with_suffix(".hea").write_text("r 1 50\nr.dat 16"), "not 50"),
        (lambda path: path.with_suffix(".hea").write_text("r 0 250"), "no channel"),
    ],
)
def test_damaged_record_error_names_the_cause(tmp_path, corrupt_record, expected_message):
    corrupt_record(write_record(tmp_path))
    with pytest.raises(RecordError, match=expected_message):
        open_record(tmp_path / "r")


def test_truncated_flac_error_names_the_file(tmp_path):
    write_with_wfdb(tmp_path / "r", "516")
    signals = tmp_path / "r.dat"
    signals.write_bytes(signals.read_bytes()[:2000])
    with pytest.raises(RecordError, match=r"r\.dat is truncated"):
        open_record(tmp_path / "r").read()


def test_chunked_reading_uses_bounded_memory(tmp_path):
    record = open_record(write_record(tmp_path, counts=np.tile(COUNTS, (1000, 1))))
    tracemalloc.start()
    samples = sum(map(len, record.read_chunks()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples == 5_000_000
    assert peak < (tmp_path / "r.dat").stat().st_size / 2


def test_colliding_names_get_unique_ids(tmp_path):
    names = ["a/100.csv", "b/100.csv", "b/101.csv", "b/101.edf", "b/102.csv"]
    ids = make_stream_ids([tmp_path / name for name in names])
    assert ids == ["a-100", "b-100", "101-csv", "101-edf", "102"]
