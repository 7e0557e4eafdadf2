"""The part of a stream's state that compiled code and vectorised checks use.

A row holds raw addresses and copies of its stream's state, and a stale row corrupts memory. Any
module may read a row, but only this one, `Stream` and `StreamTable` write it. A test enforces that.
"""

import ctypes
from typing import Any

import numpy as np

from kernels.core.jit import Array, Record, inlined
from kernels.core.memory import view_array
from kernels.handle import HANDLE
from monitor.daemon.stream_state.routes import NO_ROUTE
from monitor.daemon.stream_state.sample_checksums import CHECKSUM_COUNT, store_checksums

ROW = np.dtype(
    [
        ("route_key", "i8"),  # from `encode_route_key`
        ("expected_sample", "i8"),  # the next sample from the source, in the stream's numbering
        ("analysed_samples", "i8"),
        ("wakeup_sample", "f8"),  # Python must run once `expected_sample` is past this
        ("idle_until", "f8"),  # copied into the handle
        ("batch_index", "i8"),  # valid only if the stream is in the batch being staged
        # While this is set, the next in-order block is analysed without Python. The following
        # fields, up to `handle`, are copies that are valid only while it is set.
        ("is_fast_path", "?"),
        ("is_recording", "?"),
        ("mv_per_unit", "f4"),
        ("offset", "i8"),
        ("batch_size", "i8"),
        ("checksums_address", "i8"),
        ("checksum_step", "i8"),
        ("handle", HANDLE),
        # The watchdog's state.
        ("fs", "f8"),
        ("has_no_data", "?"),  # that alarm's condition is present
        ("has_overrun", "?"),  # likewise
        ("has_overflowed", "?"),  # samples were dropped since the last check
        ("previous_expected_sample", "i8"),  # at the last check, like the next field
        ("previous_analysed_samples", "i8"),
        ("silent_s", "f8"),
        ("ahead_s", "f8"),  # of real time
        ("lag_s", "f8"),
        # The state at the last checkpoint.
        ("checkpoint_time", "f8"),
        ("checkpointed_samples", "i8"),
        ("is_checkpoint_stale", "?"),  # by a change that replaying the samples would not reproduce
    ],
    align=True,
)


def _build_ctypes_type(dtype: np.dtype[Any]) -> Any:
    """Return the ctypes type with the memory layout of `dtype`, which must have C alignment.

    numpy's `as_ctypes_type` builds structures with `_pack_` and without `_layout_`, which Python
    deprecates, so it is used only for the scalar fields.
    """
    if dtype.names is None:
        return np.ctypeslib.as_ctypes_type(dtype)
    fields = [(name, _build_ctypes_type(dtype[name])) for name in dtype.names]
    # With empty slots, assigning to a misspelt field raises instead of creating an attribute.
    return type("Structure", (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})


# A row in Python is a ctypes structure, whose fields are several times faster than numpy's.
Row = Any
_Row: Any = _build_ctypes_type(ROW)
_Handle: Any = type(_Row().handle)


def create_row() -> Row:
    """Return a row that is not in a table."""
    return _Row(route_key=NO_ROUTE)


def copy_row_into(row: Row, rows: Array, row_index: int) -> Row:
    """Copy `row` into `rows[row_index]`, and return a view of the copy."""
    copy = _Row.from_buffer(rows, row_index * ROW.itemsize)
    memoryview(copy).cast("B")[:] = bytes(row)
    return copy


def set_handle(row: Row, handle: Array) -> None:
    row.handle = _Handle.from_buffer_copy(handle.tobytes())


@inlined
def accept_samples(row: Record, batch_index: int, samples: Array) -> None:
    """Advance `row` past `samples`, which the fast path has staged at `batch_index`.

    `samples` is uint32 of shape (samples, leads). This is the compiled `Stream.enqueue_block`.
    """
    checksums = view_array(row.checksums_address, (CHECKSUM_COUNT,), np.uint32)
    store_checksums(checksums, row.checksum_step, row.expected_sample, samples)
    row.batch_index = batch_index
    row.expected_sample += len(samples)
    row.analysed_samples += len(samples)


@inlined
def disable_fast_path(row: Record) -> None:
    """The compiled `Stream.disable_fast_path`."""
    row.is_fast_path = False
