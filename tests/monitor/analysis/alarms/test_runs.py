"""`ventricular_run` and `svt`."""

import random
import re

import numpy as np
import pytest
import wfdb

from monitor import Analyzer
from monitor.analysis.alarms.rules import vtach
from monitor.offline.alarm_spans import find_alarm_spans
from monitor.protocol.beat_revisions import apply_revisions
from tests.monitor.analysis.alarms.scripted_bed import (
    NOISY,
    Bed,
    filter_by_state,
    filter_raised,
    list_raised_kinds,
    make_sinus_bed,
)
from tests.records import list_record_paths

AMBIGUOUS = {"ventricular": 0.6, "repetition": 0.3, "correlation": 0.6}


@pytest.mark.parametrize(
    ("count", "bpm", "options", "reason"),
    [
        (3, 150, {}, "too few"),
        (4, 200, {}, "too few"),
        (5, 75, {}, "too slow"),
        (6, 125, AMBIGUOUS, "too doubtful"),
    ],
)
def test_a_run_that_is_not_vtach_reports_the_reason(count, bpm, options, reason):
    bed = make_sinus_bed()
    [alarm] = filter_raised(bed.feed_run("V" * count, bpm, **options) + bed.feed_rhythm(3))
    assert (alarm.kind, alarm.priority) == ("ventricular_run", "medium")
    assert f"{count} ventricular beats in a row at {bpm} bpm, {reason}" in alarm.message
    assert (alarm.evidence["beats"], alarm.evidence["reason"]) == (count, reason)
    assert filter_by_state(bed.feed_rhythm(35), "cleared", "ventricular_run")


@pytest.mark.parametrize(
    ("labels", "bpm", "options", "expected"),
    [
        ("VNNNV", 120, {}, ["ventricular_run"]),
        ("N" * 12, 110, {}, ["ventricular_run"]),
        ("VNNV", 120, {}, []),
        ("VNNNV", 90, {}, []),
        ("VNNNV", 120, {"correlation": 0.9}, []),
        ("VNNNV", 120, {"ventricular": 0.02}, []),
        ("VNNNV", 120, {"confidence": 0.7}, []),
    ],
)
def test_a_fast_run_of_suspect_beats_is_a_run_when_the_classifier_rejects_it(
    monkeypatch, labels, bpm, options, expected
):
    monkeypatch.setattr(vtach, "compute_run_probability", lambda measures: 0.0)
    bed, suspect = make_sinus_bed(), {"ventricular": 0.3, "correlation": 0.3} | options
    events = bed.feed_run(labels, bpm, **suspect) + bed.feed_rhythm(3)
    assert list_raised_kinds(events) == expected
    assert all(alarm.evidence["reason"] == "too doubtful" for alarm in filter_raised(events))


def test_a_couplet_is_a_run_only_if_configured():
    bed = make_sinus_bed()
    assert bed.feed_run("VV") + bed.feed_rhythm(5) == []
    bed = make_sinus_bed(ventricular_run_beats=2)
    assert list_raised_kinds(bed.feed_run("VV") + bed.feed_rhythm(5)) == ["ventricular_run"]


def test_a_run_that_becomes_vtach_is_one_alarm():
    bed = make_sinus_bed()
    assert list_raised_kinds(bed.feed_run("V" * 10, 160) + bed.feed_rhythm(20)) == ["vtach"]


def test_vtach_supersedes_ventricular_run():
    bed = make_sinus_bed()
    events = bed.feed_run("VVV") + bed.feed_rhythm(5) + bed.feed_run("V" * 8, 160)
    assert list_raised_kinds(events) == ["ventricular_run", "vtach"]
    assert "given way" in filter_by_state(events, "cleared", "ventricular_run")[0].message


def test_ventricular_run_stays_active_through_a_tachycardia_below_vtach_bpm():
    bed = make_sinus_bed(vtach_bpm=300, disabled=("tachy", "pvc_rate"))
    assert list_raised_kinds(bed.feed_rhythm(120, 160, "V")) == ["ventricular_run"]
    assert bed.active_kinds == ["ventricular_run"]


def test_a_run_before_a_standstill_does_not_wait_for_the_next_beat():
    bed = make_sinus_bed()
    assert list_raised_kinds(bed.feed_run("VVVV") + bed.feed_seconds(3)) == ["ventricular_run"]


def test_v_beats_in_noise_are_not_a_run():
    bed = make_sinus_bed()
    assert "ventricular_run" not in list_raised_kinds(
        bed.feed_run("VVVV", status=NOISY) + bed.feed_rhythm(3)
    )


@pytest.mark.parametrize(("kind", "labels"), [("ventricular_run", "VVV"), ("svt", "SSSSSS")])
def test_runs_recur_as_one_alarm_and_can_be_disabled(kind, labels):
    def feed_six_runs(bed):
        return [
            event for _ in range(6) for event in bed.feed_run(labels, 180) + bed.feed_rhythm(60)
        ]

    bed = make_sinus_bed()
    first, recurring = filter_raised(feed_six_runs(bed), kind)
    assert "episodes" not in first.evidence
    assert [(a.id, a.evidence["episodes"]) for a in bed.engine.list_active_or_latched()] == [
        (recurring.id, 6)
    ]
    assert feed_six_runs(make_sinus_bed(disabled=(kind,))) == []


@pytest.mark.parametrize("label", "NS")
def test_five_abrupt_narrow_beats_are_svt(label):
    bed = make_sinus_bed()
    assert bed.feed_run(label * 4, 200) == []
    [alarm] = filter_raised(bed.feed_run(label, 200) + bed.feed_rhythm(10))
    assert (alarm.kind, alarm.priority) == ("svt", "medium")
    assert "5 beats of the usual shape at 200 bpm" in alarm.message


def test_svt_lasts_as_long_as_its_run_and_does_not_inhibit_tachy():
    bed = make_sinus_bed()
    assert list_raised_kinds(bed.feed_rhythm(120, 180, "S")) == ["svt", "tachy"]
    assert bed.active_kinds == ["tachy", "svt"]
    bed.feed_rhythm(40)
    assert bed.active_kinds == []


def test_svt_limits_are_configurable():
    assert "svt" not in list_raised_kinds(make_sinus_bed().feed_run("S" * 8, 145))
    assert "svt" in list_raised_kinds(make_sinus_bed(svt_bpm=130).feed_run("S" * 8, 145))
    assert "svt" not in list_raised_kinds(make_sinus_bed(svt_beats=10).feed_run("S" * 8, 180))


@pytest.mark.parametrize("beats", [15, 60, 300])
def test_a_gradual_rate_increase_is_not_svt(beats):
    bed = make_sinus_bed()
    ramp_events = [
        event for bpm in np.linspace(75, 185, beats) for event in bed.feed_beat(60 / bpm)
    ]
    assert "svt" not in list_raised_kinds(ramp_events + bed.feed_rhythm(30, 185))


@pytest.mark.parametrize("lead_in_s", [0, 30])
def test_atrial_fibrillation_is_no_svt(lead_in_s):
    bed, rng = Bed(), random.Random(0)
    bed.feed_rhythm(lead_in_s)
    intervals = [0.42 * rng.lognormvariate(0, 0.25) for _ in range(1500)]
    assert "svt" not in list_raised_kinds(
        [e for s in intervals for e in bed.feed_beat(s, atrial_fibrillation=3)]
    )


def test_a_wide_run_is_no_svt():
    assert "svt" not in list_raised_kinds(make_sinus_bed().feed_run("S" * 8, 180, correlation=0.4))


def test_a_run_with_a_low_classifier_probability_still_raises_an_alarm(data):
    record = wfdb.read_record(data / "missed" / "v831l", layout="uniform", stop=300 * 250)
    leads = [signal.name for signal in record.metadata.signals]
    alarms = filter_raised(Analyzer(record.metadata.fs, leads).push(record.signals.values))
    assert {a.kind for a in alarms if a.t > 289} & {"vtach", "ventricular_run"}


def test_every_run_of_v_labels_on_a_readable_signal_raises_an_alarm(data):
    run_count, missed_runs = 0, []
    for path in [data / "mitdb" / "203", *list_record_paths(data, "cudb", "vfdb", "challenge2015")]:
        record = wfdb.read_record(path, layout="uniform", resolution=32)
        names = [signal.name for signal in record.metadata.signals]
        leads = [i for i, name in enumerate(names) if name not in ("PLETH", "ABP", "RESP")]
        events = Analyzer(record.metadata.fs, map(str, leads)).push(record.signals.values[:, leads])
        end_s = record.metadata.n_frames / record.metadata.fs
        beats = [e for e in events if e.type == "beat"]
        matching_kinds = ("ventricular_run", "vtach", "vfib", "asystole")
        spans = [
            span for span in find_alarm_spans(events, end_s) if span.alarm.kind in matching_kinds
        ]
        first_labels = [beat.label for beat in beats]
        for labels in (first_labels, [beat.label for beat in apply_revisions(beats)]):
            # A lowercase v is a V without an RR interval, which can only begin a run.
            text = "".join(
                label if labelled_beat.rr_ms else label.lower()
                for label, labelled_beat in zip(labels, beats, strict=True)
            )
            for match in re.finditer("[vV]VV+", text):
                run = beats[match.start() : match.end()]
                if min(beat.quality for beat in run) >= 0.35 and run[-1].t < end_s - 3:
                    run_count += 1
                    if not any(s.start_s < run[-1].t + 5 and s.end_s > run[0].t for s in spans):
                        missed_runs.append((path.name, run[0].t))
    assert run_count > 300
    assert missed_runs == []
