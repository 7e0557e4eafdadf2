"""The daemon's main loop."""

import gc
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import zmq

from monitor.daemon.bed_changes import BedChanges
from monitor.daemon.common import systemd
from monitor.daemon.common.counters import Counters
from monitor.daemon.common.mailbox import Mailbox, flatten_future
from monitor.daemon.delivery.client import Client
from monitor.daemon.delivery.daemon_status import StatusReporter
from monitor.daemon.delivery.outputs import Outputs
from monitor.daemon.delivery.publisher import Publisher
from monitor.daemon.delivery.subscriptions import Subscriptions
from monitor.daemon.ingest.receiver import Receiver
from monitor.daemon.reloading import Reloader
from monitor.daemon.requests import RequestHandler
from monitor.daemon.sockets import Sockets
from monitor.daemon.store.checkpoints import Checkpoints
from monitor.daemon.store.journal import Journal, log_unsaved_entry
from monitor.daemon.store.recorder import Recorder
from monitor.daemon.store.state_dir import StateDir
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.streams.checkpoint_scheduler import CheckpointScheduler
from monitor.daemon.streams.registry import Registry
from monitor.daemon.streams.scheduler import Scheduler
from monitor.daemon.streams.view import DaemonView
from monitor.daemon.streams.watchdog import CHECK_INTERVAL_S, Watchdog
from monitor.errors import QrsmonError
from monitor.protocol import requests
from monitor.settings.load import Config

log = logging.getLogger("qrsmon")

_MIN_ITERATION_S = 0.01  # blocks accumulate for this long, so that many share one compiled call
_SHORT_ITERATION_S = 0.05  # periodic tasks are spread over iterations that are shorter than this
_BUFFERS_PER_TASK = 500
_PENDING_TIMEOUT_MS = 20  # maximum sleep while checkpoints or disk writes are pending
_YIELD_TIMEOUT_S = 0.02  # so that an overloaded daemon can still be scraped
_DRAIN_TIMEOUT_S = 1.0  # for sources that go on sending while the daemon stops


class Daemon:
    """Other threads may use `view` and call `stop`."""

    def __init__(self, config: Config, state_dir: StateDir, sockets: Sockets, counters: Counters):
        settings = config.daemon
        self._counters = counters
        self._is_stopping = False
        self._idle = threading.Event()
        self._idle.set()
        yield_to_loop = partial(self._idle.wait, _YIELD_TIMEOUT_S)
        self._journal = journal = Journal(state_dir, settings.retention_days, counters)
        self._checkpoints = checkpoints = Checkpoints(state_dir, counters)
        self._recorder = recorder = Recorder(state_dir, settings, counters, yield_to_loop)
        self._mailbox = Mailbox()
        self._publisher = publisher = Publisher(sockets.events, counters)
        self._subscriptions = Subscriptions(sockets.events, publisher)
        outputs = Outputs(
            journal, recorder, publisher, sockets.ingest, counters, self._mailbox.wake
        )
        scheduler = Scheduler(outputs, counters, settings.cores)
        registry = Registry(config, outputs, scheduler, checkpoints, counters)
        self._outbox, self._recorder_feed = outputs.outbox, outputs.recorder_feed
        self._journal_queue = outputs.journal_queue
        self._scheduler, self._registry = scheduler, registry
        self._receiver = Receiver(
            sockets.ingest, config.limits, registry, scheduler, outputs.replies, counters
        )
        self._slow_path = self._receiver.slow_path
        self._watchdog = Watchdog(registry, scheduler, outputs.dispatcher, counters)
        self._checkpoint_scheduler = CheckpointScheduler(
            settings.checkpoint_s, registry, checkpoints, outputs.recorder_feed, outputs.outbox
        )
        changes = BedChanges(registry, scheduler, outputs)
        reloader = Reloader(registry, changes, recorder, publisher, self._mailbox)
        self._requests = RequestHandler(
            registry, outputs, journal, publisher, changes, reloader, counters
        )
        self.view = DaemonView(
            counters,
            yield_to_loop,
            outputs.dispatcher.listeners.append,
            registry,
            outputs.alarms,
            outputs.recorder_feed,
            self._mailbox,
            self._requests.handle_request,
        )
        self._status = StatusReporter(publisher, outputs.alarms, counters)
        self._sockets, self._poller = sockets, zmq.Poller()
        for source in (sockets.ingest, sockets.events, self._mailbox.fileno()):
            self._poller.register(source, zmq.POLLIN)

    def recover_streams(self) -> None:
        self._registry.recover_streams(self._journal.recovered_state)
        self._rewrite_deleted_state()  # so that a loss is reported before the daemon is ready

    def run(self) -> None:
        """Loop until `stop` is called, then process the received samples and save all streams."""
        self.view.iteration_time = self._slow_path.drain_time = next_check_time = time.monotonic()
        self._watchdog.start_clock()
        self.view.is_ready = True
        pending_tasks: deque[Callable[[], object]] = deque()
        while not self._is_stopping:
            start_time = self.view.iteration_time = time.monotonic()
            has_pending_work = self._run_iteration()
            if start_time >= next_check_time and not pending_tasks:
                next_check_time = start_time + CHECK_INTERVAL_S
                pending_tasks += self._iterate_periodic_tasks()
            # Run one task per iteration, or all of them if iterations are slow.
            while pending_tasks:
                pending_tasks.popleft()()
                if time.monotonic() - start_time < _SHORT_ITERATION_S:
                    break
            self._checkpoint_scheduler.save_next(start_time)
            self._counters.busy_seconds += time.monotonic() - start_time
            if not (has_pending_work or pending_tasks):
                self._wait_for_work(start_time + _MIN_ITERATION_S, next_check_time)
        self.view.is_ready = False
        self._drain_and_save()

    def stop(self) -> None:
        """Request a stop. Safe to call from a signal handler or another thread."""
        self._is_stopping = True
        self._mailbox.wake()

    def close(self) -> None:
        self._idle.set()
        self._mailbox.close()
        self._scheduler.close()
        self._checkpoints.close()
        self._recorder.close()
        self._journal.close()

    def log_unsaved_state(self) -> str | None:
        """Log the events that are not in the journal. Return the error if any state is unsaved."""
        entries = [*self._journal.list_unsaved(), *self._journal_queue.entries]
        for entry in entries:
            log_unsaved_entry(entry)
        journal_error = self._journal.write_error or "the journal is not written"
        return journal_error if entries else self._checkpoints.write_error

    def _run_iteration(self) -> bool:
        """Serve the sockets and run the analysis once. Return whether more work is pending."""
        self._idle.clear()
        readable = dict(self._poller.poll(0))  # a read that finds nothing costs several polls
        if self._sockets.events in readable:
            self._subscriptions.read_messages(self._status.publish_current_status)
        for client, topic in self._subscriptions.take_requests():
            self._handle_request(client, topic)
        if self._mailbox.fileno() in readable:
            self._mailbox.run_pending()
        has_pending_work = self._receiver.read_frames()
        has_pending_work |= self._scheduler.run_queued()
        self._outbox.flush()
        return has_pending_work

    def _iterate_periodic_tasks(self) -> Iterator[Callable[[], object]]:
        """Yield the tasks that run once a second, each taking a few milliseconds."""
        yield from (self._check_streams, self._checkpoint_scheduler.queue_due_streams)
        streams = self.view.list_streams()
        for start in range(0, len(streams) or 1, _BUFFERS_PER_TASK):
            yield partial(self._submit_buffers, streams[start : start + _BUFFERS_PER_TASK])
        yield self._report_status
        # An automatic collection would come later and take several times as long.
        yield partial(gc.collect, 1)

    def _check_streams(self) -> None:
        self._watchdog.check_streams(self._slow_path.drain_time, self._slow_path.throttled_peers)
        self._slow_path.throttled_peers.clear()
        self._registry.trim_ended_streams()
        self._rewrite_deleted_state()

    def _submit_buffers(self, streams: Sequence[Stream]) -> None:
        open_streams = self._registry.streams
        self._recorder_feed.submit_write_buffers(
            stream for stream in streams if open_streams.get(stream.id) is stream
        )

    def _report_status(self) -> None:
        self._outbox.flush(run_maintenance=True)
        stall_error = "the disk does not answer" if self._outbox.is_stalled else None
        storage_error = self._journal.write_error or self._checkpoints.write_error or stall_error
        self._status.report_faults(storage_error, self._recorder.error)
        self._status.report_trims(self._recorder.settings.record_gb)
        self._status.publish_heartbeat()
        self._subscriptions.check_queues()
        systemd.ping_watchdog()

    def _rewrite_deleted_state(self) -> None:
        while self._journal.losses:
            description, is_restored = self._journal.losses.popleft()
            self._status.report_loss(description, is_restored=is_restored)
            self._registry.rewrite_journal()
        if count := self._checkpoint_scheduler.requeue_deleted():
            self._status.report_loss(f"Checkpoints have been deleted: {count}", is_restored=True)

    def _wait_for_work(self, min_wake_time: float, max_wake_time: float) -> None:
        if (sleep_s := min_wake_time - time.monotonic()) > 0:
            self._idle.set()
            time.sleep(sleep_s)
        if self._poller.poll(0):
            return
        self._idle.set()
        timeout_ms = max(max_wake_time - time.monotonic(), 0) * 1000
        if (
            self._checkpoint_scheduler.has_pending
            or self._slow_path.ambiguous_streams
            or self._subscriptions.has_waiting_queries
            or not self._outbox.is_empty
        ):
            timeout_ms = min(timeout_ms, _PENDING_TIMEOUT_MS)
        self._poller.poll(round(timeout_ms))
        # Any queued frame has only just arrived, unless the process was suspended while sleeping.
        self._slow_path.drain_time = min(time.monotonic(), max_wake_time)

    def _drain_and_save(self) -> None:
        deadline = time.monotonic() + _DRAIN_TIMEOUT_S
        while self._receiver.read_frames() and time.monotonic() < deadline:
            pass
        while self._scheduler.run_queued() and time.monotonic() < deadline:
            pass
        while not (self._outbox.is_empty or self._outbox.is_stalled):
            self._outbox.flush()
            time.sleep(_MIN_ITERATION_S)
        self._outbox.flush()
        self._recorder_feed.submit_write_buffers(self._registry.streams.values())
        self._checkpoint_scheduler.save_all()
        self._publisher.publish_status("stopping", "The daemon is stopping.")

    def _handle_request(self, client: Client, topic: bytes) -> None:
        def send_response(future: Future[Any]) -> None:
            error = future.exception()
            if error is None:
                self._subscriptions.send_response(client, topic, future.result())
                return
            if not isinstance(error, QrsmonError):
                log.error("a request failed", exc_info=error)
            self._subscriptions.send_response(client, topic, error=str(error))

        submit = self._mailbox.submit
        future = flatten_future(
            submit(lambda: self._requests.handle_request(requests.parse_request(topic)))
        )
        future.add_done_callback(lambda done: submit(partial(send_response, done)))
