"""Excel .xlsx workbooks. A sheet is converted to tab-separated lines and read as a text table."""

import datetime
from pathlib import Path
from typing import Any

import openpyxl

from replay.records.formats import limits
from replay.records.source import RecordError
from replay.records.text.cells import normalise_signs
from replay.records.text.sources import TextFile

_MAX_ROWS = 2**20  # Excel's limit
_MAX_COLUMNS = 256  # bounds the size of the padded rows
_MIN_ROWS = 100  # a shorter sheet is assumed to hold notes, and is skipped without a warning
_BATCH_ROWS = 2**13


def read_workbook(path: Path, fs: float | None) -> TextFile:
    limits.check_archive(path, limits.MAX_DOCUMENT_BYTES)
    with path.open("rb") as file:  # given a path, openpyxl would require the .xlsx extension
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {
            sheet.title: _convert_sheet_to_lines(path, sheet) for sheet in workbook.worksheets
        }
    title = max(
        sheets, key=lambda sheet_title: sum(bool(line.strip()) for line in sheets[sheet_title])
    )
    lines = sheets.pop(title)
    starts = range(0, len(lines), _BATCH_ROWS)
    source = TextFile(path, fs, lambda: (lines[start : start + _BATCH_ROWS] for start in starts))
    if other_titles := [repr(name) for name, rows in sheets.items() if len(rows) > _MIN_ROWS]:
        source.add_note(f"the longest sheet, {title!r}, is read, and not {', '.join(other_titles)}")
    return source


def _convert_sheet_to_lines(path: Path, sheet: Any) -> list[str]:
    sheet.reset_dimensions()  # some programs declare a single cell, and some the maximum size
    rows: list[list[str]] = []
    for row in sheet.iter_rows(values_only=True):
        if len(rows) == _MAX_ROWS or len(row) > _MAX_COLUMNS:
            raise RecordError(
                f"{path} has a sheet of over {_MAX_ROWS:,} rows or {_MAX_COLUMNS} columns; "
                "save it as CSV"
            )
        rows.append(list(map(_format_cell, row)))
    width = max(map(len, rows), default=0)
    return [normalise_signs("\t".join(row + [""] * (width - len(row)))) for row in rows]


def _format_cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, float):  # exactly three decimals could be parsed as a thousands group
        return f"{value:.17e}"
    return "" if value is None else " ".join(str(value).split())
