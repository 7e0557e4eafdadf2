"""Raise, clear, latch, acknowledge and silence alarms, independently of their kind."""

import math
from collections.abc import Callable, Collection
from itertools import chain
from typing import Any

from msgspec import Struct, structs

from monitor.analysis.alarms.definition import PRIORITY_LEVELS, AlarmRegistry
from monitor.analysis.alarms.recurrence import EpisodeSeries, get_episode_onsets
from monitor.analysis.event_headers import EventSequencer
from monitor.analysis.observations import Condition
from monitor.protocol.events import Alarm, AlarmKind, ExtensibleAlarmKind, Priority, Status

# Returns the duration in seconds of an alarm that is ending, or None to use signal time.
DurationSource = Callable[[Alarm], float | None]


class Silence(Struct):
    until_sample: int
    max_priority: Priority  # an alarm of a higher priority ends the silence


class LifecycleState(Struct):
    """The active, latched and silenced alarms. Each alarm is stored as its latest event."""

    active: dict[ExtensibleAlarmKind, Alarm] = {}
    latched: dict[ExtensibleAlarmKind, Alarm] = {}
    silences: dict[ExtensibleAlarmKind, Silence] = {}
    # Between episodes: active for users, not for rules.
    retained: dict[ExtensibleAlarmKind, Alarm] = {}
    series: dict[ExtensibleAlarmKind, EpisodeSeries] = {}
    inherited_ids: set[str] = set()  # of the active alarms that an earlier run raised


class AlarmLifecycle:
    """Converts the rules' reports to alarm events, which are buffered until `drain_events`."""

    __slots__ = (
        *("events", "active", "state", "_latched", "_silences", "_retained", "_series"),
        *("_kinds", "_sequencer", "_disabled_kinds", "_recurrence_samples", "has_changed"),
        "duration_source",
    )

    def __init__(
        self,
        kinds: AlarmRegistry,
        sequencer: EventSequencer,
        state: LifecycleState,
        disabled_kinds: Collection[str],
        recurrence_s: float,
    ) -> None:
        self.state, self._kinds = state, kinds
        self.active, self._latched = state.active, state.latched
        self._silences, self._retained, self._series = state.silences, state.retained, state.series
        self._sequencer, self._disabled_kinds = sequencer, disabled_kinds
        self._recurrence_samples = recurrence_s * sequencer.fs
        self.events: list[Any] = []  # alarms, and a status for each recurrence
        self.has_changed = False  # whether `active` may have changed; the engine resets it
        self.duration_source: DurationSource | None = None

    def drain_events(self) -> list[Any]:
        events, self.events = self.events, []
        return events

    def list_active_or_latched(self) -> list[Alarm]:
        return sorted(chain(*map(dict.values, self._alarm_tables)), key=self._kinds.get_sort_key)

    def list_unknown_active_kinds(self) -> list[AlarmKind]:
        """Return the active or retained kinds that no rule declares."""
        return [kind for kind in (*self.active, *self._retained) if kind not in self._kinds]

    @property
    def _alarm_tables(self) -> tuple[dict[AlarmKind, Alarm], ...]:
        return self.active, self._retained, self._latched

    def can_raise(self, kind: AlarmKind) -> bool:
        """Return whether `kind` is neither active, inhibited nor disabled."""
        return kind not in self.active and self._is_allowed(kind)

    def is_unreported(self, kind: AlarmKind, condition: Condition) -> bool:
        """Return whether `condition` is allowed to raise an alarm, and has not done so yet."""
        is_new = kind not in self.active or self._has_new_episode(kind, condition)
        return is_new and condition.is_present and self._is_allowed(kind)

    def _has_new_episode(self, kind: AlarmKind, condition: Condition) -> bool:
        return self._kinds[kind].has_episodes_by_lead and not (
            get_episode_onsets(condition.evidence).items()
            <= self._get_reported_onsets(kind).items()
        )

    def _get_reported_onsets(self, kind: AlarmKind) -> dict[str, int]:
        """Return the series' reported onsets, and those of an alarm that a restart adopted."""
        alarm = self.active.get(kind) or self._retained.get(kind)
        onsets = get_episode_onsets(alarm.evidence) if alarm else {}
        return self._series.get(kind, EpisodeSeries()).reported_onsets | onsets

    def is_inhibited(self, kind: AlarmKind) -> bool:
        by_active, by_retained = self._kinds.inhibitors[kind], self._kinds.retained_inhibitors[kind]
        return not (by_active.isdisjoint(self.active) and by_retained.isdisjoint(self._retained))

    def _is_allowed(self, kind: AlarmKind) -> bool:
        return kind not in self._disabled_kinds and not self.is_inhibited(kind)

    def raise_alarm(
        self,
        kind: AlarmKind,
        condition: Condition,
        sample: int,
        priority: Priority | None = None,
        severity: float = 0.0,
    ) -> None:
        """Raise an alarm of `kind` at `sample`, unless the kind is inhibited or disabled.

        It has no effect on an alarm that is active at the same `priority`, unless `condition` has
        a new episode, or the alarm is recurring and `severity` exceeds its last published severity
        by at least 1.
        """
        if not (condition.is_present and self._is_allowed(kind)):
            return
        if self._has_new_episode(kind, condition):
            new_onsets = get_episode_onsets(condition.evidence)
            series = EpisodeSeries(reported_onsets=self._get_reported_onsets(kind) | new_onsets)
            self.close_alarm(kind, sample, "is raised anew for a further episode")
            self._series[kind] = series
        priority, active = priority or self._kinds[kind].default_priority, self.active.get(kind)
        if active and active.priority != priority:
            self.clear_alarm(kind, sample, f"has gone to {priority} priority")
        if priority != "high":
            self._begin_or_escalate_episode(kind, condition, sample, priority, severity)
        elif kind not in self.active:
            self._end_superseded(kind, priority, sample)
            self._publish_raised(kind, condition, sample, priority)

    def _begin_or_escalate_episode(
        self,
        kind: AlarmKind,
        condition: Condition,
        sample: int,
        priority: Priority,
        severity: float,
    ) -> None:
        """Handle `raise_alarm` below high priority, where episodes are counted in a series."""
        series = self._series.setdefault(kind, EpisodeSeries())
        is_new_episode = kind not in self.active
        if is_new_episode:
            series.begin_episode(sample, self._recurrence_samples)
            self._end_superseded(kind, priority, sample)
        existing = self.active.get(kind) or self._retained.get(kind)
        if existing and existing.priority == priority and not series.has_worsened(severity):
            if is_new_episode:
                self._resume_retained(kind, sample, series.episode_count)
            return
        if existing:
            self._end_alarm(existing, sample, "has got worse")
        series.end_sample, series.severity = None, severity
        self._publish_raised(kind, condition, sample, priority)

    def _end_superseded(self, kind: AlarmKind, priority: Priority, sample: int) -> None:
        end_alarm = self.close_alarm if priority == "high" else self.clear_alarm
        for superseded in self._kinds.superseded[kind]:
            end_alarm(superseded, sample, f"has given way to {self._kinds[kind].title.lower()}")

    def _publish_raised(
        self, kind: AlarmKind, condition: Condition, sample: int, priority: Priority
    ) -> None:
        if priority == "high":
            self._latched.pop(kind, None)  # the new episode replaces the latched one
        is_silenced = self._is_silenced(kind, priority, sample)
        header = self._sequencer.make_header(kind, sample)
        alarm = Alarm(
            **header,
            id=f"{kind}-{sample}-{header['seq']}",
            kind=kind,
            state="raised",
            active=True,
            latched=False,
            silenced=is_silenced,
            priority=priority,
            onset_sample=min(condition.onset_sample, sample),
            evidence=condition.evidence,
            message=condition.message,
        )
        if priority in self._kinds[kind].retained_priorities and self._is_recurring(kind, sample):
            alarm.evidence = {**alarm.evidence, "episodes": self._series[kind].episode_count}
            alarm.message += " It keeps returning, so this alarm stays on between episodes."
        self._publish_alarm(alarm)

    def _is_recurring(self, kind: AlarmKind, sample: int) -> bool:
        """Return whether the episode that has just begun follows one of `kind` or of its family."""
        family_series = [self._series.get(other) for other in self._kinds.list_same_family(kind)]
        is_recent = any(
            series and series.is_recent(sample, self._recurrence_samples)
            for series in family_series
        )
        return self._series[kind].episode_count > 1 or is_recent

    def _resume_retained(self, kind: AlarmKind, sample: int, episode_count: int) -> None:
        alarm, self.has_changed = self._retained.pop(kind), True
        self.active[kind] = structs.replace(
            alarm, evidence={**alarm.evidence, "episodes": episode_count}
        )
        status = Status(
            **self._sequencer.make_header("status", sample),
            status="recurrence",
            message=f"{self._kinds[kind].title} is back, for episode {episode_count}.",
            detail={"id": alarm.id, "kind": kind, "episodes": episode_count},
        )
        self.events.append(status)

    def clear_alarm(
        self,
        kind: AlarmKind,
        sample: int,
        reason: str = "has ended",
        *,
        last_cause_sample: int | None = None,
        **evidence: Any,
    ) -> None:
        """End the episode of `kind`, if any. A recurring alarm is retained instead of cleared.

        `reason` follows the kind's title in the message, and `evidence` is added to the alarm's.
        The episode's duration ends at `last_cause_sample`, by default at `sample`.
        """
        alarm = self.active.get(kind)
        if alarm and "episodes" in alarm.evidence:
            series = self._series.setdefault(kind, EpisodeSeries(alarm.evidence["episodes"]))
            series.end_sample, series.last_cause_sample = sample, last_cause_sample
            self._retained[kind], self.has_changed = self.active.pop(kind), True
        elif alarm:
            self._end_alarm(alarm, sample, reason, last_cause_sample, **evidence)

    def clear_inhibited(self, inhibitor: AlarmKind, sample: int, reason: str) -> None:
        """Clear the kinds that `inhibitor` inhibits.

        Inherited alarms are exempt, so that the signal gap of a restart clears nothing.
        """
        for kind, alarm in list(self.active.items()):
            if (
                inhibitor in self._kinds.inhibitors.get(kind, ())
                and alarm.id not in self.state.inherited_ids
            ):
                self.clear_alarm(kind, sample, reason)

    def close_alarm(self, kind: AlarmKind, sample: int, reason: str = "has ended") -> None:
        """End the alarms of `kind`, including one that `clear_alarm` would retain."""
        for table in (self.active, self._retained):
            if kind in table:
                self._end_alarm(table[kind], sample, reason)

    def _end_alarm(
        self,
        alarm: Alarm,
        sample: int,
        reason: str = "has ended",
        last_cause_sample: int | None = None,
        **evidence: Any,
    ) -> None:
        kind = alarm.kind
        series = (
            EpisodeSeries()
            if alarm.priority == "high"
            else self._series.setdefault(kind, EpisodeSeries(1))
        )
        if series.end_sample is None:
            series.end_sample, series.last_cause_sample = sample, last_cause_sample
        duration_s = self.duration_source(alarm) if self.duration_source else None
        if duration_s is None:
            # A rule has no last cause for an alarm that it inherited at a restart.
            has_last_cause = (series.last_cause_sample or 0) > alarm.onset_sample
            end_sample = series.last_cause_sample if has_last_cause else series.end_sample
            duration_s = ((end_sample or 0) - alarm.onset_sample) / self._sequencer.fs
        duration_s = round(max(duration_s, 0.0), 1)
        message = f"{self._kinds[kind].title} {reason}, {duration_s:.0f} s after its onset."
        if "episodes" in alarm.evidence:
            evidence["episodes"] = max(series.episode_count, alarm.evidence["episodes"])
            message += f" It came {evidence['episodes']} times." * (evidence["episodes"] > 1)
        self._publish_transition(
            alarm,
            sample,
            state="cleared",
            active=False,
            latched=alarm.priority == "high" and alarm.state != "acknowledged",
            evidence={**alarm.evidence, **evidence, "duration_s": duration_s},
            message=message,
        )

    def expire_retained(self, sample: int) -> None:
        for kind, alarm in list(self._retained.items()):
            if sample - (self._series[kind].end_sample or 0) >= self._recurrence_samples:
                self._end_alarm(alarm, sample)

    def get_next_expiry(self) -> float:
        """Return the sample at which the next silence or retained alarm expires, or infinity."""
        expiry = math.inf
        for kind in self._retained:
            expiry = min(expiry, (self._series[kind].end_sample or 0) + self._recurrence_samples)
        for silence in self._silences.values():
            expiry = min(expiry, silence.until_sample)
        return expiry

    def reset_series(self, sample: int) -> None:
        """End the retained alarms, and reset the episode counts."""
        for alarm in list(self._retained.values()):
            self._end_alarm(alarm, sample)
        self._series.clear()

    def acknowledge_alarms(self, sample: int, kind: AlarmKind | None, alarm_id: str | None) -> None:
        for alarm in self._list_unacknowledged(kind):
            if alarm_id in (None, alarm.id):
                self._publish_transition(
                    alarm, sample, state="acknowledged", latched=False, silenced=False
                )

    def silence_alarms(self, sample: int, until_sample: int, kind: AlarmKind | None) -> None:
        """Silence `kind`, or all kinds, until `until_sample`.

        High priority is silenced only for kinds that now have an active or latched high alarm.
        """
        current = [alarm for alarm in self.list_active_or_latched() if kind in (None, alarm.kind)]
        default_max_priority: Priority = (
            "low" if current and current[0].priority == "low" else "medium"
        )
        for silenced_kind in [kind] if kind else [*self._kinds, *(a.kind for a in current)]:
            is_high = any(
                alarm.kind == silenced_kind and alarm.priority == "high" for alarm in current
            )
            self._silences[silenced_kind] = Silence(
                until_sample, "high" if is_high else default_max_priority
            )
        self.expire_silences(sample)
        for alarm in self._list_unacknowledged(kind):
            if alarm.kind in self._silences:
                self._publish_transition(alarm, sample, state="silenced", silenced=True)

    def expire_silences(self, sample: int) -> None:
        if self._silences:
            expired = [
                kind for kind, silence in self._silences.items() if silence.until_sample <= sample
            ]
            self._end_silences(expired, sample)

    def adopt_alarm(self, alarm: Alarm) -> None:
        """Restore the state of `alarm`, an event that an earlier run published."""
        counters = self._sequencer.next_seq
        counters[alarm.kind] = max(counters.get(alarm.kind, 0), alarm.seq + 1)
        if alarm.priority == "high":
            self._latched.pop(alarm.kind, None)
        # It replaces any alarm of its kind and priority. One of another priority may be retained.
        for table in (self.active, self._retained):
            existing = table.get(alarm.kind)
            if existing and existing.id != alarm.id and existing.priority == alarm.priority:
                del table[alarm.kind]
        other = self.active.get(alarm.kind)
        if alarm.active and other and other.priority != alarm.priority:
            lower_priority = alarm if other.priority == "high" else self.active.pop(alarm.kind)
            if "episodes" in lower_priority.evidence:
                self._retained[alarm.kind] = lower_priority
                self._series.setdefault(
                    alarm.kind, EpisodeSeries(lower_priority.evidence["episodes"], alarm.sample)
                )
        if alarm.silenced:  # only a checkpoint has the silence's end; otherwise it expires now
            self._silences.setdefault(alarm.kind, Silence(alarm.sample, alarm.priority))
        self._store_alarm(structs.replace(alarm, wall_time=None, cursor=None))

    def drop_kind(self, kind: AlarmKind) -> None:
        """Remove the alarms and the sequence counter of `kind`, without an event."""
        for table in self._alarm_tables:
            table.pop(kind, None)
        self._sequencer.next_seq.pop(kind, None)

    def _is_silenced(self, kind: AlarmKind, priority: Priority, sample: int) -> bool:
        """Return whether a new alarm is silenced. End the silence if `priority` exceeds it."""
        self.expire_silences(sample)
        silence = self._silences.get(kind)
        if silence and PRIORITY_LEVELS[priority] > PRIORITY_LEVELS[silence.max_priority]:
            until_sample = silence.until_sample  # equal for the kinds that were silenced together
            silenced_together = [
                other_kind
                for other_kind, other in self._silences.items()
                if other.until_sample == until_sample
            ]
            self._end_silences(silenced_together, sample)
        return kind in self._silences

    def _end_silences(self, kinds: list[AlarmKind], sample: int) -> None:
        for kind in kinds:
            del self._silences[kind]
            for alarm in self._list_unacknowledged(kind):
                if alarm.silenced:
                    self._publish_transition(alarm, sample, state="unsilenced", silenced=False)

    def _list_unacknowledged(self, kind: AlarmKind | None) -> list[Alarm]:
        """Return the unacknowledged active and latched alarms of `kind`, or of all kinds."""
        return [
            alarm
            for alarm in self.list_active_or_latched()
            if kind in (None, alarm.kind) and alarm.state != "acknowledged"
        ]

    def _publish_transition(self, alarm: Alarm, sample: int, **changes: Any) -> None:
        self._publish_alarm(
            structs.replace(alarm, **self._sequencer.make_header(alarm.kind, sample), **changes)
        )

    def _publish_alarm(self, alarm: Alarm) -> None:
        self._store_alarm(alarm)
        self.events.append(structs.replace(alarm))  # a copy, since the daemon modifies events

    def _store_alarm(self, alarm: Alarm) -> None:
        self.has_changed = True
        is_retained = alarm.kind in self._retained and self._retained[alarm.kind].id == alarm.id
        active_table = self._retained if is_retained else self.active
        for table, is_member in ((active_table, alarm.active), (self._latched, alarm.latched)):
            if is_member:
                table[alarm.kind] = alarm
            elif alarm.kind in table and table[alarm.kind].id == alarm.id:
                del table[alarm.kind]
