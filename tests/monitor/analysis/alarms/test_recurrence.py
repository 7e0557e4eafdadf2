"""A recurring condition is one alarm."""

from monitor.analysis.alarms import AlarmEngine
from tests.monitor.analysis.alarms.scripted_bed import (
    MISSING,
    filter_by_state,
    filter_raised,
    list_raised_kinds,
    make_sinus_bed,
)


def feed_ectopy_episodes(bed, episode_count, between_s=60, bpm=75, labels="NV"):
    return [
        e
        for _ in range(episode_count)
        for e in bed.feed_rhythm(8, bpm, labels) + bed.feed_rhythm(between_s)
    ]


def test_a_recurring_alarm_is_retained_and_counts_its_episodes():
    bed = make_sinus_bed()
    events = feed_ectopy_episodes(bed, 25)
    first, retained = filter_raised(events)
    assert [alarm.id for alarm in filter_by_state(events, "cleared")] == [first.id]
    assert (retained.evidence["episodes"], bed.active_kinds) == (2, ["bigeminy"])
    recurrences = [event.detail for event in events if event.type == "status"]
    assert recurrences == [
        {"id": retained.id, "kind": "bigeminy", "episodes": n} for n in range(3, 26)
    ]
    assert bed.feed_rhythm(500) == []
    [cleared] = bed.feed_rhythm(100)
    assert (cleared.id, cleared.state, cleared.evidence["episodes"]) == (retained.id, "cleared", 25)
    assert "25 times" in cleared.message


def test_episodes_beyond_recurrence_s_are_separate_alarms():
    for bed, between_s in ((make_sinus_bed(), 700), (make_sinus_bed(recurrence_s=0), 60)):
        events = feed_ectopy_episodes(bed, 4, between_s)
        assert [event.state for event in events] == ["raised", "cleared"] * 4
        assert not any("episodes" in event.evidence for event in events)


def feed_rate_episodes(bed, *rates):
    return [event for bpm in rates for event in bed.feed_rhythm(20, bpm) + bed.feed_rhythm(30)]


def test_a_recurring_alarm_is_raised_again_when_its_severity_increases():
    bed = make_sinus_bed()
    assert len(filter_raised(feed_rate_episodes(bed, 49, 49, 48, 47))) == 2
    escalation_events = feed_rate_episodes(bed, 41)
    assert "has got worse" in filter_by_state(escalation_events, "cleared")[0].message
    assert [
        (alarm.priority, alarm.evidence["episodes"]) for alarm in filter_raised(escalation_events)
    ] == [("medium", 5)]
    assert filter_raised(feed_rate_episodes(bed, 42, 49)) == []
    assert filter_raised(feed_rate_episodes(bed, 30), "brady", "high")


def test_high_priority_alarms_and_lead_off_are_raised_for_every_episode():
    bed = make_sinus_bed()
    assert (
        list_raised_kinds([e for _ in range(4) for e in bed.feed_seconds(6) + bed.feed_rhythm(30)])
        == ["asystole"] * 4
    )
    lead_off_events = [
        event for _ in range(4) for event in bed.feed_seconds(5, MISSING) + bed.feed_rhythm(30)
    ]
    assert [event.state for event in lead_off_events] == ["raised", "cleared"] * 4


def test_an_acknowledgement_covers_the_later_episodes():
    bed = make_sinus_bed()
    feed_ectopy_episodes(bed, 2)
    [acknowledged] = bed.engine.acknowledge_alarms(bed.now)
    assert filter_raised(feed_ectopy_episodes(bed, 3)) == []
    [current] = bed.engine.list_active_or_latched()
    assert (current.id, current.state, current.evidence["episodes"]) == (
        acknowledged.id,
        "acknowledged",
        5,
    )


def test_a_retained_alarm_hides_no_other_and_is_superseded_by_a_lethal_one():
    bed = make_sinus_bed()
    feed_ectopy_episodes(bed, 3)
    assert list_raised_kinds(bed.feed_rhythm(10, 75, "NNV")) == ["trigeminy"]
    assert filter_by_state(bed.feed_seconds(6), "cleared", "bigeminy")
    assert bed.active_kinds == ["asystole"]


def test_a_retained_alarm_survives_a_snapshot_and_ends_with_the_stream():
    bed = make_sinus_bed()
    feed_ectopy_episodes(bed, 3)
    stored, bed.engine = bed.engine.take_snapshot(), AlarmEngine(bed.settings, bed.sequencer)
    bed.engine.restore_snapshot(stored)
    assert filter_raised(feed_ectopy_episodes(bed, 2)) == []
    [cleared] = bed.engine.end_stream(bed.now)
    assert (cleared.evidence["episodes"], bed.engine.list_active_or_latched()) == (5, [])


def test_a_rate_that_oscillates_around_the_extreme_limit_repeats_only_the_high_priority():
    bed = make_sinus_bed()
    events = [e for _ in range(5) for e in bed.feed_rhythm(20, 130) + bed.feed_rhythm(20, 160)]
    priorities = [alarm.priority for alarm in filter_raised(events)]
    assert priorities == ["medium", "high"] * 2 + ["high"] * 3
    latest = {(e.kind, e.priority): e for e in events if e.type == "alarm"}
    restarted = make_sinus_bed()
    restarted.engine.adopt_alarms(latest.values())
    for tested_bed in (bed, restarted):
        assert [(a.priority, a.active) for a in tested_bed.engine.list_active_or_latched()] == [
            ("high", True),
            ("medium", True),
        ]
        assert filter_raised(tested_bed.feed_rhythm(900, 75)) == []
        assert tested_bed.active_kinds == []


def test_kinds_of_the_ectopy_family_recur_as_one_condition():
    bed = make_sinus_bed()
    events = feed_ectopy_episodes(bed, 1) + [
        e for _ in range(4) for e in bed.feed_rhythm(10, 75, "NNV") + bed.feed_rhythm(60)
    ]
    assert list_raised_kinds(events + bed.feed_rhythm(90, 75, "NNNNV")) == ["bigeminy", "trigeminy"]


def test_a_retained_alarm_expires_although_every_status_is_normal():
    bed = make_sinus_bed()
    retained = filter_raised(feed_rate_episodes(bed, 135, 135))[-1]
    assert (retained.kind, bed.active_kinds) == ("tachy", ["tachy"])
    assert [(alarm.id, alarm.state) for alarm in bed.feed_rhythm(600)] == [(retained.id, "cleared")]


def test_lead_off_does_not_raise_a_retained_alarm_again():
    bed = make_sinus_bed()
    feed_ectopy_episodes(bed, 2)
    assert list_raised_kinds(
        bed.feed_seconds(10, MISSING) + bed.feed_rhythm(10) + feed_ectopy_episodes(bed, 1)
    ) == ["lead_off"]
    assert bed.active_kinds == ["bigeminy"]
