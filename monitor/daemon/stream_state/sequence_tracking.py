"""Distinguish a source that resends samples from one whose sample counter was reset."""

import math
from dataclasses import dataclass, field

import numpy as np

from kernels.core.jit import Array
from monitor.daemon.stream_state.sample_checksums import (
    CHECKSUM_COUNT,
    NO_CHECKSUM,
    store_checksums,
)

_CHECKSUM_INTERVAL_S = 0.5  # so that the checksums cover ten minutes
_MIN_DECISION_S = 1.0  # of signal; ignoring a smaller step back loses less than this
_DECISION_TIMEOUT_S = 1.2  # wall time for the old numbering to resume after a misnumbered block
_LIVE_SPEED_RANGE = 0.5, 2.0  # multiples of real time; repeats arrive in a burst


@dataclass(slots=True)
class RewoundRun:
    """Consecutive blocks that are numbered before the expected sample."""

    start: int
    end: int
    start_time: float  # monotonic
    blocks: list[bytes] = field(default_factory=list)
    has_mismatch: bool = False  # a checksum differs from that of the earlier samples
    has_unknown: bool = False  # no checksum is stored for some of these sample numbers

    @property
    def is_suspect(self) -> bool:
        return self.has_mismatch or self.has_unknown


class SequenceTracker:
    """A stream's sample numbers are the source's plus `offset`, so they never decrease.

    Checksums of samples at regular intervals identify repeats.
    """

    __slots__ = "_fs", "_row_bytes", "_window", "checksum_step", "checksums", "offset", "run"

    def __init__(self, fs: float, row_bytes: int, window: int, offset: int) -> None:
        self.offset = offset
        self.run: RewoundRun | None = None
        self.checksums = np.zeros(CHECKSUM_COUNT, np.uint32)
        self.checksum_step = math.ceil(_CHECKSUM_INTERVAL_S * fs)
        self._fs, self._row_bytes, self._window = fs, row_bytes, window

    def record_block(self, first: int, samples: bytes) -> None:
        """Store the checksums of a new block of `samples`, which starts at sample `first`."""
        if -first % self.checksum_step * self._row_bytes < len(samples):
            store_checksums(self.checksums, self.checksum_step, first, self._to_words(samples))

    def record_gap(self, first: int, stop: int) -> None:
        """Invalidate the checksums of the gap from sample `first` to `stop`."""
        skipped = self._get_checksum_numbers(first, stop)[-CHECKSUM_COUNT:]
        self.checksums[[number % CHECKSUM_COUNT for number in skipped]] = NO_CHECKSUM

    def extend_run(self, first: int, samples: bytes, expected: int, now: float) -> RewoundRun:
        """Add a block from before `expected` to the run, or start a new run. Return the run."""
        run = self.run
        if not run or first != run.end or run.end - run.start > self._window:
            run = self.run = RewoundRun(first, first, now)
        run.blocks.append(samples)
        run.end += len(samples) // self._row_bytes
        if expected - run.start < _MIN_DECISION_S * self._fs:
            return run
        numbers = self._get_checksum_numbers(first, min(run.end, expected))
        indices = [
            n % CHECKSUM_COUNT
            for n in numbers
            if (n + CHECKSUM_COUNT) * self.checksum_step >= expected
        ]
        new_checksums, old_checksums = np.zeros_like(self.checksums), self.checksums[indices]
        store_checksums(
            new_checksums, self.checksum_step, first, self._to_words(samples)[: expected - first]
        )
        run.has_unknown |= len(indices) < len(numbers) or NO_CHECKSUM in old_checksums
        run.has_mismatch |= bool(
            np.any((old_checksums != NO_CHECKSUM) & (old_checksums != new_checksums[indices]))
        )
        return run

    def is_new_signal(self, run: RewoundRun, expected: int, now: float) -> bool:
        """Return whether `run` is new signal. Call this after each block is added to it."""
        signal_s, waited_s = (run.end - run.start) / self._fs, now - run.start_time
        if run.has_mismatch and run.end >= expected:
            return True
        if len(run.blocks) < 2 or signal_s < _MIN_DECISION_S:
            return False
        if self.is_certain_reset(run, expected):
            return True
        # Identical samples, such as a flat line or a looped record, are new if sent at live speed.
        later_s = signal_s - len(run.blocks[0]) / self._row_bytes / self._fs
        min_speed, max_speed = _LIVE_SPEED_RANGE
        is_live = waited_s >= _DECISION_TIMEOUT_S and min_speed <= later_s / waited_s <= max_speed
        return is_live and run.end < expected

    def is_certain_reset(self, run: RewoundRun, expected: int) -> bool:
        """Return whether `run` differs, or is older than any source has reason to resend."""
        return run.has_mismatch or (run.has_unknown and expected - run.end > self._window)

    def has_timed_out(self, run: RewoundRun, now: float) -> bool:
        """Return whether the old numbering failed to resume in time, so `run` is new signal."""
        return now - run.start_time >= _DECISION_TIMEOUT_S

    def _get_checksum_numbers(self, first: int, stop: int) -> range:
        return range(-(-first // self.checksum_step), -(-stop // self.checksum_step))

    def _to_words(self, samples: bytes) -> Array:
        return np.frombuffer(samples, np.uint32).reshape(-1, self._row_bytes // 4)


def compile_checksum_kernel() -> None:
    """Compile the kernel at startup, so that no block waits for it."""
    SequenceTracker(1.0, 4, 1, 0).record_block(0, bytes(4))
