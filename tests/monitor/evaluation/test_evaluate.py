import json
from types import SimpleNamespace

import numpy as np
import pytest
from wfdb.processing import compare_annotations

from monitor import Analyzer, Beat
from monitor.evaluation import evaluate
from monitor.evaluation.beat_scoring import read_reference
from monitor.evaluation.boundaries import QrsMarks, compute_boundary_errors
from replay.patients import create_patient
from replay.records import open_record
from replay.synthetic import Episode, Patient
from tests.record_files import run_cli, write_annotations, write_record

PATIENT = Patient([Episode("sinus", 20), Episode("pvcs", 20.4)])
SIGNAL = PATIENT.generate_signal()
SAMPLES = [round(250 * beat.t) for beat in PATIENT.generate_beats()]
LABELS = [beat.label for beat in PATIENT.generate_beats()]


def write_annotated_record(path, signal=SIGNAL, samples=SAMPLES, labels=LABELS):
    write_annotations(write_record(path, signal), samples, labels)
    return path


def evaluate_as_json(*arguments, expected_status=0):
    return json.loads(
        run_cli("evaluate", *arguments, "--json", "-j1", expected_status=expected_status).stdout
    )


def get_counts(metrics):
    return metrics["tp"], metrics["fn"], metrics["fp"]


@pytest.fixture
def mislabelled_record(tmp_path):
    """A record whose reference lacks beat 10, labels beat 12 as V, and has an S after beat 15."""
    rows = list(zip(SAMPLES, LABELS, strict=True))
    rows[12] = SAMPLES[12], "V"
    rows.insert(16, (SAMPLES[15] + 100, "A"))
    del rows[10]
    samples, labels = zip(*rows, strict=True)
    return write_annotated_record(tmp_path / "db" / "mislabelled", SIGNAL, samples, labels)


def test_each_kind_of_miss_is_counted_and_listed(mislabelled_record):
    (record,) = evaluate_as_json(mislabelled_record, "--misses")["records"]
    assert get_counts(record["qrs"]) == (len(SAMPLES) - 1, 1, 1)
    assert get_counts(record["v"]) == (LABELS.count("V"), 1, 0)
    assert get_counts(record["s"]) == (0, 1, 0)
    misses = [(miss["truth"], miss["said"], miss["measures"]) for miss in record["misses"]]
    assert misses == [("O", "N", ["QRS"]), ("V", "N", ["V"]), ("S", "O", ["QRS", "S"])]
    assert record["misses"][1]["sample"] == SAMPLES[12]


def test_tables_and_the_plot_show_the_selected_misses(mislabelled_record, tmp_path):
    options = "--misses", "--measure", "v", "--plot", tmp_path / "plots"
    text = run_cli("evaluate", mislabelled_record, *options).stdout
    gross = next(line.split() for line in text.splitlines() if line.startswith("gross"))
    assert gross[1:5] == [str(len(SAMPLES) - 1), "1", "1", f"{100 - 100 / len(SAMPLES):.2f}"]
    assert "V called N" in text
    assert "missed S" not in text
    assert "Alarms on db" in text
    assert (tmp_path / "plots" / "db-mislabelled.png").read_bytes().startswith(b"\x89PNG")


def test_s_is_also_reported_in_bxb_classes(tmp_path):
    record = write_annotated_record(tmp_path / "r", labels=[*LABELS[:5], "e", "j", *LABELS[7:]])
    gross = evaluate_as_json(record)["gross"]
    assert (get_counts(gross["s"]), get_counts(gross["s_bxb"])) == ((0, 0, 0), (0, 2, 0))
    assert "as bxb counts: gross 0.00 / -." in run_cli("evaluate", record).stdout


def test_start_option_sets_the_start_of_scoring(mislabelled_record):
    gross = evaluate_as_json(mislabelled_record, "--start", 20)["gross"]
    assert get_counts(gross["qrs"]) == (sum(sample >= 20 * 250 for sample in SAMPLES), 0, 0)
    assert (
        "0 s or later"
        in run_cli("evaluate", mislabelled_record, "--start", "nan", expected_status=1).stderr
    )


def test_first_lead_excludes_the_second_and_lost_signal_counts_as_missed(tmp_path):
    signal = SIGNAL.copy()
    signal[2500:5000, 0] = np.nan
    record = write_annotated_record(tmp_path / "r", signal)
    lost_count = sum(2500 <= sample < 5000 for sample in SAMPLES)
    assert evaluate_as_json(record)["gross"]["qrs"]["fn"] <= 1
    first_lead_result = evaluate_as_json(record, "--first-lead")
    assert first_lead_result["records"][0]["leads"] == ["II"]
    assert first_lead_result["gross"]["qrs"]["fn"] >= lost_count


def test_the_reported_delay_equals_that_of_the_analyzer(tmp_path):
    record = write_annotated_record(tmp_path / "r")
    analyzer = Analyzer(250, ["II", "V1"])
    events = analyzer.push(open_record(record).read()) + analyzer.flush()
    delays = [4 * (e.decided_sample - e.sample) for e in events if isinstance(e, Beat)]
    delay = evaluate_as_json(record)["gross"]["delay"]
    assert (delay["median_ms"], delay["longest_ms"]) == (np.median(delays), max(delays))


def test_corrupt_and_unannotated_records_do_not_stop_a_directory(tmp_path):
    write_annotated_record(tmp_path / "good")
    write_record(tmp_path / "unannotated", SIGNAL)
    write_annotated_record(tmp_path / "damaged").with_suffix(".atr").write_bytes(b"abc")
    result = evaluate_as_json(tmp_path, expected_status=1)
    assert [record["record"] for record in result["records"]] == ["good"]
    assert result["unannotated"] == [str(tmp_path / "unannotated")]
    assert "damaged.atr is not a readable" in result["failures"][0]
    assert (
        "no .atr annotation file"
        in run_cli("evaluate", tmp_path / "unannotated", expected_status=1).stderr
    )
    assert (
        "has a .ref"
        in run_cli("evaluate", tmp_path, "--annotator", "ref", "-j1", expected_status=1).stderr
    )


def test_splits_are_selected_and_aggregated_separately(tmp_path):
    for name in ("100", "101", "102"):
        write_annotated_record(tmp_path / "mitdb" / name)
    assert [r["record"] for r in evaluate_as_json(tmp_path, "--split", "ds2")["records"]] == ["100"]
    mitdb = evaluate_as_json(tmp_path)["databases"]["mitdb"]
    assert mitdb["qrs"]["tp"] == 3 * mitdb["splits"]["DS1"]["qrs"]["tp"] == 3 * len(SAMPLES)
    result = run_cli("evaluate", tmp_path / "mitdb" / "102", "--split", "DS1", expected_status=1)
    assert "no given record is in split DS1" in result.stderr


def test_a_rerun_uses_the_cache_until_an_input_or_option_changes(tmp_path):
    record, cache_directory = write_annotated_record(tmp_path / "db" / "r"), tmp_path / "cache"
    first, rerun = (evaluate(record, keep_in=cache_directory) for _ in range(2))
    assert (first.cached_count, rerun.cached_count) == (0, 1)
    assert rerun.figures(["QRS"]) == first.figures(["QRS"])
    write_annotations(record, SAMPLES[1:], LABELS[1:])
    assert evaluate(record, keep_in=cache_directory).figures()["gross"]["qrs"]["fp"] == 1
    assert evaluate(record, keep_in=cache_directory, first_lead=True).cached_count == 0


def test_parallel_jobs_give_the_same_result(mislabelled_record):
    write_annotated_record(mislabelled_record.with_name("other"))
    parallel_output = run_cli("evaluate", mislabelled_record.parent, "--json", "--jobs", 2).stdout
    assert json.loads(parallel_output) == evaluate_as_json(mislabelled_record.parent)


def test_boundaries_are_compared_with_the_median_and_the_outermost_marks():
    marks = [
        QrsMarks(*np.array([[onset], [100], [end]]))
        for onset, end in [(80, 120), (84, 130), (90, 122)]
    ]
    beats = [
        SimpleNamespace(sample=peak, qrs_onset_sample=peak - 15, qrs_end_sample=peak + 20)
        for peak in (101, 500)
    ]
    errors = compute_boundary_errors(marks, beats, 500)
    assert (errors["median"].onset_ms, errors["median"].end_ms) == ([4], [-2])
    assert (errors["outermost"].onset_ms, errors["outermost"].end_ms) == ([12], [-18])
    assert compute_boundary_errors(marks, [], 500)["median"].onset_ms == []


def test_wave_marks_score_only_the_span_that_they_cover(tmp_path):
    record = write_record(tmp_path / "r", SIGNAL[:2500], leads=["ii", "v1"])
    marks = np.add.outer(SAMPLES[2:8], [-10, 0, 12]).ravel()
    write_annotations(record, marks, "(N)" * 6, annotator="ii")
    gross = evaluate_as_json(record)["gross"]
    assert get_counts(gross["qrs"]) == (6, 0, 0)
    assert gross["v"] is None
    assert gross["boundaries"]["median"]["beats"] == 6
    assert "QRS onset" in run_cli("evaluate", record).stdout


def test_counts_on_a_noisy_record_agree_with_wfdb(data):
    path = data / "nstdb" / "118e00"
    (score,) = evaluate(path, first_lead=True, start_s=0).scores
    expected = compare_annotations(read_reference(path, 360).samples, np.array(score.samples), 55)
    actual = score.counts["QRS"]
    assert expected.fn + expected.fp > 20
    # wfdb and bxb occasionally choose differently between two candidate matches.
    assert (actual.tp, actual.fn, actual.fp) == pytest.approx(
        (expected.tp, expected.fn, expected.fp), abs=2
    )


def test_a_challenge_record_is_scored_by_its_header(data):
    result = evaluate_as_json(data / "challenge2015" / "a103l")
    assert result["gross"]["qrs"] is None
    assert result["alarms"]["challenge2015"]["challenge"]["score"] in (0, 100)


def test_predictions_are_scored_on_a_record_with_no_annotations(tmp_path):
    path = write_record(tmp_path / "drift", create_patient("drift").generate_signal(600))
    predictions = evaluate_as_json(path)["predictions"]
    assert list(predictions["projections"]) == ["heart_rate", "width", "amplitude", "qtc", "st"]
    width = predictions["projections"]["width"]
    assert width["count"] > 20 and width["mean_absolute_error"] < width["last_value_error"]
    assert predictions["forecasts"]["true"] >= 1
    assert "came true" in run_cli("evaluate", path).stdout
