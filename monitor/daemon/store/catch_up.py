"""Advance a restored analyzer from its checkpoint to where the previous daemon stopped."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence

import numpy as np

from kernels.core.jit import Array
from monitor.analysis.alarms import KINDS, AlarmSettings
from monitor.analysis.analyzer import Analyzer
from monitor.client.resend_buffer import RESEND_BUFFER_S, ResendBuffer
from monitor.daemon.store.changes import Change, set_limits
from monitor.daemon.store.write_buffer import WriteBuffer
from monitor.protocol.events import Alarm, AlarmKind, Event
from monitor.protocol.frames import Announce

_MAX_EVENTS_PER_S = 10  # per topic; twice the highest heart rate
_BUFFER_S = 2 * RESEND_BUFFER_S  # includes signal that was analysed but never reported


class CatchUp:
    """The events before sample `until` were already published, and are not published again.

    The source resends the samples that precede `until`. If they reach back to the checkpoint,
    analysing them reproduces the state of an uninterrupted run. Otherwise they warm up the detector
    and the rules. Until then, the analyzer holds the journal's alarms and handles requests for
    them. The limit changes and discharges since the checkpoint are replayed, each at its sample.
    """

    def __init__(
        self,
        announce: Announce,
        analyzer: Analyzer,
        journalled: Sequence[Alarm],
        changes: Sequence[Change] = (),
    ) -> None:
        self._analyzer = analyzer
        self._lead_in = ResendBuffer(announce, _BUFFER_S)
        self._alarm_state = analyzer.alarms.take_snapshot()
        self._next_seq = dict(analyzer.sequencer.next_seq)
        newer = [alarm for alarm in journalled if self._is_newer(alarm)]
        self._changes = deque(c for c in changes if c.event.seq >= self._next_seq.get("status", 0))
        self._postponed: list[Change] = []
        change_samples = [change.event.sample for change in self._changes]
        self.until = max([analyzer.next_sample, *map(_get_analysed_end, newer), *change_samples])
        self._has_state_changes = bool(newer or self._changes)
        if self._changes:
            analyzer.sequencer.next_seq["status"] = self._changes[-1].event.seq + 1
        if newer:
            analyzer.alarms.adopt_alarms(journalled)

    def postpone_change(self, change: Change) -> None:
        """Apply `change`, made before the source reconnected, after all the resent samples."""
        self._postponed.append(change)
        self._has_state_changes = True

    def store_resent(self, first_sample: int, samples: bytes) -> bool:
        """Store the part of a block that must be analysed again. Return False if there is none."""
        row_bytes = self._lead_in.row_bytes
        end = min(first_sample + len(samples) // row_bytes, self.until)
        if end <= max(first_sample, self._analyzer.next_sample):
            return False
        self._lead_in.add(first_sample, samples[: (end - first_sample) * row_bytes])
        return True

    def replay_signal(
        self,
        to_millivolts: Callable[[bytes], bytes],
        buffer: WriteBuffer,
        journalled: Sequence[Alarm],
    ) -> tuple[bool, list[Alarm]]:
        """Replay the resent samples. Return whether that was exact, and any new alarm events."""
        analyzer, start = self._analyzer, self._lead_in.start
        samples = np.frombuffer(to_millivolts(bytes(self._lead_in.samples)), np.float32)
        samples = samples.reshape(-1, len(analyzer.leads))[max(analyzer.next_sample - start, 0) :]
        missing_count = self.until - analyzer.next_sample
        if not (missing_count or self._has_state_changes):
            return True, []
        if len(samples) == missing_count:
            return True, self._replay_exactly(samples, buffer, journalled)
        analyzer.alarms.adopt_alarms(journalled)
        with analyzer.alarms.mute_alarms():
            limits = self._rewind_limits()
            _skip_to(analyzer, start)
            self._analyse_samples(samples, buffer)
            _skip_to(analyzer, self.until)
            self._apply_remaining_changes(limits)
        return False, []

    def _replay_exactly(
        self, samples: Array, buffer: WriteBuffer, journalled: Sequence[Alarm]
    ) -> list[Alarm]:
        """Replay `samples`. User actions and timeouts cannot be replayed, so the journal wins."""
        analyzer = self._analyzer
        limits = self._rewind_limits()
        by_kind: dict[AlarmKind, list[Alarm]] = defaultdict(list)
        for alarm in journalled:
            by_kind[alarm.kind].append(alarm)
            analyzer.sequencer.next_seq[alarm.kind] = self._next_seq.get(alarm.kind, 0)
        analyzer.alarms.restore_snapshot(self._alarm_state)
        events = self._analyse_samples(samples, buffer) + self._apply_remaining_changes(limits)
        alarms = [event for event in events if isinstance(event, Alarm)]
        replayed_keys = set(map(_get_event_key, alarms))
        for kind, kind_alarms in by_kind.items():
            last = max(kind_alarms, key=lambda alarm: alarm.seq)
            is_overruled = self._is_newer(last) and _get_event_key(last) not in replayed_keys
            if is_overruled:
                analyzer.alarms.replace_alarms(kind, kind_alarms)
            alarms = [
                alarm
                for alarm in alarms
                if alarm.kind != kind or not (is_overruled or alarm.seq <= last.seq)
            ]
        return alarms

    def _analyse_samples(self, samples: Array, buffer: WriteBuffer) -> list[Event]:
        analyzer, remaining, events = self._analyzer, samples, list[Event]()
        while self._changes:
            length = max(self._changes[0].event.sample - analyzer.next_sample, 0)
            if length > len(remaining):
                break
            events += analyzer.push(remaining[:length]) + self._changes.popleft().apply(analyzer)
            remaining = remaining[length:]
        events += analyzer.push(remaining)
        buffer.add_replayed(samples.tobytes(), events, analyzer.next_sample)
        return events

    def _rewind_limits(self) -> AlarmSettings:
        """Restore the checkpoint's limits without an event, and return the current limits."""
        analyzer, current_limits = self._analyzer, self._analyzer.settings.alarms
        for first in [*self._changes, *self._postponed][:1]:
            next_seq = dict(analyzer.sequencer.next_seq)
            set_limits(analyzer, first.before, analyzer.next_sample)
            analyzer.sequencer.next_seq.update(next_seq)
        return current_limits

    def _apply_remaining_changes(self, current_limits: AlarmSettings) -> list[Event]:
        analyzer = self._analyzer
        events = [e for c in (*self._changes, *self._postponed) for e in c.apply(analyzer)]
        return [*events, *set_limits(analyzer, current_limits, max(analyzer.next_sample - 1, 0))]

    def _is_newer(self, alarm: Alarm) -> bool:
        """Return whether `alarm` is newer than the checkpoint."""
        return alarm.seq >= self._next_seq.get(alarm.kind, 0)


def _get_event_key(alarm: Alarm) -> tuple[str, str, int]:
    return alarm.id, alarm.state, alarm.seq


def _get_analysed_end(alarm: Alarm) -> int:
    """Return the next sample to analyse at the time of `alarm`.

    A rule's event has the last analysed sample. An event from a request or a timeout has the next
    one.
    """
    is_from_rule = alarm.state in ("raised", "cleared") and KINDS[alarm.kind].source != "daemon"
    return alarm.sample + is_from_rule


def _skip_to(analyzer: Analyzer, sample: int) -> None:
    """Skip to `sample`, and advance each `seq` by the most events that may have been published."""
    if (sample_count := sample - analyzer.next_sample) > 0:
        analyzer.skip(sample_count)
        skipped_s, next_seq = math.ceil(sample_count / analyzer.fs), analyzer.sequencer.next_seq
        for counter in ("beat", "trend", "status"):
            next_seq[counter] = next_seq.get(counter, 0) + _MAX_EVENTS_PER_S * skipped_s
