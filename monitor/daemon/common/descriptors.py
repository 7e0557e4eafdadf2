"""Reserve file descriptors, so that connections cannot exhaust them.

The OS assigns the lowest free descriptor, so its number shows how many are in use.
"""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import zmq

RESERVED_DESCRIPTORS = 128  # unavailable to sources; for subscribers, HTTP and files
_MACOS_MAX_DESCRIPTORS = 10_240  # macOS reports an infinite hard limit but does not grant it
_BYTES_RECEIVED = slice(128, 136)  # in Linux's `struct tcp_info`


class DescriptorLimits(NamedTuple):
    """For each type of connection, the lowest descriptor at which it is closed."""

    sources: int
    rejected_sources: int  # below this, a source stays connected long enough to get the error
    subscribers: int
    http: int
    total: int  # the process's soft limit


def raise_descriptor_limit() -> None:
    with suppress(ImportError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for requested in (hard, max(soft, _MACOS_MAX_DESCRIPTORS)):
            with suppress(ValueError, OSError):
                return resource.setrlimit(resource.RLIMIT_NOFILE, (requested, hard))


def compute_descriptor_limits() -> DescriptorLimits:
    limit = sys.maxsize  # on Windows
    with suppress(ImportError):
        import resource

        soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        limit = limit if soft == resource.RLIM_INFINITY else soft
    step = min(RESERVED_DESCRIPTORS, limit // 2) // 4
    return DescriptorLimits(*(limit - step_count * step for step_count in (4, 3, 2, 1, 0)))


def get_frame_descriptor(frame: zmq.Frame) -> int:
    """Return the descriptor of the connection that `frame` came from, or -1 if there is none."""
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return -1


def get_connection_id(descriptor: int) -> object:
    """Return a value that changes when `descriptor` is reused, or None if it is not connected."""
    with suppress(OSError, ValueError), _borrow_socket(descriptor) as connection:
        return connection.getpeername() or os.fstat(descriptor).st_ino  # an ipc peer has no name
    return None


def shut_down_connection(descriptor: int) -> None:
    with suppress(OSError, ValueError), _borrow_socket(descriptor) as connection:
        connection.shutdown(socket.SHUT_RDWR)


def get_bytes_received(descriptor: int) -> int | None:
    """Return the total bytes received on `descriptor`, or None unless it is TCP on Linux."""
    if sys.platform == "linux":
        with suppress(OSError, ValueError), _borrow_socket(descriptor) as connection:
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.stop)
            return int.from_bytes(info[_BYTES_RECEIVED], sys.byteorder) or None
    return None


@contextmanager
def _borrow_socket(descriptor: int) -> Iterator[socket.socket]:
    connection = socket.socket(fileno=descriptor)
    try:
        yield connection
    finally:
        connection.detach()  # ZeroMQ owns the descriptor
