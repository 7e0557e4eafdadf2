"""Unpack the kernels' output rows by field name, several times faster than numpy does."""

import struct
from typing import Any

import numpy as np


def _locate_field(record: np.dtype[Any], path: str) -> tuple[np.dtype[Any], int]:
    dtype, offset = record, 0
    for name in path.split("."):
        dtype, field_offset = dtype.fields[name][:2]  # type: ignore[index]
        offset += field_offset
    return dtype, offset


def get_field_offset(record: np.dtype[Any], path: str) -> int:
    return _locate_field(record, path)[1]


def make_unpacker(record: np.dtype[Any], *paths: str) -> struct.Struct:
    """Return a Struct that unpacks the fields at `paths`, such as `"shape.t2"`, from one `record`.

    `paths` must be in order of offset. An array field yields each of its elements.
    """
    codes, end = "=", 0
    for path in paths:
        dtype, offset = _locate_field(record, path)
        if offset < end:
            raise ValueError(f"paths must be in order of offset, but {path!r} is out of order")
        code = {"i8": "q", "f8": "d", "f4": "f", "b1": "?"}[dtype.base.str[1:]]
        codes += f"{offset - end}x{dtype.itemsize // dtype.base.itemsize}{code}"
        end = offset + dtype.itemsize
    return struct.Struct(f"{codes}{record.itemsize - end}x")
