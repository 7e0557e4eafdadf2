import msgspec
import pytest

from monitor.analysis.alarms import KINDS
from monitor.analysis.alarms.lifecycle import AlarmLifecycle, LifecycleState
from monitor.analysis.event_headers import EventSequencer
from monitor.errors import InputError
from tests.monitor.analysis.alarms.scripted_bed import (
    CONDITION,
    FS,
    MISSING,
    NOISY,
    Bed,
    filter_by_state,
    filter_raised,
    list_raised_kinds,
    make_sinus_bed,
)

SUPERSEDES = KINDS.superseded
INHIBITS = {name: KINDS.expand_groups(kind.inhibits) for name, kind in KINDS.items()}


def list_pairs(table):
    return [(inhibitor, inhibited) for inhibitor in table for inhibited in table[inhibitor]]


def raise_in_order(*kinds_in_order):
    alarms = AlarmLifecycle(KINDS, EventSequencer("bed", FS), LifecycleState(), (), 600)
    for kind in kinds_in_order:
        alarms.raise_alarm(kind, CONDITION, 10)
    return alarms


@pytest.mark.parametrize(("inhibitor", "inhibited"), list_pairs(SUPERSEDES))
def test_an_alarm_clears_and_blocks_the_kinds_that_it_supersedes(inhibitor, inhibited):
    assert list(raise_in_order(inhibitor, inhibited).active) == [inhibitor]
    if inhibitor not in SUPERSEDES.get(inhibited, ()):  # if mutual, the rules resolve it
        alarms = raise_in_order(inhibited, inhibitor)
        assert list(alarms.active) == [inhibitor]
        assert (
            "given way" in filter_by_state(alarms.drain_events(), "cleared", inhibited)[0].message
        )


@pytest.mark.parametrize(("inhibitor", "inhibited"), list_pairs(INHIBITS))
def test_an_alarm_blocks_but_does_not_clear_the_kinds_that_it_inhibits(inhibitor, inhibited):
    assert list(raise_in_order(inhibitor, inhibited).active) == [inhibitor]
    assert list(raise_in_order(inhibited, inhibitor).active) == [inhibited, inhibitor]


def test_an_inhibited_condition_is_raised_after_the_inhibition_if_still_active():
    bed = make_sinus_bed()
    bed.feed_rhythm(10, status=NOISY)
    assert bed.set_condition("morphology") + bed.set_condition("drift") == []
    assert list_raised_kinds(bed.feed_rhythm(15)) == []
    bed.set_condition("drift", is_active=False)
    assert list_raised_kinds(bed.feed_rhythm(15)) == ["morphology"]


def test_lead_off_clears_the_alarms_that_depend_on_beats():
    bed = make_sinus_bed()
    bed.feed_rhythm(20, 130)
    [cleared] = filter_by_state(bed.feed_seconds(5, MISSING), "cleared")
    assert cleared.kind == "tachy"
    assert "can no longer be judged" in cleared.message


def test_a_disabled_kind_is_never_raised():
    assert make_sinus_bed(disabled=("tachy",)).feed_rhythm(30, 145) == []


def make_bed_after_vtach():
    bed = make_sinus_bed()
    return bed, bed.feed_run("V" * 6) + bed.feed_rhythm(10)


def test_a_high_priority_latches_until_it_is_acknowledged():
    bed, (first, cleared) = make_bed_after_vtach()
    assert (cleared.id, cleared.state) == (first.id, "cleared")
    assert (cleared.active, cleared.latched) == (False, True)
    assert cleared.evidence["duration_s"] > 0
    assert bed.feed_rhythm(600) == []
    assert bed.engine.list_active_or_latched() == [cleared]
    [last] = bed.engine.acknowledge_alarms(bed.now)
    assert (last.id, last.state, last.latched) == (first.id, "acknowledged", False)
    assert [event.seq for event in (first, cleared, last)] == [0, 1, 2]
    assert bed.engine.list_active_or_latched() == bed.engine.acknowledge_alarms(bed.now) == []


def test_an_alarm_acknowledged_while_active_stays_active_and_does_not_latch():
    bed = make_sinus_bed()
    bed.feed_seconds(6)
    [acknowledged] = bed.engine.acknowledge_alarms(bed.now)
    assert acknowledged.active
    assert bed.feed_seconds(30) == []
    assert bed.active_kinds == ["asystole"]
    [cleared] = bed.feed_rhythm(10)
    assert (cleared.state, cleared.latched) == ("cleared", False)
    assert bed.engine.list_active_or_latched() == []


@pytest.mark.parametrize("acknowledged", [False, True])
def test_a_new_episode_raises_a_new_alarm(acknowledged):
    bed, (first, _) = make_bed_after_vtach()
    if acknowledged:
        bed.engine.acknowledge_alarms(bed.now)
    [second] = bed.feed_run("V" * 6)
    assert (second.state, second.silenced) == ("raised", False)
    assert second.id != first.id
    assert bed.engine.list_active_or_latched() == [second]


def test_acknowledging_by_kind_or_id_affects_no_other_alarm():
    bed, (vtach, _) = make_bed_after_vtach()
    bed.set_condition("drift")
    bed.set_condition("morphology")
    assert [a.kind for a in bed.engine.list_active_or_latched()] == ["vtach", "morphology", "drift"]
    assert [a.kind for a in bed.engine.acknowledge_alarms(bed.now, kind="drift")] == ["drift"]
    assert bed.engine.acknowledge_alarms(bed.now, id="no such alarm") == []
    assert [a.kind for a in bed.engine.acknowledge_alarms(bed.now, id=vtach.id)] == ["vtach"]
    assert [a.state for a in bed.engine.list_active_or_latched()] == ["raised", "acknowledged"]


def test_a_silence_expires_on_signal_time():
    bed = make_sinus_bed()
    bed.feed_rhythm(20, 130)
    start = bed.t
    [silenced] = bed.engine.silence_alarms(bed.now, 30)
    assert (silenced.state, silenced.silenced, silenced.active) == ("silenced", True, True)
    assert bed.engine.silenced_until == bed.now + 30 * FS
    [unsilenced] = bed.feed_rhythm(60, 130)
    assert bed.engine.silenced_until is None
    assert (unsilenced.id, unsilenced.state, unsilenced.silenced) == (
        silenced.id,
        "unsilenced",
        False,
    )
    assert 30 <= unsilenced.t - start <= 31


def test_a_silence_of_zero_seconds_ends_the_current_silence():
    bed = make_sinus_bed()
    bed.set_condition("drift")
    bed.engine.silence_alarms(bed.now, 30)
    assert [event.state for event in bed.engine.silence_alarms(bed.now, 0)] == ["unsilenced"]


def test_an_alarm_raised_in_a_silence_is_published_as_silenced():
    bed = make_sinus_bed()
    bed.engine.silence_alarms(bed.now, 300, "tachy")
    assert [a.silenced for a in bed.feed_rhythm(20, 130) + bed.set_condition("drift")] == [
        True,
        False,
    ]


def test_a_higher_priority_ends_a_silence():
    bed = make_sinus_bed()
    bed.set_condition("drift")
    bed.engine.silence_alarms(bed.now, 300)
    events = bed.feed_rhythm(20, 130)
    assert [(e.kind, e.state, e.silenced) for e in events] == [
        ("drift", "unsilenced", False),
        ("tachy", "raised", False),
    ]
    bed.engine.silence_alarms(bed.now, 300)
    [extreme] = filter_raised(bed.feed_rhythm(20, 160))
    assert (extreme.priority, extreme.silenced) == ("high", False)


def test_a_silence_does_not_cover_a_new_high_priority_kind():
    bed, _ = make_bed_after_vtach()
    assert [event.kind for event in bed.engine.silence_alarms(bed.now, 300)] == ["vtach"]
    [asystole] = filter_raised(bed.feed_seconds(6))
    assert not asystole.silenced


@pytest.mark.parametrize("seconds", [-1, float("nan"), float("inf"), 1e6])
def test_a_silence_duration_out_of_range_is_rejected(seconds):
    with pytest.raises(InputError, match="duration_s must be from 0 to 86400, got "):
        Bed().engine.silence_alarms(0, seconds)


def test_an_unknown_kind_is_rejected_with_the_valid_kinds():
    with pytest.raises(InputError, match=r"kind must be one of asystole, vfib, .*, got 'vf'"):
        Bed().engine.acknowledge_alarms(0, "vf")


def test_ending_a_stream_clears_all_alarms_and_latches_high_priorities():
    bed = make_sinus_bed()
    bed.set_condition("overrun")
    bed.feed_seconds(6)
    events = bed.engine.end_stream(bed.now)
    assert {(e.kind, e.state, e.latched) for e in events} == {
        ("asystole", "cleared", True),
        ("overrun", "cleared", False),
    }


def test_a_restored_engine_gives_the_same_events_as_the_original():
    def run_script(should_restore):
        bed, events = make_sinus_bed(), []
        for step in (
            lambda: bed.feed_rhythm(20, 75, "NV") + bed.engine.silence_alarms(bed.now, 15),
            lambda: bed.feed_seconds(5, MISSING),
            lambda: bed.feed_rhythm(6, 130) + bed.set_condition("drift"),
            lambda: bed.feed_rhythm(6, 130) + bed.feed_run("VVV"),
            lambda: bed.feed_run("VVV") + bed.feed_seconds(3),
            lambda: bed.feed_seconds(3) + bed.feed_rhythm(90),
        ):
            events += step()
            if should_restore:
                saved = bed.engine.take_snapshot()
                bed.engine = type(bed.engine)(bed.settings, bed.sequencer)
                bed.engine.restore_snapshot(saved)
        return events

    assert {"bigeminy", "lead_off", "tachy", "vtach", "asystole"} <= set(
        list_raised_kinds(run_script(False))
    )
    assert run_script(True) == run_script(False)


def test_a_corrupt_or_newer_snapshot_is_rejected():
    engine = Bed().engine
    with pytest.raises(InputError, match="damaged"):
        engine.restore_snapshot(engine.take_snapshot()[:-5])
    newer = msgspec.msgpack.decode(engine.take_snapshot()) | {"version": 99, "novelty": 1}
    with pytest.raises(InputError, match="version 99"):
        engine.restore_snapshot(msgspec.msgpack.encode(newer))


def restart_bed(bed):
    """Return a new bed that has adopted the active and latched alarms of `bed`."""
    restarted_bed = Bed()
    restarted_bed.now = bed.now
    restarted_bed.engine.adopt_alarms(bed.engine.list_active_or_latched())
    return restarted_bed


@pytest.mark.parametrize("bpm", [45, 130, 145])
def test_an_adopted_alarm_is_not_repeated_and_clears_with_its_original_id(bpm):
    bed = make_sinus_bed()
    [alarm] = bed.feed_rhythm(20, bpm)
    restarted_bed = restart_bed(bed)
    assert restarted_bed.feed_rhythm(30, bpm) == []
    [cleared] = restarted_bed.feed_rhythm(30)
    assert (cleared.id, cleared.state, cleared.seq) == (alarm.id, "cleared", alarm.seq + 1)


def test_an_unconfirmed_adopted_condition_is_cleared():
    bed = make_sinus_bed()
    bed.set_condition("morphology")
    assert [(e.kind, e.state) for e in restart_bed(bed).feed_rhythm(70)] == [
        ("morphology", "cleared")
    ]


def test_a_muted_engine_discards_alarms_but_keeps_rule_state():
    bed = make_sinus_bed()
    with bed.engine.mute_alarms():
        bed.feed_run("VVVVV")
    assert bed.engine.list_active_or_latched() == []
    [alarm] = bed.feed_run("V")
    assert (alarm.kind, alarm.seq) == ("vtach", 0)


def test_the_signal_gap_of_a_restart_is_not_asystole():
    bed = make_sinus_bed()
    bed.now += 60 * FS
    bed.engine.adopt_alarms([])
    assert bed.feed_seconds(1) == []
