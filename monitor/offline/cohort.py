"""Run a task on many records: in this process, in a process pool, or on a Dask cluster."""

import errno
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from monitor.errors import InputError, QrsmonError
from monitor.offline.result_cache import ResultCache
from monitor.output.progress import create_record_progress_bar
from replay.records import get_absolute_name
from replay.records.source import STDIN

log = logging.getLogger("qrsmon")

_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EFBIG)

Task = Callable[[str], Any]
Attempt = tuple[Any, str | None]  # (result, None) or (None, error message)
Attempts = Generator[tuple[int, Attempt]]  # each with its record's index

_CONNECT_TIMEOUT_S = 10


@dataclass(frozen=True)
class Outcome[T]:
    """One record's `result`, or an `error` message that names the record."""

    record: str
    result: T | None = None
    error: str | None = None
    is_cached: bool = False  # the result was loaded from the cache


def run_cohort[T](
    task: Callable[[str], T],
    records: Sequence[str],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    cache: ResultCache[T] | None = None,
) -> Generator[Outcome[T]]:
    """Yield the outcome of `task(get_absolute_name(record))` for each of `records`, in order.

    `task` and its result must be picklable. A record that fails does not stop the others. With a
    `cache`, each result is stored when it arrives, and cached results are not recomputed.
    """
    if scheduler and jobs > 1:
        raise InputError(f"give --jobs or --scheduler, not both; got {jobs} and {scheduler}")
    if STDIN in records and (scheduler or (jobs > 1 and len(records) > 1)):
        raise InputError("standard input cannot be read with --jobs or --scheduler")
    outcomes: dict[int, Outcome[T]] = {}
    names: dict[int, str] = {}
    for index, record in enumerate(records):
        if cache and (result := cache.load_result(record)) is not None:
            outcomes[index] = Outcome(record, result, is_cached=True)
        else:
            names[index] = get_absolute_name(record)

    if scheduler and names:
        attempts = _run_on_cluster(task, names, scheduler)
    elif jobs > 1 and len(names) > 1:
        attempts = _run_in_processes(task, names, jobs)
    else:
        attempts = ((index, _run_task(task, name)) for index, name in names.items())
    with closing(attempts), create_record_progress_bar(len(names)) as bar:
        for next_index in range(len(records)):
            while next_index not in outcomes:
                index, (result, error) = next(attempts)
                record = records[index]
                if error is None and cache:
                    cache.store_result(record, result)
                outcomes[index] = Outcome(
                    record, result, error and _prefix_record_name(record, error)
                )
                bar.update()
            bar.clear()  # the caller is about to print
            yield outcomes.pop(next_index)


def _run_task(task: Task, name: str) -> Attempt:
    try:
        return task(name), None
    except QrsmonError as error:
        return None, str(error)
    except Exception as error:
        is_disk_full = (
            isinstance(error, OSError) and error.errno in _DISK_FULL_ERRNOS and not error.filename
        )
        if is_disk_full or isinstance(error, BrokenPipeError):
            raise  # an output error, which is not specific to this record
        log.debug("%s failed", name, exc_info=True)
        return None, f"{type(error).__name__}: {error}"


def _prefix_record_name(record: str, error: str) -> str:
    return error if record in error or get_absolute_name(record) in error else f"{record}: {error}"


def _run_in_processes(task: Task, names: Mapping[int, str], jobs: int) -> Attempts:
    from monitor.analysis.batch import compile_kernels  # slow to import

    compile_kernels()  # once, rather than in every process
    pending = dict(names)
    while pending:
        yield from _run_until_pool_breaks(task, pending, jobs)
        # Any record in progress may have killed the pool, so retry each in its own process.
        for index in list(pending)[:jobs]:
            isolated = {index: pending.pop(index)}
            yield from _run_until_pool_breaks(task, isolated, 1)
            if isolated:
                yield index, (None, "its process died, perhaps for lack of memory")


def _run_until_pool_breaks(task: Task, pending: dict[int, str], jobs: int) -> Attempts:
    """Run `task` on `pending`, removing each finished record, until done or a worker dies."""
    context = multiprocessing.get_context("spawn")  # a fork would copy other threads' locks
    with ProcessPoolExecutor(
        min(jobs, len(pending)), context, initializer=exit_with_parent
    ) as pool:
        try:
            futures = {pool.submit(_run_task, task, name): index for index, name in pending.items()}
            for future in as_completed(futures):
                if not isinstance(future.exception(), BrokenProcessPool):
                    index = futures.pop(future)
                    del pending[index]
                    yield index, future.result()
        except BrokenProcessPool:
            return
        except BaseException:  # e.g. Ctrl-C, which must not wait for the records in progress
            pool.terminate_workers()
            raise


def exit_with_parent() -> None:
    """Make this child process ignore SIGINT, and terminate when its parent exits."""

    def wait_for_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait_for_parent, daemon=True).start()


def _run_on_cluster(task: Task, names: Mapping[int, str], address: str) -> Attempts:
    """Yield the attempts as they complete. Dask reschedules the tasks of a worker that dies."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install qrsmon with its cluster extra, "
            "as in pip install '.[cluster]'"
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            log.warning("the scheduler at %s has no workers yet; waiting for one", address)
        # `partial` stops Dask from searching the task's fields for its own keys.
        submitted = client.map(partial(_run_task, task), list(names.values()), pure=False)
        index_by_key = {future.key: index for future, index in zip(submitted, names, strict=True)}
        completed = distributed.as_completed(submitted, loop=client.loop)
        del submitted  # the cluster frees a result once no local future refers to it
        for future in completed:
            try:
                attempt = future.result()
            except distributed.KilledWorker:
                attempt = None, "every worker that tried it died"
            except Exception as error:
                attempt = None, f"the cluster failed: {type(error).__name__}: {error}"
            yield index_by_key[future.key], attempt
