"""Compile the pipeline's stages in parallel worker processes, on the first run on a machine."""

import gc
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from kernels.core.jit import get_cache_root
from kernels.pipeline import STAGES

log = logging.getLogger("qrsmon")

MAX_WORKERS = 4  # the largest stage is a quarter of the work, and each worker takes 330 MB
# The compiler allocates many objects and leaves little garbage. At Python's default threshold of
# 700, garbage collection takes a tenth of its time.
GC_THRESHOLD = 200_000
_PROGRESS_FORMAT = "{percentage:3.0f}%|{bar}| {n}/{total} stages [{elapsed}]"
_WORKER_PROGRAM = (
    f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import run_worker; run_worker()"
)


@contextmanager
def compile_missing_stages() -> Iterator[None]:
    """Compile the uncached stages in worker processes while the `with` body runs.

    A worker's failure only costs time, since an uncached stage is compiled when it is loaded.
    """
    stage_indices = [index for index, stage in enumerate(STAGES) if not stage.is_cached()]
    if not stage_indices:
        yield
        return
    from tqdm import tqdm

    log.warning("compiling the kernels, which takes about half a minute; later runs start at once")
    tqdm.set_lock(threading.RLock())  # the default is a multiprocessing lock, which can leak
    progress_bar = tqdm(
        total=len(stage_indices) + 1, bar_format=_PROGRESS_FORMAT, leave=False, disable=None
    )
    with progress_bar, _run_workers(stage_indices) as results:
        yield
        progress_bar.update()
        for _ in results:
            progress_bar.update()


@contextmanager
def _run_workers(stage_indices: Sequence[int]) -> Iterator[Iterator[bytes]]:
    """Start workers for `stage_indices`, and yield an iterator with an item per compiled stage."""
    core_count = os.process_cpu_count() or 1
    can_use_workers = get_cache_root().is_dir() and sys.executable and not hasattr(sys, "frozen")
    with ExitStack() as stack:
        # Two shared pipes: an idle worker reads a one-byte stage index, and echoes it when done.
        (job_read_fd, job_write_fd), (result_read_fd, result_write_fd) = os.pipe(), os.pipe()
        results = stack.enter_context(os.fdopen(result_read_fd, "rb", buffering=0))
        os.write(job_write_fd, bytes(stage_indices))
        os.close(job_write_fd)
        try:
            for _ in range(
                min(core_count, len(stage_indices), MAX_WORKERS) if can_use_workers else 0
            ):
                worker = stack.enter_context(_start_worker(job_read_fd, result_write_fd))
                stack.callback(worker.kill)
        except OSError:
            pass
        finally:
            os.close(job_read_fd)
            os.close(result_write_fd)
        yield iter(lambda: results.read(1), b"")


def _start_worker(job_read_fd: int, result_write_fd: int) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-c", _WORKER_PROGRAM, *map(str, sys.path)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(get_cache_root().parents[1])}
    return subprocess.Popen(
        command,
        stdin=job_read_fd,
        stdout=result_write_fd,
        stderr=subprocess.DEVNULL,
        env=environment,
    )


def run_worker() -> None:
    """Compile each stage whose index is read from stdin, and write that index to stdout."""
    gc.set_threshold(GC_THRESHOLD)
    while job := os.read(sys.stdin.fileno(), 1):
        STAGES[job[0]].load()
        os.write(sys.stdout.fileno(), job)
    os._exit(0)  # freeing the compiler's objects would take a second
