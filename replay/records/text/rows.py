"""Parse the lines of a table into columns, through pandas."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from replay.records.source import Array, Source
from replay.records.table import Columns
from replay.records.text.cells import SPACES, is_comment, parse_clock_time
from replay.records.text.layout import MIN_BLANK_RUN, Layout, check_skipped_length

_RDSAMP_MISSING = -32768  # WFDB's invalid sample value, which rdsamp prints unchanged
_NUMERIC_BYTES = b"0123456789+-.,;|eE \t\n"  # lines of only these need no filtering
_SUMMARY = re.compile(
    r"(^|[,;|\t])[ \"']*((grand |sub)?totale?s?|sum(me|a)?|somme|gesamt|итого|合计|合計"
    r"|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|std?(\.? ?dev)?|count)\b",
    re.I,
)
_MAX_SUMMARY_LINES = 16


def drop_summary_rows(batches: Iterable[list[str]]) -> Iterator[list[str]]:
    """Yield `batches` without trailing summary lines such as "Total".

    If all the last _MAX_SUMMARY_LINES lines match, the word is a row label and they are kept.
    """
    lines: list[str] = []
    for batch in batches:
        if lines:
            yield lines[:-_MAX_SUMMARY_LINES]
        lines = lines[-_MAX_SUMMARY_LINES:] + batch
    tail = range(max(len(lines) - _MAX_SUMMARY_LINES, 0), len(lines))
    ends = [i + 1 for i in tail if re.search(r"\d", lines[i]) and not _SUMMARY.search(lines[i])]
    yield lines[: ends[-1]] if ends and any(map(_SUMMARY.search, lines[ends[-1] :])) else lines


class RowParser:
    """Parses one pass over a table. Clock times become seconds, and invalid cells NaN."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self._source, self._layout = source, layout
        self._blank_line_count = self._skipped_length = self._row_count = 0
        self._invalid_counts: Counter[int] = Counter()  # by column index
        self.first_invalid_cells: dict[int, str] = {}

    def is_mostly_invalid(self, column_index: int) -> bool:
        return self._invalid_counts[column_index] > self._row_count / 2

    def parse_batches(self, batches: Iterable[list[str]]) -> Iterator[Columns]:
        preamble, line_count = self._layout.preamble, 0
        for batch in batches:
            lines = batch[max(preamble.line_count - line_count, 0) :]
            line_count += len(batch)
            line_numbers: Sequence[int] = range(line_count - len(lines) + 1, line_count + 1)
            try:
                lines = list(map(preamble.rewrite_line, lines)) if preamble.rewrite_line else lines
            except ValueError as error:
                raise self._source.make_error(str(error)) from None
            text = "\n".join(lines)
            is_numeric = not text.encode().translate(None, _NUMERIC_BYTES) and all(
                map(str.strip, lines)
            )
            if self._blank_line_count or not is_numeric:
                rows = list(self._select_rows(lines, line_numbers))
                line_numbers, text = [row[0] for row in rows], "\n".join(row[1] for row in rows)
            if line_numbers:
                self._skipped_length = 0
                yield self._parse_text(text, line_numbers)

    def _select_rows(self, lines: list[str], numbers: Sequence[int]) -> Iterator[tuple[int, str]]:
        """Yield (line number, line) for each sample, and skip comments and repeated headers."""
        layout, is_one_column = self._layout, len(self._layout.kinds) == 1
        for number, line in zip(numbers, lines, strict=True):
            text = line.strip()
            is_blank = not text and (is_one_column or layout.dialect.delimiter not in line)
            if is_blank or text in layout.header_lines or is_comment(text):
                self._blank_line_count += is_blank and is_one_column
                self._skipped_length += len(line) + 1
                check_skipped_length(self._source, self._skipped_length)
                continue
            if self._blank_line_count >= MIN_BLANK_RUN:
                self._source.add_note("runs of blank lines are taken as missing samples")
                yield from [(number, "nan")] * self._blank_line_count
            self._blank_line_count = self._skipped_length = 0
            yield number, line

    def _parse_text(self, text: str, line_numbers: Sequence[int]) -> Columns:
        dialect, kinds = self._layout.dialect, self._layout.kinds
        # The title row sets the width, so that short rows are padded and long ones are cut.
        title_row = dialect.delimiter.join(map(str, range(len(kinds))))
        for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):  # a stray quote would join lines
            with suppress(pd.errors.ParserError):
                frame = pd.read_csv(
                    io.BytesIO(f"{title_row}\n{text}\n".replace("\0", "").encode()),
                    sep=r"\s+" if dialect.delimiter == SPACES else dialect.delimiter,
                    decimal=dialect.decimal,
                    usecols=range(len(kinds)),
                    dtype={str(i): object for i, kind in enumerate(kinds) if kind != "number"},
                    index_col=False,
                    quoting=quoting,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    low_memory=False,
                )
                if len(frame) == len(line_numbers):
                    self._row_count += len(frame)
                    columns = enumerate(column.to_numpy() for _, column in frame.items())
                    return [self._convert_cells(*column, line_numbers) for column in columns]
        raise self._source.make_error(f"cannot be split into rows after line {line_numbers[0]}")

    def _convert_cells(self, index: int, cells: Array, line_numbers: Sequence[int]) -> Array:
        dialect, kind = self._layout.dialect, self._layout.kinds[index]
        if kind in ("text", "missing"):
            return cells
        if cells.dtype.kind not in "iuf":
            parse = parse_clock_time if kind == "clock" else dialect.parse_number
            values = [parse(str(cell)) if cell == cell else math.nan for cell in cells.tolist()]
            if invalid_count := values.count(None):
                row = values.index(None)
                example = f"line {line_numbers[row]} has {str(cells[row])[:40]!r}"
                if not self._invalid_counts:
                    self._source.add_note(f"{example}, the first text in place of a value")
                self._invalid_counts[index] += invalid_count
                self.first_invalid_cells.setdefault(index, example)
            cells = np.array(values, float)
        return np.where(cells == _RDSAMP_MISSING, np.nan, cells)
