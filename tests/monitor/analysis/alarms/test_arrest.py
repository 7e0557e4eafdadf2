"""A lethal alarm ends only on an organised rhythm, or by a user's action."""

import pytest
from msgspec.structs import replace

from tests.monitor.analysis.alarms.scripted_bed import (
    CLEAN,
    DETACHED,
    FIBRILLATING,
    FLAT,
    MISSING,
    NOISY,
    WIDE_COMPLEX,
    Bed,
    filter_by_state,
    list_raised_kinds,
    make_sinus_bed,
)

LETHAL_STATUSES = {"asystole": FLAT, "vfib": FIBRILLATING, "vtach": WIDE_COMPLEX}
COMPRESSIONS = replace(NOISY, quality=0.7)
UNREADABLE_FEEDS = {
    "noise": lambda bed: bed.feed_seconds(90, NOISY),
    "gap": lambda bed: bed.feed_seconds(90, MISSING),
    "detached leads": lambda bed: bed.feed_seconds(90, DETACHED),
    "activity without beats": lambda bed: bed.feed_seconds(90, CLEAN),
    "beats in noise": lambda bed: bed.feed_rhythm(90, status=NOISY),
    "doubtful compressions": lambda bed: bed.feed_rhythm(
        90, 110, status=COMPRESSIONS, confidence=0.6
    ),
    "confident compressions": lambda bed: bed.feed_rhythm(90, 110, status=COMPRESSIONS),
    "fast wide beats": lambda bed: bed.feed_rhythm(90, 110, qrs_ms=180, ventricular=0.1),
    "isolated beats": lambda bed: bed.feed_rhythm(90, 8, status=CLEAN),
}

pytestmark = pytest.mark.parametrize("kind", LETHAL_STATUSES)


def make_arrest_bed(kind):
    bed = make_sinus_bed()
    assert list_raised_kinds(bed.feed_seconds(8, LETHAL_STATUSES[kind])) == [kind]
    return bed


@pytest.mark.parametrize("feed_name", UNREADABLE_FEEDS)
def test_only_an_organised_rhythm_clears_the_alarm(kind, feed_name):
    bed = make_arrest_bed(kind)
    assert set(list_raised_kinds(UNREADABLE_FEEDS[feed_name](bed))) <= {"lead_off"}
    assert kind in bed.active_kinds
    [cleared] = filter_by_state(bed.feed_rhythm(4), "cleared", kind)
    assert cleared.latched


def test_a_slow_rhythm_with_disturbed_seconds_between_its_beats_clears_the_alarm(kind):
    bed = make_arrest_bed(kind)
    for _ in range(5):
        bed.feed_beat(1.5, status=COMPRESSIONS)
        bed.feed_seconds(1.5 if bed.t % 1 else 0.5, CLEAN)
        bed.feed_seconds(-bed.t % 1, CLEAN)
    assert kind not in bed.active_kinds


def test_clean_beats_of_low_confidence_clear_the_alarm_later(kind):
    bed = make_arrest_bed(kind)
    bed.feed_rhythm(11, 60, confidence=0.7)
    assert kind in bed.active_kinds
    bed.feed_rhythm(2, 60, confidence=0.7)
    assert kind not in bed.active_kinds


@pytest.mark.parametrize("next_kind", LETHAL_STATUSES)
def test_one_lethal_alarm_replaces_another_without_a_gap(kind, next_kind):
    bed = make_arrest_bed(kind)
    events = bed.feed_seconds(20, NOISY) + bed.feed_seconds(15, LETHAL_STATUSES[next_kind])
    expected = [] if kind == next_kind else [(kind, "cleared"), (next_kind, "raised")]
    assert [(event.kind, event.state) for event in events] == expected
    assert len({event.sample for event in events}) <= 1
    assert bed.active_kinds == [next_kind]


def test_acknowledging_a_visible_rhythm_does_not_end_the_alarm(kind):
    bed = make_arrest_bed(kind)
    bed.feed_seconds(30, LETHAL_STATUSES[kind])
    assert [event.state for event in bed.engine.acknowledge_alarms(bed.now)] == ["acknowledged"]
    assert bed.feed_seconds(60, LETHAL_STATUSES[kind]) == []
    bed.feed_seconds(60, MISSING)
    assert set(bed.active_kinds) == {kind, "lead_off"}


@pytest.mark.parametrize("is_repeated", [False, True])
@pytest.mark.parametrize(
    ("status", "seconds", "technical_kind"), [(MISSING, 3, "lead_off"), (NOISY, 11, "noise")]
)
def test_acknowledging_a_hidden_rhythm_ends_the_alarm(
    kind, status, seconds, technical_kind, is_repeated
):
    bed = make_arrest_bed(kind)
    if is_repeated:
        bed.engine.acknowledge_alarms(bed.now)
    bed.feed_seconds(seconds, status)
    [cleared] = filter_by_state(bed.engine.acknowledge_alarms(bed.now, kind), "cleared")
    assert (cleared.kind, cleared.latched) == (kind, False)
    assert "acknowledgement" in cleared.message
    bed.feed_seconds(10, status)
    assert bed.active_kinds == [technical_kind]
    assert kind in list_raised_kinds(bed.feed_seconds(8, LETHAL_STATUSES[kind]))


def test_acknowledging_ends_the_alarm_of_a_source_that_sends_nothing(kind):
    bed = make_arrest_bed(kind)
    bed.set_condition("no_data")
    bed.engine.acknowledge_alarms(bed.now)
    bed.set_condition("no_data", False)
    assert bed.active_kinds == []
    assert bed.feed_rhythm(10) == []


def test_acknowledging_another_alarm_ends_nothing(kind):
    bed = make_arrest_bed(kind)
    [lead_off] = bed.feed_seconds(20, MISSING)
    bed.engine.acknowledge_alarms(bed.now, id=lead_off.id)
    bed.engine.acknowledge_alarms(bed.now, "lead_off")
    assert kind in bed.active_kinds


def test_an_acknowledged_alarm_hides_neither_noise_nor_the_rhythms_return(kind):
    bed = make_arrest_bed(kind)
    bed.engine.acknowledge_alarms(bed.now)
    assert bed.feed_seconds(25, NOISY) == []
    assert list_raised_kinds(bed.feed_seconds(20, NOISY))[-1] == "noise"
    assert kind in bed.active_kinds
    assert list_raised_kinds(bed.feed_seconds(20, LETHAL_STATUSES[kind])) == [kind]


def test_a_restart_neither_ends_nor_repeats_an_acknowledged_alarm(kind):
    first_bed, bed = make_arrest_bed(kind), Bed()
    bed.engine.adopt_alarms(first_bed.engine.acknowledge_alarms(first_bed.now))
    bed.now = first_bed.now
    events = bed.feed_seconds(45, MISSING) + bed.feed_seconds(90, LETHAL_STATUSES[kind])
    assert {event.kind for event in events} == {"lead_off"}


def test_a_discharge_ends_a_held_alarm_and_relearning_does_not(kind):
    bed = make_arrest_bed(kind)
    bed.feed_seconds(20, MISSING)
    bed.engine.reset_patient_state(bed.now)
    assert kind in bed.active_kinds
    bed.engine.discharge_patient(bed.now)
    assert bed.engine.list_active_or_latched() == []
    assert bed.feed_rhythm(10) == []
