"""The models on real records: cases whose answer is certain, and loose floors."""

import numpy as np
import pytest

import monitor
from benchmarks.noise import make_recorded_noise
from benchmarks.records import load_record
from benchmarks.signal_changes import SUDDEN_CHANGES, add_ramp, widen_qrs
from monitor.evaluation.beat_scoring import compare_beats
from tests.model_events import (
    MODEL_KINDS,
    SUDDEN_S,
    filter_beats,
    filter_raised,
    filter_statuses,
    list_events,
    measure_morphology_delay,
)


def analyse_with_noise(name, kind):
    """Return the events of `name` with 0.8 mV of noise from 300 to 600 s."""
    record = load_record(name).cut(0, 660)
    noise = make_recorded_noise(record, kind, np.random.default_rng(0))
    is_noisy = (record.sample_times_s > 300) & (record.sample_times_s < 600)
    noise = 0.8 * noise / noise[is_noisy].std(axis=0) * is_noisy[:, None]
    return list_events(record._replace(signal=record.signal + noise))


def test_ectopic_beats_are_outliers_and_normal_ones_are_not(data):
    flags, rr_count = {label: [] for label in "NSV"}, 0
    for name in "mitdb/106", "mitdb/205", "mitdb/209", "svdb/822":
        beats = filter_beats(list_events(record := load_record(name)))
        comparison = compare_beats(record.reference, [beat.sample for beat in beats])
        for label, index in zip(comparison.true_labels, comparison.detection_indices, strict=True):
            if label in flags:
                flags[label].append(is_outlier := index >= 0 and bool(beats[index].outlier))
                if is_outlier and label == "S":
                    rr_count += beats[index].features.contributors[0].variable == "RR"
    assert np.mean(flags["N"]) < 0.04
    assert np.mean(flags["S"]) > 0.35
    assert np.mean(flags["V"]) > 0.9
    assert rr_count > 0.8 * sum(flags["S"])


@pytest.mark.parametrize("variable", ["width", "amplitude"])
@pytest.mark.parametrize("change", [0.3, -0.3])
@pytest.mark.parametrize("name", ["mitdb/112", "mitdb/115", "mitdb/122"])
def test_a_drift_is_identified_before_the_ramp_ends(data, name, variable, change):
    record = add_ramp(load_record(name).cut(0, 900), variable, change, 600)
    alarms = [alarm for alarm in filter_raised(list_events(record), "drift") if alarm.t > 300]
    named = [(alarm.evidence["variable"], alarm.evidence["change_percent"] > 0) for alarm in alarms]
    assert (variable, change > 0) in named


@pytest.mark.parametrize("name", ["mitdb/112", "mitdb/115", "mitdb/122"])
def test_a_small_sudden_change_raises_morphology(data, name):
    record = load_record(name)
    assert max(measure_morphology_delay(record, change) for change in SUDDEN_CHANGES) < SUDDEN_S


@pytest.mark.parametrize("name", ["sele0106", "sele0122"])
def test_an_annotated_st_episode_raises_st_once(data, name):
    alarms = filter_raised(list_events(load_record(f"qtdb/{name}")), "st")
    assert alarms
    assert all(326 < alarm.t < 527 for alarm in alarms)


@pytest.mark.parametrize("noise", ["em", "ma"])
def test_noise_raises_noise_and_not_morphology(data, noise):
    events = analyse_with_noise("mitdb/112", noise)
    assert {alarm.kind for alarm in filter_raised(events, "noise", "morphology")} == {"noise"}


def test_muscle_noise_is_no_st_shift(data):
    assert not filter_raised(analyse_with_noise("mitdb/115", "ma"), "st", "drift")


def test_a_sudden_lasting_change_is_identified_and_then_learned(data):
    record = load_record("mitdb/100").cut(0, 600)
    events = list_events(widen_qrs(record, np.where(record.beat_times_s > 300, 2.0, 1)))
    (alarm,) = filter_raised(events, "morphology", "drift")
    assert (alarm.kind, alarm.evidence["variable"]) == ("morphology", "QS")
    assert 300 < alarm.t < 315
    (status,) = filter_statuses(events, "relearning")
    assert status.detail == {"reason": "lasting_change"}
    assert np.mean([beat.outlier for beat in filter_beats(events) if beat.t > 480]) < 0.02


@pytest.mark.parametrize("name", ["mitdb/115", "mitdb/122"])
def test_the_predictor_outperforms_the_last_beat_and_the_recent_mean(data, name):
    record = load_record(name).cut(0, 400)
    analyzer, patterns, errors_uv = monitor.Analyzer(record.fs, record.leads), [], []
    for beat in filter_beats(list_events(record))[:-2]:
        analyzer.push(record.signal[analyzer.next_sample : beat.decided_sample + 1])
        patterns.append(1000 * analyzer.models.lead_state["latest"])
        errors_uv.append(beat.prediction_error_uv)
    for count in 1, 16:
        means = [np.mean(patterns[i - count : i], axis=0) for i in range(100, len(patterns))]
        baseline_power = np.mean(np.square(np.subtract(patterns[100:], means)))
        assert np.mean(np.square(errors_uv[100:])) < baseline_power


@pytest.mark.parametrize(
    "name",
    [
        "cases/flip_rS.npz",
        "cases/flip_RS.npz",
        "cases/st_guessed_gain_a.npz",
        "cases/st_guessed_gain_b.npz",
        "more/healthy/lab_ecg2.hea",
    ],
)
def test_a_growing_r_or_a_guessed_gain_raises_nothing(data, name):
    if not (data / name).exists():
        pytest.skip(f"{data} has no {name}")
    result = monitor.analyze(data / name)
    assert not set(result.alarms.kind) & set(MODEL_KINDS)
    assert result.beats.outlier.mean() < 0.06
