"""Sources that read a text table from a file or a pipe."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np

from replay.records.labels import make_lead_names
from replay.records.live import InputItem, LiveSource, Outage, read_initial_rows
from replay.records.ordering import reorder_rows
from replay.records.source import Array, Source
from replay.records.table import Columns, Table
from replay.records.table_source import TableSource
from replay.records.text.header import Preamble, resolve_stated_rate
from replay.records.text.layout import read_head, sniff_layout
from replay.records.text.rows import RowParser, drop_summary_rows
from replay.records.timing import resolve_rate

_MEMORY_CACHE_BYTES = 2**22  # more parsed rows go to a temporary file
_MAX_CACHE_BYTES = 2**30  # a file with more is parsed again on each read
_SNIFFED_LIVE_LINES = 100  # at most one second of signal


class TextFile(TableSource):
    """A text file. It is parsed on opening, to find its length, rate and gaps, and then cached.

    Each call of `read_lines` must yield batches of lines from the start of the file. `preamble`
    replaces a header that the file lacks.
    """

    has_padding = True

    def __init__(
        self,
        path: Path,
        fs: float | None,
        read_lines: Callable[[], Iterator[list[str]]],
        preamble: Preamble | None = None,
    ) -> None:
        super().__init__(path, fs)
        head, line_count = read_head(self, drop_summary_rows(read_lines()))
        if not any(map(str.strip, head)):
            raise self.make_error("is empty")
        layout = sniff_layout(self, head[:line_count], preamble)

        def read_chunks() -> Iterator[Columns]:
            self._parser, batches = RowParser(self, layout), drop_summary_rows(read_lines())
            return self._parser.parse_batches(chain([read_head(self, batches)[0]], batches))

        self._cache = SpooledTemporaryFile(_MEMORY_CACHE_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._cache.close)
        self._cache_offsets: list[int] = []
        self.has_blocks = layout.preamble.has_blocks
        stated_fs = resolve_stated_rate(self, layout.preamble.rates, fs)
        self.load_chunks(layout.preamble.titles, read_chunks, stated_fs)

    def is_unreadable(self, column_index: int) -> bool:
        return self._parser.is_mostly_invalid(column_index)

    def check_channels(self, channel_indices: Sequence[int]) -> None:
        _check_cells(self, self._parser, {i: self._column_indices[i] for i in channel_indices})

    def _read_rows(self) -> Iterator[Array]:
        cache, offsets = self._cache, []
        if self._cache_offsets:
            for offset in self._cache_offsets:
                cache.seek(offset)
                yield np.load(cache)
            return
        for rows in super()._read_rows():
            if cache.tell() < _MAX_CACHE_BYTES:
                offsets.append(cache.tell())
                np.save(cache, rows)
            yield rows
        if cache.tell() < _MAX_CACHE_BYTES:
            self._cache_offsets = offsets


class TextPipe(LiveSource):
    """A live text table. The constructor blocks until enough lines arrive to detect the layout.

    `pop_outage_s` returns the seconds for which the device was disconnected since its last call.
    """

    def __init__(
        self,
        path: Path,
        fs: float | None,
        batches: Iterator[list[str]],
        pop_outage_s: Callable[[], float] = lambda: 0.0,
    ) -> None:
        super().__init__(path)
        head, line_count = read_head(self, batches, _SNIFFED_LIVE_LINES)
        if not any(map(str.strip, head)):
            raise self.make_error("is empty")
        layout = sniff_layout(self, head[:line_count])
        pop_outage_s()  # discard any outage before the start of the stream
        self._parser = RowParser(self, layout)
        column_chunks = self._parser.parse_batches(chain([head], batches))
        first_columns = next(column_chunks)
        self._table = table = Table(self, layout.preamble.titles, first_columns)
        chunks: Iterator[Array] = filter(
            len, map(table.convert_to_rows, chain([first_columns], column_chunks))
        )
        if table.has_clock:
            chunks = reorder_rows(chunks, self.add_note, is_live=True)
        input_items = _insert_outages(chunks, pop_outage_s)
        known_fs, measured_fs = resolve_stated_rate(self, layout.preamble.rates, fs) or fs, None
        if table.has_timing:
            rows = read_initial_rows(input_items, known_fs) if table.has_clock else next(chunks)
            timing = table.create_timing_estimator(rows, known_fs)
            self._set_timed_input(rows, input_items, timing, known_fs if table.has_clock else None)
            measured_fs = timing.fs if table.has_clock else None
        else:
            self._set_untimed_input(input_items)
        self.channels = table.build_channels(resolve_rate(self, known_fs, measured_fs))

    def check_channels(self, channel_indices: Sequence[int]) -> None:
        _check_cells(
            self, self._parser, {i: self._table.signal_indices[i] for i in channel_indices}
        )


def _check_cells(source: Source, parser: RowParser, column_by_channel: dict[int, int]) -> None:
    for channel, column in column_by_channel.items():
        if parser.is_mostly_invalid(column):
            name, example = (
                make_lead_names(source.channels)[channel],
                parser.first_invalid_cells[column],
            )
            raise source.make_error(f"most of {name} cannot be read as numbers: {example}")


def _insert_outages(
    chunks: Iterator[Array], pop_outage_s: Callable[[], float]
) -> Iterator[InputItem]:
    for chunk in chunks:
        if duration_s := pop_outage_s():
            yield Outage(duration_s)
        yield chunk
