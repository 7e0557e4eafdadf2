"""The engine uses only the rules' declarations, and skipping idle rules changes no event."""

import copy
import inspect
import re
from collections import Counter

import msgspec
import pytest
import wfdb

from monitor import Analyzer
from monitor.analysis.alarms import KINDS, AlarmSettings, engine, lifecycle
from monitor.analysis.alarms.rule import Rule
from monitor.analysis.alarms.rules import RULES
from monitor.analysis.observations import Condition
from monitor.protocol.events import AlarmKind
from tests.monitor.analysis.alarms.scripted_bed import CLEAN, list_raised_kinds, make_sinus_bed

ALARM_RECORDS = (
    *("mitdb/106", "mitdb/201", "mitdb/207", "mitdb/208", "mitdb/217", "mitdb/223", "svdb/867"),
    *("nstdb/118e00", "cudb/cu09", "cudb/cu35", "vfdb/424", "vfdb/611", "missed/vfdb427"),
)


def test_the_protocol_lists_the_kinds_that_the_rules_declare():
    assert set(KINDS) == set(AlarmKind.__args__)
    assert len(KINDS) == sum(len(rule.kinds) for rule in RULES.values())
    assert len(KINDS) == len({kind.rank for kind in KINDS.values()})


def test_every_setting_belongs_to_a_kind():
    declared_names = {name for kind in KINDS.values() for name in kind.setting_names}
    common_names = {"profile", "recurrence_s", "disabled"}
    assert set(AlarmSettings.__struct_fields__) == declared_names | common_names


@pytest.mark.parametrize("name", KINDS)
def test_can_disable_determines_whether_a_kind_can_be_disabled(name):
    if KINDS[name].can_disable:
        assert msgspec.convert({"disabled": [name]}, AlarmSettings).disabled == (name,)
    else:
        with pytest.raises(msgspec.ValidationError):
            msgspec.convert({"disabled": [name]}, AlarmSettings)


def test_a_bed_raises_only_its_enabled_kinds():
    bed = make_sinus_bed(enabled_kinds=("tachy",))
    assert list_raised_kinds(bed.feed_rhythm(30, 180, "S") + bed.feed_seconds(10)) == ["tachy"]


@pytest.mark.parametrize("module", [engine, lifecycle])
def test_the_engine_source_contains_no_kind_name(module):
    assert not set(re.findall(r'"(\w+)"', inspect.getsource(module))) & set(KINDS)


def test_a_rule_without_an_idle_range_receives_every_beat_and_status():
    call_counts = Counter()

    class CountingRule(Rule):
        def on_beat(self, context, beat, observation):
            call_counts["beats"] += 1

        def on_signal_status(self, context, status):
            call_counts["seconds"] += 1
            if call_counts["seconds"] == 20:
                context.alarms.raise_alarm("irregular", Condition(0, "Now.", {}), status.sample)

    bed = make_sinus_bed()
    bed.engine.replace_rule("irregular", CountingRule())
    assert list_raised_kinds(bed.feed_rhythm(20, 60, status=CLEAN)) == ["irregular"]
    assert call_counts == {"beats": 20, "seconds": 20}


@pytest.mark.parametrize("name", ["extreme_tachy_bpm", "rate_delay_s", "clear_s"])
def test_changing_any_setting_of_a_kind_clears_its_recurring_alarm(name):
    bed = make_sinus_bed()
    for _ in range(2):
        bed.feed_rhythm(20, 130)
        bed.feed_rhythm(20)
    assert bed.active_kinds == ["tachy"]
    changed_settings = msgspec.structs.replace(
        bed.settings, **{name: getattr(bed.settings, name) + 1}
    )
    unrelated_settings = msgspec.structs.replace(bed.settings, pause_s=3)
    assert bed.engine.apply_settings(unrelated_settings, bed.now) == []
    events = bed.engine.apply_settings(changed_settings, bed.now)
    assert [alarm.state for alarm in events] == ["cleared"]


@pytest.mark.parametrize("name", ALARM_RECORDS)
def test_events_are_identical_without_idle_ranges(data, name, monkeypatch):
    record = wfdb.read_record(data / name, layout="uniform")
    optimised = Analyzer(record.metadata.fs, [signal.name for signal in record.metadata.signals])
    unoptimised = copy.copy(optimised)
    events = optimised.push(record.signals.values)
    for rule in RULES.values():
        monkeypatch.setattr(rule, "get_idle_range", Rule.get_idle_range)
    assert unoptimised.push(record.signals.values) == events
    assert unoptimised.alarms.idle_until <= 0
    assert list_raised_kinds(events)
