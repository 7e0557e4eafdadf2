"""Send records to a daemon at the pace of a live source."""

import heapq
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.client.sender import OutStream, Sender
from replay.records import RecordError, Recording
from replay.records.source import Array, split_into_blocks

BLOCK_S = 0.1  # wall time per block, as a bedside device would send
MAX_BLOCK_S = 10.0  # signal per block; limits the block size at high speeds
_MAX_GROUPS = 50  # per track; the resolution of sleep is only 1 to 2 ms
_PIPE_POLL_S = 0.01  # delay before polling a live source that had no samples
_MAX_QUEUED_CHUNKS = 16  # a full queue blocks the writer, so no sample is dropped


class Track(NamedTuple):
    """A record, and the streams that each carry a copy of it."""

    record: Recording
    stream_ids: Sequence[str]


def play_tracks(
    tracks: Sequence[Track],
    sender: Sender,
    *,
    speed: float | None = None,
    loop: bool = False,
    on_progress: Callable[[float], object] = lambda seconds: None,
    stop: threading.Event | None = None,
) -> None:
    """Send all `tracks` through `sender` until they end or `stop` is set, then close the streams.

    `speed` is a multiple of real time, and may be infinite. By default a file plays in real time
    and a live source as its samples arrive. `loop` repeats each file. `on_progress` receives the
    seconds of signal sent since its last call.

    Block deadlines are relative to the start, so delays do not accumulate. A damaged record does
    not stop the other tracks; its `RecordError` is raised at the end.
    """
    groups = _open_stream_groups(tracks, sender, speed, loop)
    start = time.monotonic()
    # A heap of (due_s, sent_s, index): at equal due times, the group that has sent least is first.
    schedule = [(group.offset_s, 0.0, index) for index, group in enumerate(groups)]
    errors: list[RecordError] = []
    while schedule and not (stop and stop.is_set()):
        due_s, _, index = schedule[0]
        group = groups[index]
        if (wait_s := start + due_s - time.monotonic()) > 0:
            sender.sleep(wait_s)
        try:
            block = next(group.blocks, None)
        except RecordError as error:
            errors.append(error)
            block = None
        if block is None:
            group.close()
            heapq.heappop(schedule)
            continue
        with sender.bundle():
            group.send(block)
        on_progress(len(block) / group.fs * group.track_fraction)
        due_s = group.offset_s + group.sent_s / group.speed
        if group.is_live and (group.speed == math.inf or not len(block)):
            due_s = time.monotonic() - start + (0 if len(block) else _PIPE_POLL_S)
        heapq.heapreplace(schedule, (due_s, group.sent_s, index))
    for _, _, index in schedule:
        groups[index].close()
    if errors:
        sender.close()
        raise RecordError("\n".join(map(str, errors)))


@dataclass
class _StreamGroup:
    """Streams of one track that are sent the same block at the same time."""

    streams: list[OutStream]
    blocks: Iterator[Array]
    fs: float
    speed: float
    is_live: bool
    track_fraction: float  # of the track's streams that are in this group
    offset_s: float = 0.0
    sent_sample_count: int = 0

    @property
    def sent_s(self) -> float:
        return self.sent_sample_count / self.fs

    def send(self, block: Array) -> None:
        if len(block):
            for stream in self.streams:
                stream.send(block)
            self.sent_sample_count += len(block)

    def close(self) -> None:
        for stream in self.streams:
            stream.close(wait=False)


def _open_stream_groups(
    tracks: Sequence[Track], sender: Sender, speed: float | None, loop: bool
) -> list[_StreamGroup]:
    """Open the streams in groups, staggered over one block period as unsynchronised beds are."""
    groups = []
    for record, stream_ids in tracks:
        track_speed = speed or (math.inf if record.is_live else 1.0)
        block_size = max(round(min(BLOCK_S * track_speed, MAX_BLOCK_S) * record.fs), 1)
        if record.is_live:
            blocks = _poll_live_blocks(record, block_size)
        else:
            blocks = split_into_blocks(
                _repeat_chunks(record) if loop else record.read_chunks(), block_size
            )
        streams = [
            sender.open(
                stream_id,
                record.fs,
                record.leads,
                synthetic=record.is_synthetic,
                gain_is_guessed=record.gain_is_guessed,
                wait=False,
            )
            for stream_id in stream_ids
        ]
        group_count = (
            1 if record.is_live or track_speed == math.inf else min(len(streams), _MAX_GROUPS)
        )
        for group_index, group_blocks in enumerate(
            itertools.tee(blocks, group_count) if group_count > 1 else [blocks]
        ):
            members = streams[group_index::group_count]
            groups.append(
                _StreamGroup(
                    members, group_blocks, record.fs, track_speed, record.is_live, 1 / group_count
                )
            )
    for index, stream_group in enumerate(groups):
        if stream_group.speed < math.inf:
            stream_group.offset_s = (
                min(BLOCK_S, MAX_BLOCK_S / stream_group.speed) * index / len(groups)
            )
    return groups


def _repeat_chunks(record: Recording) -> Iterator[Array]:
    while True:
        yield from record.read_chunks()


def _poll_live_blocks(record: Recording, block_size: int) -> Iterator[Array]:
    """Yield blocks of a live `record` without blocking; a block is empty if no data is ready."""
    chunk_queue: queue.Queue[Array | Exception | None] = queue.Queue(_MAX_QUEUED_CHUNKS)

    def fill_queue() -> None:
        try:
            for chunk in record.read_chunks():
                chunk_queue.put(chunk)
            chunk_queue.put(None)
        except Exception as error:
            chunk_queue.put(error)

    threading.Thread(target=fill_queue, name="pipe", daemon=True).start()
    while True:
        try:
            chunk = chunk_queue.get_nowait()
        except queue.Empty:
            yield np.empty((0, len(record.leads)), np.float32)
            continue
        if chunk is None:
            return
        if isinstance(chunk, Exception):
            raise chunk
        yield from split_into_blocks([chunk], block_size)
