import pytest
from msgspec.structs import replace

from tests.monitor.analysis.alarms.scripted_bed import (
    CLEAN,
    FIBRILLATING,
    NOISY,
    WIDE_COMPLEX,
    filter_by_state,
    filter_raised,
    list_raised_kinds,
    make_sinus_bed,
)


def test_five_fast_ventricular_beats_are_vtach():
    bed = make_sinus_bed()
    first = bed.now + 100
    [alarm] = bed.feed_run("VVVVV", 150)
    assert (alarm.kind, alarm.priority, alarm.onset_sample) == ("vtach", "high", first)
    assert alarm.evidence["heart_rate_bpm"] == 150
    assert alarm.evidence["rr_ms"] == [400] * 4


@pytest.mark.parametrize(
    ("labels", "bpm"), [("VVVV", 180), ("VVVVNVVVV", 110), ("V" * 20, 95), ("S" * 6, 180)]
)
def test_a_short_slow_or_supraventricular_run_is_not_vtach(labels, bpm):
    bed = make_sinus_bed()
    assert not filter_raised(bed.feed_run(labels, bpm) + bed.feed_rhythm(10), "vtach")


def test_vtach_has_settable_limits():
    assert list_raised_kinds(make_sinus_bed(vtach_beats=3).feed_run("VVV")) == ["vtach"]
    assert not filter_raised(make_sinus_bed(vtach_bpm=160).feed_run("V" * 8, 150), "vtach")


def test_a_long_vtach_is_one_alarm_despite_occasional_n_labels():
    bed = make_sinus_bed()
    events = bed.feed_rhythm(60, 170, "V" * 15 + "N") + bed.feed_rhythm(30)
    assert [(e.kind, e.state) for e in events] == [("vtach", "raised"), ("vtach", "cleared")]


def test_a_wrong_label_on_a_beat_of_the_same_abnormal_shape_does_not_hide_a_run():
    bed = make_sinus_bed()
    [alarm] = (
        bed.feed_run("VV")
        + bed.feed_run("N", qrs_ms=150, ventricular=0.4, correlation=0.2)
        + bed.feed_run("VV")
    )
    assert (alarm.kind, alarm.evidence["labels"]) == ("vtach", "VVNVV")


def test_a_run_of_aberrant_beats_with_a_low_v_probability_is_not_vtach():
    assert make_sinus_bed().feed_run("SSSSSS", qrs_ms=150, ventricular=0.05, correlation=0.5) == []


def test_fast_wide_complexes_are_vtach_without_detected_beats():
    bed = make_sinus_bed()
    start = bed.t
    [alarm] = bed.feed_seconds(60, WIDE_COMPLEX)
    assert (alarm.kind, alarm.evidence["heart_rate_bpm"]) == ("vtach", 180)
    assert alarm.t - start <= 3
    assert filter_by_state(bed.feed_rhythm(10), "cleared", "vtach")


def test_wide_complexes_must_be_fast_and_sustained():
    assert (
        make_sinus_bed().feed_rhythm(
            60, 115, status=replace(WIDE_COMPLEX, cycle_bpm=115.0, quality=1.0)
        )
        == []
    )
    assert make_sinus_bed().feed_seconds(2, WIDE_COMPLEX) == []


def test_a_run_is_reclassified_when_its_last_label_is_revised():
    bed = make_sinus_bed()
    assert list_raised_kinds(bed.feed_run("VVVV") + bed.feed_run("N")) == ["ventricular_run"]
    [alarm] = filter_raised(bed.feed_beat(1, previous_ventricular=0.99))
    assert alarm.evidence["probability"] > 0.5
    assert alarm.evidence["measures"]["least_ventricular"] > 3


def test_a_very_fast_run_is_deferred_in_case_it_is_fibrillation():
    bed = make_sinus_bed()
    assert list_raised_kinds(
        bed.feed_run("V" * 5, 250, status=CLEAN) + bed.feed_seconds(8, FIBRILLATING)
    ) == ["vfib"]
    bed = make_sinus_bed()
    assert list_raised_kinds(
        bed.feed_run("V" * 5, 250) + bed.feed_seconds(1, FIBRILLATING) + bed.feed_rhythm(2)
    ) == ["vtach"]


def test_one_missed_beat_does_not_make_a_run_slow():
    bed = make_sinus_bed()
    assert list_raised_kinds(
        bed.feed_run("VVV", 115) + bed.feed_beat(120 / 115, "V") + bed.feed_run("V", 115)
    ) == ["vtach"]


def test_a_run_that_lowers_the_signal_quality_is_still_vtach():
    assert list_raised_kinds(
        make_sinus_bed().feed_run("VVVVVV", 160, status=replace(CLEAN, quality=0.2))
    ) == ["vtach"]


def test_ventricular_beats_in_noise_are_not_vtach():
    ambiguous = {"ventricular": 0.5, "repetition": 0.3, "correlation": 0.6}
    assert set(
        list_raised_kinds(make_sinus_bed().feed_rhythm(30, 150, "V", status=NOISY, **ambiguous))
    ) == {"noise"}


def test_unambiguous_fibrillation_is_raised_once_within_3_s():
    bed = make_sinus_bed()
    start = bed.t
    [alarm] = bed.feed_seconds(120, FIBRILLATING)
    assert (alarm.kind, alarm.priority) == ("vfib", "high")
    assert alarm.t - start <= 3
    assert alarm.evidence["probability"] == 0.99


def test_ambiguous_fibrillation_takes_longer():
    unambiguous = filter_raised(make_sinus_bed().feed_seconds(30, FIBRILLATING), "vfib")
    ambiguous = filter_raised(
        make_sinus_bed().feed_seconds(30, replace(FIBRILLATING, fibrillation=0.65)), "vfib"
    )
    assert 2 <= ambiguous[0].t - unambiguous[0].t <= 5


def test_isolated_seconds_of_fibrillation_raise_nothing():
    bed = make_sinus_bed()
    assert [
        e for _ in range(20) for e in bed.feed_beat(1, status=FIBRILLATING) + bed.feed_rhythm(3, 60)
    ] == []


def test_a_borderline_flutter_waveform_is_vtach_and_then_vfib():
    borderline = replace(WIDE_COMPLEX, tachycardia=0.65, fibrillation=0.3)
    bed = make_sinus_bed()
    assert list_raised_kinds(bed.feed_seconds(10, borderline)) == ["vtach"]
    assert list_raised_kinds(bed.feed_seconds(5, borderline)) == ["vfib"]
    assert bed.feed_seconds(120, borderline) == []
    assert list_raised_kinds(
        make_sinus_bed().feed_seconds(120, replace(WIDE_COMPLEX, tachycardia=0.9, fibrillation=0.1))
    ) == ["vtach"]


@pytest.mark.parametrize(("labels", "kind"), [("NV", "bigeminy"), ("NNV", "trigeminy")])
def test_a_ventricular_pattern_is_one_alarm_until_its_clearing_delay_expires(labels, kind):
    bed = make_sinus_bed()
    assert bed.feed_run(labels * 3, 75) == []
    [alarm] = bed.feed_run(labels, 75)
    assert (alarm.kind, alarm.priority, alarm.evidence["labels"]) == (kind, "low", labels * 4)
    assert (
        bed.feed_rhythm(40, 75, labels) + bed.feed_rhythm(15) + bed.feed_rhythm(40, 75, labels)
        == []
    )
    assert filter_by_state(bed.feed_rhythm(35), "cleared", kind)


def test_pvc_rate_counts_a_minute_and_clears_well_below_its_limit():
    bed = make_sinus_bed()
    assert bed.feed_rhythm(180, 72, "NNNNNNNV") == []  # 9 a minute
    [alarm] = bed.feed_rhythm(120, 72, "NNNNV")
    assert (alarm.kind, alarm.evidence["per_minute"]) == ("pvc_rate", 11)
    assert bed.feed_rhythm(180, 72, "NNNNNNNV") == []
    assert filter_by_state(bed.feed_rhythm(60), "cleared", "pvc_rate")
    assert list_raised_kinds(make_sinus_bed(pvc_per_minute=5).feed_rhythm(60, 72, "NNNNNNNV")) == [
        "pvc_rate"
    ]


def test_sustained_high_af_log_odds_raise_irregular():
    bed = make_sinus_bed()
    start = bed.t
    [alarm] = bed.feed_rhythm(60, atrial_fibrillation=5.0)
    assert (alarm.kind, alarm.priority) == ("irregular", "low")
    assert 10 < alarm.t - start < 20
    assert alarm.evidence["probability"] > 0.8
    assert filter_by_state(bed.feed_rhythm(30), "cleared", "irregular")


def test_briefly_high_af_log_odds_do_not_raise_irregular():
    bed = make_sinus_bed()
    assert [
        e
        for _ in range(9)
        for e in bed.feed_rhythm(6, atrial_fibrillation=9.0) + bed.feed_rhythm(9)
    ] == []
