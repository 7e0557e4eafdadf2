"""JSON: documents, lines of packets, and FHIR."""

import gzip
import json

import numpy as np
import pytest

from replay.records import RecordError
from replay.records.formats import limits
from tests.replay.sample_signals import ECG, FS, MV, NON_ECG_SIGNALS, UV, T, assert_ecg

MV_LIST, BREATH = ECG.tolist(), NON_ECG_SIGNALS["breath"].round(3).tolist()
START_MS = 1_700_000_000_000
DOCUMENTS = {
    "a list and a rate": {"fs": FS, "ecg": MV_LIST, "rr": [800, 810], "name": "A. Patient"},
    "a list of times": {"t": T.tolist(), "resp": BREATH, "signal": MV_LIST},
    "a group": {"rec": {"sampleRate": "250", "unit": "uV", "II": UV.tolist()}},
    "named channels": {
        "channels": [
            {"name": "Resp", "unit": "V", "samplingRate": 25, "samples": BREATH[::10]},
            {"name": "II", "unit": "uV", "samplingRate": FS, "samples": UV.tolist()},
        ]
    },
    "a matrix": {"rate": FS, "labels": ["Resp", "II"], "data": [BREATH, MV_LIST]},
    "rows": {"columns": ["time", "ECG"], "data": np.column_stack([T, ECG]).tolist()},
    "records": [{"time": t, "ecg": x, "unit": "mV"} for t, x in zip(T, MV_LIST, strict=True)],
    "dated records": [
        {"time": f"2024-01-01T10:00:{t:06.3f}Z", "ecg": str(x)} for t, x in zip(T, ECG, strict=True)
    ],
}


@pytest.mark.parametrize("variant", DOCUMENTS)
def test_json_document_is_read(record_factory, variant):
    record = record_factory(json.dumps(DOCUMENTS[variant]), "a.json")
    assert_ecg(record)
    assert record.gain_is_guessed == ('"unit"' not in json.dumps(DOCUMENTS[variant]))


@pytest.mark.parametrize(
    ("name", "encode"),
    [("a.txt", str.encode), ("a.json", lambda x: x.encode("utf-16")), ("a.json.gz", None)],
)
def test_json_is_detected_by_content(record_factory, name, encode):
    text = json.dumps(DOCUMENTS["a list and a rate"], indent=1)
    assert_ecg(record_factory(encode(text) if encode else gzip.compress(text.encode()), name))


@pytest.mark.parametrize("template", ["// exported\n{}", "```json\n{}\n```"])
def test_comments_are_ignored(record_factory, template):
    assert_ecg(
        record_factory(template.format(json.dumps(DOCUMENTS["a list and a rate"])), "a.json")
    )


def test_null_is_a_missing_sample(record_factory):
    text = json.dumps([None if 1000 <= n < 1100 else x for n, x in enumerate(MV_LIST)])
    assert_ecg(record_factory(text, "a.json", fs=FS), np.where((T >= 4) & (T < 4.4), np.nan, ECG))


def generate_packet_lines(order, packet_size=125):
    for n in order:
        samples = UV[n * packet_size : (n + 1) * packet_size].tolist()
        timestamp = START_MS + 4 * packet_size * n
        yield json.dumps({"type": "ecg", "timestamp": timestamp, "unit": "uV", "data": samples})
        yield json.dumps({"type": "acc", "timestamp": timestamp, "data": [[1, 2, n]] * 9})
        yield json.dumps({"type": "hr", "timestamp": timestamp, "value": 72})


@pytest.mark.parametrize("packet_size", [10, 125, 1000])
def test_rate_is_estimated_from_packet_timestamps(record_factory, packet_size):
    record = record_factory(
        "\n".join(generate_packet_lines(range(len(UV) // packet_size), packet_size)), "a.jsonl"
    )
    assert_ecg(record)
    assert (record.leads, record.notes) == (["ecg.data"], [])


def test_lost_duplicated_swapped_and_malformed_packets_are_handled(record_factory):
    lines = list(generate_packet_lines([*range(9), 10, 9, 11, 11, *range(12, 20), *range(21, 40)]))
    lines[-30] = lines[-30][:50]
    lines[-1] = lines[-1][:20]
    record = record_factory("\n".join(lines), "a.jsonl")
    assert_ecg(record, np.where(np.isin(T // 0.5, [20, 30]), np.nan, ECG))
    assert len(record.notes) == 4


def test_arrival_timestamps_cause_no_gaps(record_factory):
    delays_ms = np.random.default_rng(0).integers(0, 80, 40).tolist()
    lines = (
        json.dumps({"time": START_MS + 500 * n + delays_ms[n], "ecg": part.tolist()})
        for n, part in enumerate(np.split(ECG, 40))
    )
    assert_ecg(record_factory("\n".join(lines), "a.jsonl"))


def test_packet_with_corrupt_timestamp_keeps_its_position(record_factory):
    text = "\n".join(generate_packet_lines(range(40))).replace(str(START_MS + 9000), "17")
    assert_ecg(record_factory(text, "a.jsonl"))


@pytest.mark.parametrize("is_transposed", [False, True])
def test_multi_lead_packets_use_the_header_line(record_factory, is_transposed):
    parts = [part.T if is_transposed else part for part in np.split(MV, 100)]
    lines = [{"fs": FS, "leads": ["II", "V1"]}, *({"data": part.tolist()} for part in parts)]
    text = "\n".join(map(json.dumps, lines))
    with pytest.raises(
        RecordError, match=r"--variable(?s:.*)1/data"
    ):  # no timestamps say how to join
        record_factory(text, "a.jsonl")
    record = record_factory(text, "a.jsonl", variable="*/data")
    assert_ecg(record, MV)
    assert record.leads == ["II", "V1"]


def make_sampled_data(values, **fields):
    data = " ".join(map(str, values))
    return {"valueSampledData": {"origin": {"value": 0, "unit": "uV"}, "data": data, **fields}}


def make_observation(*components, **fields):
    return {"resourceType": "Observation", "component": components, **fields}


def test_fhir_has_one_lead_per_code(record_factory):
    origin = {"value": -2.048, "unit": "millivolt", "code": "mV"}
    components = [
        {"code": {"coding": [{"display": f"MDC_ECG_ELEC_POTL_{name}"}]}}
        | make_sampled_data(
            np.rint(x * 2000 + 4096), origin=origin, factor=0.0005, period=4, dimensions=1
        )
        for name, x in zip(("II", "V1"), MV.T, strict=True)
    ]
    entries = [
        {"resource": {"resourceType": "Patient"}},
        {"resource": make_observation(*components)},
    ]
    assert_ecg(
        record_factory(json.dumps({"resourceType": "Bundle", "entry": entries}), "a.json"), MV
    )


def test_fhir_5_interleaved_leads_and_missing_value_codes_are_read(record_factory):
    points, expected = np.rint(MV * 1000).ravel().tolist(), MV.copy()
    points[2000:2003], expected.flat[2000:2003] = "ELU", np.nan
    fields = make_sampled_data(points, interval=0.004, intervalUnit="s", dimensions=2)
    assert_ecg(
        record_factory(json.dumps(make_observation(code={"text": "ECG"}, **fields)), "a.json"),
        expected,
    )


def test_observations_of_different_times_are_different_recordings(record_factory):
    observations = [
        make_observation(
            code={"text": "ECG"}, effectiveDateTime=day, **make_sampled_data(UV, period=4)
        )
        for day in ("2024-01-01", "2024-01-02")
    ]
    record = record_factory("\n".join(map(json.dumps, observations)), "a.ndjson")
    assert_ecg(record)
    assert "--leads can choose ECG#2" in record.notes[0]


def test_fhir_joins_one_subject_in_time_order_and_keeps_a_gap(record_factory):
    observations = [
        make_observation(
            code={"text": "ECG"},
            subject={"reference": subject},
            effectiveDateTime=f"2024-01-01T10:00:{5 * n:02}Z",
            **make_sampled_data(np.split(UV, 4)[n], period=4),
        )
        for subject, n in [("A", 1), ("A", 0), ("A", 1), ("B", 2), ("A", 3)]
    ]
    record = record_factory(json.dumps(observations), "a.json")
    assert_ecg(record, np.where(T // 5 == 2, np.nan, ECG))
    assert "--leads can choose ECG#2" in record.notes[0]


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        (json.dumps({"ecg": MV_LIST}), "--fs"),
        (json.dumps({"fs": FS, "ecg": MV_LIST})[:-900], "as JSON: .*line 1"),
        (json.dumps(DOCUMENTS["named channels"], indent=1)[:-900], "as JSON: .*line"),
        ('{"name": "study"}', "no vector or matrix of samples"),
        ('{"resourceType": "Patient"}', "no Observation"),
        ("[" * 100_000, "as JSON"),
        (
            json.dumps(make_observation(**make_sampled_data(UV, period=4, factor=None))),
            "factor .* got None",
        ),
        ("data = " + json.dumps({"ecg": MV_LIST}), "JSON with other text"),
    ],
    ids=range(8),
)
def test_invalid_json_error_names_the_cause(record_factory, text, expected_message):
    with pytest.raises(RecordError, match=expected_message):
        record_factory(text, "a.json")


def test_decompressed_size_over_the_limit_is_rejected(record_factory, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DOCUMENT_BYTES", 2**20)
    with pytest.raises(RecordError, match="holds over 1 MiB"):
        record_factory(gzip.compress(b'{"ecg": [' + b"0,\n" * 2**19), "a.json.gz")
