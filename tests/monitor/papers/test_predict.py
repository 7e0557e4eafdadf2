import json

import numpy as np
import pytest

from monitor.analysis.record_conditioning import condition_signal
from monitor.papers.predict import conditioning, predict_qrs
from monitor.papers.predict.accuracy import average_accuracy, compute_accuracy
from monitor.papers.predict.score_regression import ScoreRegression
from replay.synthetic import Episode, Patient
from tests.record_files import run_cli, write_record

PATIENT = Patient([Episode("sinus", 40)])
SIGNAL = PATIENT.generate_signal()
PEAKS = np.array([round(250 * beat.t) for beat in PATIENT.generate_beats()])[1:-1]


def test_a_linear_change_is_predicted_exactly():
    rng, beat_numbers = np.random.default_rng(0), np.arange(40)
    waves = rng.normal(size=50) + np.outer(beat_numbers, rng.normal(size=50))
    model = ScoreRegression.fit(waves[:20], beat_numbers[:20])
    assert len(model.components) == 1
    assert model.predict_waves(beat_numbers[20:]) == pytest.approx(waves[20:])


def test_accuracy_metrics_match_their_definitions():
    accuracy = compute_accuracy(
        np.array([0.003, 0.004]), np.array([[0.004, 0.003], [0.006, 0.008]])
    )
    assert accuracy == pytest.approx((98, 50 * (0.96**0.5 + 1), 2.25, (1 + 12.5**0.5) / 2))


def test_conditioning_removes_baseline_wander_and_mains_and_preserves_gaps():
    t = np.arange(len(SIGNAL))[:, None] / 250
    noisy = SIGNAL + 3 + np.sin(2 * np.pi * 0.15 * t) + 0.2 * np.sin(2 * np.pi * 60 * t)
    difference = conditioning.filter_signal(noisy, 250) - conditioning.filter_signal(SIGNAL, 250)
    assert np.abs(difference[1000:-1000]).max() < 0.02
    noisy[500:600, 0] = np.nan
    assert np.array_equal(np.isnan(conditioning.filter_signal(noisy, 250)), np.isnan(noisy))


def test_the_live_filters_give_the_same_qrs_as_the_offline_ones():
    indices = PEAKS[3:, None] + np.arange(-15, 16)
    live, offline = (
        f(SIGNAL, 250)[indices, 0] for f in (condition_signal, conditioning.filter_signal)
    )
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(live, offline, strict=True)) > 0.99


def test_delineated_width_scales_with_the_qrs():
    def measure_width_ms(scale):
        t = np.arange(-500, 500)[:, None] / scale
        onset, end = conditioning.delineate_qrs(np.exp(-0.5 * (t / 10) ** 2), 1000, [500])[0]
        return end - onset

    assert measure_width_ms(1) == pytest.approx(58, abs=3)  # where a Gaussian's slope falls to 7 %
    assert measure_width_ms(2) == pytest.approx(116, abs=4)


def test_alignment_undoes_jitter_to_a_fraction_of_a_sample():
    true_positions = np.array([250 * beat.t for beat in PATIENT.generate_beats()])[1:-1]
    jittered = PEAKS + np.random.default_rng(0).integers(-2, 3, len(PEAKS))
    conditioned = conditioning.filter_signal(SIGNAL, 250)
    aligned = conditioning.align_beats(
        conditioned, 250, jittered, np.arange(-12, 13), len(PEAKS) // 2
    )
    assert np.std(aligned - true_positions) < 0.1


def test_a_growing_qrs_is_predicted_better_than_by_the_baselines(tmp_path):
    growth = np.linspace(1, 2, len(SIGNAL))[:, None]
    rms = {
        name: accuracy.rms_error_uv
        for name, accuracy in predict_qrs(
            write_record(tmp_path / "r", SIGNAL * growth)
        ).accuracy.items()
    }
    assert rms["line"] < rms["last_beat"] / 2 < rms["mean_beat"] / 2


def test_the_second_half_does_not_leak_into_the_fit(tmp_path):
    changed = SIGNAL.copy()
    changed[7500:] *= 1.3
    original, modified = (
        predict_qrs(write_record(tmp_path / name, signal)).leads[0]
        for name, signal in [("original", SIGNAL), ("changed", changed)]
    )
    assert modified.predicted_mv == pytest.approx(original.predicted_mv, abs=0.005)
    assert modified.actual_mv != pytest.approx(original.actual_mv, abs=0.1)


def test_a_flat_lead_of_64_is_skipped_and_one_with_a_gap_is_not(tmp_path):
    signal = SIGNAL[:6000] @ np.random.default_rng(0).uniform(-1, 1, (2, 64))
    signal[:, 5], signal[5000:5300, 6] = 0.5, np.nan
    record = write_record(tmp_path / "r", signal, leads=[f"ECG {n}" for n in range(64)])
    result = run_cli("predict", record, "--json")
    metrics = json.loads(result.stdout)
    assert len(metrics["records"][0]["leads"]) == 63
    assert "lead ECG 5 is left out" in result.stderr
    assert metrics["accuracy"]["line"]["similarity_percent"] > 99


def test_the_command_prints_the_baselines_and_plots(tmp_path):
    record = write_record(tmp_path / "r", SIGNAL, leads=["ECG $a$", "ECG <b>"])
    text = run_cli("predict", record, "--plot", tmp_path / "p.svg").stdout
    line, mean = (predict_qrs(record).accuracy[name] for name in ("line", "mean_beat"))
    rows = [row.split() for row in text.splitlines()]
    assert ["PCA", "lines", f"{line.similarity_percent:.2f}"] in [row[:3] for row in rows]
    assert ["mean", "beat", f"{mean.rms_error_uv:.1f}"] in [row[:2] + row[-1:] for row in rows]
    assert "ECG $a$" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("seconds", "options", "message"),
    [
        (4, [], "needs 8 beats labelled N"),
        (20, ["--labels", "v"], "needs 8 beats labelled V"),
        (20, ["--labels", "X"], "labels must be some of"),
        (20, ["--variance-share", "97"], "between 0 and 1"),
    ],
)
def test_error_describes_invalid_options_or_too_few_beats(tmp_path, seconds, options, message):
    record = write_record(tmp_path / "r", SIGNAL[: 250 * seconds])
    assert message in run_cli("predict", record, *options, expected_status=1).stderr


def test_ptbdb_reaches_the_papers_similarity(data):
    records = [data / "ptbdb" / name for name in ("s0275lre", "s0302lre", "s0436_re")]
    accuracy = average_accuracy([predict_qrs(record).accuracy for record in records])
    assert accuracy["line"].similarity_percent >= 99.6  # the paper has 99.33
    assert accuracy["line"].rms_error_uv <= 32
