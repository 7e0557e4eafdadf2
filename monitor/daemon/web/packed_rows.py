"""A bounded table of rows, stored as bytes."""

import struct
from collections.abc import Iterator
from functools import cache
from typing import Any

_get_shared_layout = cache(struct.Struct)  # one per stream would be evicted from the CPU cache


class PackedRows:
    """The latest rows as packed bytes; as objects they would be larger than the analyzer."""

    __slots__ = "_data", "_layout", "_max_bytes"

    def __init__(self, layout: str, capacity: int) -> None:
        self._layout = _get_shared_layout(layout)
        self._max_bytes = capacity * self._layout.size
        self._data = bytearray()

    def add(self, *row: object) -> None:
        self._data += self._layout.pack(*row)
        del self._data[: -self._max_bytes]

    def iterate_last(self, count: int) -> Iterator[tuple[Any, ...]]:
        """Return the last `count` rows, oldest first, from a copy that any thread may read."""
        return self._layout.iter_unpack(self._data[-count * self._layout.size :])
