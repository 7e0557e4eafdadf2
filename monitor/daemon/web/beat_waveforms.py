"""The waveforms of a stream's recent beats, which outlive the analyzer's 16 s buffer."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from kernels.core.jit import Array
from kernels.core.timebase import RATE_HZ
from monitor.analysis.analyzer import Analyzer
from monitor.daemon.web.packed_rows import PackedRows

# From the R peak. The conditioned signal is low-passed near 35 Hz, so 125 Hz loses nothing.
TIMES_MS = np.arange(-160, 241, 8)
_OFFSETS = np.rint(TIMES_MS * RATE_HZ / 1000).astype(np.intp)
_COPY_INTERVAL_S = 8  # plus a batch of 4 s and the delay of a label, this fits in the buffer
_COMPLETE_AFTER_S = 0.26  # from the R peak; slightly more than the last of TIMES_MS
_FULL_SCALE = 127  # the int8 value of a beat's largest sample
_MIN_PEAK_MV = 0.01  # keeps the scale of a flat or missing waveform above zero
_MISSING = -128


class BeatWaveform(NamedTuple):
    sample: int
    mv_per_unit: float
    values: bytes  # int8, with shape (leads, TIMES_MS)

    def decode_millivolts(self) -> Array:
        """Return an array with shape (leads, TIMES_MS), NaN where missing."""
        units = np.frombuffer(self.values, np.int8).reshape(-1, len(TIMES_MS))
        return np.where(units == _MISSING, np.nan, units * self.mv_per_unit)


class BeatWaveforms:
    """Copies several beats at a time, since a copy costs about as much for ten as for one."""

    __slots__ = "_capacity", "_rows", "due_sample", "pending_samples"

    def __init__(self, capacity: int) -> None:
        self.pending_samples: list[int] = []  # of the beats that are only in the analyzer's buffer
        self.due_sample = 0.0  # call `store_pending` at the first beat after this
        self._capacity = capacity
        self._rows: PackedRows | None = None

    def store_pending(self, analyzer: Analyzer) -> None:
        """Copy each pending beat whose waveform is complete in `analyzer`."""
        pending, end = self.pending_samples, analyzer.waveform_end
        complete_count = bisect_left(pending, end - _COMPLETE_AFTER_S * analyzer.fs)
        if self._rows is None:
            self._rows = PackedRows(f"qf{len(TIMES_MS) * len(analyzer.leads)}s", self._capacity)
        for row in _extract_rows(analyzer, pending[:complete_count]):
            self._rows.add(*row)
        del pending[:complete_count]
        self.due_sample = (pending[0] if pending else end) + _COPY_INTERVAL_S * analyzer.fs

    def iterate_waveforms(self, analyzer: Analyzer) -> Iterator[BeatWaveform]:
        """Return the stored and the pending waveforms, from a copy that any thread may read."""
        stored = self._rows.iterate_last(self._capacity) if self._rows else ()
        return map(BeatWaveform._make, chain(stored, _extract_rows(analyzer, self.pending_samples)))


def _extract_rows(analyzer: Analyzer, samples: Sequence[int]) -> list[tuple[int, float, bytes]]:
    """Return the fields of a `BeatWaveform` for each of `samples`, which are in order."""
    if not samples:
        return []
    start, fs, values, _ = analyzer.waveform(samples[0] - analyzer.fs, samples[-1] + analyzer.fs)
    if not len(values):
        return []
    # The first and last rows become NaN, and stand for every index outside the buffer.
    values[0] = values[-1] = np.nan
    centres = [round((sample - start) * fs / analyzer.fs) for sample in samples]
    windows = values.T.take(np.add.outer(centres, _OFFSETS), axis=1, mode="clip").swapaxes(0, 1)
    windows = windows.reshape(len(samples), -1)
    scales = np.fmax.reduce(np.abs(windows), axis=1, initial=_MIN_PEAK_MV) / _FULL_SCALE
    units = np.fmax(np.rint(windows / scales[:, None]), _MISSING).astype(np.int8)
    return list(zip(samples, scales.tolist(), map(np.ndarray.tobytes, units), strict=True))
