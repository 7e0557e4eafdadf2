"""The batch interface: analyse one block of each of many streams in one compiled call.

1. Build a `Batch` from the blocks and each stream's `Analyzer.get_kernel_handle()`.
2. Call `analyse_batch`, which advances the kernels' state and returns the streams' reports.
3. Pass each stream's reports to its `Analyzer.process_reports`, which returns the events. A stream
   without reports needs that call, with `NO_REPORTS`, only once its alarms' deadline has passed.
4. Optionally call `Analyzer.serialize_last_beat` once the events are published.

A block may last at most `analyzer.PLUGIN_CHUNK_S`.
"""

import threading
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from kernels import pipeline
from kernels.conditioning.chunks import allocate_scratch
from kernels.core.jit import Array
from kernels.core.memory import CACHE_LINE
from kernels.handle import HANDLE
from monitor.analysis.compiling import compile_missing_stages
from monitor.analysis.reports import NO_REPORTS, PackedReports, ReportWriter
from monitor.analysis.weights.files import load_networks
from monitor.protocol.frames import MIN_FS

__all__ = [
    "NO_REPORTS",
    "Batch",
    "PackedReports",
    "analyse_batch",
    "are_kernels_cached",
    "compile_kernels",
]


class Batch(NamedTuple):
    """One block for each of several distinct streams."""

    handles: Array  # of HANDLE
    lengths: Array  # int64
    samples: Array  # float32 mV: the concatenated blocks, with interleaved leads; writable

    @classmethod
    def from_block(cls, handle: Array, block: Array) -> Batch:
        """Return a batch of one `block`, of shape (samples, leads), for the stream of `handle`."""
        # Always copy, since numba would compile the kernels again for a read-only array.
        return cls(handle, np.array([len(block)], np.int64), block.flatten())

    @classmethod
    def from_buffers(cls, handles: Sequence[Array], blocks: Sequence[bytes]) -> Batch:
        """Return a batch of `blocks` of interleaved float32 samples, one for each of `handles`."""
        joined_handles = np.frombuffer(bytearray().join(h.tobytes() for h in handles), HANDLE)
        byte_counts = np.array([len(block) for block in blocks], np.int64)
        samples = np.frombuffer(bytearray().join(blocks), np.float32)
        row_counts = byte_counts // (samples.itemsize * joined_handles["lead_count"])
        return cls(joined_handles, row_counts, samples)

    def split(self, max_streams: int) -> list[tuple[int, Batch]]:
        """Return batches of at most `max_streams`, each with the index of its first stream."""
        if len(self.handles) <= max_streams:
            return [(0, self)]
        bounds = np.cumsum([0, *(self.lengths * self.handles["lead_count"]).tolist()])
        batches = []
        for start in range(0, len(self.handles), max_streams):
            stop = min(start + max_streams, len(self.handles))
            samples = self.samples[bounds[start] : bounds[stop]]
            batches.append(
                (start, Batch(self.handles[start:stop], self.lengths[start:stop], samples))
            )
        return batches


class _Workspace(threading.local):
    """Per-thread buffers. They are reused, since allocating new pages for each call is slow."""

    def __init__(self) -> None:
        self.scratch, self.writer = allocate_scratch(), ReportWriter()
        self._out, self._stream_count, self._duration_s = pipeline.allocate_output(0, 0), 0, 0.0

    def get_output_arrays(self, stream_count: int, duration_s: float) -> tuple[Array, ...]:
        if stream_count > self._stream_count or duration_s > self._duration_s:
            capacity = max(stream_count, self._stream_count), max(duration_s, self._duration_s)
            self._out = pipeline.allocate_output(*capacity)
            self._stream_count, self._duration_s = capacity
        return self._out


_workspace, _compile_lock = _Workspace(), threading.Lock()


def run_kernels(batch: Batch) -> tuple[tuple[Array, ...], int]:
    """Analyse `batch`, and return the output arrays and the number of streams with output.

    The arrays are valid until this thread's next call.
    """
    compile_kernels()
    return _run_compiled(batch)


def _run_compiled(batch: Batch) -> tuple[tuple[Array, ...], int]:
    rows = _workspace.get_output_arrays(len(batch.handles), sum(batch.lengths.tolist()) / MIN_FS)
    return rows, pipeline.analyse_blocks(*batch, get_networks(), _workspace.scratch, rows)


def analyse_batch(batch: Batch) -> dict[int, PackedReports]:
    """Analyse `batch`, and return the reports by stream index. Most live blocks have none."""
    rows, output_count = run_kernels(batch)
    return _workspace.writer.write(batch.handles, rows, output_count) if output_count else {}


@cache
def get_networks() -> Array:
    """Return the loaded networks, aligned to a cache line."""
    loaded = load_networks()
    buffer = np.empty(loaded.nbytes + CACHE_LINE, np.uint8)
    aligned = buffer[-buffer.ctypes.data % CACHE_LINE :][: loaded.nbytes].view(loaded.dtype)
    aligned[:] = loaded
    return aligned


@cache
def compile_kernels() -> None:
    """Compile the pipeline or load it from the cache, so that the first block is not delayed."""
    empty_batch = Batch(np.empty(0, HANDLE), np.empty(0, np.int64), np.empty(0, np.float32))
    with _compile_lock:
        with compile_missing_stages():
            _workspace.writer.write(empty_batch.handles, *_run_compiled(empty_batch))
        for stage in pipeline.STAGES:
            stage.load()


def are_kernels_cached() -> bool:
    """Return whether `compile_kernels` can probably load from the cache instead of compiling."""
    return all(stage.is_cached() for stage in pipeline.STAGES)
