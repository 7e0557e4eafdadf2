"""A source whose channels are arrays in memory."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from replay.records.source import CHUNK_VALUES, Array, Channel, Source, insert_gaps


class ArraySource(Source):
    """The channels of a group have the same duration and, if they have gaps, the same rate."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.channels = []
        # Callbacks by group, so that timestamp anomalies are reported only for the selected one.
        self.on_group_selected: dict[str, Callable[[], None]] = {}
        self._values: list[Array] = []
        self._gaps: list[dict[int, int]] = []

    def add_channel(
        self, channel: Channel, values: Array, gaps: dict[int, int] | None = None
    ) -> None:
        """Add `channel`. `gaps` maps an index in `values` to the samples missing before it."""
        self.channels.append(channel)
        self._values.append(values)
        self._gaps.append(gaps or {})

    def check_channels(self, channel_indices: Sequence[int]) -> None:
        channel = self.channels[channel_indices[0]]
        if gaps := self._gaps[channel_indices[0]]:
            self.check_gap_duration(sum(gaps.values()) / channel.fs)
        if callback := self.on_group_selected.get(channel.group):
            callback()

    def get_length(self, channel: int) -> int:
        return len(self._values[channel]) + sum(self._gaps[channel].values())

    def read(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        columns = [self._values[channel] for channel in channel_indices]
        gaps = self._gaps[channel_indices[0]]
        length = len(columns[0])
        if any(len(column) != length for column in columns):
            yield [np.asarray(column, float) for column in columns]
            return
        step = max(CHUNK_VALUES // len(columns), 1)
        for start in range(0, length, step):
            rows = np.array([column[start : start + step] for column in columns], float).T
            yield from insert_gaps(rows, gaps, start)
