"""Dispatch a stream's beats and signal statuses to the rules, and apply users' alarm commands."""

import copy
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from monitor.analysis.alarms.history import BEATLESS_S
from monitor.analysis.alarms.lifecycle import AlarmLifecycle, DurationSource
from monitor.analysis.alarms.plugins.context import WaveformSource
from monitor.analysis.alarms.plugins.host import PluginHost, UnknownKindCloser
from monitor.analysis.alarms.rule import ALWAYS_IDLE, IdleRange, Rule, RuleContext
from monitor.analysis.alarms.rules import KINDS
from monitor.analysis.alarms.settings import AlarmSettings
from monitor.analysis.alarms.state import EngineState, decode_state
from monitor.analysis.event_headers import EventSequencer
from monitor.analysis.observations import BeatObservation, Condition, SignalStatus, is_normal_status
from monitor.errors import InputError
from monitor.protocol.events import EVENT_TYPES, Alarm, AlarmKind, Beat, Status
from monitor.protocol.requests import MAX_SILENCE_S

INHERITED_TIMEOUT_S = 60  # of usable signal, after which an alarm stops counting as inherited
INHIBITION_RELEASE_S = 20  # the models need this long to detect that the dominant beats are back
EXTERNAL_KINDS = KINDS.list_by_source("models", "daemon")  # reported through `set_condition`
DAEMON_KINDS = KINDS.list_by_source("daemon")
_WAKE_MARGIN = 1  # samples by which a rule is woken early, to allow for rounding


class _DispatchTable(NamedTuple):
    """The indices of the rules that override each method."""

    beat_rules: tuple[tuple[int, int], ...]  # `on_beat`; each index is paired with the `wake_flags`
    status_rules: tuple[int, ...]  # `on_signal_status`
    input_rules: tuple[int, ...]  # either of those two
    deadline_rules: tuple[int, ...]  # `get_deadline`


@lru_cache(maxsize=8)
def _build_dispatch_table(*rules: type[Rule]) -> _DispatchTable:
    def find_overriding(*methods: str) -> tuple[int, ...]:
        return tuple(
            index
            for index, rule in enumerate(rules)
            if any(getattr(rule, name) is not getattr(Rule, name) for name in methods)
        )

    beat_rules = tuple((index, rules[index].wake_flags) for index in find_overriding("on_beat"))
    input_rules = find_overriding("on_beat", "on_signal_status")
    return _DispatchTable(
        beat_rules,
        find_overriding("on_signal_status"),
        input_rules,
        find_overriding("get_deadline"),
    )


class AlarmEngine:
    """The alarms of one stream. It reads no clock: every time is a sample number.

    As an optimisation, a rule is not called for a beat or a status within its `IdleRange`.
    """

    __slots__ = (
        *("next_deadline", "_context", "_idle_range", "_idle_ranges", "_rules", "_dispatch"),
        *("_alarms", "_state", "_settings", "_sequencer", "_duration_source"),
        *("_waveform", "plugin_hosts"),
    )

    next_deadline: float  # once the signal has passed this sample, call `on_deadline`

    def __init__(
        self,
        settings: AlarmSettings,
        sequencer: EventSequencer,
        waveform: WaveformSource | None = None,
    ) -> None:
        """`waveform` is needed only if `settings` has plugins."""
        self._settings, self._sequencer, self._waveform = settings, sequencer, waveform
        self._duration_source: DurationSource | None = None
        self._replace_state(EngineState())

    def set_duration_source(self, source: DurationSource) -> None:
        """Take each cleared alarm's duration from `source`, unless that returns None."""
        self._duration_source = self._alarms.duration_source = source

    def _replace_state(self, state: EngineState) -> None:
        """Do `_set_state` with a new instance of each plugin, restored from `state`."""
        self.plugin_hosts: tuple[PluginHost, ...] = ()
        for plugin in self._settings.plugins:
            assert self._waveform
            self.plugin_hosts += (host := PluginHost(plugin, self._sequencer, self._waveform),)
            if plugin.name in state.plugins:
                host.restore_state(state.plugins[plugin.name])
        self._set_state(state)

    def _set_state(self, state: EngineState) -> None:
        settings, fs = self._settings, self._sequencer.fs
        alarms = AlarmLifecycle(
            settings.kinds,
            self._sequencer,
            state.lifecycle,
            settings.disabled,
            settings.recurrence_s,
        )
        alarms.duration_source = self._duration_source
        self._state, self._alarms = state, alarms
        self._context = RuleContext(settings, fs, state.history, alarms, alarms.active, state.rules)
        self._rules: tuple[Rule, ...] = msgspec.structs.astuple(state.rules) + self.plugin_hosts
        if alarms.list_unknown_active_kinds():
            self._rules += (UnknownKindCloser(),)
        self._dispatch = _build_dispatch_table(*map(type, self._rules))
        self._update_schedule()

    def replace_rule(self, name: str, rule: Rule) -> None:
        """Use `rule` instead of the entry `name` of `RULES`, for instrumentation or experiments."""
        setattr(self._state.rules, name, rule)
        self._set_state(self._state)

    def on_beat(self, beat: Beat, observation: BeatObservation) -> list[Alarm | Status]:
        context, rr_ms = self._context, beat.rr_ms or math.nan  # NaN is in no idle range
        flags = context.history.add_beat(beat, observation)
        if not flags and self._idle_range.contains_rr(rr_ms):
            self._update_deadline()
            return []
        alarms, idle_ranges = self._alarms, self._idle_ranges
        for index, wake_flags in self._dispatch.beat_rules:
            if (
                flags & wake_flags
                or alarms.has_changed
                or not idle_ranges[index].contains_rr(rr_ms)
            ):
                rule = self._rules[index]
                rule.on_beat(context, beat, observation)
                idle_ranges[index] = rule.get_idle_range(context)
        return self._drain_events(query_all_rules=alarms.has_changed)

    def on_signal_status(self, status: SignalStatus) -> list[Alarm | Status]:
        now, is_normal = status.sample, is_normal_status(status)
        if is_normal and now < self.idle_until:
            return []
        context, alarms, idle_ranges = self._context, self._alarms, self._idle_ranges
        wakes_all_rules = (
            not is_normal or now >= self._get_beatless_start() or now > self.next_deadline
        )
        if now > self.next_deadline:
            self._dispatch_deadline()
        alarms.expire_silences(now)
        alarms.expire_retained(now)
        for index in self._dispatch.status_rules:
            if (
                wakes_all_rules
                or alarms.has_changed
                or now >= idle_ranges[index].until_sample - _WAKE_MARGIN
            ):
                rule = self._rules[index]
                rule.on_signal_status(context, status)
                idle_ranges[index] = rule.get_idle_range(context)
        if self._state.lifecycle.inherited_ids and status.usable_leads:
            self._age_inherited_alarms(now)
        self._raise_uninhibited_conditions(now)
        return self._drain_events(query_all_rules=wakes_all_rules or alarms.has_changed)

    def on_deadline(self) -> list[Alarm]:
        """Call once the signal passes `next_deadline`, before any beat that was decided later."""
        self._dispatch_deadline()
        return self._drain_events()

    @property
    def idle_until(self) -> float:
        """The sample before which a normal status has no effect, until the next beat or call."""
        beatless_start, idle_end = self._get_beatless_start(), self._idle_range.until_sample
        return beatless_start if beatless_start < idle_end else idle_end

    def _get_beatless_start(self) -> float:
        """Return the sample from which a second that ends contains no reliable beat."""
        history = self._state.history
        last_beat, last_reliable = history.last_beat_sample, history.last_reliable_sample
        if last_beat < 0 or not last_reliable:
            return 0.0
        earlier_sample = last_beat if last_beat < last_reliable else last_reliable
        return earlier_sample + BEATLESS_S * self._sequencer.fs

    def _dispatch_deadline(self) -> None:
        for index in self._dispatch.deadline_rules:
            if (rule := self._rules[index]).get_deadline(self._context) <= self.next_deadline:
                rule.on_deadline(self._context, math.floor(self.next_deadline))

    def _drain_events(self, *, query_all_rules: bool = True) -> list[Any]:
        """Update the schedule and return the new events. Every mutating call ends with this."""
        self._update_schedule(query_all_rules=query_all_rules)
        return self._alarms.drain_events()

    def _update_schedule(self, *, query_all_rules: bool = True) -> None:
        """Compute the intersection of the rules' idle ranges, and the next deadline."""
        alarms, state = self._alarms, self._state
        if query_all_rules:
            self._idle_ranges = [ALWAYS_IDLE] * len(self._rules)
            for index in self._dispatch.input_rules:
                self._idle_ranges[index] = self._rules[index].get_idle_range(self._context)
            alarms.has_changed = False
        until_sample, min_rr_ms, max_rr_ms = alarms.get_next_expiry(), 0.0, math.inf
        for kind, condition in state.conditions.items():
            if alarms.is_inhibited(kind) or alarms.is_unreported(kind, condition):
                until_sample = 0
        for idle_range in self._idle_ranges:  # `min` and `max` would take twice as long
            if idle_range is not ALWAYS_IDLE:
                if idle_range.until_sample < until_sample:
                    until_sample = idle_range.until_sample
                if idle_range.min_rr_ms > min_rr_ms:
                    min_rr_ms = idle_range.min_rr_ms
                if idle_range.max_rr_ms < max_rr_ms:
                    max_rr_ms = idle_range.max_rr_ms
        until_sample = 0 if state.lifecycle.inherited_ids else until_sample - _WAKE_MARGIN
        self._idle_range = IdleRange(until_sample, min_rr_ms, max_rr_ms)
        self._update_deadline()

    def _update_deadline(self) -> None:
        self.next_deadline = math.inf
        for index in self._dispatch.deadline_rules:
            if (deadline := self._rules[index].get_deadline(self._context)) < self.next_deadline:
                self.next_deadline = deadline

    def set_condition(
        self,
        kind: AlarmKind,
        condition: Condition | None,
        sample: int,
        last_cause_sample: int | None = None,
    ) -> list[Alarm]:
        """Start `condition`, or end it if None, for a `kind` from the models or the daemon."""
        _check_kind(kind, EXTERNAL_KINDS)
        if condition is None:
            self._state.conditions.pop(kind, None)
            self._alarms.clear_alarm(kind, sample, last_cause_sample=last_cause_sample)
        else:
            self._state.conditions[kind] = condition
            if sample >= self._state.inhibited_until.get(kind, 0):
                self._alarms.raise_alarm(kind, condition, sample)
        return self._drain_events(query_all_rules=self._alarms.has_changed)

    def acknowledge_alarms(
        self, sample: int, kind: AlarmKind | None = None, id: str | None = None
    ) -> list[Alarm]:
        """Acknowledge the active and latched alarms: all, those of `kind`, or the one with `id`."""
        _check_kind(kind, self.list_kinds())
        self._alarms.acknowledge_alarms(sample, kind, id)
        kinds = [
            alarm.kind
            for alarm in self._alarms.active.values()
            if kind in (None, alarm.kind) and id in (None, alarm.id)
        ]
        for rule in self._rules:
            rule.on_acknowledge(self._context, kinds, sample)
        return self._drain_events()

    def silence_alarms(
        self, sample: int, duration_s: float, kind: AlarmKind | None = None
    ) -> list[Alarm]:
        """Silence `kind`, or all kinds, for `duration_s` of signal. 0 ends a silence."""
        _check_kind(kind, self.list_kinds())
        if not 0 <= duration_s <= MAX_SILENCE_S:
            raise InputError(f"duration_s must be from 0 to {MAX_SILENCE_S}, got {duration_s}")
        self._alarms.silence_alarms(
            sample, sample + math.ceil(duration_s * self._sequencer.fs), kind
        )
        return self._drain_events()

    def list_kinds(self) -> list[Any]:
        """Return the declared kinds, and those that an earlier run's plugins raised."""
        counters = (name for name in self._sequencer.next_seq if name not in EVENT_TYPES)
        return list(dict.fromkeys([*self._settings.kinds, *counters]))

    def list_active_or_latched(self) -> list[Alarm]:
        """Return the latest event of each active or latched alarm, the most urgent first."""
        return self._alarms.list_active_or_latched()

    @property
    def silenced_until(self) -> int | None:
        """The sample at which the last silence ends. It is safe to read from any thread."""
        silences = list(self._state.lifecycle.silences.values())
        return max(silence.until_sample for silence in silences) if silences else None

    def end_stream(self, sample: int) -> list[Alarm]:
        """Clear the active alarms at the clean end of a stream. High priorities still latch."""
        self._state.conditions.clear()
        for kind in list(self._alarms.active):
            self._alarms.close_alarm(kind, sample, "was still present when the stream ended")
        self._alarms.reset_series(sample)
        self._alarms.silence_alarms(sample, sample, None)  # no signal is left to expire them
        return self._drain_events()

    def apply_settings(self, settings: AlarmSettings, sample: int) -> list[Alarm]:
        """Use `settings` from `sample` on. An alarm stays active until its rule clears it."""
        old_settings, self._settings = self._settings, settings
        self._set_state(self._state)
        for alarm in self.list_active_or_latched():
            has_new_limit = any(
                getattr(old_settings, name) != getattr(settings, name)
                for name in settings.kinds[alarm.kind].setting_names
            )
            if alarm.kind in settings.disabled:
                self._alarms.close_alarm(alarm.kind, sample, "was switched off")
            elif has_new_limit and "episodes" in alarm.evidence:
                # Otherwise it would be retained for episodes that violated only the old limit.
                self._alarms.close_alarm(alarm.kind, sample, "is judged anew by a changed limit")
                self._state.lifecycle.series.pop(alarm.kind, None)
        return self._drain_events()

    def discharge_patient(self, sample: int) -> list[Alarm]:
        """End and acknowledge all alarms except the daemon's, and reset the rules' state."""
        for alarm in self.list_active_or_latched():
            if alarm.kind not in DAEMON_KINDS:
                self._alarms.close_alarm(alarm.kind, sample, "was still present at the discharge")
                if alarm.priority == "high":
                    self._alarms.acknowledge_alarms(sample, alarm.kind, None)
        self._alarms.silence_alarms(sample, sample, None)
        events, lifecycle = self._drain_events(), self._state.lifecycle
        lifecycle.series.clear()
        lifecycle.inherited_ids.clear()
        conditions = {
            kind: condition
            for kind, condition in self._state.conditions.items()
            if kind in DAEMON_KINDS
        }
        self._replace_state(EngineState(lifecycle=lifecycle, conditions=conditions))
        return events

    def reset_patient_state(self, sample: int) -> list[Alarm]:
        """Reset the rules' rhythm state. The following beats confirm or clear active alarms."""
        for rule in self._rules:
            rule.on_new_patient(sample)
        self._state.history.clear_beats()
        self._state.history.af_log_odds = 0.0
        self._alarms.reset_series(sample)
        return self._drain_events()

    def adopt_alarms(self, events: Iterable[Alarm]) -> None:
        """Resume from `events`, an earlier run's latest event of each kind and priority."""
        for alarm in sorted(events, key=lambda alarm: alarm.seq):
            self._alarms.adopt_alarm(alarm)
            if alarm.kind not in self._alarms.active:
                self._state.conditions.pop(alarm.kind, None)
        last_sample = max((alarm.sample for alarm in self.list_active_or_latched()), default=0)
        for rule in self._rules:
            rule.on_restart(last_sample)
        self._state.history.last_reliable_sample, self._state.history.last_beat_sample = None, -1
        self._set_state(self._state)
        self._mark_active_as_inherited()

    def replace_alarms(self, kind: AlarmKind, events: Iterable[Alarm]) -> None:
        """Replace the alarms of `kind` with an earlier run's `events`. Rule state is unchanged."""
        self._alarms.drop_kind(kind)
        for alarm in sorted(events, key=lambda alarm: alarm.seq):
            self._alarms.adopt_alarm(alarm)
        if kind in DAEMON_KINDS and kind not in self._alarms.active:
            self._state.conditions.pop(kind, None)
        self._set_state(self._state)

    @contextmanager
    def mute_alarms(self) -> Iterator[None]:
        """Discard alarm changes on exit, to reanalyse signal whose alarms were already published.

        The rules keep the state that they accumulate, and the current alarms are preserved.
        """
        lifecycle, counters = copy.deepcopy(self._state.lifecycle), self._sequencer.next_seq
        saved_seqs: dict[str, int] = {kind: counters.get(kind, 0) for kind in self.list_kinds()}
        try:
            yield
        finally:
            counters.update(saved_seqs)
            self._state.lifecycle = lifecycle
            self._set_state(self._state)
            self._mark_active_as_inherited()

    def take_snapshot(self) -> bytes:
        self._state.plugins = {host.plugin.name: host.store_state() for host in self.plugin_hosts}
        return msgspec.msgpack.encode(self._state)

    def restore_snapshot(self, data: bytes) -> None:
        self._replace_state(decode_state(data))

    def _mark_active_as_inherited(self) -> None:
        self._state.lifecycle.inherited_ids = {alarm.id for alarm in self._alarms.active.values()}
        self._state.inherited_age_s = 0
        self._update_schedule()

    def _raise_uninhibited_conditions(self, now: int) -> None:
        """Raise the external conditions that have not been inhibited for INHIBITION_RELEASE_S."""
        inhibited_until = self._state.inhibited_until
        for kind, condition in self._state.conditions.items():
            if self._alarms.is_inhibited(kind):
                inhibited_until[kind] = now + round(INHIBITION_RELEASE_S * self._sequencer.fs)
            elif now >= inhibited_until.get(kind, 0):
                self._alarms.raise_alarm(kind, condition, now)

    def _age_inherited_alarms(self, now: int) -> None:
        self._state.inherited_age_s += 1
        if self._state.inherited_age_s >= INHERITED_TIMEOUT_S:
            self._state.lifecycle.inherited_ids.clear()
            for kind in EXTERNAL_KINDS:
                if kind not in self._state.conditions:  # nothing in this run has confirmed it
                    self._alarms.clear_alarm(kind, now)


def _check_kind(kind: str | None, valid_kinds: Iterable[str]) -> None:
    if kind is not None and kind not in valid_kinds:
        raise InputError(f"kind must be one of {', '.join(valid_kinds)}, got {kind!r}")
