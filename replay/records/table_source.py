"""A source that reads a finite table: a text file, a DataFrame, or the arrays of a container."""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from replay.records.ordering import reorder_rows
from replay.records.source import CHUNK_VALUES, Array, Source, insert_gaps, split_into_blocks
from replay.records.table import Columns, ColumnTitle, Table
from replay.records.timing import TimingEstimator, report_timing, resolve_rate

# Timestamps are analysed in blocks, since those with few digits get coarser down a file.
_TIMING_BLOCK_ROWS = 2**14
_MIN_LEARNING_ROWS = 1000  # a shorter block does not show the typical step


class TableSource(Source):
    """Has no channels until `load_columns` or `load_chunks` is called."""

    has_padding = False  # empty columns and trailing empty rows are not samples
    has_blocks = False  # by its format, the times restart in each block of one recording

    def __init__(self, path: Path, fs: float | None) -> None:
        super().__init__(path)
        self._fs_override = fs

    def load_columns(
        self, titles: Sequence[ColumnTitle], columns: Columns, stated_fs: float | None
    ) -> None:
        step = max(CHUNK_VALUES // len(columns), _TIMING_BLOCK_ROWS)
        starts = range(0, len(columns[0]), step)
        self.load_chunks(
            titles,
            lambda: ([column[i : i + step] for column in columns] for i in starts),
            stated_fs,
        )

    def load_chunks(
        self,
        titles: Sequence[ColumnTitle],
        read_chunks: Callable[[], Iterator[Columns]],
        stated_fs: float | None,
    ) -> None:
        """Scan the table for its length, rate and gaps. Each `read_chunks()` starts at its top."""
        self._read_chunks = read_chunks
        self._table = table = Table(self, titles, next(read_chunks()))
        timing, fs = TimingEstimator(1), self._fs_override
        gaps_s: dict[int, float] = {}
        start, self._row_count, first_time = 0, 0, np.nan
        has_values = np.full(len(table.signal_indices), not self.has_padding)
        for rows in split_into_blocks(self._read_rows(), _TIMING_BLOCK_ROWS):
            if table.has_timing:
                if not start:
                    timing = table.create_timing_estimator(rows, stated_fs or fs)
                    first_time = np.nanmin(rows[:, 0])
                is_long = not start or len(rows) > _MIN_LEARNING_ROWS
                block_gaps_s = timing.add_timestamps(rows[:, 0], update_step_estimates=is_long)
                gaps_s |= {start + row: duration_s for row, duration_s in block_gaps_s.items()}
            has_value = np.isfinite(np.ascontiguousarray(rows.T)) | (not self.has_padding)
            if len(filled_rows := np.flatnonzero(has_value.any(axis=0))):
                self._row_count = start + int(filled_rows[-1]) + 1
            has_values |= has_value[table.has_timing :].any(axis=1)
            start += len(rows)
        if timing.backward_step_count > timing.forward_step_count:
            raise self.make_error("its times run backwards; sort the rows with the oldest first")
        rate = resolve_rate(self, stated_fs, timing.fs if table.has_clock else None, fs)
        has_values |= [self.is_unreadable(index) for index in table.signal_indices]
        self.channels = list(compress(table.build_channels(rate), has_values))
        self._column_indices = list(compress(table.signal_indices, has_values))
        self._value_indices = np.flatnonzero(has_values) + table.has_timing  # in a row
        self._gaps = timing.convert_gaps_to_samples(gaps_s)
        self.check_gap_duration(sum(self._gaps.values()) / (fs or rate))
        report_timing(self, timing, self._gaps, stated_fs if table.has_clock and not fs else None)
        self._set_boundaries(timing.jumps, first_time, rate)

    def is_unreadable(self, column_index: int) -> bool:
        """Return whether the column has cells that are mostly not numbers."""
        return False

    def get_length(self, channel: int) -> int:
        return self._row_count + sum(self._gaps.values())

    def read(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        start, indices = 0, self._value_indices[list(channel_indices)]
        for rows in self._read_rows():
            rows = rows[: max(self._row_count - start, 0), indices]
            yield from insert_gaps(rows, self._gaps, start)
            start += len(rows)

    def _read_rows(self) -> Iterator[Array]:
        chunks = filter(len, map(self._table.convert_to_rows, self._read_chunks()))
        return reorder_rows(chunks, self.add_note) if self._table.has_sort_key else chunks

    def _set_boundaries(self, jumps: dict[int, float], first_time: float, fs: float) -> None:
        """Make each jump of the clock a boundary. Raise if the times start over."""
        for row, time in jumps.items():
            may_wrap = not self._table.has_clock and first_time <= 1  # as a counter does
            if time <= first_time and not (may_wrap or self.has_blocks):
                raise self.make_error(
                    f"its times start over at sample {row:,}, so it holds several recordings or "
                    "leads in turn; give each recording a file, and each lead a column"
                )
        if jumps:
            self.add_note(f"its times jump, and no interval spans a jump; jumps: {len(jumps)}")
        gap_totals = np.cumsum([0, *self._gaps.values()])
        offsets = gap_totals[np.searchsorted(list(self._gaps), list(jumps))]
        self.boundaries_s = list((offsets + list(jumps)) / fs)
