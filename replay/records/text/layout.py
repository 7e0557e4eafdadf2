"""Infer from a table's first lines where its rows begin, and its columns' titles and kinds."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from replay.records.labels import is_lead_name, is_time_name
from replay.records.source import Source
from replay.records.table import ColumnTitle
from replay.records.text.cells import Dialect, Kind, is_comment, sniff_dialect, strip_padding
from replay.records.text.header import Preamble, find_stated_rates, parse_header
from replay.records.text.vendors import recognise_preamble

MAX_SKIPPED_CHARACTERS = 2**22  # of consecutive comments and other lines without a sample
MIN_BLANK_RUN = 3  # fewer consecutive blank rows are formatting; this many are missing samples
_SNIFFED_LINES = 1000
_VALUE_KINDS = ("number", "clock")
_MIN_DATA_RUN = 4  # this many consecutive data rows start the table; a header has fewer
_MARKUP = re.compile(r"\s*(<\?xml|<!doctype|<[a-z][^<>]*>\s*<)", re.I)
_JSON = re.compile(r"\s*(\[\s*)?\{([ \t]*\n|.*\[)")  # excludes one flat object per line


class Layout(NamedTuple):
    dialect: Dialect
    preamble: Preamble  # has a title for each column
    kinds: list[Kind]
    header_lines: frozenset[str]  # which recur in concatenated files


def check_skipped_length(source: Source, character_count: int) -> None:
    if character_count > MAX_SKIPPED_CHARACTERS:
        raise source.make_error(
            f"has over {MAX_SKIPPED_CHARACTERS >> 20} MiB of comments or other lines without a "
            "sample, which is the limit"
        )


def read_head(
    source: Source, batches: Iterator[list[str]], row_count: int = _SNIFFED_LINES
) -> tuple[list[str], int]:
    """Read `batches` up to `row_count` lines that may be samples, or to their end.

    Return all the lines read, and how many of them to pass to `sniff_layout`.
    """
    lines: list[str] = []
    row_ends, skipped_length = [0], 0
    while len(row_ends) <= row_count and (batch := next(batches, None)) is not None:
        for line_number, line in enumerate(batch, len(lines) + 1):
            if is_comment(line) or not re.search(r"\d", line):
                check_skipped_length(source, skipped_length := skipped_length + len(line) + 1)
            elif len(row_ends) <= _SNIFFED_LINES:
                row_ends.append(line_number)
            else:
                break
        lines += batch
    return lines, row_ends[-1]


def sniff_layout(source: Source, lines: Sequence[str], preamble: Preamble | None = None) -> Layout:
    """Return the layout of the table in `lines`. `preamble` replaces a header that they lack."""
    for pattern, name in ((_MARKUP, "XML or HTML"), (_JSON, "JSON")):
        if pattern.match("\n".join(lines[:20])):
            raise source.make_error(f"is {name}, not a table; that is read only from its own file")
    preamble = preamble or recognise_preamble(lines)
    start = preamble.line_count if preamble else 0
    lines = _pad_missing_timestamp_cells(lines)
    if preamble and preamble.rewrite_line:
        lines = [*lines[:start], *map(preamble.rewrite_line, lines[start:])]
    body = {
        i: line
        for i, line in enumerate(lines)
        if i >= start and line.strip() and not is_comment(line)
    }
    dialect = sniff_dialect(list(body.values()))
    rows = {index: dialect.split(line) for index, line in body.items()}
    row_kinds = {index: list(map(dialect.classify_cell, row)) for index, row in rows.items()}
    kinds = _infer_column_kinds(list(row_kinds.values()))
    if (first_row := _find_first_row(lines, row_kinds, kinds)) is None:
        raise source.make_error("has no table with one sample per row")
    width = max(index for index, kind in enumerate(kinds) if kind != "missing") + 1
    if preamble:  # any columns before those that it names are times
        value_count = max(index for index, kind in enumerate(kinds) if kind in _VALUE_KINDS) + 1
        times = [ColumnTitle("time", preamble.time_unit)] * (value_count - len(preamble.titles))
        preamble = preamble._replace(titles=[*times, *preamble.titles])
    else:
        first_row += _has_pandas_default_titles(rows[first_row], rows.get(first_row + 1, []))
        has_fractions = any(
            re.search(r"\d[.,]\d*[1-9]", row[width - 1])
            for index, row in rows.items()
            if index >= first_row and len(row) >= width
        )
        preamble = parse_header(lines[:first_row], dialect, len(kinds), has_fractions)
        # Trailing empty columns are padding, unless they are leads that start later.
        if not any(is_lead_name(title.name) for title in preamble.titles[width:]):
            preamble = parse_header(lines[:first_row], dialect, width, has_fractions)
    titles, final_kinds = [], []
    for index, title in enumerate(preamble.titles):
        kind = kinds[index] if index < len(kinds) else "missing"
        cells = {row[index] for row in rows.values() if index < len(row)}
        is_unparsable = kind == "text" and sum(bool(re.search(r"\d", cell)) for cell in cells) > 20
        if is_lead_name(title.kind or title.name) and (kind == "missing" or is_unparsable):
            kind = "number"  # so that its later values are read, or its cells are reported
        titles.append(title._replace(unit="s") if kind == "clock" else title)
        final_kinds.append(kind)
    header = lines[: preamble.line_count]
    header_lines = frozenset(line.strip() for line in header if re.search(r"[^\W\d]", line))
    return Layout(dialect, preamble._replace(titles=titles), final_kinds, header_lines)


def _pad_missing_timestamp_cells(lines: Sequence[str]) -> Sequence[str]:
    """Return `lines` with an empty last cell on rows that omit a per-packet timestamp column."""
    titles = re.fullmatch(r".+([,;\t])([^,;\t]+)", lines[0] if lines else "")
    if not titles or not is_time_name(titles[2]):
        return lines
    counts = [line.count(titles[1]) for line in lines]
    is_short = [count == counts[0] - 1 for count in counts]
    if counts.count(counts[0]) <= _MIN_DATA_RUN:
        return lines
    return [line and line + titles[1] * short for line, short in zip(lines, is_short, strict=True)]


def _infer_column_kinds(rows: Sequence[list[Kind]]) -> list[Kind]:
    """Return each column's most common kind, over the second half of the rows with a number."""
    body = [row for row in rows if "number" in row]
    body = body[len(body) // 2 :]
    widths = Counter(map(len, body))
    columns = list(zip_longest(*body, fillvalue="missing"))[
        : max(widths, key=widths.__getitem__, default=0)
    ]
    counts = [Counter(kind for kind in column if kind != "missing") for column in columns]
    return [max(count, key=count.__getitem__, default="missing") for count in counts]


def _find_first_row(
    lines: Sequence[str], row_kinds: dict[int, list[Kind]], kinds: Sequence[Kind]
) -> int | None:
    """Return the line index of the first data row, or None. `row_kinds` is keyed by line index."""
    if "number" not in kinds:
        return None
    indices, rows = list(row_kinds), list(row_kinds.values())
    columns = [index for index, kind in enumerate(kinds) if kind in _VALUE_KINDS]
    flags = bytes(
        len(row) > columns[-1] and all(row[i] in (kinds[i], "missing") for i in columns)
        for row in rows
    )
    if (start := flags.find(b"\1" * _MIN_DATA_RUN)) < 0:
        return None
    # Damaged rows may lie between the titles and the first intact ones.
    for position in range(start - 1, max(start - 2 * _MIN_DATA_RUN, -1), -1):
        if len(row := rows[position]) < len(kinds) or find_stated_rates([lines[indices[position]]]):
            break
        if not any(row[index] == kinds[index] for index in columns):
            start = position + 1 if "text" in row and len(kinds) > 1 else start
            break
    # One or two rows of empty cells separate the header. More are missing samples.
    first_indices = indices[start : start + MIN_BLANK_RUN]
    return next((i for i in first_indices if set(row_kinds[i]) != {"missing"}), indices[start])


def _has_pandas_default_titles(row: Sequence[str], next_row: Sequence[str]) -> bool:
    """Return whether `row` has pandas' default titles: 0, 1, 2, and "" for the index."""
    cells, next_cells = list(map(strip_padding, row)), list(map(strip_padding, next_row))
    are_positions = cells == list(map(str, range(len(cells)))) and "." in "".join(next_row)
    return len(cells) > 1 and (are_positions or (cells[0], next_cells[:1]) == ("", ["0"]))
