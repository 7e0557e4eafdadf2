"""Read Lab Streaming Layer (LSL) streams through pylsl."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from replay.records.live import InputItem, LiveSource, read_initial_rows
from replay.records.lsl_description import FIELDS, build_stream_channels
from replay.records.source import RecordError, import_optional, log
from replay.records.timing import TimingEstimator, resolve_rate

TIMEOUT_S = 10.0  # for the initial discovery of a stream, and for connecting to it
_RESOLVE_TIMEOUT_S = 1.0  # for the outlets to respond to one discovery query
_PULL_TIMEOUT_S = 0.5
_IDLE_TIMEOUT_S = 3.0  # after this long without samples, check whether the outlet has restarted
_CLOCK_CHANGE_S = 2.0  # timestamps that deviate more from the elapsed wall time are a new clock
_MAX_PULL_SAMPLES = 4096


def find_ecg_streams() -> list[str]:
    """Return the sorted names of all streams of type ECG."""
    matches = _wait_for_streams(
        "no LSL stream of type ECG",
        lambda name, info: info.type().strip().upper() in ("ECG", "EKG"),
    )
    return sorted(matches)


class LslSource(LiveSource):
    """An endless source: a lost stream is rediscovered and reconnected."""

    def __init__(self, path: Path, name: str, fs: float | None) -> None:
        super().__init__(path)
        self._lsl = _import_pylsl()
        matches = _wait_for_streams(
            f"no LSL stream called {name!r}",
            lambda listed_name, info: name in (listed_name, _get_qualified_name(info), info.name()),
        )
        if len(matches) > 1:
            raise self.make_error(
                f"is the name of several streams; choose from {_format_streams(matches)}"
            )
        ((listed_name, self._info),) = matches.items()
        # The name ends in the uid if another stream has the same name and source id.
        self._has_duplicate_id = listed_name.endswith(self._info.uid())
        if self._info.channel_format() == self._lsl.cf_string:
            raise self.make_error("has the channel format 'string'; expected numeric samples")
        try:
            descriptions = self._connect()
        except self._lsl.util.LostError, self._lsl.util.TimeoutError:
            raise self.make_error("was found, but does not respond; check the firewall") from None
        stated_fs = self._info.nominal_srate() or None
        timing = TimingEstimator(1.0, may_jitter=True)
        input_items = self._pull_rows()
        if stated_fs or fs:  # do not wait for rows, so that an idle stream does not delay others
            self._set_timed_input(None, input_items, timing, fs or stated_fs)
        else:
            self._set_timed_input(read_initial_rows(input_items, None), input_items, timing, None)
        rate = resolve_rate(self, stated_fs, fs, timing.fs)
        channel_count = self._info.channel_count()
        is_integer = self._info.channel_format() not in (
            self._lsl.cf_float32,
            self._lsl.cf_double64,
        )
        self.channels = build_stream_channels(
            self._info.type(), channel_count, descriptions, rate, is_integer=is_integer
        )

    def _connect(self) -> list[dict[str, str]]:
        """Open an inlet, and return the FIELDS of each described channel."""
        # liblsl's built-in recovery needs a source id, which many programs omit.
        inlet = self._lsl.StreamInlet(self._info, recover=False, as_numpy=True)
        info = inlet.info(TIMEOUT_S)
        inlet.open_stream(TIMEOUT_S)
        self._inlet = inlet
        descriptions, channel = [], info.desc().child("channels").child("channel")
        while not channel.empty():
            descriptions.append({key: channel.child_value(key) for key in FIELDS})
            channel = channel.next_sibling("channel")
        return descriptions

    def _pull_rows(self) -> Iterator[InputItem]:
        """Yield arrays with the columns (timestamp, *samples), continuous across clock changes."""
        offset_s = 0.0
        last_timestamp = 0.0
        last_receive_time = time.monotonic()
        has_reconnected = False
        while True:
            try:
                samples, timestamps = self._inlet.pull_chunk(
                    _PULL_TIMEOUT_S, _MAX_PULL_SAMPLES, min_samples=1
                )
            except self._lsl.util.LostError:
                log.warning("%s: the stream is lost; looking for it", self.path)
                while not self._reconnect(is_lost=True):
                    pass  # each attempt blocks for _RESOLVE_TIMEOUT_S
                has_reconnected = True
                continue
            now = time.monotonic()
            if not len(timestamps):
                has_reconnected |= now - last_receive_time > _IDLE_TIMEOUT_S and self._reconnect(
                    is_lost=False
                )
                continue
            expected_timestamp = last_timestamp + now - last_receive_time
            if (
                has_reconnected
                and abs(timestamps[-1] + offset_s - expected_timestamp) > _CLOCK_CHANGE_S
            ):
                offset_s = expected_timestamp - timestamps[-1]
            last_timestamp = timestamps[-1] + offset_s
            last_receive_time = now
            has_reconnected = False
            yield np.column_stack([timestamps + offset_s, samples])

    def _reconnect(self, *, is_lost: bool) -> bool:
        """Connect to a new outlet of the same device, and return whether that succeeded.

        Another device with the same name may be on another person. Unless `is_lost`, do nothing
        while the current outlet is still advertised.
        """
        old_info = self._info
        candidates = [
            info
            for info in self._lsl.resolve_streams(_RESOLVE_TIMEOUT_S)
            if _is_same_device(old_info, info)
        ]
        if self._has_duplicate_id:
            candidates = [info for info in candidates if info.uid() == old_info.uid()]
        if not candidates or (
            not is_lost and any(info.uid() == old_info.uid() for info in candidates)
        ):
            return False
        self._info = candidates[0]
        if _get_stream_format(self._info) != _get_stream_format(old_info):
            raise self.make_error(
                f"reconnected with (channel count, rate) {_get_stream_format(self._info)}; "
                f"expected {_get_stream_format(old_info)}"
            )
        with suppress(self._lsl.util.LostError, self._lsl.util.TimeoutError):
            self._connect()
            log.warning("%s: the stream is back", self.path)
            return True
        self._info = old_info
        return False


def _import_pylsl() -> Any:
    try:
        return import_optional("pylsl", "lsl", "Lab Streaming Layer")
    except RuntimeError as error:  # the wheel for this platform does not bundle liblsl
        raise RecordError(f"pylsl cannot load liblsl: {error}") from None


def _wait_for_streams(error_prefix: str, predicate: Callable[[str, Any], bool]) -> dict[str, Any]:
    """Wait for streams that satisfy `predicate(name, info)`, and return their infos by name.

    After TIMEOUT_S, raise a `RecordError` whose message starts with `error_prefix`.
    """
    deadline = time.monotonic() + TIMEOUT_S
    while True:
        infos = _import_pylsl().resolve_streams(_RESOLVE_TIMEOUT_S)
        name_counts = Counter(info.name() for info in infos)
        # A program may give all its streams the same source id.
        qualified_name_counts = Counter(map(_get_qualified_name, infos))
        streams_by_name = {}
        for info in infos:
            has_unique_id = qualified_name_counts[_get_qualified_name(info)] == 1
            has_unique_name = name_counts[info.name()] == 1
            name = info.name() if has_unique_name else _get_qualified_name(info, has_unique_id)
            streams_by_name[name] = info
        if matches := {
            name: info for name, info in streams_by_name.items() if predicate(name, info)
        }:
            return matches
        if time.monotonic() > deadline:
            hint = (
                f"there is {_format_streams(streams_by_name)}"
                if streams_by_name
                else "is the device's program running?"
            )
            raise RecordError(f"{error_prefix} was found in {TIMEOUT_S:g} s; {hint}")


def _get_qualified_name(info: Any, use_source_id: bool = True) -> str:
    return f"{info.name()}@{(use_source_id and info.source_id()) or info.uid()}"


def _format_streams(infos: dict[str, Any]) -> str:
    return ", ".join(f"{'lsl:' + name!r} ({info.type()})" for name, info in sorted(infos.items()))


def _is_same_device(old_info: Any, new_info: Any) -> bool:
    if (old_info.name(), old_info.type(), old_info.source_id()) != (
        new_info.name(),
        new_info.type(),
        new_info.source_id(),
    ):
        return False
    return bool(old_info.source_id()) or old_info.hostname() == new_info.hostname()


def _get_stream_format(info: Any) -> tuple[int, float]:
    return info.channel_count(), info.nominal_srate()
