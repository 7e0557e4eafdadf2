"""A plugin's view of its stream: copies of what it reads, and checks of what it reports."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import msgspec
import numpy as np
import numpy.typing as npt

from monitor.analysis.alarms.lifecycle import AlarmLifecycle
from monitor.analysis.alarms.rule import RuleContext
from monitor.analysis.observations import Condition
from monitor.protocol.events import Alarm, Priority

Array = npt.NDArray[Any]  # not the kernels' alias, whose module imports numba

MAX_REPORT_BYTES = 16_384  # of an alarm's message and evidence, as JSON
MAX_EVENTS_PER_CALL = 100  # more can only come from a loop that would flood the journal
# The life cycle, the daemon and the report give these keys of the evidence a meaning.
RESERVED_EVIDENCE = ("duration_s", "episodes", "onset_time", "pacing_samples")


class WaveformSource(Protocol):
    """A stream's conditioned signal as it was at the source sample `now`."""

    lead_names: tuple[str, ...]

    def get_conditioned_end(self, now: int) -> int: ...

    def read_window(
        self, sample: float, before_s: float, after_s: float, now: int
    ) -> Array | None: ...


class PluginContext(RuleContext[Any]):
    """The context of one call to a plugin. `now` is the sample at which the call is made."""

    now: int
    _waveform: WaveformSource

    @property
    def leads(self) -> tuple[str, ...]:
        return self._waveform.lead_names

    @property
    def waveform_end(self) -> int:
        """The source sample at which the conditioned signal ends."""
        return self._waveform.get_conditioned_end(self.now)

    def read_waveform(self, sample: float, before_s: float, after_s: float) -> Array | None:
        """Return the conditioned signal around `sample`, or None if its end has not arrived yet.

        The result is in mV at 250 Hz, with shape (samples, leads). It is NaN where the signal is
        missing, or more than 10 s old.
        """
        return self._waveform.read_window(sample, before_s, after_s, self.now)


class ActiveAlarms(Mapping[str, Alarm]):
    """A read-only view of `active`, whose values are copies."""

    def __init__(self, active: Mapping[Any, Alarm]) -> None:
        self._active = active

    def __getitem__(self, kind: str) -> Alarm:
        return copy.deepcopy(self._active[kind])

    def __contains__(self, kind: object) -> bool:
        return kind in self._active

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._active))

    def __len__(self) -> int:
        return len(self._active)


class PluginAlarms:
    """The methods of `AlarmLifecycle` that a rule calls, limited to one plugin's `kinds`.

    An event always has the sample `now`, whatever `sample` is passed: a restart takes an alarm's
    sample as the position that the analysis had reached.
    """

    def __init__(self, lifecycle: AlarmLifecycle, kinds: Mapping[Any, Any], now: int) -> None:
        self._lifecycle, self._kinds, self._now = lifecycle, kinds, now
        self._max_event_count = len(lifecycle.events) + MAX_EVENTS_PER_CALL

    def can_raise(self, kind: Any) -> bool:
        self._check_call(kind)
        return self._lifecycle.can_raise(kind)

    def raise_alarm(
        self,
        kind: Any,
        condition: Condition,
        sample: int | None = None,
        priority: Priority | None = None,
        severity: float = 0.0,
    ) -> None:
        self._check_call(kind)
        if priority not in (None, *(priorities := self._kinds[kind].priorities)):
            raise ValueError(f"priority of {kind} must be one of {priorities}, got {priority!r}")
        if not isinstance(condition, Condition):
            raise TypeError(f"condition must be a qrsmon.Condition, got {condition!r}")
        checked = Condition(
            self._clamp_sample(condition.onset_sample),
            *_convert_report(condition.message, condition.evidence),
            bool(condition.is_present),
        )
        self._lifecycle.raise_alarm(kind, checked, self._now, priority, float(severity))

    def clear_alarm(
        self,
        kind: Any,
        sample: int | None = None,
        reason: str = "has ended",
        *,
        last_cause_sample: int | None = None,
        **evidence: Any,
    ) -> None:
        self._check_call(kind)
        if kind in self._lifecycle.active:
            reason, evidence = _convert_report(reason, evidence)
            last_cause = last_cause_sample and self._clamp_sample(last_cause_sample)
            self._lifecycle.clear_alarm(
                kind, self._now, reason, last_cause_sample=last_cause or None, **evidence
            )

    def _check_call(self, kind: object) -> None:
        if type(kind) is not str or kind not in self._kinds:
            raise ValueError(
                f"kind must be in this plugin's kinds, {list(self._kinds)}, got {kind!r}"
            )
        if len(self._lifecycle.events) > self._max_event_count:
            raise ValueError(f"one call caused more than {MAX_EVENTS_PER_CALL} alarm events")

    def _clamp_sample(self, sample: float) -> int:
        return min(max(round(float(sample)), 0), self._now)


def _convert_report(message: str, evidence: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return copies of `message` and `evidence` as a subscriber would decode them."""
    if not (isinstance(message, str) and isinstance(evidence, dict)):
        raise TypeError(f"expected a str message and a dict of evidence, got {message, evidence}")
    if reserved := [key for key in RESERVED_EVIDENCE if key in evidence]:
        raise ValueError(f"the evidence key {reserved[0]!r} is reserved")
    data = msgspec.json.encode((message, evidence), enc_hook=_convert_numpy)
    if len(data) > MAX_REPORT_BYTES:
        raise ValueError(f"the evidence has {len(data)} bytes; the limit is {MAX_REPORT_BYTES}")
    message, evidence = msgspec.json.decode(data)
    msgspec.msgpack.encode(evidence)  # as a snapshot does; it has no integers above 64 bits
    return message, evidence


def _convert_numpy(value: object) -> object:
    if not isinstance(value, np.generic | np.ndarray):
        raise TypeError(f"evidence must be JSON data or NumPy values, got {type(value).__name__}")
    return value.tolist()
