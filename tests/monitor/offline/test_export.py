"""An exported recording round-trips in every format."""

import csv
import json
from contextlib import closing
from datetime import datetime
from functools import cache
from itertools import combinations

import edfio
import msgspec
import numpy as np
import pytest
import wfdb
from hypothesis import example, given, settings
from hypothesis import strategies as st

from monitor import analyze
from monitor.errors import InputError
from monitor.offline.recording_export import RecordingExport, segments
from monitor.offline.recording_export.edf import MAX_RECORD_BYTES
from monitor.protocol.events import Status
from monitor.protocol.recordings import Chunk
from replay.records import open_record
from replay.synthetic import Patient

START = datetime(2026, 3, 4, 5, 6, 7, 250_000)
SUFFIX_BY_FORMAT = {"wfdb": ".hea", "edf": ".edf", "csv": ".csv"}
TOLERANCE_MV = 1e-3


@cache
def make_ecg(fs):
    return Patient(fs=fs).generate_signal(24).astype("<f4")


def make_chunks(signal, fs, beats=(), started=START.timestamp()):  # noqa: B008
    """Yield `signal` in chunks as the archive does, omitting inner chunks that are all NaN."""
    leads = [f"V{n}" for n in range(1, signal.shape[1] + 1)]
    for first in range(0, len(signal), round(fs)):
        block = signal[first : first + round(fs)]
        if first in (0, len(signal) - len(block)) or not np.isnan(block).all():
            yield Chunk(
                started=started,
                superseded=started + 100,
                fs=fs,
                leads=leads,
                first_sample=1000 + first,
                time=started + first / fs,
                wall_time=started + (first + len(block)) / fs,
                samples=block.astype("<f4").tobytes(),
                beats=[(1000 + sample, label) for sample, label in beats if not first],
            )


def export_recording(stream, chunks, read_events, directory, file_format, **options):
    with closing(RecordingExport(stream, directory)) as export:
        export.add_recording(chunks, read_events)
        return export.write_records(file_format, **options)


def export_signal(directory, signal, fs, file_format, stream="bed1", beats=(), events=()):
    chunks = make_chunks(signal, fs, beats)
    [exported] = export_recording(stream, chunks, lambda: events, directory, file_format)
    return min(exported.paths, key=lambda path: path.suffixes != [SUFFIX_BY_FORMAT[file_format]])


def read_exported_annotations(path, fs):
    """Return (sample, label or text) for each annotation, using third-party readers."""
    if path.suffix == ".hea":
        annotations = wfdb.read_annotations(path.with_suffix(".qrs"))
        texts = [
            text or label
            for label, text in zip(annotations.symbol, annotations.aux_note, strict=True)
        ]
        return list(zip(annotations.sample.tolist(), texts, strict=True))
    if path.suffix == ".edf":
        return [(round(a.onset * fs), a.text) for a in edfio.read_edf(path).annotations]
    with path.with_suffix(".annotations.csv").open(encoding="utf-8") as file:
        return [(int(row["sample"]), row["label"] or row["note"]) for row in csv.DictReader(file)]


def make_limits_status(sample, message):
    times = {"sample": 1000 + sample, "t": 0.0, "wall_time": START.timestamp() + 1}
    return Status(stream="bed1", seq=0, status="limits", message=message, **times)


fractions = st.floats(0, 1)


@pytest.mark.parametrize("file_format", SUFFIX_BY_FORMAT)
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    fs=st.sampled_from([100, 128, 250, 1000 / 3, 360, 499.9, 1000]) | st.floats(100, 600),
    seconds=st.floats(8, 24),
    gaps=st.lists(
        st.tuples(fractions, fractions, st.sampled_from([0, 1, slice(None)])), max_size=3
    ),
    offset_mv=st.sampled_from([0, 300]),
)
@example(fs=204.8, seconds=20.3, gaps=[], offset_mv=0)
@example(fs=359.99, seconds=21.0, gaps=[(0.3, 1, slice(None))], offset_mv=0)
@example(fs=250, seconds=20.5, gaps=[(0, 0.6, slice(None)), (0.9, 1, slice(None))], offset_mv=0)
def test_an_export_round_trips(tmp_path_factory, file_format, fs, seconds, gaps, offset_mv):
    signal = make_ecg(fs)[: round(seconds * fs)] + np.float32(offset_mv)
    for start, length, leads in gaps:
        signal[int(start * len(signal)) :][: 1 + int(length * len(signal) / 3), leads] = np.nan
    beats = [(len(signal) // 2, "V"), (len(signal) - 1, "N")]
    directory = tmp_path_factory.mktemp("export")
    events = [make_limits_status(7, "Limits changed.")]
    path = export_signal(directory, signal, fs, file_format, beats=beats, events=events)

    reloaded = open_record(path)
    assert (reloaded.leads, reloaded.length) == (["V1", "V2"], len(signal))
    # The CSV reader rounds a rate within 50 ppm of a standard rate to that rate.
    assert reloaded.fs == pytest.approx(fs, rel=5e-5 if file_format == "csv" else 2e-7)
    np.testing.assert_allclose(reloaded.read(), signal, atol=TOLERANCE_MV, rtol=0)
    assert {(7, "Limits changed."), *beats} <= set(read_exported_annotations(path, fs))


@pytest.mark.parametrize("file_format", SUFFIX_BY_FORMAT)
@pytest.mark.parametrize("fs", [204.8, 359.99])
def test_neither_a_gap_nor_the_end_reads_back_as_asystole(tmp_path, file_format, fs):
    signal = make_ecg(fs)[: round(23.1 * fs)].copy()
    signal[round(8 * fs) : round(16 * fs)] = np.nan
    live, reloaded = analyze(signal, fs), analyze(export_signal(tmp_path, signal, fs, file_format))
    assert list(reloaded.alarms.kind) == list(live.alarms.kind)
    assert "asystole" not in list(reloaded.alarms.kind)
    np.testing.assert_allclose(reloaded.beats["sample"], live.beats["sample"], atol=1)


@pytest.mark.parametrize(("fs", "leads"), [(204.8, 1), (359.99, 2), (1999.99, 12), (2000, 64)])
def test_edf_conforms_to_its_specification(tmp_path, monkeypatch, fs, leads):
    monkeypatch.setattr(segments, "_VALUES_PER_BLOCK", 999)  # so that the gap spans several blocks
    signal = np.tile(make_ecg(250)[:, :1], leads)
    signal[1000:3000] = np.nan
    path = export_signal(tmp_path, signal, fs, "edf", stream="床 1")
    edf = edfio.read_edf(path)
    record_bytes = (path.stat().st_size - edf.bytes_in_header_record) / edf.num_data_records
    assert record_bytes <= MAX_RECORD_BYTES
    assert edf.is_continuous
    assert (edf.startdate, edf.starttime) == (START.date(), START.time())
    assert edf.recording.hospital_administration_code == "%E5%BA%8A%201"
    spans = {a.text: (round(a.onset * fs), round((a.duration or 0) * fs)) for a in edf.annotations}
    assert spans.pop("gap") == (1000, 2000)
    assert spans.pop(f"qrsmon stream {json.dumps('床 1')} from sample 1000") == (0, 0)
    padding = len(edf.signals[0].digital) - len(signal)
    assert spans == ({"BAD_ACQ_SKIP": (len(signal), padding)} if padding else {})


@pytest.mark.parametrize("file_format", ["edf", "wfdb"])
@pytest.mark.parametrize("outlier_slice", [slice(900, 901), slice(900, 1900)])
@pytest.mark.parametrize("outlier_mv", [-3e38, 2e6])
def test_out_of_range_samples_are_clipped_with_a_warning(
    tmp_path, caplog, file_format, outlier_slice, outlier_mv
):
    signal = make_ecg(250).copy()
    signal[outlier_slice, 0] = outlier_mv
    reloaded = open_record(export_signal(tmp_path, signal, 250, file_format), units="mV").read()
    assert f"'bed1': {outlier_slice.stop - outlier_slice.start:,} sample" in caplog.text
    assert np.all(reloaded[outlier_slice, 0] * np.sign(outlier_mv) > 25)
    reloaded[outlier_slice, 0] = outlier_mv
    np.testing.assert_allclose(reloaded, signal, atol=TOLERANCE_MV, rtol=0)


@pytest.mark.parametrize(
    "signal", [make_ecg(250) * 1000, make_ecg(250) + np.repeat([[0], [300]], 3000, 0)]
)
def test_edf_clips_neither_a_large_ecg_nor_one_whose_offset_moves(tmp_path, caplog, signal):
    reloaded = open_record(export_signal(tmp_path, signal, 250, "edf"), units="mV").read()
    assert "clipped" not in caplog.text
    np.testing.assert_allclose(reloaded, signal, atol=np.ptp(signal) / 2**16, rtol=0)


@pytest.mark.parametrize("file_format", SUFFIX_BY_FORMAT)
def test_an_annotation_at_sample_0_with_edf_delimiters_stays_one_annotation(tmp_path, file_format):
    events = [make_limits_status(0, "by +1\x15999\x14gap\x14")]
    path = export_signal(tmp_path, make_ecg(250), 250, file_format, events=events)
    annotations = read_exported_annotations(path, 250)
    assert [text[:5] for _, text in annotations if "gap" in text] == ["by +1"]
    assert not np.isnan(open_record(path).read()).any()


def test_no_two_streams_or_segments_share_a_name(tmp_path):
    names = {}
    for stream in ("床1", "病1", "_1", "bed1", "bed1-1", "bed1__1", "bed1_", "bed 1", "bed.1"):
        chunks = [
            c for start in (1e9, 2e9) for c in make_chunks(make_ecg(250)[:500], 250, (), start)
        ]
        exported = export_recording(stream, chunks, lambda: [], tmp_path, "wfdb")
        names[stream] = [record.paths[0].stem for record in exported]
        for name in names[stream]:
            assert json.dumps(stream) in wfdb.read_header(tmp_path / name).comments[0]
    assert (names["bed1"], names["bed1-1"]) == (["bed1__1", "bed1"], ["bed1-1__1", "bed1-1"])
    assert not any(set(a) & set(b) for a, b in combinations(names.values(), 2))


def test_an_earlier_export_is_not_overwritten_and_the_error_omits_force(tmp_path):
    original_bytes = export_signal(tmp_path, make_ecg(250), 250, "edf").read_bytes()
    with pytest.raises(InputError, match=r"bed1\.edf exists already.*another directory$"):
        export_signal(tmp_path, make_ecg(250)[:500], 250, "edf")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [original_bytes]


def test_overwriting_deletes_the_surplus_segments_of_that_stream_and_format(tmp_path):
    def export_segments(stream, segment_count, file_format="csv", **options):
        starts = range(10**9, 10**9 + segment_count)
        chunks = [c for start in starts for c in make_chunks(make_ecg(250)[:500], 250, (), start)]
        export_recording(stream, chunks, list, tmp_path, file_format, **options)

    export_segments("bed1", 3)
    export_segments("bed1", 2, "edf")
    export_segments("bed10", 1, "edf")
    export_segments("bed1", 1, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {
        *("bed1.csv", "bed1.annotations.csv", "bed1.edf", "bed1__1.edf", "bed10.edf")
    }
    (tmp_path / "bed1.edf").unlink()
    with pytest.raises(InputError, match=r"bed1__1\.edf exists already"):
        export_segments("bed1", 1, "edf")


def test_no_file_is_named_until_every_record_is_complete(tmp_path, monkeypatch):
    """A killed export therefore leaves nothing behind."""
    listings = []
    monkeypatch.setattr(
        segments.Segment, "warn_if_clipped", lambda *_: listings.append([*tmp_path.iterdir()])
    )
    chunks = [c for start in (1e9, 2e9) for c in make_chunks(make_ecg(250), 250, (), start)]
    export_recording("bed1", chunks, list, tmp_path, "edf")
    assert listings == [[], []]


def test_edf_labels_are_distinct_and_each_renaming_is_reported(tmp_path, caplog):
    expected_labels = {
        "Chest electrode left": "Chest electrode",
        "Chest electrode right": "Chest electrod~2",
        "胸部": "lead 3",
        "Dérivation Ⅱ": "Derivation II",
        "胸V1": "V1~5",
        "V1": "V1",
        "EDF Annotations": "EDF Annotation~7",
    }
    chunks = make_chunks(make_ecg(250)[:500, [0] * len(expected_labels)], 250)
    chunks = [msgspec.structs.replace(chunk, leads=[*expected_labels]) for chunk in chunks]
    export_recording("bed1", chunks, list, tmp_path, "edf")
    assert list(edfio.read_edf(tmp_path / "bed1.edf").labels) == [*expected_labels.values()]
    assert len(caplog.records) == 6
    assert "the lead '胸部' is named 'lead 3'" in caplog.text
