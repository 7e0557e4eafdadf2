"""A queue through which other threads and signal handlers wake the loop and submit calls."""

import socket
import time
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from monitor.errors import QrsmonError


class Mailbox:
    def __init__(self) -> None:
        self._calls: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        self._is_closed = False

    def fileno(self) -> int:
        """Return a descriptor that is readable when the loop should wake."""
        return self._reader.fileno()

    def wake(self) -> None:
        with suppress(OSError):  # the socket is full, and thus already readable, or closed
            self._writer.send(b".")

    def submit[T](self, function: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._calls.append((function, future))
        if self._is_closed:
            self._reject_calls()
        self.wake()
        return future

    def run_pending(self) -> None:
        with suppress(BlockingIOError):
            self._reader.recv(4096)
        for _ in range(len(self._calls)):
            function, future = self._calls.popleft()
            resolve_future(future, function)

    def close(self) -> None:
        self._is_closed = True
        self._reject_calls()
        self._reader.close()
        self._writer.close()

    def _reject_calls(self) -> None:
        with suppress(IndexError):
            while True:
                resolve_future(self._calls.popleft()[1], _raise_stopping)


def _raise_stopping() -> None:
    raise QrsmonError("the daemon is stopping")


def resolve_future[T](future: Future[T], function: Callable[[], T]) -> None:
    """Resolve `future` with the result or exception of `function`, unless it was cancelled."""
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)


def make_resolved_future[T](result: T) -> Future[T]:
    future: Future[T] = Future()
    future.set_result(result)
    return future


def map_future[T, U](source: Future[T], function: Callable[[T], U]) -> Future[U]:
    """Return a future of `function` applied to the result of `source`."""
    mapped: Future[U] = Future()
    source.add_done_callback(lambda done: resolve_future(mapped, lambda: function(done.result())))
    return mapped


def flatten_future[T](outer: Future[Future[T]]) -> Future[T]:
    """Return a future of the inner result. Cancelling it cancels `outer` if that is pending.

    A future keeps its callbacks, so none may refer back to it. Such a cycle would hold a result of
    megabytes until the daemon's hourly full garbage collection.
    """
    flattened: Future[T] = Future()
    outer_reference = weakref.ref(outer)

    def cancel_outer(_: object) -> None:
        if pending := outer_reference():
            pending.cancel()

    def copy_outcome(done: Future[Any]) -> None:
        resolve_future(flattened, done.result)

    def on_outer_done(done: Future[Future[T]]) -> None:
        if done.cancelled() or done.exception():
            copy_outcome(done)
        else:
            done.result().add_done_callback(copy_outcome)

    flattened.add_done_callback(cancel_outer)
    outer.add_done_callback(on_outer_done)
    return flattened


def limit_yielding(yield_to_loop: Callable[[], object], timeout_s: float) -> Callable[[], object]:
    """Wrap `yield_to_loop` to be a no-op after `timeout_s`; an overloaded loop is never idle."""
    deadline = time.monotonic() + timeout_s
    return lambda: yield_to_loop() if time.monotonic() < deadline else None
