"""A plugin gets the same inputs for any block size, and cannot change a built-in event."""

import copy
import sys
from typing import Any, ClassVar

import msgspec
import numpy as np
import pytest

from monitor import AlarmDefinition, Analyzer, CommonSettings, Condition, Rule
from monitor.analysis.alarms import KINDS
from replay.synthetic import Episode, Patient
from tests.monitor.daemon.helpers import FS, LEADS, filter_by, make_asystole_signal, make_sinus

SIGNAL = make_asystole_signal(1)
CONDITION = Condition(0, "Now.", {})


def define_kinds(**fields):
    return {"mine": AlarmDefinition(title="Mine", headline="Mine", **fields)}


def run_analyzer(*plugins, signal=SIGNAL, settings=None):
    analyzer = Analyzer(FS, LEADS, plugins=plugins, settings=settings)
    return analyzer.push(signal) + analyzer.flush()


def filter_built_in(events):
    return [e for e in events if e.type != "status" and getattr(e, "kind", "vfib") in KINDS]


def list_states(events):
    return [alarm.state for alarm in filter_by(events, kind="mine")]


class CountSettings(CommonSettings):
    beat_limit: int = 10


class Counting(Rule):
    settings_type = CountSettings
    kinds: ClassVar = define_kinds()
    count: int = 0
    widths_ms: np.ndarray = msgspec.field(default_factory=lambda: np.empty(0))
    extra: Any = None

    def on_beat(self, context, beat, observation):
        self.count += 1
        self.widths_ms = np.append(self.widths_ms, beat.qrs_ms)
        if self.count >= context.settings.beat_limit:
            evidence = {"count": np.int64(self.count), "widths_ms": self.widths_ms}
            context.alarms.raise_alarm("mine", Condition(np.int64(beat.sample), "Many.", evidence))


@pytest.fixture(scope="module")
def plain_events():
    return run_analyzer()


def test_an_alarm_follows_its_settings_and_gives_way_to_asystole():
    events = run_analyzer(Counting, settings={"alarms": {"beat_limit": 5}})
    raised, cleared, *_ = filter_by(events, kind="mine")
    assert raised.sample == filter_by(events, type="beat")[4].decided_sample
    assert (raised.topic, raised.evidence["count"]) == ("alarm/ecg/mine", 5)
    assert "has given way to asystole" in cleared.message
    assert not list_states(run_analyzer(Counting, settings={"alarms": {"disabled": ["mine"]}}))


def test_mutating_its_inputs_changes_no_other_event(plain_events):
    class Mutating(Rule):
        kinds: ClassVar = define_kinds(priorities=("high",), rank=-5, group="arrest")

        def on_beat(self, context, beat, observation):
            beat.label, beat.rr_ms, observation.confidence = "V", 1.0, 0.0
            if beat.previous:
                beat.previous.st_mv.clear()
            context.history.clear_beats()
            context.alarms.raise_alarm("mine", CONDITION, 10**9)

        def on_signal_status(self, context, status):
            status.usable_leads, context.history.last_reliable_sample = 0, status.sample
            for alarm in context.active_alarms.values():
                alarm.evidence.clear()

        def get_deadline(self, context):
            return 0

    events = run_analyzer(Mutating)
    assert filter_built_in(events) == filter_built_in(plain_events)
    assert list_states(events) == ["raised", "cleared"]
    assert not filter_by(events, status="plugin_failed")
    analyzer = Analyzer(FS, LEADS, plugins=[Mutating])
    analyzer.push(SIGNAL[: 30 * FS])
    assert [a.kind for a in analyzer.alarms.list_active_or_latched()] == ["asystole", "mine"]


def flood_alarms(alarms):
    while True:
        alarms.clear_alarm("mine")
        alarms.raise_alarm("mine", CONDITION)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda alarms: 1 / 0, "ZeroDivisionError: division by zero (test_plugins.py"),
        (lambda alarms: sys.exit(), "SystemExit"),
        (lambda alarms: alarms.clear_alarm("asystole"), "got 'asystole'"),
        (lambda alarms: alarms.raise_alarm("vfib", CONDITION), "got 'vfib'"),
        (lambda alarms: alarms.raise_alarm("mine", CONDITION, priority="high"), "got 'high'"),
        (lambda alarms: alarms.clear_alarm("mine", model=object()), "must be JSON data"),
        (lambda alarms: alarms.clear_alarm("mine", onset_time="x"), "'onset_time' is reserved"),
        (lambda alarms: alarms.clear_alarm("mine", wave=np.ones(9999)), "the limit is 16384"),
        (flood_alarms, "more than 100 alarm events"),
    ],
)
def test_an_exception_switches_off_only_that_plugin(plain_events, action, message):
    class Failing(Rule):
        kinds: ClassVar = define_kinds()

        def on_signal_status(self, context, status):
            context.alarms.raise_alarm("mine", CONDITION)
            if status.sample > 5 * FS:
                action(context.alarms)

    events = run_analyzer(Failing)
    [status] = filter_by(events, status="plugin_failed")
    assert status.detail["plugin"] == "Failing" and message in status.detail["error"]
    last_alarm = filter_by(events, kind="mine")[-1]
    assert (last_alarm.state, last_alarm.sample) == ("cleared", status.sample)
    assert filter_built_in(events) == filter_built_in(plain_events)


def test_a_failed_plugin_stays_off_in_a_snapshot_until_a_relearn():
    class Failing(Rule):
        def on_beat(self, context, beat, observation):
            raise ValueError

    analyzer = Analyzer(FS, LEADS, plugins=[Failing])
    assert filter_by(analyzer.push(make_sinus(8)), status="plugin_failed")
    analyzer = copy.copy(analyzer)
    assert not filter_by(analyzer.push(make_sinus(8)), status="plugin_failed")
    analyzer.relearn()
    assert filter_by(analyzer.push(make_sinus(8)), status="plugin_failed")


@pytest.mark.parametrize("fs", [128, 360, 1000])
def test_inputs_and_waveforms_are_independent_of_the_block_size(fs):
    signal = Patient([Episode("pvcs", 30)], fs=fs).generate_signal()
    signal[12 * fs : 13 * fs] = np.nan
    signal[20 * fs : 22 * fs, 0] = 8.0  # saturated

    def record_calls(block_size):
        calls = []

        class Recording(Rule):
            def on_beat(self, context, beat, observation):
                assert context.read_waveform(beat.sample, 0, 1) is None
                calls.append(context.read_waveform(beat.sample, 0.2, 0.02))
                calls.append(context.read_waveform(beat.sample - 8 * fs, 9, 0.5))

            def on_signal_status(self, context, status):
                calls.append(context.read_waveform(context.waveform_end, 10, 0))

        analyzer = Analyzer(fs, LEADS, plugins=[Recording], first_sample=77)
        for start in range(0, len(signal), block_size):
            assert not filter_by(
                analyzer.push(signal[start : start + block_size]), status="plugin_failed"
            )
        return calls

    whole = record_calls(len(signal))
    np.testing.assert_equal(record_calls(fs // 25), whole)
    assert sum(window.shape == (2500, 2) for window in whole) == 29
    peaks = [abs(window[:, 0]).argmax() for window in whole if len(window) == 55]
    assert np.median(peaks) == pytest.approx(50, abs=1)


def test_state_survives_a_snapshot():
    analyzer = Analyzer(FS, LEADS, plugins=[Counting])
    events = analyzer.push(SIGNAL[: 5 * FS])
    analyzer = Analyzer.restore(analyzer.snapshot(), plugins=[Counting])
    assert events + analyzer.push(SIGNAL[5 * FS :]) + analyzer.flush() == run_analyzer(Counting)


@pytest.mark.parametrize(("field", "value"), [("extra", print), ("count", 20.5)])
def test_state_that_cannot_be_restored_resets_only_the_plugin(field, value, caplog):
    analyzer = Analyzer(FS, LEADS, plugins=[Counting])
    analyzer.push(make_sinus(16))
    setattr(analyzer.alarms.plugin_hosts[0].rule, field, value)
    restored = Analyzer.restore(analyzer.snapshot(), plugins=[Counting])
    assert "the state of plugin Counting" in caplog.text
    events, restored_events = (each.push(make_sinus(16)) for each in (analyzer, restored))
    assert (list_states(events), list_states(restored_events)) == ([], ["cleared", "raised"])
    assert filter_built_in(restored_events) == filter_built_in(events)


def test_a_snapshot_restores_without_its_plugin_and_ends_its_alarm():
    analyzer = Analyzer(FS, LEADS, plugins=[Counting])
    analyzer.push(make_sinus(16))
    restored = Analyzer.restore(analyzer.snapshot())
    assert list_states(restored.alarms.silence_alarms(restored.next_sample, 60)) == ["silenced"]
    events = restored.push(make_sinus(16))
    assert list_states(events) == ["cleared"]
    assert filter_built_in(events) == filter_built_in(analyzer.push(make_sinus(16)))
    assert restored.alarms.idle_until > restored.next_sample
