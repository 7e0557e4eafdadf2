"""A route identifies a stream on the ingest socket. Compiled code looks it up by an integer key."""

import numpy as np

from kernels.core.jit import Array, kernel

Route = tuple[bytes, int]  # a connection's routing id, and the stream's channel on it

NO_ROUTE = -1
_PEER_BYTES = 5  # a routing id that ZeroMQ generates is a zero byte and a 32-bit counter


def encode_route_key(peer: bytes, channel: int) -> int:
    """Return the route as one integer, or NO_ROUTE (slow path only) for a custom routing id."""
    if len(peer) != _PEER_BYTES or peer[0]:
        return NO_ROUTE
    return int.from_bytes(peer[1:] + channel.to_bytes(4), signed=True)


@kernel
def find_row(route_index: tuple[Array, Array], peer: Array, channel: int) -> int:
    """Return the row index for `peer` and `channel`, or -1.

    `route_index` holds the sorted keys, as from `encode_route_key`, and the row index of each.
    """
    keys, row_indices = route_index
    key = np.int64(0)
    for byte in peer:
        key = key << 8 | np.int64(byte)
    key, low, count = key << 32 | channel, 0, len(keys)
    if len(peer) != _PEER_BYTES or peer[0] or not count:
        return -1
    while count > 1:
        half = count // 2
        low, count = low + half * (keys[low + half] <= key), count - half
    return row_indices[low] if keys[low] == key else -1
