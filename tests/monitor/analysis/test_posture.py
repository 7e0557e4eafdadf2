"""A posture change, exercise and a guessed gain are distinguished from a cardiac change."""

import numpy as np
import pytest

from benchmarks.records import Record, make_steady_record
from benchmarks.signal_changes import add_posture_change, add_st_shift, compute_progress, widen_qrs
from monitor import Analyzer
from monitor.evaluation.beat_scoring import Reference
from replay.synthetic import LEADS, Episode, Patient
from tests.model_events import (
    MODEL_KINDS,
    filter_beats,
    filter_raised,
    filter_statuses,
    list_events,
)

FS = 250
POSTURE_CHANGE_S = 200  # from the start of a record


@pytest.fixture(scope="module")
def steady_record():
    return make_steady_record(seconds=600)


def list_model_alarm_kinds(events):
    """Return the raised kinds, except the charts, which report any change of the statistics."""
    return [alarm.kind for alarm in filter_raised(events, *set(MODEL_KINDS) - {"t2", "spe"})]


def add_st_ramp(record, mv, start_s, seconds):
    return add_st_shift(
        record, mv * compute_progress(record.reference.samples / FS, start_s, seconds)
    )


def scale_leads(record, gains, start_s, seconds=1):
    progress = compute_progress(np.arange(len(record.signal))[:, None] / FS, start_s, seconds)
    return record._replace(signal=record.signal * (1 + progress * (np.array(gains) - 1)))


@pytest.mark.parametrize("st_mv", [0.15, -0.2])
def test_a_posture_change_is_a_status_and_resets_the_baselines(steady_record, st_mv):
    events = list_events(add_posture_change(steady_record, POSTURE_CHANGE_S, st_mv))
    [shift] = filter_statuses(events, "axis_shift", "relearning")
    assert shift.detail["onset_sample"] / FS == pytest.approx(POSTURE_CHANGE_S, abs=25)
    assert (shift.status, shift.detail["lead"], list_model_alarm_kinds(events)) == (
        "axis_shift",
        "II",
        [],
    )
    steps_mv = shift.detail["st_baseline_change_mv"]
    assert steps_mv == pytest.approx({"II": st_mv, "V1": 0}, abs=0.03)
    assert f"the ST baseline of II by {steps_mv['II']:+.2f} mV" in shift.message
    last = [event for event in events if event.type == "trend"][-1]
    assert abs(last.st_change_mv["II"]) < 0.03
    assert abs(last.changes_percent["amplitude"]) < 4
    assert not any(beat.outlier for beat in filter_beats(events) if beat.t > shift.t + 5)


@pytest.mark.parametrize("seconds", [1, 20])
@pytest.mark.parametrize("gains", [(0.72, 0.8), (1.35, 1.3), (1.3, 0.7)])
def test_a_posture_change_and_its_reversal_raise_nothing(steady_record, gains, seconds):
    record = scale_leads(
        scale_leads(steady_record, gains, POSTURE_CHANGE_S, seconds),
        1 / np.array(gains),
        400,
        seconds,
    )
    events = list_events(record)
    assert (len(filter_statuses(events, "axis_shift")), list_model_alarm_kinds(events)) == (2, [])


@pytest.mark.parametrize("seconds", [1, 120])
def test_st_that_moves_under_a_steady_qrs_is_an_alarm(steady_record, seconds):
    events = list_events(add_st_ramp(steady_record, 0.15, POSTURE_CHANGE_S, seconds))
    assert (filter_statuses(events, "axis_shift"), list_model_alarm_kinds(events)) == ([], ["st"])


@pytest.mark.parametrize(("delay_s", "shift_count"), [(-150, 0), (-70, 0), (-10, 1), (50, 1)])
def test_a_posture_change_does_not_hide_ischaemia_and_is_not_announced_during_it(
    steady_record, delay_s, shift_count
):
    record = scale_leads(steady_record, (0.8, 1.15), POSTURE_CHANGE_S)
    events = list_events(add_st_ramp(record, -0.16, POSTURE_CHANGE_S + delay_s, 120))
    assert len(filter_statuses(events, "axis_shift")) == shift_count
    assert list_model_alarm_kinds(events) == ["st"]


def test_a_large_st_step_is_an_alarm_and_no_axis_shift(steady_record):
    events = list_events(add_posture_change(steady_record, POSTURE_CHANGE_S, 0.35))
    assert filter_raised(events, "st")
    assert not filter_statuses(events, "axis_shift")


def test_an_axis_shift_claims_no_st_baseline_that_stayed(steady_record):
    events = list_events(scale_leads(steady_record, (0.8, 1.15), POSTURE_CHANGE_S))
    [shift] = filter_statuses(events, "axis_shift")
    assert shift.detail["st_baseline_change_mv"] == {"II": 0, "V1": 0}
    assert "baseline" not in shift.message


@pytest.mark.parametrize("factor", [1.1, 1.3])
def test_qrs_widening_is_not_an_axis_shift(steady_record, factor):
    factors = np.where(steady_record.reference.samples > POSTURE_CHANGE_S * FS, factor, 1)
    assert not filter_statuses(list_events(widen_qrs(steady_record, factors)), "axis_shift")


@pytest.mark.parametrize("gains", [(0.7, 0.7), (0.7, 1)])
def test_a_lead_that_is_halved_in_two_steps_is_an_alarm(steady_record, gains):
    events = list_events(
        scale_leads(
            scale_leads(steady_record, gains, POSTURE_CHANGE_S), gains, POSTURE_CHANGE_S + 120
        )
    )
    assert {"morphology", "drift"} & set(list_model_alarm_kinds(events))


def test_blocks_and_snapshots_change_nothing_in_a_posture_change(steady_record):
    signal = add_posture_change(steady_record, POSTURE_CHANGE_S).signal
    analyzer, events = Analyzer(FS, LEADS), []
    for chunk in np.array_split(signal, 29):
        events += analyzer.push(chunk)
        analyzer = Analyzer.restore(analyzer.snapshot())
    assert events == Analyzer(FS, LEADS).push(signal)


def make_exercise_record(rest_mv, exercise_mv):
    """Return a record whose rate and first lead's ST level ramp together from 150 s on."""
    script = [Episode("sinus", 150, 66), *(Episode("sinus", 20, bpm) for bpm in range(72, 100, 6))]
    patient = Patient([*script, Episode("sinus", 150, 100)])
    times_s = np.array([beat.t for beat in patient.generate_beats()])
    reference = Reference(FS, (times_s * FS).round().astype(int), np.full(len(times_s), "N"), [])
    record = Record(patient.generate_signal(), FS, list(LEADS), reference)
    return add_st_shift(
        record, rest_mv + (exercise_mv - rest_mv) * compute_progress(times_s, 150, 100)
    )


def test_st_that_the_rate_brings_to_the_isoelectric_line_is_a_status():
    events = list_events(make_exercise_record(-0.18, -0.03))
    [status] = filter_statuses(events, "st_follows_rate")
    assert (status.detail["lead"], status.detail["baseline_bpm"]) == (
        "II",
        pytest.approx(66, abs=2),
    )
    assert list_model_alarm_kinds(events) == []


def test_st_depression_in_exercise_is_an_alarm_marked_as_rate_related(steady_record):
    [alarm] = filter_raised(list_events(make_exercise_record(0, -0.2)), "st")
    assert alarm.evidence["follows_rate"]
    assert "It follows the heart rate, which has gone from 66 to" in alarm.message
    [at_rest] = filter_raised(list_events(add_st_ramp(steady_record, -0.2, 150, 100)), "st")
    assert not at_rest.evidence["follows_rate"]


@pytest.mark.parametrize(("mv", "count"), [(0.15, 0), (-0.15, 1), (0.3, 1)])
def test_a_depressed_st_level_has_a_wider_limit_towards_zero(steady_record, mv, count):
    record = add_st_shift(steady_record, np.full(len(steady_record.reference.samples), -0.7))
    assert (
        len(filter_raised(list_events(add_st_ramp(record, mv, POSTURE_CHANGE_S, 60)), "st"))
        == count
    )


@pytest.mark.parametrize("gain", [0.5, 4])
@pytest.mark.parametrize(("mv", "count"), [(0.05, 0), (0.25, 1)])
def test_with_a_guessed_gain_the_st_limit_is_relative_to_the_qrs(steady_record, gain, mv, count):
    signal = gain * add_st_ramp(steady_record, mv, POSTURE_CHANGE_S, 30).signal[: 360 * FS]
    analyzer = Analyzer(FS, LEADS, gain_is_guessed=True)
    analyzer.push(signal[: 100 * FS])
    alarms = filter_raised(Analyzer.restore(analyzer.snapshot()).push(signal[100 * FS :]), "st")
    assert len(alarms) == count
    for alarm in alarms:
        assert "% of the QRS's height" in alarm.message
        assert "mV" not in alarm.message
        assert 10 < alarm.evidence["percent_of_qrs"] < 25
