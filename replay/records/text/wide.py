"""Text with many samples per line: a line for each lead, or a recording in each cell."""

import io
import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from monitor.protocol.frames import MAX_LEADS
from replay.records.arrays import ArraySource
from replay.records.labels import is_rate_name
from replay.records.source import Array, Channel, RecordError, Source
from replay.records.table_source import TableSource
from replay.records.text.cells import SPACES, Dialect, is_comment, strip_padding
from replay.records.text.header import parse_header, resolve_stated_rate, split_title
from replay.records.text.lines import read_file_lines
from replay.records.timing import resolve_rate

MAX_CHARACTERS = 2**26  # per file, since it is loaded into memory at once
_MIN_SAMPLES = 500  # per line; no table has this many columns
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan", re.I)
_LIST = re.compile(r'"[^"]{1000,}"|\[[^\]]{1000,}\]|(?<=[;\t])[^;\t"\[]{1000,}')
_EXPORT_FORMATS = {  # (unit, rate in Hz), by two column titles that identify the format
    ("wearposition", "signal"): ("uV", None),  # Withings
    ("wire_id", "waveform_samples"): ("10922/mV", 250),  # Fitbit
}


def open_wide_table(path: Path, fs: float | None) -> Source | None:
    """Return a source for `path`, or None if none of its first lines is a list of samples."""
    lines: list[str] = []
    start, length = None, 0
    for line in chain.from_iterable(read_file_lines(path, max_line_length=MAX_CHARACTERS)):
        if (length := length + len(line) + 1) > MAX_CHARACTERS:
            raise RecordError(
                f"{path} has long lines and over {MAX_CHARACTERS:,} characters; "
                "give each sample its own row"
            )
        if start is None and _is_wide(line):
            start = len(lines)
        if start is None and len(lines) == MAX_LEADS:
            break
        if start is None or (re.search(r"\d", line) and not is_comment(line)):
            lines.append(line)
    if start is None:
        return None
    if re.match(r'[^,;\t]*\{\s*"', lines[start]):
        raise RecordError(f"{path} is JSON with other text before it; save the JSON alone")
    if start and _LIST.search(lines[start]) and not _LIST.fullmatch(lines[start].strip()):
        return _read_cells(path, max(lines[:start], key=len), lines[start:], fs)
    return _read_lines(path, lines[:start], lines[start:], fs)


def _is_wide(line: str) -> bool:
    if len(line) < 2 * _MIN_SAMPLES or is_comment(line):
        return False
    prefix = line[: 50 * _MIN_SAMPLES]
    numbers = _NUMBER.findall(prefix)
    return len(numbers) >= _MIN_SAMPLES and sum(map(str.isalpha, prefix)) < 1.5 * len(numbers)


def _read_cells(path: Path, title_line: str, rows: Sequence[str], fs: float | None) -> Source:
    """Return each list of samples in the cells of `rows` as a channel. Each row is a recording."""
    source, text = ArraySource(path), io.StringIO("\n".join([title_line, *rows]))
    delimiter = max(",;\t", key=title_line.count)
    try:
        frame = pd.read_csv(text, sep=delimiter, dtype=str, na_filter=False, skipinitialspace=True)
    except ValueError as error:
        raise source.make_error(f"is not a valid table: {error}") from None
    frame = frame.rename(columns=strip_padding)
    formats = (export for key, export in _EXPORT_FORMATS.items() if set(key) <= set(frame))
    unit, export_fs = next(formats, ("", None))
    for row_index, cells in enumerate(frame.to_dict("records")):
        rates = [Dialect().parse_number(cells[name]) or 0 for name in filter(is_rate_name, frame)]
        for name in (name for name in frame if _is_wide(cells[name])):
            rate = resolve_rate(source, *(rate for rate in rates if rate > 0), export_fs, fs)
            title, values = split_title(name, unit), _parse_sample_line(source, cells[name])[1]
            group, kind = f"{row_index} {len(values)}", "ECG" if unit else ""
            source.add_channel(Channel(title.name, title.unit, rate, kind, group=group), values)
    return source


def _read_lines(
    path: Path, header: Sequence[str], lines: Sequence[str], fs: float | None
) -> Source:
    """Return each of `lines` as a column. A line may start with its name."""
    source = TableSource(path, fs)
    layout_error = source.make_error(
        f"has {len(lines)} lines from its first long one on, but expected up to {MAX_LEADS} leads "
        "of equal length; give each sample its own row"
    )
    if len(lines) > MAX_LEADS or not all(map(_is_wide, lines)):
        raise layout_error
    names, columns = zip(*(_parse_sample_line(source, line) for line in lines), strict=True)
    if len(set(map(len, columns))) > 1:
        raise layout_error
    preamble = parse_header(header, Dialect(), 1, bool(np.any(columns[-1] % 1 > 0)))
    shared = preamble.titles[0]
    titles = [split_title(name or shared.name * (len(lines) == 1), "") for name in names]
    unit = shared.default_unit or shared.unit
    titles = [title._replace(default_unit=title.unit or unit) for title in titles]
    source.load_columns(titles, columns, resolve_stated_rate(source, preamble.rates, fs))
    return source


def _parse_sample_line(source: Source, line: str) -> tuple[str, Array]:
    """Return the label at the start of `line`, or "", and the samples."""
    line = line.strip().strip('"[]() ,;')
    is_comma_a_decimal = re.search(r"\d,\d+ +[+-]?\d+,\d", line[:1000])
    delimiter = next(
        (candidate for candidate in "\t;," if line.count(candidate) > _MIN_SAMPLES / 4), SPACES
    )
    if delimiter == "," and is_comma_a_decimal:
        delimiter = SPACES
    has_decimal_commas = delimiter != "," and "," in line[-1000:] and "." not in line[-1000:]
    dialect = Dialect(delimiter, "," if has_decimal_commas else ".")
    cells = line.split(None if delimiter == SPACES else delimiter)
    label = ""
    if dialect.parse_number(cells[0]) is None:
        label, *first_value = re.split(r"[:=]", cells.pop(0), maxsplit=1)
        cells[:0] = filter(strip_padding, first_value)
    numbers = list(map(dialect.parse_number, cells))
    if invalid_count := numbers.count(None):
        example = cells[numbers.index(None)][:40]
        message = f"{invalid_count} of {len(cells)} samples are not numbers, such as {example!r}"
        if invalid_count > len(cells) / 2:
            raise source.make_error(message)
        source.add_note(message)
    return strip_padding(label), np.array(numbers, float)
