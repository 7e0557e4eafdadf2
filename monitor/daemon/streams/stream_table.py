"""The rows of all streams in one array."""

from array import array
from bisect import bisect_left

import numpy as np

from kernels.core.jit import Array
from monitor.daemon.stream_state.routes import NO_ROUTE, Route
from monitor.daemon.stream_state.row import ROW
from monitor.daemon.stream_state.stream import Stream

_INITIAL_CAPACITY = 64


class StreamTable:
    """`streams[n]` owns `rows[n]`. Row indices change when a stream is removed."""

    def __init__(self) -> None:
        self.streams: list[Stream] = []
        self._storage = np.zeros(_INITIAL_CAPACITY, ROW)
        self.rows = self._storage[:0]
        # The route index that compiled code searches: sorted keys, and the row of each.
        self._route_keys, self._row_indices = array("q"), array("q")

    def add(self, stream: Stream) -> None:
        """Add `stream`, which must not have a route yet."""
        if len(self.streams) == len(self._storage):
            self._storage = np.zeros(2 * len(self._storage), ROW)
            for other in self.streams:
                other.move_row(self._storage, other.row_index)
        stream.move_row(self._storage, len(self.streams))
        self.streams.append(stream)
        self.rows = self._storage[: len(self.streams)]

    def remove(self, stream: Stream) -> None:
        self.set_route(stream, None)
        row_index = stream.row_index
        stream.move_row(np.empty(1, ROW), 0)  # a scrape may still read it
        last = self.streams.pop()
        self.rows = self._storage[: len(self.streams)]
        if last is not stream:
            self.streams[row_index] = last
            last.move_row(self._storage, row_index)
            if last.row.route_key != NO_ROUTE:
                self._row_indices[bisect_left(self._route_keys, last.row.route_key)] = row_index

    def set_route(self, stream: Stream, route: Route | None) -> None:
        """Assign `route`, which no other stream may have, to `stream`."""
        if stream.row.route_key != NO_ROUTE:
            position = bisect_left(self._route_keys, stream.row.route_key)
            del self._route_keys[position], self._row_indices[position]
        stream.set_route(route)
        if stream.row.route_key != NO_ROUTE:
            position = bisect_left(self._route_keys, stream.row.route_key)
            self._route_keys.insert(position, stream.row.route_key)
            self._row_indices.insert(position, stream.row_index)

    def select_streams(self, mask: Array) -> list[Stream]:
        return [self.streams[row_index] for row_index in np.flatnonzero(mask).tolist()]

    def copy_route_index(self) -> tuple[Array, Array]:
        """Return copies of the sorted route keys and of their row indices."""
        return np.array(self._route_keys, np.int64), np.array(self._row_indices, np.int64)

    def take_analysed_seconds(self) -> Array:
        """Return the seconds of signal that each stream has analysed since the last call."""
        rows = self.rows
        sample_counts = rows["analysed_samples"] - rows["previous_analysed_samples"]
        rows["previous_analysed_samples"] = rows["analysed_samples"]
        return sample_counts / rows["fs"]

    def take_silent_mask(self) -> Array:
        """Return which streams received nothing since the last call; reset others' `silent_s`."""
        rows = self.rows
        is_silent = rows["expected_sample"] == rows["previous_expected_sample"]
        rows["previous_expected_sample"] = rows["expected_sample"]
        rows["silent_s"][~is_silent] = 0.0
        return is_silent

    def set_lag(self, ahead_s: Array, lag_s: Array) -> None:
        self.rows["ahead_s"], self.rows["lag_s"] = ahead_s, lag_s
