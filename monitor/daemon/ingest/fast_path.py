"""The fast path: gather received blocks into one batch, with no Python code per block.

It accepts only the next in-order block of a stream whose row has `is_fast_path` set. Any other
block goes to `SlowPath`, and so do that stream's later blocks until its queue is empty.
"""

from typing import NamedTuple

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.memory import view_array
from kernels.handle import HANDLE
from monitor.analysis.batch import Batch
from monitor.daemon.ingest.frame_buffer import MAX_FRAMES, FrameBuffer
from monitor.daemon.stream_state.routes import find_row
from monitor.daemon.stream_state.row import ROW, accept_samples, disable_fast_path
from monitor.daemon.streams.batch_entries import ENTRY
from monitor.protocol.frames import (
    BLOCK_MAGIC,
    BUNDLE_MAGIC,
    MAX_BLOCKS_PER_BUNDLE,
    MAX_SAMPLE,
    Block,
)

_WORD_BYTES = 4  # the frame buffer is read in 32-bit words
# A block's header, alone or in a bundle: the magic or the size, the channel, and the two halves
# of the first sample's number.
_HEADER_WORDS = 4
_BLOCK_MAGIC = int.from_bytes(BLOCK_MAGIC, "little")
_BUNDLE_MAGIC = int.from_bytes(BUNDLE_MAGIC, "little")

BLOCK = np.dtype(
    [
        ("frame", "i8"),
        ("channel", "i8"),
        ("first_sample", "i8"),
        ("start", "i8"),  # of its samples, in words
        ("size", "i8"),
        ("batch_index", "i8"),  # of its stream, or SLOW_PATH
    ]
)
SLOW_PATH = -1


class StagedBatch(NamedTuple):
    """Views of the fast path's buffers, valid until its next call."""

    next_frame: int  # the first that was not processed
    block_count: int  # in the batch
    slow_blocks: list[tuple[bytes, Block]]  # each with its peer, in arrival order
    entries: Array  # of ENTRY, one for each stream of the batch
    batch: Batch


class FastPath:
    def __init__(self, frame_buffer: FrameBuffer) -> None:
        self._frame_buffer = frame_buffer
        self._words = frame_buffer.data.view(np.uint32)
        self._blocks = np.empty(MAX_FRAMES, BLOCK)
        self._entries = np.empty(MAX_FRAMES, ENTRY)
        lengths, samples = np.empty(MAX_FRAMES, np.int64), np.empty_like(self._words, np.float32)
        self._batch = np.empty(MAX_FRAMES, HANDLE), lengths, samples
        empty = np.empty(0, np.int64)
        self.stage_blocks(0, np.empty(0, ROW), (empty, empty))  # triggers compilation

    def stage_blocks(
        self, first_frame: int, rows: Array, route_index: tuple[Array, Array]
    ) -> StagedBatch:
        """Stage frames from `first_frame` until one is not made of blocks or capacity runs out."""
        frame_buffer, (handles, lengths, samples) = self._frame_buffer, self._batch
        frames = (
            frame_buffer.frames,
            frame_buffer.data,
            self._words,
            first_frame,
            frame_buffer.max_frame_bytes,
        )
        next_frame, block_count, staged_count, stream_count, value_count = _stage_blocks(
            frames, rows, route_index, self._blocks, self._entries, self._batch
        )
        slow_blocks = (
            self._copy_slow_blocks(self._blocks[:block_count]) if staged_count < block_count else []
        )
        batch = Batch(handles[:stream_count], lengths[:stream_count], samples[:value_count])
        return StagedBatch(
            next_frame, staged_count, slow_blocks, self._entries[:stream_count], batch
        )

    def _copy_slow_blocks(self, blocks: Array) -> list[tuple[bytes, Block]]:
        slow_blocks = blocks[blocks["batch_index"] == SLOW_PATH]
        copy_bytes = self._frame_buffer.copy_bytes
        frames = self._frame_buffer.frames[slow_blocks["frame"]].tolist()
        return [
            (
                copy_bytes(*frame[:2]),
                (channel, first_sample, copy_bytes(start * _WORD_BYTES, size * _WORD_BYTES)),
            )
            for frame, (_, channel, first_sample, start, size, _) in zip(
                frames, slow_blocks.tolist(), strict=True
            )
        ]


@kernel
def _stage_blocks(
    frame_buffer: tuple[Array, Array, Array, int, int],
    rows: Array,
    route_index: tuple[Array, Array],
    blocks: Array,
    entries: Array,
    batch: tuple[Array, Array, Array],
) -> tuple[int, ...]:
    """Return the next frame, and the counts of blocks, staged blocks, streams and values."""
    frames, data, words, frame_index, max_frame_bytes = frame_buffer
    block_count = staged_count = stream_count = 0
    while frame_index < len(frames):
        frame = frames[frame_index]
        if frame.has_parts or frame.size > max_frame_bytes:
            break
        frame_block_count = _parse_blocks(frame, words, blocks[block_count:])
        if not frame_block_count:
            break
        for block in blocks[block_count : block_count + frame_block_count]:
            block.frame, block.batch_index = frame_index, SLOW_PATH
            row_index = find_row(route_index, data[frame.peer :][: frame.peer_size], block.channel)
            if row_index >= 0:
                stream_count = _accept_block(
                    block, words, rows[row_index], row_index, entries, batch[1], stream_count
                )
                staged_count += block.batch_index != SLOW_PATH
        block_count, frame_index = block_count + frame_block_count, frame_index + 1
    value_count = _gather_samples(blocks[:block_count], words, rows, entries[:stream_count], batch)
    return frame_index, block_count, staged_count, stream_count, value_count


@kernel
def _parse_blocks(frame: Record, words: Array, out: Array) -> int:
    """Parse `frame` into `out`. Return the block count, or 0 if it is invalid or too large."""
    offset, end = frame.start // _WORD_BYTES, (frame.start + frame.size) // _WORD_BYTES
    if frame.size % _WORD_BYTES or end - offset < _HEADER_WORDS:
        return 0
    is_bundle, count = words[offset] == _BUNDLE_MAGIC, 0
    if not (is_bundle or words[offset] == _BLOCK_MAGIC):
        return 0
    offset += is_bundle
    while offset + _HEADER_WORDS <= end and count < min(len(out), MAX_BLOCKS_PER_BUNDLE):
        block = out[count]
        size = (
            np.int64(words[offset]) if is_bundle else (end - offset - _HEADER_WORDS) * _WORD_BYTES
        )
        block.channel = words[offset + 1]
        block.start = offset + _HEADER_WORDS
        block.size = size // _WORD_BYTES
        block.first_sample = np.int64(words[offset + 2]) | np.int64(words[offset + 3]) << 32
        if size % _WORD_BYTES or not 0 <= block.first_sample <= MAX_SAMPLE:
            return 0
        offset, count = block.start + block.size, count + 1
    return count if offset == end else 0


@kernel
def _accept_block(
    block: Record,
    words: Array,
    row: Record,
    row_index: int,
    entries: Array,
    lengths: Array,
    stream_count: int,
) -> int:
    """Add `block` to the batch if it is in order. Return the batch's new stream count."""
    if not row.is_fast_path:
        return stream_count
    lead_count = row.handle.lead_count
    is_new = row.batch_index >= stream_count or entries[row.batch_index].row_index != row_index
    length, staged_length = block.size // lead_count, 0 if is_new else lengths[row.batch_index]
    is_valid_size = (
        block.size == length * lead_count and 0 < length <= row.batch_size - staged_length
    )
    if not is_valid_size or block.first_sample + row.offset != row.expected_sample:
        disable_fast_path(row)
        return stream_count
    batch_index = stream_count if is_new else row.batch_index
    samples = view_array(words[block.start :].ctypes.data, (length, lead_count), np.uint32)
    accept_samples(row, batch_index, samples)
    entries[batch_index].row_index = row_index
    block.batch_index, lengths[batch_index] = batch_index, staged_length + length
    return stream_count + is_new


@kernel
def _gather_samples(
    blocks: Array, words: Array, rows: Array, entries: Array, batch: tuple[Array, Array, Array]
) -> int:
    """Concatenate each stream's blocks, in millivolts. Return the total count of values."""
    handles, lengths, samples = batch
    start = 0
    for batch_index in range(len(entries)):
        entry, row = entries[batch_index], rows[entries[batch_index].row_index]
        entry.start, entry.end, handles[batch_index] = start, start, row.handle
        handles[batch_index].idle_until = row.idle_until
        entry.is_recording, entry.is_due = row.is_recording, row.expected_sample > row.wakeup_sample
        start += lengths[batch_index] * row.handle.lead_count
    for block in blocks:
        if block.batch_index != SLOW_PATH:
            entry = entries[block.batch_index]
            values = view_array(words[block.start :].ctypes.data, (block.size,), np.float32)
            destination, mv_per_unit = samples[entry.end :], rows[entry.row_index].mv_per_unit
            for i in range(block.size):
                destination[i] = values[i] * mv_per_unit
            entry.end += block.size
    return start
