"""Write the archive on a background thread, which drops data rather than delay the loop."""

import math
import shutil
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from monitor.daemon.common.counters import Counters
from monitor.daemon.common.mailbox import limit_yielding
from monitor.daemon.store.archive import TREND_RETENTION_S, Archive
from monitor.daemon.store.archive_writer import ArchiveWriter
from monitor.daemon.store.state_dir import StateDir, read_file_id
from monitor.daemon.store.supervisor import Supervisor
from monitor.daemon.store.write_buffer import WriteBatch
from monitor.settings.daemon import DaemonSettings

# The smaller of these two amounts of free disk space is reserved for the journal.
RESERVE_BYTES = 500_000_000
RESERVE_FRACTION = 0.2  # of the disk's size
_MAX_QUEUE_DELAY_S = 5.0  # new writes are dropped while one has been pending for this long
# How long after its submission a write yields to a busy loop.
_YIELD_TIMEOUT_S = 0.3  # a recorded source may be waiting for the write
_TRENDS_YIELD_TIMEOUT_S = 2.0  # nothing waits for a write of trends only
_MIN_CLOCK_STEP_S = 1.0  # a smaller change of the wall clock is ignored
_EXPIRY_INTERVAL_S = 1.0
_EXPIRY_BUDGET_S = 0.1  # time spent deleting per pass
_RUN_EXPIRY_INTERVAL_S = 3600.0
_SHRINK_PAGES = 1000
_DAY_S = 86_400


class Recorder(Supervisor[Archive]):
    """Called by the loop. Data that cannot be written is lost, and `error` gives the cause."""

    def __init__(
        self,
        state_dir: StateDir,
        settings: DaemonSettings,
        counters: Counters,
        yield_to_loop: Callable[[], object] = lambda: None,
    ) -> None:
        super().__init__(Archive, state_dir, counters)
        self.settings = settings
        self._yield_to_loop = yield_to_loop
        self._writer: ArchiveWriter | None = None
        self._disk_space_error: str | None = None
        self._submit_times: deque[float] = deque()  # of the pending writes
        self._next_expiry_time = self._next_run_expiry_time = 0.0
        self._clock_offset = _measure_clock_offset()
        self._yield_timeout_s = _TRENDS_YIELD_TIMEOUT_S

    @property
    def error(self) -> str | None:
        return (
            "the disk does not keep up"
            if self._is_slow()
            else self.write_error or self._disk_space_error
        )

    def write(self, batches: Iterable[WriteBatch | None]) -> Future[None] | None:
        """Write `batches` and run due maintenance. Return None if they are dropped.

        Once the future resolves, the data survives a kill of the daemon.
        """
        nonempty_batches = [batch for batch in batches if batch]
        if any(batch.buffer.is_recording for batch in nonempty_batches):
            self._yield_timeout_s = _YIELD_TIMEOUT_S
        if self._is_slow():
            return None
        self._submit_times.append(time.monotonic())
        return self._thread.submit(self._write, nonempty_batches, _measure_clock_offset())

    def read[T](self, query: Callable[[Archive], T]) -> Future[T]:
        """Run `query` on the archive after all writes submitted so far."""
        return self._submit_query(lambda: query(self._open()))

    def _is_slow(self) -> bool:
        return (
            time.monotonic() - min(self._submit_times.copy(), default=math.inf) > _MAX_QUEUE_DELAY_S
        )

    def _write(self, batches: list[WriteBatch], clock_offset: float) -> None:
        try:
            step_s, self._clock_offset = clock_offset - self._clock_offset, clock_offset
            is_needed = batches or not self._is_archive_absent()
            if is_needed and not self._try_write(partial(self._save_batches, batches, step_s)):
                self._writer = None  # its cached state may have been rolled back
        finally:
            for batch in batches:
                batch.buffer.saved_until = batch.position
            self._submit_times.popleft()

    def _is_archive_absent(self) -> bool:
        """Return False for an inaccessible archive, so that the write reports the error."""
        with suppress(OSError):
            return read_file_id(self._path) is None
        return False

    def _save_batches(
        self, batches: list[WriteBatch], clock_step_s: float, archive: Archive
    ) -> None:
        if abs(clock_step_s) > _MIN_CLOCK_STEP_S:
            with archive.transaction():
                archive.apply_clock_step(clock_step_s)
            self._writer = None
        if not self._writer or self._writer.archive is not archive:
            self._writer = ArchiveWriter(archive)
        if time.monotonic() >= self._next_expiry_time:
            with archive.transaction():
                self._delete_expired(archive)
            archive.release_free_pages(_SHRINK_PAGES)
        self._disk_space_error = self._check_disk_space()
        if self._disk_space_error:  # still write the timelines, which are tiny
            batches = [batch._replace(sample_runs=[], beats=[], points=[]) for batch in batches]
        waited_s = time.monotonic() - self._submit_times[0]
        with archive.transaction():
            self._writer.write(
                batches, limit_yielding(self._yield_to_loop, self._yield_timeout_s - waited_s)
            )
            if error := self._find_index_error():  # the write may have yielded for seconds
                raise error
        if batches:  # only a real write shows that the disk works
            self.write_error = None

    def _check_disk_space(self) -> str | None:
        disk = shutil.disk_usage(self._path.parent)
        wal_path = self._path.with_name(f"{self._path.name}-wal")
        # The main file may grow by the size of the write-ahead log.
        wal_bytes = wal_path.stat().st_size if read_file_id(wal_path) else 0
        if disk.free - wal_bytes >= min(RESERVE_BYTES, RESERVE_FRACTION * disk.total):
            return None
        return f"the disk's last {disk.free / 1e6:.0f} MB are left to the journal"

    def _delete_expired(self, archive: Archive) -> None:
        now, deadline = time.time(), time.monotonic() + _EXPIRY_BUDGET_S
        oldest = now - self.settings.record_days * _DAY_S
        while (
            archive.drop_oldest_points(now - TREND_RETENTION_S)
            or archive.drop_oldest_chunks(oldest)
            or self._trim_to_size(archive)
        ) and time.monotonic() < deadline:
            pass
        if time.monotonic() >= self._next_run_expiry_time:
            self._next_run_expiry_time = time.monotonic() + _RUN_EXPIRY_INTERVAL_S
            archive.drop_runs(min(oldest, now - TREND_RETENTION_S) - _DAY_S)
        is_done = time.monotonic() < deadline
        self._next_expiry_time = time.monotonic() + _EXPIRY_INTERVAL_S * is_done

    def _trim_to_size(self, archive: Archive) -> bool:
        """Delete a batch of chunks if `archive` exceeds `record_gb`. Return whether any were."""
        is_too_large = archive.get_used_bytes() > self.settings.record_gb * 1e9
        is_trimmed = is_too_large and archive.drop_oldest_chunks(math.inf)
        self._counters.recording_trims += is_trimmed
        return is_trimmed


def _measure_clock_offset() -> float:
    return time.time() - time.monotonic()
