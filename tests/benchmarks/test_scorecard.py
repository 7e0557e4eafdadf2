import subprocess
import sys

import numpy as np
import pytest

from benchmarks.records import make_steady_record
from benchmarks.scorecard.rows import HIGH, LOW, ROWS
from benchmarks.scorecard.run import Measurement, select_rows
from benchmarks.scorecard.table import format_comparison
from benchmarks.scorecard.trials import TRIALS
from benchmarks.signal_changes import block_beats, stretch_segments
from monitor.evaluation.manifest import get_record_names
from tests.processes import ROOT


def format_row(key, base_counts, counts):
    patients = [f"patient{index}" for index in range(len(counts))]
    table = format_comparison([Measurement(ROWS[key], patients, np.array([base_counts, counts]))])
    return " ".join(table.splitlines()[1].split())


def test_each_row_belongs_to_exactly_one_trial():
    assert sorted(row.key for trial in TRIALS for row in trial.rows) == sorted(ROWS)


def test_rows_are_selected_by_prefix():
    assert [row.key for row in select_rows(["qrs.all"])] == ["qrs.all.found", "qrs.all.true"]
    with pytest.raises(
        ValueError, match="no row's key starts with 'qsr'; the groups are qrs, label"
    ):
        select_rows(["qsr"])


@pytest.mark.parametrize("roles", [["validate"], ["fit"]])
def test_no_report_only_patient_is_used_to_judge_a_change(data, roles):
    patients = {patient for trial in TRIALS for patient in trial.list_patients(roles)}
    for database in "mitdb", "svdb", "challenge2015", "challenge2017":
        names = {f"{database}/{name}" for name in get_record_names(database, roles=roles)}
        assert {patient for patient in patients if patient.startswith(database)} == names


@pytest.mark.parametrize(
    ("key", "goal", "verdict"),
    [("qrs.small.first", HIGH, "better 10 / 0"), ("qrs.block.p_waves", LOW, "WORSE 0 / 10")],
)
def test_a_change_in_every_patient_has_a_verdict(key, goal, verdict):
    assert ROWS[key].goal == goal
    row = format_row(key, [[50, 100]] * 10, [[60, 100]] * 10)
    assert row.endswith(f"50.0 60.0 +10.0 (10.0 to 10.0) {verdict} of 10 patient0")


def test_one_patients_change_has_no_verdict_but_is_named():
    row = format_row("qrs.small.first", [[100, 100]] * 10, [[100, 100]] * 9 + [[0, 100]])
    assert row.endswith("100.0 90.0 -10.0 (-30.0 to 0.0) 0 / 1 of 10 patient9")


def test_a_bias_is_better_when_it_is_nearer_to_zero():
    assert "better" in format_row("stretched.qt.bias", [[-60, 1]] * 5, [[10, 1]] * 5)
    assert "WORSE" in format_row("stretched.qt.bias", [[-5, 1]] * 5, [[10, 1]] * 5)


def test_altered_records_keep_their_annotations_on_the_r_peaks():
    record = make_steady_record(seconds=20)
    count = len(record.beat_times_s)
    stretched = stretch_segments(record, (0.08, 0.2), np.full(count, 0.2))
    assert np.diff(stretched.beat_times_s) == pytest.approx(np.diff(record.beat_times_s) + 0.2)
    peaks_mv = record.signal[record.reference.samples, 0]
    assert stretched.signal[stretched.reference.samples, 0] == pytest.approx(peaks_mv)
    blocked = block_beats(record, np.arange(count) % 2 == 1)
    assert blocked.reference.samples.tolist() == record.reference.samples[::2].tolist()
    assert blocked.signal[record.reference.samples[1::2], 0].max() < 0.3 * peaks_mv.min()


def test_the_command_compares_two_sets_of_weights_and_plots(data):
    command = "compare paced.recorded.resting --base .:shipped --plot"
    output = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.scorecard", *command.split()], cwd=ROOT, text=True
    ).splitlines()
    assert output[1].startswith("paced.recorded.resting")
    assert " of 6" in output[1]
    assert output[2] == "The weights of .:shipped were fitted on the validation patients."
    assert output[3] == str(ROOT / "build" / "scorecard" / "paced.recorded.resting.png")
