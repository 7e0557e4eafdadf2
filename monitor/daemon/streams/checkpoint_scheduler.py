"""Decide when each stream is checkpointed."""

import copy
import time
from collections import deque

from monitor.daemon.delivery.outbox import Outbox
from monitor.daemon.delivery.recorder_feed import RecorderFeed
from monitor.daemon.store.checkpoints import Checkpoint, Checkpoints
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.registry import Registry

_MIN_INTERVAL_S = 0.1  # between two checkpoints, each of which costs about 2 ms of CPU in total
_URGENT_INTERVAL_S = 0.04  # the same, after the checkpoint of a stale stream
_MAX_SYNCED_AT_EXIT = 50  # streams; with more, the OS flushes them, so that exit is fast


class CheckpointScheduler:
    """Saves one stream at a time, so that the loop pauses for only one snapshot."""

    def __init__(
        self,
        interval_s: float,
        registry: Registry,
        checkpoints: Checkpoints,
        recorder_feed: RecorderFeed,
        outbox: Outbox,
    ) -> None:
        self._interval_s = interval_s
        self._registry = registry
        self._checkpoints = checkpoints
        self._recorder_feed = recorder_feed
        self._outbox = outbox
        self._due: deque[str] = deque()
        self._urgent: deque[str] = deque()
        self._next_save_time = 0.0

    @property
    def has_pending(self) -> bool:
        return bool(self._urgent or self._due)

    def queue_due_streams(self) -> None:
        """Queue the streams whose checkpoint has failed, or is too old in wall or signal time.

        Streams with a stale checkpoint, such as those that just finished learning, go first.
        """
        table, cutoff_time = self._registry.table, time.monotonic() - self._interval_s
        rows = table.rows
        if not self._urgent:
            self._urgent += (
                s.id for s in table.select_streams(rows["is_checkpoint_stale"]) if not s.catch_up
            )
        if not self._due:
            unsaved_s = (rows["analysed_samples"] - rows["checkpointed_samples"]) / rows["fs"]
            is_old = (rows["checkpoint_time"] < cutoff_time) | (unsaved_s > self._interval_s)
            old_ids = [stream.id for stream in table.select_streams(is_old & (unsaved_s > 0))]
            self._due += dict.fromkeys([*old_ids, *self._checkpoints.list_failed_streams()])

    def requeue_deleted(self) -> int:
        """Mark the streams whose checkpoint was deleted as stale, and return their count."""
        self._checkpoints.start_deletion_scan()
        queue = self._checkpoints.deleted_streams
        deleted = [queue.popleft() for _ in range(len(queue))]
        streams = list(filter(None, map(self._registry.streams.get, deleted)))
        for stream in streams:
            stream.mark_checkpoint_stale()
        return len(streams)

    def save_next(self, now: float) -> None:
        if not self.has_pending or now < self._next_save_time or self._checkpoints.is_busy:
            return
        queue = self._urgent or self._due
        stream = self._registry.streams.get(name := queue.popleft())
        if name in self._outbox.pending_counts:
            queue.append(name)  # a checkpoint must not be ahead of the journal
        elif stream and not stream.catch_up:
            self._next_save_time = now + (
                _MIN_INTERVAL_S if queue is self._due else _URGENT_INTERVAL_S
            )
            self._save_stream(stream, sync=True)

    def save_all(self) -> None:
        streams = list(self._registry.streams.values())
        for stream in streams:
            if not stream.catch_up:
                self._checkpoints.wait_for_writes()  # or the snapshots accumulate in memory
                self._save_stream(stream, sync=len(streams) <= _MAX_SYNCED_AT_EXIT)

    def _save_stream(self, stream: Stream, sync: bool) -> None:
        stream.mark_checkpointed()
        try:
            snapshot = stream.analyzer.snapshot()
        except Exception as error:
            self._registry.handle_failure(stream, error)
        else:
            point = copy.deepcopy(stream.write_buffer.point)
            overrides = self._registry.settings.overrides.get(stream.id, {})
            checkpoint = Checkpoint(
                stream.announce, stream.started, snapshot, point, overrides, stream.patient
            )
            is_unsaved = stream.is_recording and stream.write_buffer.saved_until < stream.position
            archive_write = (
                self._recorder_feed.submit_write_buffers([stream]) if is_unsaved else None
            )
            self._checkpoints.save(checkpoint, archive_write, sync=sync)
