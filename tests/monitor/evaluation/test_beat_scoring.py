import numpy as np
import pytest
import wfdb
from wfdb.processing import bxb, compare_annotations

from monitor.errors import InputError
from monitor.evaluation.beat_scoring import (
    DS1,
    DS2,
    Counts,
    Reference,
    compare_beats,
    match_beats,
    read_reference,
)


def make_reference(labels, excluded=()):
    """Return a reference with one beat per second at 100 Hz, starting at 1 s."""
    return Reference(100, 100 * np.arange(1, len(labels) + 1), np.array(list(labels)), excluded)


@pytest.mark.parametrize("seed", range(10))
def test_matcher_agrees_with_wfdb(seed):
    rng = np.random.default_rng(seed)
    true_samples = np.cumsum(rng.integers(130, 500, 1000))
    retained = true_samples[rng.random(1000) > 0.05]
    jittered = retained + rng.normal(0, 25, len(retained)).astype(int)
    detected_samples = np.unique(np.concatenate([jittered, rng.integers(0, true_samples[-1], 50)]))

    matches = match_beats(true_samples, detected_samples, 54)

    # wfdb's window is exclusive, whereas bxb's is inclusive.
    wfdb_result = compare_annotations(true_samples, detected_samples, 55)
    assert wfdb_result.fn > 50
    assert np.array_equal(matches >= 0, wfdb_result.matching_sample_nums >= 0)


@pytest.mark.parametrize("name", [*DS1, *DS2, "102", "104", "107", "217"])
def test_counts_equal_those_of_wfdb_bxb(data, name):
    """The test beats are the reference beats, with random omissions, jitter and label errors."""
    path, rng = data / "mitdb" / name, np.random.default_rng(int(name))
    reference = read_reference(path, 360).to_bxb_classes()
    is_retained = rng.random(len(reference.samples)) > 0.05
    jittered = reference.samples[is_retained] + rng.normal(0, 25, is_retained.sum()).astype(int)
    samples = np.concatenate([jittered, rng.integers(0, 650_000, 100)])
    labels = np.concatenate([reference.labels[is_retained], ["N"] * 100])
    labels = np.where(rng.random(len(labels)) < 0.2, rng.choice(list("NSVFQ"), len(labels)), labels)
    samples, order = np.unique(samples.clip(0, 649_999), return_index=True)
    # bxb may ignore a false detection in the first 150 ms after the learning period; we count it.
    is_comparable = (samples < 300 * 360) | (samples > 300 * 360 + 54)
    samples, labels = samples[is_comparable], labels[order][is_comparable].tolist()

    actual = compare_beats(reference, samples, labels)

    test_beats = wfdb.Annotation(name, "qrs", sample_indices=samples, symbols=labels, fs=360)
    reference_beats = wfdb.read_annotations(f"{path}.atr")
    statistics = bxb(reference_beats, test_beats, n_frames=650_000).statistics()
    for measure, counts in {"QRS": actual.qrs, "VEB": actual.v, "SVEB": actual.s}.items():
        true_positives, reference_count = statistics[f"{measure} sensitivity"]
        _, test_count = statistics[f"{measure} positive predictivity"]
        errors = reference_count - true_positives, test_count - true_positives
        assert counts == Counts(true_positives, *errors), measure
    assert min(actual.qrs.fn, actual.qrs.fp, actual.v.fp, actual.s.fp) > 0


def test_the_closer_of_two_detections_is_matched():
    assert match_beats([100], [90, 102], 15).tolist() == [1]
    assert match_beats([90, 102], [100], 15).tolist() == [-1, 0]


def test_the_match_window_is_150_ms_on_each_side():
    assert compare_beats(make_reference("NNNN"), [85, 215, 284, 416], start_s=0).qrs == Counts(
        2, 2, 2
    )


def test_classes_are_counted_as_bxb_counts_them():
    reference = make_reference("VVNFQSSFQVN")
    detected_labels = "VNVVVSNSS"  # and the last two beats are missed
    result = compare_beats(
        reference, [*reference.samples[:9], 1250], [*detected_labels, "V"], start_s=0
    )
    assert result.qrs == Counts(tp=9, fn=2, fp=1)
    assert result.v == Counts(tp=1, fn=2, fp=2)
    assert result.s == Counts(tp=1, fn=1, fp=1)


def test_learning_period_and_fibrillation_are_excluded():
    reference = make_reference("NNNNNN", excluded=[(350, 550)])
    assert compare_beats(reference, [40, 195, 300, 370, 450, 600], start_s=2).qrs == Counts(3, 0, 0)


def test_detections_may_be_unsorted():
    result = compare_beats(make_reference("NV"), [200, 100], "VN", start_s=0)
    assert result.v == Counts(1, 0, 0)
    assert result.detection_indices.tolist() == [1, 0]


def test_empty_detections_or_reference_are_scored():
    assert compare_beats(make_reference("NN"), [], start_s=0).qrs == Counts(0, 2, 0)
    counts = compare_beats(make_reference(""), [5], start_s=0).qrs
    assert (counts.sensitivity, counts.predictivity) == (None, 0)


def test_annotations_are_rescaled_and_an_unclosed_span_extends_to_the_end(tmp_path):
    wfdb.wrann("r", "atr", np.array([10, 20, 30, 40]), list("L~E["), fs=100, write_dir=tmp_path)
    reference = read_reference(tmp_path / "r", fs=400)
    assert reference.samples.tolist() == [40, 120]
    assert reference.labels.tolist() == ["N", "V"]
    assert reference.excluded == [(160, np.inf)]


def test_annotations_use_the_frame_rate_of_a_header_that_wfdb_rejects(tmp_path):
    annotations = wfdb.Annotation("r", "atr", sample_indices=np.array([10, 30]), symbols=["N", "V"])
    annotations.write(tmp_path / "r.atr")
    (tmp_path / "r.hea").write_text("r.mat 1 100\nsignals/r.dat 16x4\n")
    assert read_reference(tmp_path / "r", fs=400).samples.tolist() == [40, 120]


def test_error_names_a_missing_or_corrupt_annotation_file(tmp_path):
    with pytest.raises(InputError, match=r"r\.atr"):
        read_reference(tmp_path / "r", 360)
    (tmp_path / "r.atr").write_bytes(b"abc")
    with pytest.raises(InputError, match=r"r\.atr is not a readable"):
        read_reference(tmp_path / "r", 360)


def test_mitdb_has_its_published_totals(data):
    qrs = v = s = Counts()
    for name in (*DS1, *DS2, "102", "104", "107", "217"):
        result = compare_beats(read_reference(data / "mitdb" / name, 360), [])
        qrs, v, s = qrs + result.qrs, v + result.v, s + result.s
    # Counted with the 243 escape beats `e` and `j`, which are N here, S would be 2,745.
    assert (qrs.fn, v.fn, s.fn) == (91_285, 6_101, 2_502)


def test_bxbs_classes_count_escape_beats_as_s(data):
    references = [read_reference(data / "mitdb" / name, 360) for name in DS1 + DS2]
    counts = [
        sum(
            np.sum(reference.labels[reference.samples >= 300 * 360] == "S") for reference in variant
        )
        for variant in (references, [reference.to_bxb_classes() for reference in references])
    ]
    assert counts == [2502, 2745]
