"""The ECG around an alarm, packed for the journal."""

from typing import TYPE_CHECKING

import msgspec
import numpy as np

from monitor.daemon.store.sample_encoding import MAX_UV, MISSING
from monitor.protocol.events import Alarm
from monitor.protocol.requests import Strip

if TYPE_CHECKING:
    from monitor.analysis.analyzer import Analyzer

STRIP_S = 10  # plus one batch, this fits in the analyzer's 16 s buffer
STRIP_TAIL_S = 6  # after the alarm; appended once it has been received


class _PackedStrip(msgspec.Struct):
    leads: list[str]
    fs: float
    start_sample: float
    source_fs: float
    values_uv: bytes  # little-endian int16, (samples, leads)
    pacing_samples: tuple[int, ...] = ()


def capture_strip(analyzer: Analyzer, sample: int, earliest: int) -> bytes:
    """Return the packed STRIP_S that end at `sample`, starting no earlier than `earliest`."""
    return _pack_waveform(analyzer, max(sample - STRIP_S * analyzer.fs, earliest), sample)


def capture_strip_tail(analyzer: Analyzer, sample: int) -> bytes:
    """Return the packed signal after `sample`, for `join_strips`.

    It overlaps the strip, which lacks the samples that were still in the filters.
    """
    return _pack_waveform(analyzer, sample - analyzer.fs, sample + STRIP_TAIL_S * analyzer.fs)


def is_tail_available(alarm: Alarm, analyzer: Analyzer) -> bool:
    """Return whether `analyzer` has, or will have, the signal after `alarm`."""
    return alarm.sample > analyzer.next_sample - STRIP_S * analyzer.fs


def get_strip_end(alarm: Alarm, analyzer: Analyzer) -> float:
    """Return the last sample of the strip of `alarm`. On arrival it is still in the filters."""
    return alarm.sample + STRIP_TAIL_S * analyzer.fs - 1


def join_strips(strip: bytes, tail: bytes) -> bytes:
    """Append `tail` to `strip`. Return `strip` as is if `tail` adds nothing or leaves a gap."""
    first, second = (msgspec.msgpack.decode(data, type=_PackedStrip) for data in (strip, tail))
    offset_rows = round((second.start_sample - first.start_sample) * first.fs / first.source_fs)
    overlap = len(first.values_uv) - offset_rows * 2 * len(first.leads)
    if overlap < 0 or first.leads != second.leads:
        return strip
    first.values_uv += second.values_uv[overlap:]
    first.pacing_samples = tuple(sorted({*first.pacing_samples, *second.pacing_samples}))
    return msgspec.msgpack.encode(first)


def _pack_waveform(analyzer: Analyzer, start: float, stop: float) -> bytes:
    wave = analyzer.waveform(start, stop)
    microvolts = np.rint(np.clip(wave.values * 1000, -MAX_UV, MAX_UV))
    microvolts[np.isnan(microvolts)] = MISSING
    values = microvolts.astype("<i2").tobytes()
    timing = wave.fs, float(wave.start), analyzer.fs
    packed = _PackedStrip(list(analyzer.leads), *timing, values, wave.pacing_samples)
    return msgspec.msgpack.encode(packed)


def unpack_strip(stream: str, sample: int, data: bytes) -> Strip:
    packed = msgspec.msgpack.decode(data, type=_PackedStrip)
    by_lead = np.frombuffer(packed.values_uv, "<i2").reshape(-1, len(packed.leads)).T.tolist()
    values = [[None if value == MISSING else value for value in lead] for lead in by_lead]
    timing = packed.fs, packed.start_sample, packed.source_fs
    return Strip(stream, packed.leads, *timing, values, sample, packed.pacing_samples)
