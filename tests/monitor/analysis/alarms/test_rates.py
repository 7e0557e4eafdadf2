import random

import msgspec
import pytest
from msgspec.structs import replace

from monitor import Settings
from monitor.analysis.alarms import AlarmSettings
from monitor.errors import InputError
from monitor.settings.load import apply_limits
from tests.monitor.analysis.alarms.scripted_bed import (
    FLAT,
    NOISY,
    Bed,
    filter_by_state,
    filter_raised,
    list_raised_kinds,
    make_sinus_bed,
)


@pytest.mark.parametrize(
    ("bpm", "kind", "priority", "limit"),
    [
        (20, "brady", "high", 40),
        (35, "brady", "high", 40),
        (39, "brady", "high", 40),
        (41, "brady", "medium", 50),
        (49, "brady", "medium", 50),
        (122, "tachy", "medium", 120),
        (138, "tachy", "medium", 120),
        (143, "tachy", "high", 140),
        (220, "tachy", "high", 140),
    ],
)
def test_a_rate_step_gets_one_alarm_within_ten_seconds(bpm, kind, priority, limit):
    bed = make_sinus_bed(disabled=("svt",))
    start = bed.t
    [alarm] = filter_raised(bed.feed_rhythm(60, bpm), kind)
    assert alarm.priority == priority
    assert alarm.t - start < 9.5  # leaves time for the detector's latency
    assert alarm.evidence["limit_bpm"] == limit
    assert f"limit of {limit}" in alarm.message
    assert bed.active_kinds == [kind]


@pytest.mark.parametrize("bpm", [51, 75, 118])
def test_a_rate_within_the_limits_raises_nothing(bpm):
    assert make_sinus_bed().feed_rhythm(120, bpm) == []


@pytest.mark.parametrize(
    ("settings", "bpm", "kind"),
    [({"tachy_bpm": 80}, 84, "tachy"), ({"brady_bpm": 70}, 66, "brady")],
)
def test_custom_rate_limits_apply(settings, bpm, kind):
    assert list_raised_kinds(make_sinus_bed(**settings).feed_rhythm(9.5, bpm)) == [kind]


@pytest.mark.parametrize(("bpm", "kind"), [(20, "brady"), (35, "brady"), (180, "tachy")])
def test_an_extreme_rate_is_raised_at_the_start_of_a_stream(bpm, kind):
    [alarm] = filter_raised(Bed().feed_rhythm(30, bpm), kind, "high")
    assert alarm.t < 9.5


def test_the_onset_delay_suppresses_a_short_excursion():
    assert list_raised_kinds(make_sinus_bed().feed_rhythm(12, 130)) == ["tachy"]
    bed = make_sinus_bed(rate_delay_s=15)
    assert bed.feed_rhythm(12, 130) + bed.feed_rhythm(30) == []


def test_one_pause_is_no_bradycardia():
    bed = Bed()
    assert list_raised_kinds(
        bed.feed_rhythm(30, 55) + bed.feed_beat(3.5) + bed.feed_rhythm(30, 55)
    ) == ["pause"]


def test_two_long_intervals_can_make_an_extreme_bradycardia():
    bed = Bed()
    events = bed.feed_rhythm(30, 57) + bed.feed_beat(1.9) + bed.feed_beat(2.5)
    assert filter_raised(events, "brady", "high")


def test_three_unambiguously_slow_intervals_need_no_onset_delay():
    bed = make_sinus_bed()
    assert bed.feed_beat(1.4) + bed.feed_beat(1.4) == []
    assert list_raised_kinds(bed.feed_beat(1.4)) == ["brady"]


def test_a_short_burst_is_no_tachycardia():
    bed = Bed()
    assert bed.feed_rhythm(30, 105) + bed.feed_run("SSSS", 200) + bed.feed_rhythm(30, 105) == []


@pytest.mark.parametrize("limit", [50, 120])
def test_a_rate_at_its_limit_does_not_flap(limit):
    bed, rng, events = make_sinus_bed(), random.Random(0), []
    for _ in range(40):
        events += bed.feed_rhythm(12, limit + rng.uniform(-3, 3))
    assert [event.state for event in events] == ["raised"]


@pytest.mark.parametrize(("limit", "priority"), [(50, "medium"), (120, "medium"), (140, "high")])
def test_a_rate_that_oscillates_around_a_limit_is_one_alarm(limit, priority):
    bed, events = Bed(), []
    offset_bpm = 8 if limit > 100 else -8
    for _ in range(5):
        events += bed.feed_rhythm(20, limit + offset_bpm) + bed.feed_rhythm(25, limit - offset_bpm)
    assert [(event.state, event.priority) for event in events] == [("raised", priority)]
    assert filter_by_state(bed.feed_rhythm(45, limit - offset_bpm), "cleared")


@pytest.mark.parametrize(
    ("profile", "bpm", "expected"),
    [
        ("neonate", 155, []),
        ("neonate", 80, ["brady"]),
        ("neonate", 210, ["tachy"]),
        ("child", 140, []),
        ("child", 65, ["brady"]),
        ("exercise", 165, []),
        ("adult", 155, ["tachy"]),
    ],
)
def test_a_profile_supplies_the_limits(profile, bpm, expected):
    assert list_raised_kinds(Bed(profile=profile).feed_rhythm(60, bpm)) == expected


def test_an_explicit_limit_overrides_any_profile():
    explicit = msgspec.convert({"alarms": {"tachy_bpm": 120}}, Settings)
    child = apply_limits(explicit, {"profile": "child"}).alarms
    assert (child.tachy_bpm, child.brady_bpm) == (120, 75)
    neonate = msgspec.convert({"alarms": {"profile": "neonate"}}, Settings)
    assert apply_limits(neonate, {"profile": "adult"}) == Settings()
    with pytest.raises(InputError, match="profile"):
        apply_limits(neonate, {"profile": "infant"})


def test_a_rate_alarm_clears_after_the_clearing_delay():
    bed = make_sinus_bed()
    bed.feed_rhythm(20, 130)
    assert bed.feed_rhythm(5, 110) + bed.feed_rhythm(20, 130) == []
    [cleared] = bed.feed_rhythm(15, 75)
    assert (cleared.state, cleared.latched) == ("cleared", False)
    assert cleared.evidence["final_heart_rate_bpm"] < 115


def test_the_priority_follows_the_rate_up_and_down():
    bed = make_sinus_bed()
    events = bed.feed_rhythm(20, 130) + bed.feed_rhythm(20, 160) + bed.feed_rhythm(20, 128)
    assert [(event.state, event.priority) for event in events] == [
        ("raised", "medium"),
        ("cleared", "medium"),
        ("raised", "high"),
        ("cleared", "high"),
        ("raised", "medium"),
    ]
    assert [(a.priority, a.latched) for a in bed.engine.list_active_or_latched()] == [
        ("high", True),
        ("medium", False),
    ]
    assert len({event.id for event in filter_by_state(events, "raised")}) == 3


@pytest.mark.parametrize("bpm", [35, 200])
def test_a_rate_counted_in_noise_raises_only_noise(bpm):
    assert set(list_raised_kinds(make_sinus_bed().feed_rhythm(60, bpm, status=NOISY))) == {"noise"}


def test_tachy_depends_on_the_detectors_confidence():
    assert filter_raised(
        make_sinus_bed().feed_rhythm(8, 180, status=NOISY, confidence=0.999), "tachy", "high"
    )
    assert not filter_raised(make_sinus_bed().feed_rhythm(8, 180, confidence=0.7), "tachy")


def test_a_slow_rate_with_an_artefact_lead_has_a_longer_onset_delay():
    bed, disturbed = make_sinus_bed(), replace(FLAT, amplitude_mv=10.0, artefact=1.0)
    assert not filter_raised(bed.feed_rhythm(8, 25, status=disturbed), "brady")
    assert filter_raised(bed.feed_rhythm(12, 25, status=disturbed), "brady", "high")


def test_limits_must_be_in_order():
    with pytest.raises(InputError, match=r"tachy_bpm \(150\) must not be above extreme_tachy"):
        AlarmSettings(tachy_bpm=150)
