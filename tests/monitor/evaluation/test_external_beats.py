"""Another detector's beats are scored by the same rules as qrsmon's, and compared with them."""

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.evaluation import evaluate
from tests.monitor.evaluation.test_evaluate import (
    LABELS,
    SAMPLES,
    SIGNAL,
    evaluate_as_json,
    get_counts,
    write_annotated_record,
)
from tests.record_files import run_cli, write_annotations

BEAT_COUNT = len(SAMPLES)


@pytest.fixture
def database(tmp_path):
    """Records `a` and `b`, whose `.test` files omit 1 and 3 beats and label every beat N."""
    for name, omitted_count in ("a", 1), ("b", 3):
        path = write_annotated_record(tmp_path / "db" / name)
        samples = SAMPLES[omitted_count:]
        write_annotations(path, samples, "N" * len(samples), "test")
    return tmp_path / "db"


def test_annotation_files_are_scored_and_paired_with_qrsmon(database):
    figures = evaluate_as_json(database, "--test-annotator", "test", "--misses")
    test = figures["test"]
    assert get_counts(figures["gross"]["qrs"]) == (2 * BEAT_COUNT, 0, 0)
    assert get_counts(test["gross"]["qrs"]) == (2 * BEAT_COUNT - 4, 4, 0)
    assert test["gross"]["v"] is None  # a detector without labels is not scored on them
    assert [miss["sample"] for miss in test["records"][1]["misses"]] == SAMPLES[:3]
    sensitivity = test["databases"]["db"]["comparison"]["qrs"]["sensitivity"]
    assert sensitivity["difference"] == pytest.approx(-200 / BEAT_COUNT)
    assert sensitivity["interval"] == pytest.approx([-300 / BEAT_COUNT, -100 / BEAT_COUNT])
    assert (sensitivity["better"], sensitivity["worse"]) == (0, 2)


def test_tables_and_plots_show_the_other_detector(database, tmp_path):
    options = "--test-annotator", "test", "--misses", "--plot", tmp_path / "plots"
    text = run_cli("evaluate", database / "a", *options).stdout
    assert "missed N" in text.partition("Misses of db by test")[2]
    row = next(line.split() for line in text.splitlines() if line.startswith("QRS Se"))
    rates = "100.00", f"{100 - 100 / BEAT_COUNT:.2f}", f"{-100 / BEAT_COUNT:.2f}"
    assert row[2:] == [*rates, "0", "/", "1", "of", "1"]  # one record gives no interval
    assert [path.name for path in (tmp_path / "plots").iterdir()] == ["db-a.test.png"]


def test_the_output_of_analyze_scores_the_same_as_qrsmon(database):
    run_cli("analyze", database / "a", "--out", database)
    figures = evaluate_as_json(database / "a", "--test-annotator", "qrs")
    assert figures["test"]["gross"]["confusion"] == figures["gross"]["confusion"]
    assert figures["test"]["comparison"]["v"]["sensitivity"]["difference"] == 0


@pytest.mark.parametrize(
    ("content", "message"), [(None, "no annotation file"), (b"", "b.test is empty")]
)
def test_a_record_without_test_annotations_fails_and_is_not_paired(database, content, message):
    (database / "b.test").unlink()
    if content is not None:
        (database / "b.test").write_bytes(content)
    figures = evaluate_as_json(database, "--test-annotator", "test", expected_status=1)
    (failure,) = figures["failures"]
    assert message in failure
    assert figures["gross"]["records"] == 2
    assert figures["test"]["comparison"]["qrs"]["sensitivity"]["records"] == 1


def test_a_function_is_scored_with_its_labels_and_never_cached(database, tmp_path):
    def detect_beats(signal, fs):
        assert (signal.shape, fs) == (SIGNAL.shape, 250)
        return np.array(SAMPLES[::-1]) + 0.3, LABELS[::-1]

    evaluation = evaluate(database, detector=detect_beats, keep_in=tmp_path / "cache")
    assert get_counts(evaluation.figures()["test"]["gross"]["v"]) == (2 * LABELS.count("V"), 0, 0)
    evaluation = evaluate(database, detector=lambda signal, fs: [], keep_in=tmp_path / "cache")
    assert evaluation.cached_count == 2
    assert get_counts(evaluation.figures()["test"]["gross"]["qrs"]) == (0, 2 * BEAT_COUNT, 0)


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        (lambda signal, fs: np.array(SAMPLES) / fs, "seem to be in seconds"),
        (lambda signal, fs: np.array(SAMPLES) // 250, "seem to be in seconds"),
        (lambda signal, fs: np.array(SAMPLES) * 4, "sample indices at 250 Hz are 0 to 10099"),
        (lambda signal, fs: [np.nan], "returned nan"),
        (lambda signal, fs: signal[:, 0] > 1, "a value for each sample"),
        (lambda signal, fs: None, "got NoneType"),
        (lambda signal, fs: (SAMPLES, "NV"), f"{BEAT_COUNT} beats and 2 labels"),
        (lambda signal, fs: (SAMPLES, [0] * BEAT_COUNT), "the label '0'"),
        (lambda signal, fs: 1 / 0, "ZeroDivisionError: division by zero (test_external_beats.py"),
    ],
)
def test_an_invalid_result_is_a_failure_that_names_the_cause(database, detector, message):
    evaluation = evaluate(database / "a", detector=detector)
    assert message in repr(evaluation)
    assert (len(evaluation.failures), evaluation.test_scores) == (1, [])


def test_only_one_other_detector_is_accepted(database):
    with pytest.raises(InputError, match="not both"):
        evaluate(database, test_annotator="test", detector=len)
