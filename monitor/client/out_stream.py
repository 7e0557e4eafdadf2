"""One stream of a `Sender`, which buffers each block until the daemon has analysed it."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Self

import numpy as np
import numpy.typing as npt

from monitor.client.ingest_connection import POLL_INTERVAL_S, IngestConnection
from monitor.client.resend_buffer import ResendBuffer
from monitor.errors import InputError, RefusedError
from monitor.protocol import frames
from monitor.protocol.frames import Accepted, Announce, End, Ended, Refused

_BLOCKS_IN_WINDOW = 4  # so that one block is in transit while another is analysed


class OutStream:
    """An outgoing stream. `next_sample` is the number of the next sample to be sent."""

    def __init__(self, ingest: IngestConnection, announce: Announce) -> None:
        self.id = announce.stream
        self.next_sample = announce.first_sample
        self._ingest = ingest
        self._announcement = announce
        self._channel = announce.channel
        self._lead_count = len(announce.leads)
        # The blocks not yet analysed, as (first sample, sample count, samples).
        self._pending_blocks: deque[tuple[int, int, bytes]] = deque()
        self._pending_samples = self._analysed_until = 0
        self._resend_buffer = ResendBuffer(announce)
        self._window_samples = self._max_block_samples = 0
        self._is_accepted = self._is_closing = self._is_end_sent = self._has_ended = False
        self._error: RefusedError | None = None

    def send(self, block: npt.ArrayLike, *, wait: bool = True) -> None:
        """Send `block`, of shape (samples, leads), with NaN for a missing sample.

        This waits while the daemon's flow-control window is full. With `wait=False`, for a source
        that must not block, the samples that do not fit are dropped and leave a gap.
        """
        samples = self._validate_block(block)
        if not self._window_samples or self._error:
            self._wait_until(lambda: self._window_samples > 0)
        while len(samples) > self._max_block_samples:
            self._send_chunk(samples[: self._max_block_samples], wait)
            samples = samples[self._max_block_samples :]
        if len(samples):
            self._send_chunk(samples, wait)

    def skip(self, samples: int) -> None:
        """Leave a gap of `samples` samples that the source has lost."""
        if not 0 <= samples <= frames.MAX_SAMPLE - self.next_sample:
            raise InputError(
                f"samples must be from 0 to {frames.MAX_SAMPLE - self.next_sample}, got {samples}"
            )
        self.next_sample += int(samples)

    def close(self, *, wait: bool = True) -> None:
        """End the stream cleanly and, if `wait`, wait until its last event is published."""
        if not self._is_closing:
            self._is_closing = True
            self._enqueue_block(0, b"")  # an empty block requests a progress report
        if wait:
            self._wait_until(lambda: self._has_ended)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        exception_type: type[BaseException] | None,
        _: BaseException | None,
        __: TracebackType | None,
    ) -> None:
        if exception_type is None:
            self.close()

    def _validate_block(self, block: npt.ArrayLike) -> npt.NDArray[np.float32]:
        if self._is_closing:
            raise InputError(f"stream {self.id!r} is closed")
        try:
            samples = np.asarray(block, dtype=frames.SAMPLE_TYPE)
        except (TypeError, ValueError) as error:
            raise InputError(f"block for {self.id!r} must be numeric: {error}") from None
        if samples.shape[1:] != (self._lead_count,) and (samples.ndim, self._lead_count) != (1, 1):
            raise InputError(
                f"block for {self.id!r} has shape {samples.shape}, "
                f"not (samples, {self._lead_count})"
            )
        return samples

    def _send_chunk(self, chunk: npt.NDArray[np.float32], wait: bool) -> None:
        sample_count = len(chunk)
        if time.monotonic() - self._ingest.polled_at > POLL_INTERVAL_S:
            self._ingest.poll()
        if self._pending_samples + sample_count > self._window_samples:
            if not wait:
                self.next_sample += sample_count
                return
            self._wait_until(lambda: self._pending_samples + sample_count <= self._window_samples)
        self._enqueue_block(sample_count, chunk.tobytes())

    def _enqueue_block(self, sample_count: int, samples: bytes) -> None:
        self._pending_blocks.append((self.next_sample, sample_count, samples))
        self._pending_samples += sample_count
        if self._is_accepted:
            self._ingest.send_block(self._channel, self.next_sample, samples)
        self.next_sample += sample_count

    def _wait_until(self, predicate: Callable[[], bool]) -> None:
        self._ingest.wait_until(lambda: self._error is not None or predicate())
        if self._error:
            with suppress(ValueError):
                self._ingest.pending_errors.remove(self._error)
            raise self._error

    def _send_announce(self) -> None:
        self._is_accepted = self._is_end_sent = False
        announcement = self._announcement
        first_pending = self._pending_blocks[0][0] if self._pending_blocks else self.next_sample
        first_resendable = (
            self._resend_buffer.start if self._resend_buffer.samples else first_pending
        )
        announcement.first_sample = max(self._analysed_until, first_pending)
        announcement.lead_in = announcement.first_sample - first_resendable
        self._ingest.send(frames.encode(announcement))

    def _release_blocks(self, analysed_until: int) -> None:
        """Move the blocks that end by sample `analysed_until` to the resend buffer."""
        pending, self._analysed_until = self._pending_blocks, analysed_until
        while pending and pending[0][0] + pending[0][1] <= analysed_until:
            first_sample, sample_count, samples = pending.popleft()
            self._pending_samples -= sample_count
            self._resend_buffer.add(first_sample, samples)
        # `End` waits for this, so that a daemon that dies at the end never analyses a block twice.
        if self._is_closing and self._is_accepted and not (pending or self._is_end_sent):
            self._is_end_sent = True
            self._ingest.send(frames.encode(End(channel=self._channel)))

    def _handle_reply(self, reply: Accepted | Ended | Refused) -> None:
        if isinstance(reply, Accepted):
            self._resume_sending(reply)
        elif isinstance(reply, Ended):
            self._has_ended = True
            del self._ingest.channels[self._channel]
        elif reply.reason != "unknown_channel":
            self._error = RefusedError(reply.reason, f"{self.id}: {reply.message}")
            self._ingest.pending_errors.append(self._error)
            del self._ingest.channels[self._channel]
        elif self._is_accepted:
            self._send_announce()

    def _resume_sending(self, accepted: Accepted) -> None:
        """Adopt the limits in `accepted`, and resend from `accepted.next_sample`."""
        max_payload_bytes = accepted.max_frame_bytes - frames.BLOCK_HEADER.size
        row_bytes = frames.SAMPLE_BYTES * self._lead_count
        self._window_samples = accepted.window
        self._max_block_samples = min(
            accepted.window // _BLOCKS_IN_WINDOW, max_payload_bytes // row_bytes
        )
        self._is_accepted = True
        resend_buffer, step = self._resend_buffer, self._max_block_samples
        resend_start = max(resend_buffer.start, accepted.next_sample)
        for first_sample in range(resend_start, resend_buffer.end, step):
            offset = (first_sample - resend_buffer.start) * row_bytes
            chunk = resend_buffer.samples[offset : offset + step * row_bytes]
            self._ingest.send(frames.pack_block(self._channel, first_sample, bytes(chunk)))
        for first_sample, sample_count, samples in self._pending_blocks:
            if first_sample + sample_count > accepted.next_sample or not sample_count:
                self._ingest.send(frames.pack_block(self._channel, first_sample, samples))
