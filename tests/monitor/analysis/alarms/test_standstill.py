import pytest
from msgspec.structs import replace

from tests.monitor.analysis.alarms.scripted_bed import (
    CLEAN,
    CONSTANT,
    DETACHED,
    FIBRILLATING,
    FLAT,
    MISSING,
    NOISY,
    RAILED,
    Bed,
    filter_by_state,
    filter_raised,
    list_raised_kinds,
    make_sinus_bed,
)


@pytest.mark.parametrize("limit_s", [2, 4, 8])
def test_asystole_is_raised_once_just_after_its_limit(limit_s):
    bed = make_sinus_bed(asystole_s=limit_s)
    last_beat, start = bed.now, bed.t
    [alarm] = bed.feed_seconds(120)
    assert (alarm.kind, alarm.priority, alarm.onset_sample) == ("asystole", "high", last_beat)
    assert alarm.t - start == pytest.approx(limit_s + 0.4, abs=0.01)
    assert alarm.evidence["limit_s"] == limit_s


def test_asystole_does_not_wait_for_the_next_status():
    assert list_raised_kinds(make_sinus_bed().feed_seconds(4.5)) == ["asystole"]


def test_asystole_needs_no_earlier_beat():
    assert list_raised_kinds(Bed().feed_seconds(5)) == ["asystole"]


@pytest.mark.parametrize(
    ("gap_s", "expected"), [(1.9, []), (2.1, ["pause"]), (3.9, ["pause"]), (4.1, ["asystole"])]
)
def test_a_gap_between_two_beats_is_classified_by_its_length(gap_s, expected):
    bed = make_sinus_bed()
    assert list_raised_kinds(bed.feed_beat(gap_s) + bed.feed_rhythm(60)) == expected
    assert bed.active_kinds == []


def test_pauses_that_follow_each_other_are_one_alarm():
    bed, events = make_sinus_bed(), []
    for _ in range(5):
        events += bed.feed_beat(2.5) + bed.feed_rhythm(15)
    assert [(e.kind, e.state) for e in events] == [("pause", "raised")]
    assert events[0].evidence["pause_s"] == 2.5
    assert filter_by_state(bed.feed_rhythm(20), "cleared", "pause")


def test_isolated_escape_beats_do_not_clear_asystole():
    bed = make_sinus_bed()
    bed.feed_seconds(6)
    assert [event for _ in range(5) for event in bed.feed_beat(6, "V")] == []
    [cleared] = bed.feed_rhythm(20)
    assert (cleared.kind, cleared.state, cleared.latched) == ("asystole", "cleared", True)


def test_asystole_on_a_constant_signal_mentions_the_leads():
    [alarm] = make_sinus_bed().feed_seconds(30, CONSTANT)
    assert alarm.kind == "asystole"
    assert alarm.evidence["constant"]
    assert "exactly constant" in alarm.message


def test_the_last_t_wave_does_not_delay_asystole():
    bed = make_sinus_bed()
    bed.feed_beat(1.1)
    last_beat = bed.t
    [alarm] = filter_raised(bed.feed_seconds(1.6, CLEAN) + bed.feed_seconds(10))
    assert (alarm.kind, alarm.t - last_beat) == ("asystole", pytest.approx(4.4))


def test_missed_beats_on_an_active_signal_raise_nothing():
    bed = make_sinus_bed()
    assert bed.feed_beat(5, status=CLEAN) + bed.feed_rhythm(30) == []


@pytest.mark.parametrize("status", [CLEAN, NOISY, replace(NOISY, fibrillation=0.45)])
def test_a_signal_that_is_not_flat_and_has_no_beat_raises_medium_noise(status):
    bed = make_sinus_bed()
    start = bed.t
    events = bed.feed_seconds(60, status)
    assert set(list_raised_kinds(events)) == {"noise"}
    [alarm] = filter_raised(events, priority="medium")
    assert alarm.t - start < 10
    assert "no beat could be read" in alarm.message
    assert filter_by_state(bed.feed_rhythm(10), "cleared", "noise")


def test_low_confidence_beats_do_not_prevent_medium_noise():
    assert filter_raised(make_sinus_bed().feed_rhythm(10, status=NOISY), "noise", "medium")
    assert not filter_raised(
        make_sinus_bed().feed_rhythm(60, status=NOISY, confidence=0.99), "noise", "medium"
    )


def test_scattered_flat_seconds_in_noise_are_not_asystole():
    bed = make_sinus_bed()
    assert set(
        list_raised_kinds(
            [e for _ in range(20) for e in bed.feed_seconds(5, NOISY) + bed.feed_seconds(1)]
        )
    ) == {"noise"}
    assert list_raised_kinds(bed.feed_seconds(5)) == ["asystole"]


def test_a_flat_signal_is_asystole_at_any_quality():
    assert list_raised_kinds(make_sinus_bed().feed_seconds(5, replace(FLAT, quality=0.0))) == [
        "asystole"
    ]


def test_dropouts_cannot_hide_an_asystole():
    bed = make_sinus_bed()
    events = [
        event for _ in range(3) for event in bed.feed_seconds(2) + bed.feed_seconds(1, MISSING)
    ]
    assert list_raised_kinds(events) == ["asystole"]


def test_vfib_and_asystole_supersede_each_other():
    bed = make_sinus_bed()
    events = (
        bed.feed_seconds(20, FIBRILLATING)
        + bed.feed_seconds(20)
        + bed.feed_seconds(20, FIBRILLATING)
    )
    assert list_raised_kinds(events) == ["vfib", "asystole", "vfib"]
    assert bed.active_kinds == ["vfib"]


@pytest.mark.parametrize(
    ("status", "word"), [(MISSING, "missing"), (RAILED, "railed"), (DETACHED, "excursion")]
)
def test_a_lost_signal_is_lead_off_and_never_asystole(status, word):
    bed = make_sinus_bed()
    [alarm] = bed.feed_seconds(300, status)
    assert (alarm.kind, alarm.priority) == ("lead_off", "medium")
    assert word in alarm.message
    assert [(e.kind, e.state) for e in bed.feed_rhythm(30)] == [("lead_off", "cleared")]


def test_one_good_lead_is_enough():
    assert (
        make_sinus_bed().feed_rhythm(30, status=replace(CLEAN, usable_leads=1, missing_leads=1))
        == []
    )


def test_one_short_dropout_raises_nothing_but_repeated_ones_raise_lead_off():
    bed = make_sinus_bed()
    assert bed.feed_seconds(1, MISSING) + bed.feed_rhythm(10) == []
    events = [event for _ in range(10) for event in bed.feed_seconds(1, MISSING) + bed.feed_beat(1)]
    assert [(e.kind, e.state) for e in events] == [("lead_off", "raised")]


def test_asystole_is_timed_from_the_reconnection_of_the_leads():
    bed = make_sinus_bed()
    bed.feed_seconds(20, MISSING)
    reconnected_s = bed.t
    [alarm] = filter_raised(bed.feed_seconds(10))
    assert alarm.kind == "asystole"
    assert 3.5 < alarm.t - reconnected_s < 5.5


def test_noise_has_an_onset_delay_and_a_clearing_delay():
    bed = make_sinus_bed()
    assert bed.feed_rhythm(3, status=NOISY) + bed.feed_rhythm(10) == []
    [alarm] = bed.feed_rhythm(7, status=NOISY)
    assert (alarm.kind, alarm.priority) == ("noise", "low")
    assert bed.feed_rhythm(3) + bed.feed_rhythm(3, status=NOISY) == []
    assert filter_by_state(bed.feed_rhythm(7), "cleared", "noise")
