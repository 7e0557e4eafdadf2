"""`t2` and `spe`, the evidence of the control charts, and the effect of `confidence`."""

import pytest

from benchmarks.records import make_steady_record
from benchmarks.signal_changes import START_S, SUDDEN_CHANGES, add_ramp, add_sudden_change
from monitor import Analyzer, Settings
from monitor.analysis.settings import ModelSettings
from replay.synthetic import LEADS, Episode, Patient
from tests.model_events import filter_beats, filter_raised, filter_statuses, list_events
from tests.monitor.analysis.test_models import ModelHarness, feed_ectopic_beat
from tests.signals import analyse_signal

FS = 250
SINUS = Episode("sinus", 60, 75)
RUN = Episode("vtach", 4, 170)


def analyse_script(*script):
    return analyse_signal(Patient(script).generate_signal(), FS)


def check_chart_evidence(alarm):
    evidence = alarm.evidence
    shares = [item["share"] for item in evidence["contributors"]]
    assert evidence["value"] >= evidence["limit"] > 0
    assert shares == sorted(shares, reverse=True) and 0 < sum(shares) < 1.01
    assert evidence["contributors"][0]["variable"] in alarm.message


def test_a_ventricular_run_raises_both_charts_beside_vtach():
    events = analyse_script(SINUS, RUN, SINUS)
    [vtach], charts = filter_raised(events, "vtach"), filter_raised(events, "t2", "spe")
    assert sorted(alarm.kind for alarm in charts) == ["spe", "t2"]
    for alarm in charts:
        check_chart_evidence(alarm)
        assert (alarm.priority, alarm.evidence["statistic"]) == ("low", alarm.kind)
        assert alarm.onset_sample == pytest.approx(vtach.onset_sample, abs=FS / 2)
        scores = [getattr(beat, alarm.evidence["model"]) for beat in filter_beats(events)]
        values = [getattr(score, alarm.kind) for score in scores if score]
        assert pytest.approx(alarm.evidence["value"]) in values


def test_a_cleared_alarm_gives_the_duration_of_its_episode():
    events = analyse_script(SINUS, RUN, SINUS)
    durations_s = {
        event.kind: event.evidence["duration_s"]
        for event in events
        if event.type == "alarm" and event.state == "cleared"
    }
    assert {"vtach", "t2", "spe"} <= durations_s.keys()
    assert durations_s == pytest.approx(dict.fromkeys(durations_s, 4), abs=1)


@pytest.mark.parametrize("rhythm", ["sinus", "pvcs", "pacs", "bigeminy"])
def test_single_outliers_raise_no_chart_alarm(rhythm):
    assert not filter_raised(analyse_script(SINUS, Episode(rhythm, 120, 75)), "t2", "spe")


def test_recurrences_of_a_chart_alarm_merge():
    events = analyse_script(SINUS, *[RUN, SINUS] * 4)
    recurrences = [s.detail for s in filter_statuses(events, "recurrence")]
    assert len(filter_raised(events, "spe")) == 2
    assert [detail["episodes"] for detail in recurrences if detail["kind"] == "spe"] == [3, 4]


def test_fibrillation_clears_the_chart_alarms():
    analyzer = Analyzer(FS, LEADS)
    events = analyzer.push(Patient([SINUS, RUN, Episode("vfib", 15)]).generate_signal())
    assert filter_raised(events, "spe")
    assert [alarm.kind for alarm in analyzer.alarms.list_active_or_latched() if alarm.active] == [
        "vfib"
    ]


def test_the_run_rule_needs_four_beats_in_a_row():
    harness = ModelHarness()
    harness.feed_beats(200)
    for _ in range(5):
        for _ in range(3):
            feed_ectopic_beat(harness)
        assert harness.models.conditions["spe"] is None
        harness.feed_beat()
    for _ in range(4):
        feed_ectopic_beat(harness)
    harness.feed_beats(7)
    assert "above its limit for 4 beats" in harness.models.conditions["spe"].message
    harness.feed_beat()
    assert harness.models.conditions["spe"] is None


@pytest.mark.parametrize("change", SUDDEN_CHANGES)
def test_the_evidence_of_morphology_is_beyond_its_limit(change):
    events = list_events(add_sudden_change(make_steady_record(seconds=START_S + 60), change))
    [alarm] = filter_raised(events, "morphology")
    check_chart_evidence(alarm)
    assert abs(alarm.evidence["change_percent"]) <= 110


def test_the_evidence_of_drift_is_beyond_its_limit():
    events = list_events(add_ramp(make_steady_record(seconds=900), "amplitude", -0.3, 600))
    [alarm] = filter_raised(events, "drift")
    check_chart_evidence(alarm)


@pytest.mark.parametrize("is_set_live", [False, True])
def test_confidence_moves_the_limits_and_the_alarms(is_set_live):
    signal = make_steady_record(seconds=180).signal.copy()
    signal[120 * FS :] *= 1.5

    def analyse_with_confidence(confidence):
        models = ModelSettings() if is_set_live else ModelSettings(confidence=confidence)
        analyzer = Analyzer(FS, LEADS, settings=Settings(models=models))
        analyzer.push(signal[: 100 * FS])
        if is_set_live:
            analyzer.models.set_limits(type(analyzer.settings.alarms)(confidence=confidence))
        return analyzer.push(signal[100 * FS :])

    low, high = analyse_with_confidence(0.9), analyse_with_confidence(0.9999)
    assert filter_beats(high)[5].shape.t2_limit > 2 * filter_beats(low)[5].shape.t2_limit
    assert [len(filter_raised(events, "morphology")) for events in (low, high)] == [1, 0]


def test_outliers_are_counted_by_model_and_statistic_across_relearning():
    analyzer = Analyzer(FS, LEADS)
    beats = filter_beats(analyzer.push(Patient([SINUS, RUN, SINUS]).generate_signal()))
    analyzer.relearn()
    for model, statistic, count in analyzer.models.count_outliers():
        scores = [score for beat in beats if (score := getattr(beat, model))]
        expected = sum(getattr(s, statistic) > getattr(s, f"{statistic}_limit") for s in scores)
        assert count == expected > 5
