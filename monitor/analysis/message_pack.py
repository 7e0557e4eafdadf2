"""Write MessagePack, from which msgspec builds objects several times faster than Python can.

Numbers always take their widest form. See https://github.com/msgpack/msgpack/blob/master/spec.md.
"""

import numpy as np

from kernels.core.jit import Array, inlined, kernel

# The data and a one-element size. The size counts overflow too, so that the caller can reallocate.
Buffer = tuple[Array, Array]
MapWriter = tuple[Buffer, np.uint64]  # with the offset of the byte that counts the map's keys

# Type markers. The sized types use their widest form.
_NIL = 0xC0
_FALSE = 0xC2
_TRUE = 0xC3
_BINARY = 0xC6
_FLOAT = 0xCB
_INTEGER = 0xD3
_STRING = 0xDB
_ARRAY = 0xDD
_MAP = 0xDF


@kernel
def _reserve_bytes(out: Buffer, byte_count: int) -> np.uint64:
    """Return the offset for the next `byte_count` bytes, or 0 if they overflow the buffer.

    After an overflow the data is invalid, and only the size is meaningful.
    """
    data, size = out
    offset, size[0] = size[0], size[0] + byte_count
    return np.uint64(offset if size[0] <= len(data) else 0)


@kernel
def _write_scalar(out: Buffer, marker: int, bits: int, byte_count: int) -> None:
    data, offset = out[0], _reserve_bytes(out, 1 + byte_count)
    data[offset] = marker
    for i in range(byte_count):
        data[offset + np.uint64(1 + i)] = bits >> 8 * (byte_count - 1 - i)


@kernel
def _write_bytes(out: Buffer, values: Array | bytes) -> None:
    data, offset = out[0], _reserve_bytes(out, len(values))
    for i in range(min(len(values), len(data))):
        data[offset + np.uint64(i)] = values[i]


@kernel
def write_nil(out: Buffer) -> None:
    _write_scalar(out, _NIL, 0, 0)


@kernel
def write_bool(out: Buffer, value: bool) -> None:
    _write_scalar(out, _TRUE if value else _FALSE, 0, 0)


@kernel
def write_integer(out: Buffer, value: int) -> None:
    _write_scalar(out, _INTEGER, value, 8)


@kernel
def write_float(out: Buffer, value: float) -> None:
    _write_scalar(out, _FLOAT, np.float64(value).view(np.int64), 8)  # type: ignore[arg-type]


@kernel
def write_string(out: Buffer, utf8: Array | bytes) -> None:
    _write_scalar(out, _STRING, len(utf8), 4)
    _write_bytes(out, utf8)


@kernel
def write_binary(out: Buffer, values: Array) -> None:
    _write_scalar(out, _BINARY, len(values), 4)
    _write_bytes(out, values)


@kernel
def begin_array(out: Buffer, count: int) -> None:
    _write_scalar(out, _ARRAY, count, 4)


@inlined
def begin_map(out: Buffer) -> MapWriter:
    """Begin a map. Up to 255 keys may follow, each with its value."""
    _write_scalar(out, _MAP, 0, 4)
    return out, np.uint64(min(out[1][0], len(out[0])) - 1)


@kernel
def write_key(fields: MapWriter, key: Array | bytes) -> None:
    out, count_offset = fields
    out[0][count_offset] += 1
    write_string(out, key)
