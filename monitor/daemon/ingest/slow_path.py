"""The slow path: queue the blocks that the fast path defers; handle gaps, repeats and resets."""

import time

from monitor.daemon.common.counters import Counters
from monitor.daemon.stream_state.sequence_tracking import RewoundRun
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.registry import Registry
from monitor.daemon.streams.scheduler import Scheduler
from monitor.errors import RefusedError
from monitor.settings.daemon import LimitSettings


class SlowPath:
    """`drain_time` is when the socket was last empty, so no unread block is older."""

    def __init__(
        self, limits: LimitSettings, registry: Registry, scheduler: Scheduler, counters: Counters
    ) -> None:
        self.drain_time = time.monotonic()
        self.throttled_peers: set[bytes] = set()  # had a full window since the last watchdog check
        self.ambiguous_streams: set[Stream] = set()  # whose sample counter may have been reset
        self._limits = limits
        self._registry = registry
        self._scheduler = scheduler
        self._counters = counters

    def queue_block(self, stream: Stream, first_sample: int, samples: bytes) -> None:
        """Queue `samples`, numbered from the source's `first_sample`. Raises `RefusedError`."""
        first_sample += stream.sequence.offset
        sample_count = len(samples) // stream.row_bytes
        if (
            first_sample != stream.row.expected_sample
            or len(samples) % stream.row_bytes
            or not 0 < sample_count <= stream.batch_size - stream.queued_samples
        ):
            samples = self._check_irregular_block(stream, first_sample, samples)
            if not (sample_count := len(samples) // stream.row_bytes):
                return
        self._enqueue(stream, samples, sample_count)

    def _enqueue(self, stream: Stream, samples: bytes, sample_count: int) -> None:
        self._scheduler.schedule_stream(stream, self.drain_time)
        stream.enqueue_block(samples, sample_count)
        self._counters.blocks += 1
        self._counters.samples += sample_count

    def _check_irregular_block(self, stream: Stream, first_sample: int, samples: bytes) -> bytes:
        """Check an out-of-order or large block, queue any gap, and return its new samples."""
        assert stream.route
        stream.disable_fast_path()  # no block may overtake this one, even if it is not queued
        peer, channel = stream.route
        sample_count, remainder = divmod(len(samples), stream.row_bytes)
        jump = first_sample - stream.row.expected_sample
        if remainder:
            message = f"{len(samples)} bytes are not whole rows of {stream.row_bytes} bytes"
            raise RefusedError("malformed", message, channel)
        if jump > self._limits.max_jump_s * stream.announce.fs:
            expected = stream.row.expected_sample - stream.sequence.offset
            message = (
                f"the jump from sample {expected} to {expected + jump} is "
                f"over the limit of {self._limits.max_jump_s:g} s"
            )
            raise RefusedError("jump", message, channel)
        repeated_count = min(max(-jump, 0), sample_count)
        if stream.queued_samples + sample_count - repeated_count > stream.window:
            stream.mark_overflowed()
            self._counters.dropped_samples += sample_count - repeated_count
            message = f"more than the window of {stream.window} samples is waiting; block dropped"
            raise RefusedError("window", message, channel)
        if 2 * (stream.queued_samples + sample_count) > stream.window:
            self.throttled_peers.add(peer)
        if stream.catch_up and stream.catch_up.store_resent(first_sample, samples):
            return samples[repeated_count * stream.row_bytes :]
        if repeated_count and self._buffer_possible_reset(stream, first_sample, samples):
            return b""
        self._counters.repeated_samples += repeated_count
        if jump > 0 or repeated_count == sample_count:
            self._scheduler.schedule_stream(stream, self.drain_time)
            stream.enqueue_gap(max(jump, 0))
        return samples[repeated_count * stream.row_bytes :]

    def _buffer_possible_reset(self, stream: Stream, first_sample: int, samples: bytes) -> bool:
        """Track a block with old sample numbers. Return False if it is a mere repeat."""
        sequence, now = stream.sequence, self.drain_time
        run = sequence.extend_run(
            first_sample, samples, stream.row.expected_sample, time.monotonic()
        )
        if sequence.is_new_signal(run, stream.row.expected_sample, now):
            self._renumber(stream, run)
            return True
        if run.end >= stream.row.expected_sample:
            sequence.run = None
        elif run.is_suspect:
            self.ambiguous_streams.add(stream)
            return True
        return False

    def resolve_expired_runs(self) -> None:
        for stream in list(self.ambiguous_streams):
            run = stream.sequence.run
            if not (run and run.is_suspect and stream.route):
                self.ambiguous_streams.remove(stream)
            elif stream.sequence.has_timed_out(run, self.drain_time):
                self._renumber(stream, run)

    def resolve_run_at_end(self, stream: Stream) -> None:
        run = stream.sequence.run
        if run and stream.sequence.is_certain_reset(run, stream.row.expected_sample):
            self._renumber(stream, run)

    def _renumber(self, stream: Stream, run: RewoundRun) -> None:
        """Queue the blocks of `run` as the continuation of `stream`."""
        self._registry.renumber_stream(stream, run.start)
        for samples in run.blocks:
            self._enqueue(stream, samples, len(samples) // stream.row_bytes)
