"""Read frames from the ingest socket into one buffer.

Compiled code calls the libzmq that pyzmq has loaded, without the GIL. Where that library does not
export its functions, as on Windows, pyzmq fills the same buffer.
"""

import ctypes
import errno
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
import zmq
from llvmlite import binding
from numba import types

from kernels.core.jit import Array, Record, kernel
from kernels.core.memory import view_array
from kernels.core.stack import allocate_on_stack
from monitor.daemon.common.descriptors import get_frame_descriptor
from monitor.protocol.frames import BLOCK_HEADER

MAX_FRAMES = 65_536  # capacity of the buffer
FULL_BYTES = 2**23  # no further frame is read once the buffer holds this much
FRAME = np.dtype(
    [
        ("peer", "i8"),  # offset of the connection's routing id in the buffer
        ("peer_size", "i8"),
        ("start", "i8"),  # a multiple of 8
        ("size", "i8"),  # only the header of an oversized frame is stored
        ("has_parts", "?"),  # the message had further frames, which were dropped
        ("descriptor", "i8"),  # of the connection; -1 if unknown
        ("connection", "i8"),  # a hash of routing id and descriptor, since either may be reused
    ],
    align=True,
)
_HEAD_BYTES = BLOCK_HEADER.size  # stored of an oversized frame
_MAX_PEER_BYTES = 256  # bounds a ZeroMQ routing id
_HASH_FACTOR = 1_000_003
_MESSAGE_FLOATS = 24  # a zmq_msg_t is 64 bytes, aligned to 16 at most
_NOBLOCK = int(zmq.NOBLOCK)
_SRCFD = int(zmq.SRCFD)
_EINTR = errno.EINTR

_INT = types.intc
_ADDRESS = types.intp
_zmq_msg_init = types.ExternalFunction("zmq_msg_init", _INT(_ADDRESS))
_zmq_msg_close = types.ExternalFunction("zmq_msg_close", _INT(_ADDRESS))
_zmq_msg_recv = types.ExternalFunction("zmq_msg_recv", _INT(_ADDRESS, _ADDRESS, _INT))
_zmq_msg_data = types.ExternalFunction("zmq_msg_data", _ADDRESS(_ADDRESS))
_zmq_msg_more = types.ExternalFunction("zmq_msg_more", _INT(_ADDRESS))
_zmq_msg_get = types.ExternalFunction("zmq_msg_get", _INT(_ADDRESS, _INT))
_zmq_errno = types.ExternalFunction("zmq_errno", _INT())


class FrameBuffer:
    """`frames` describes the frames read since the last `clear`, whose bytes are in `data`."""

    def __init__(self, socket: zmq.Socket[bytes], max_frame_bytes: int) -> None:
        self.max_frame_bytes = max_frame_bytes
        word_count = (FULL_BYTES + _MAX_PEER_BYTES + max_frame_bytes) // 8 + 2
        self.data = np.empty(word_count, np.int64).view(np.uint8)
        self._frame_storage = np.empty(MAX_FRAMES, FRAME)
        self._socket = socket
        self._receive_frames: Callable[[Array, int], tuple[int, int]] = (
            self._receive_compiled if _link_libzmq() else self._receive_by_pyzmq
        )
        self.generation = 0
        self.clear()
        self.fill(0)  # triggers compilation

    def clear(self) -> None:
        self.frames, self._end = self._frame_storage[:0], 0
        self.generation += 1

    def discard_frames(self, connections: list[int], first_index: int) -> None:
        """Remove the frames of `connections`, from `first_index` on."""
        remaining = self.frames[first_index:]
        retained = remaining[~np.isin(remaining["connection"], connections)]
        self.frames = self._frame_storage[: first_index + len(retained)]
        self.frames[first_index:] = retained

    def fill(self, max_frames: int) -> bool:
        """Read until there are `max_frames` or `data` is full. Return False if none are left."""
        free_frames = self._frame_storage[len(self.frames) : max_frames]
        count, self._end = self._receive_frames(free_frames, self._end)
        self.frames = self._frame_storage[: len(self.frames) + count]
        return count == len(free_frames) or self._end >= FULL_BYTES

    def copy_bytes(self, start: int, size: int) -> bytes:
        return self.data.data[start : start + size].tobytes()

    def _receive_compiled(self, frames: Array, end: int) -> tuple[int, int]:
        return _receive_frames(
            self._socket.underlying, frames, self.data, end, self.max_frame_bytes
        )

    def _receive_by_pyzmq(self, frames: Array, end: int) -> tuple[int, int]:
        count, data = 0, self.data.data
        with suppress(zmq.Again):
            while count < len(frames) and end < FULL_BYTES:
                peer, frame = self._socket.recv(_NOBLOCK), self._socket.recv(copy=False)
                if has_parts := frame.more:
                    self._socket.recv_multipart(copy=False)
                retained = (
                    frame.bytes
                    if len(frame) <= self.max_frame_bytes
                    else frame.buffer[:_HEAD_BYTES]
                )
                start = (end + len(peer) + 7) // 8 * 8
                origin = (descriptor := get_frame_descriptor(frame)), hash((peer, descriptor))
                frames[count] = end, len(peer), start, len(frame), has_parts, *origin
                data[end : end + len(peer)], data[start : start + len(retained)] = peer, retained
                count, end = count + 1, start + len(retained)
        return count, end


@cache
def _link_libzmq() -> bool:
    """Link the libzmq that created the socket into compiled code, and return whether it worked."""
    try:
        library = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
        for function in (
            _zmq_msg_init,
            _zmq_msg_close,
            _zmq_msg_recv,
            _zmq_msg_data,
            _zmq_msg_more,
            _zmq_msg_get,
            _zmq_errno,
        ):
            address = ctypes.cast(getattr(library, function.symbol), ctypes.c_void_p)
            binding.add_symbol(function.symbol, address.value)
    except OSError, AttributeError:
        return False
    return True


@kernel
def _receive_frames(
    socket: int, frames: Array, data: Array, end: int, max_frame_bytes: int
) -> tuple[int, int]:
    """Fill `frames`, appending to `data` at `end`. Return the frame count and the new end."""
    message, count = types.intp(allocate_on_stack(_MESSAGE_FLOATS).ctypes.data + 15) // 16 * 16, 0
    _zmq_msg_init(message)
    while count < len(frames) and end < FULL_BYTES:
        frame = frames[count]
        frame.peer, frame.peer_size = end, _receive_part(message, socket)
        if frame.peer_size < 0:
            break
        frame.start = (_copy_part(message, frame.peer_size, data, end) + 7) // 8 * 8
        frame.size = max(_receive_part(message, socket), 0)
        end = _copy_part(
            message, frame.size if frame.size <= max_frame_bytes else _HEAD_BYTES, data, frame.start
        )
        _finish_frame(frame, message, socket, data[frame.peer :][: frame.peer_size])
        count += 1
    _zmq_msg_close(message)
    return count, end


@kernel
def _receive_part(message: int, socket: int) -> int:
    """Receive the next part into `message`. Return its size, or -1 if there is none."""
    size = _zmq_msg_recv(message, socket, _NOBLOCK)
    while size < 0 and _zmq_errno() == _EINTR:
        size = _zmq_msg_recv(message, socket, _NOBLOCK)
    return size


@kernel
def _copy_part(message: int, size: int, data: Array, start: int) -> int:
    part, destination = view_array(_zmq_msg_data(message), (size,), np.uint8), data[start:]
    for i in range(size):
        destination[i] = part[i]
    return start + size


@kernel
def _finish_frame(frame: Record, message: int, socket: int, peer: Array) -> None:
    frame.connection = frame.descriptor = _zmq_msg_get(message, _SRCFD)
    for byte in peer:
        frame.connection = frame.connection * _HASH_FACTOR + np.int64(byte)
    frame.has_parts = _zmq_msg_more(message)
    while _zmq_msg_more(message) and _receive_part(message, socket) >= 0:
        pass
