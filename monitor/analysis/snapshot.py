"""The serialised form of an Analyzer."""

import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

import msgspec
import numpy as np
import numpy.typing as npt

from monitor.analysis.renamed_fields import RENAMED_KERNEL_FIELDS
from monitor.errors import InputError
from monitor.protocol.events import Beat, Trend

Array = npt.NDArray[Any]

VERSION = 1
_CHECKSUM_BYTES = 4


class StoredArray(msgspec.Struct):
    """A structured array with its layout, so that a later layout can load its fields by name."""

    layout: bytes
    data: memoryview


class Snapshot(msgspec.Struct, kw_only=True):
    version: int = VERSION
    stream: str
    fs: float
    leads: list[str]
    origin: int
    next_sample: int
    next_seq: dict[str, int]
    beat_counts: dict[str, int]
    last_beat: Beat | None
    last_trend: Trend | None
    last_second: dict[str, Any] | None = None  # only in snapshots whose `stream_state` lacks it
    stream_state: StoredArray
    lead_state: StoredArray
    raw: memoryview
    alarms: bytes
    models: bytes


class _Versioned(msgspec.Struct):
    version: int


def encode_snapshot(snapshot: Snapshot) -> bytes:
    body = msgspec.msgpack.encode(snapshot)
    return _compute_checksum(body) + body


def decode_snapshot(data: bytes) -> Snapshot:
    # The kernels do not check the indices in their state, so corrupt data must never reach them.
    body = memoryview(data)[_CHECKSUM_BYTES:]
    if not body or data[:_CHECKSUM_BYTES] != _compute_checksum(body):
        raise InputError("the snapshot is damaged: its checksum is wrong")
    return decode_versioned(body, Snapshot, VERSION, "the snapshot")


def decode_versioned[T](
    data: bytes | memoryview,
    struct_type: type[T],
    version: int,
    description: str,
    upgrade: Callable[[dict[str, Any]], None] | None = None,
) -> T:
    """Decode `data` as `struct_type`, whose current version is `version`.

    The stored version is read first, so that a later layout is not reported as corruption.
    `upgrade` converts the fields of an earlier version in place. Errors begin with `description`.
    """
    try:
        stored_version = msgspec.msgpack.decode(data, type=_Versioned).version
        if stored_version == version:
            return msgspec.msgpack.decode(data, type=struct_type)
        if not (upgrade and 1 <= stored_version < version):
            raise InputError(
                f"{description} has version {stored_version}; this qrsmon reads {version}"
            )
        fields = msgspec.msgpack.decode(data)
        upgrade(fields)
        return msgspec.convert(fields | {"version": version}, struct_type)
    except (msgspec.DecodeError, KeyError) as error:
        raise InputError(f"{description} is damaged: {error}") from error


def _compute_checksum(body: bytes | memoryview) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES, "little")


def store_array(array: Array) -> StoredArray:
    return StoredArray(_encode_layout(array.dtype), array.view(np.uint8).data)


def load_array(stored: StoredArray, destination: Array, record_name: str) -> None:
    """Copy `stored` to `destination`. A field that `stored` lacks keeps its initial value."""
    if stored.layout == _encode_layout(destination.dtype):
        destination.view(np.uint8)[:] = stored.data
    else:
        _copy_fields(decode_array(stored), destination, record_name)


def decode_array(stored: StoredArray) -> Array:
    """Return a view of `stored` with the dtype that it was stored with."""
    dtype = np.lib.format.descr_to_dtype(_as_descr(msgspec.json.decode(stored.layout)))
    return np.frombuffer(stored.data, dtype)


@cache
def _encode_layout(dtype: np.dtype[Any]) -> bytes:
    return msgspec.json.encode(dtype.descr)


def _as_descr(fields: Any) -> Any:
    """Return `fields` as a dtype description, restoring the tuples that JSON encoded as lists."""
    if isinstance(fields, str):
        return fields
    return [
        (name, _as_descr(field_type), *map(tuple, shape)) for name, field_type, *shape in fields
    ]


def get_current_field_name(record_name: str, stored_name: str) -> str:
    """Return the current name of the field of `record_name` that was stored as `stored_name`."""
    return RENAMED_KERNEL_FIELDS.get(record_name, {}).get(stored_name, stored_name)


def _copy_fields(stored: Array, destination: Array, record_name: str) -> None:
    if stored.shape != destination.shape:
        raise InputError(
            f"the snapshot's {record_name} has shape {stored.shape}, expected {destination.shape}"
        )
    if destination.dtype.names is None:
        destination[...] = stored
    for stored_name in stored.dtype.names or ():
        name = get_current_field_name(record_name, stored_name)
        if name in (destination.dtype.names or ()):
            _copy_fields(stored[stored_name], destination[name], name)
