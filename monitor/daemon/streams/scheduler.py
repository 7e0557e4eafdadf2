"""Run the queued samples of many streams through their analyzers, in batches."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from kernels.core.jit import Array
from monitor.analysis.batch import NO_REPORTS, Batch, PackedReports, analyse_batch
from monitor.daemon.common.counters import Counters
from monitor.daemon.delivery.outputs import Outputs
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.batch_entries import copy_recorded_samples
from monitor.protocol.events import Event

_STREAMS_PER_CALL = 256  # a few milliseconds of live blocks, after which events are published
_BACKLOGS_PER_ITERATION = 16  # whole batches, so that a fast sender does not delay live ones
_MIN_VALUES_PER_THREAD = 4096  # less work costs more to dispatch than to do


class Scheduler:
    """A stream is in `_new_streams` or `_backlog` exactly while its queue is not empty."""

    def __init__(self, outputs: Outputs, counters: Counters, cores: int) -> None:
        self._new_streams: list[Stream] = []
        self.on_failure: Callable[[Stream, Exception], None] = lambda *_: None
        self._backlog: deque[Stream] = deque()
        self._alarms = outputs.alarms
        self._strips = outputs.strips
        self._dispatcher = outputs.dispatcher
        self._outbox = outputs.outbox
        self._counters = counters
        self._cores = cores
        self._pool = ThreadPoolExecutor(cores - 1, "analysis") if cores > 1 else None

    def schedule_stream(self, stream: Stream, arrival_time: float) -> None:
        """Register `stream` for analysis. Call this before adding to its queue."""
        if not stream.queue:
            stream.waiting_since = arrival_time
            self._new_streams.append(stream)

    def list_waiting_streams(self) -> list[Stream]:
        return [*self._new_streams, *self._backlog]

    def analyse_staged(
        self, batch: Batch, entries: Array, streams: Sequence[Stream], arrival_time: float
    ) -> None:
        """Analyse the fast path's `batch`. Its `entries` hold indices into `streams`."""
        for start, part in batch.split(_STREAMS_PER_CALL * self._cores):
            part_entries = entries[start:][: len(part.handles)]
            row_indices = part_entries["row_index"].tolist()
            due_indices = part_entries["is_due"].nonzero()[0].tolist()
            for row_index, samples in copy_recorded_samples(batch, part_entries):
                streams[row_index].write_buffer.blocks.append(samples)
            self._analyse_and_emit(part, streams, row_indices, due_indices, arrival_time)
            self._outbox.flush()

    def run_queued(self) -> bool:
        """Serve the up-to-date streams and a few backlogs. Return whether there was a backlog."""
        due = []
        for stream in self._new_streams:
            if stream.queued_samples > stream.batch_size:
                self._backlog.append(stream)
            else:
                due.append(stream)
        self._new_streams.clear()
        backlog_count = len(self._backlog)
        for _ in range(min(backlog_count, _BACKLOGS_PER_ITERATION * self._cores)):
            due.append(self._backlog.popleft())
        step = _STREAMS_PER_CALL * self._cores
        for start in range(0, len(due), step):
            streams = due[start : start + step]
            self._analyse_queued(streams)
            self._backlog.extend(stream for stream in streams if stream.queue)
            self._outbox.flush()
        return bool(backlog_count or self._backlog)

    def drain_stream(self, stream: Stream) -> None:
        """Analyse everything that `stream` has queued, immediately."""
        if stream.queue:
            (self._new_streams if stream in self._new_streams else self._backlog).remove(stream)
        while stream.queue:
            self._analyse_queued([stream])

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()

    def _analyse_queued(self, streams: Sequence[Stream]) -> None:
        batch_streams, blocks = [], []
        for stream in streams:
            if stream.catch_up:
                self.call_isolated(stream, self._resume_after_restart)
            if stream.row.has_no_data and isinstance(stream.queue[0], bytes):
                self.call_isolated(stream, self._clear_no_data)
            item = stream.dequeue()
            if isinstance(item, int):
                self.call_isolated(stream, self._skip_gap, item)
            else:
                batch_streams.append(stream)
                blocks.append(item)
                if stream.write_buffer.is_recording:
                    stream.write_buffer.blocks.append(item)
        if batch_streams:
            handles = [stream.analyzer.get_kernel_handle() for stream in batch_streams]
            batch = Batch.from_buffers(handles, blocks)
            self._analyse_and_emit(
                batch, batch_streams, range(len(batch_streams)), range(len(batch_streams))
            )
        for stream in streams:
            stream.enable_fast_path()

    def _analyse_and_emit(
        self,
        batch: Batch,
        streams: Sequence[Stream],
        stream_indices: Sequence[int],
        due_indices: Iterable[int],
        arrival_time: float | None = None,
    ) -> None:
        """Analyse `batch`, whose block i belongs to `streams[stream_indices[i]]`.

        Python runs only for the blocks with reports, and for those at `due_indices`.
        """
        try:
            reports = self._run_kernels(batch)
        except MemoryError as error:
            for stream_index in stream_indices:
                self.on_failure(streams[stream_index], error)
            return
        for batch_index in due_indices:
            reports.setdefault(batch_index, NO_REPORTS)
        for batch_index, stream_reports in reports.items():
            stream = streams[stream_indices[batch_index]]
            try:
                events = stream.analyzer.process_reports(stream_reports)
                if events or stream.is_report_due:
                    self._dispatcher.emit_events(
                        stream, events, arrival_time or stream.waiting_since
                    )
                else:
                    stream.schedule_wakeup()
            except Exception as error:
                self.on_failure(stream, error)

    def call_isolated(self, stream: Stream, function: Callable[..., None], *arguments: Any) -> None:
        """Call `function(stream, *arguments)`, so that an exception affects no other stream."""
        try:
            function(stream, *arguments)
        except Exception as error:
            self.on_failure(stream, error)

    def _resume_after_restart(self, stream: Stream) -> None:
        """Continue `stream` from where the previous daemon stopped."""
        analyzer, checkpointed = stream.analyzer, stream.analyzer.next_sample
        is_exact, unpublished = stream.finish_catch_up(self._alarms.get_latest(stream.id))
        stream.write_buffer.mark_silence_end(analyzer.next_sample, was_disconnected=True)
        if analyzer.next_sample > checkpointed:
            stream.mark_checkpoint_stale()
        events: list[Event] = [*unpublished]
        if not is_exact:
            lost_samples = analyzer.next_sample - checkpointed
            cause = "the daemon restarted from its checkpoint"
            events.append(_record_gap(stream, self._counters, checkpointed, lost_samples, cause))
        for host in analyzer.alarms.plugin_hosts:  # the replay's status events are not published
            host.is_error_reported = False
        model_state = "is learning the patient" if analyzer.models.learning else "knows the patient"
        events.append(analyzer.status("resumed", f"The daemon restarted, and {model_state}."))
        self._dispatcher.emit_events(stream, events)

    def _clear_no_data(self, stream: Stream) -> None:
        stream.clear_no_data()
        stream.write_buffer.mark_silence_end(stream.position)
        cleared = stream.analyzer.alarms.set_condition("no_data", None, stream.position)
        self._dispatcher.emit_events(stream, cleared)

    def _skip_gap(self, stream: Stream, sample_count: int) -> None:
        events: list[Event] = []
        if sample_count:
            start, cause = stream.position, "the samples never came"
            events.append(_record_gap(stream, self._counters, start, sample_count, cause))
            stream.write_buffer.end_sample_run(start)
            if sample_count > stream.batch_size:  # the gap would evict the strips' signal
                self._strips.complete_strips(stream)
            events += stream.analyzer.skip(sample_count)
        self._dispatcher.emit_events(stream, events)

    def _run_kernels(self, batch: Batch) -> dict[int, PackedReports]:
        """Analyse `batch`, on several cores if it is large enough. Return reports by index."""
        stream_count, thread_count = len(batch.handles), 1
        if self._pool:
            thread_count = min(
                self._cores, stream_count, len(batch.samples) // _MIN_VALUES_PER_THREAD
            )
        if not self._pool or thread_count < 2:
            return analyse_batch(batch)
        (_, first), *other_parts = batch.split(-(-stream_count // thread_count))
        futures = {start: self._pool.submit(analyse_batch, part) for start, part in other_parts}
        try:
            reports = analyse_batch(first)
        finally:
            wait(futures.values())  # even after an exception, since they modify the streams' state
        for start, future in futures.items():
            reports.update(
                (start + batch_index, stream_reports)
                for batch_index, stream_reports in future.result().items()
            )
        return reports


def _record_gap(
    stream: Stream, counters: Counters, start: int, sample_count: int, cause: str
) -> Event:
    """Count a gap of `sample_count` samples from `start`, and return its status event."""
    for totals in (stream, counters):
        totals.gaps += 1
        totals.missing_samples += sample_count
    message = f"A gap of {sample_count / stream.announce.fs:.2f} s from sample {start}: {cause}."
    return stream.analyzer.status("gap", message, first_sample=start, samples=sample_count)
