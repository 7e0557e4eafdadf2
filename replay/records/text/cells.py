"""Split the rows of a table into cells, and parse the cells as numbers or clock times."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import zip_longest
from typing import Literal, NamedTuple

import numpy as np

from replay.records.source import Array

Kind = Literal["number", "clock", "missing", "text"]

SPACES = " "  # as a delimiter: any run of spaces and tabs
NO_DELIMITER = "\x1f"  # of a table with one column; it occurs in no text
_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # ties go to the first, the least likely by chance
_SNIFFED_ROWS = 200
_PADDING = " \t\xa0\u200b\ufeff\0'\"[]()"
_MISSING = {"", "-", "--", "---", ".", "?", "–", "—", "na", "n/a", "#n/a", "null", "none", "\\n"}
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#nv"}  # spreadsheet errors
_MISSING |= {"!"}  # Arduino sketches for the AD8232 print this while a lead is off
_GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}(\D|$))")
_CLOCK = re.compile(
    r"(?:[^:]*?[ T_])?(?:(\d+):)?(\d+):(\d\d)(?:[.,:](\d+))? ?([ap]m)?(?:[ Z+-].*)?", re.I
)
_SPACED_CELL = re.compile(r'"[^"]*"|[^ \t]+')
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|NV$|[A-Z/0]+!))")  # but not a spreadsheet's error value
_OTHER_MINUS = re.compile("[\u2010-\u2015\u2212\ufe63\uff0d](?=[\\d.,])")
_DIRECTION_MARKS = re.compile("[\u061c\u200e\u200f]")
_ACCOUNTING_NEGATIVE = re.compile(r"\(\s*([\d.][^()]*)\)|([\d.][\d., ]*)-")


class Dialect(NamedTuple):
    delimiter: str = NO_DELIMITER
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        if self.delimiter == SPACES:
            return _SPACED_CELL.findall(line)
        if '"' in line:
            with suppress(csv.Error):
                return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return line.split(self.delimiter)

    def parse_number(self, cell: str) -> float | None:
        """Return the value of `cell`: NaN for a missing-value marker, or None if not a number."""
        if "_" in cell:  # Python would read 1_0 as 10
            return None
        if self.decimal == "." or "." not in cell:
            with suppress(ValueError):
                return float(cell.replace(self.decimal, "."))
        text = _normalise_negative(unicodedata.normalize("NFKC", cell))
        if text.casefold() in _MISSING:
            return math.nan
        grouping = "," if self.decimal == "." else "."
        if grouping in text:
            if not re.fullmatch(
                rf"[+-]?[1-9]\d?\d?(\{grouping}\d{{3}})+(\{self.decimal}\d*)?", text
            ):
                text = text.replace(grouping, self.decimal)
            text = text.replace(grouping, "")
        try:
            return float(_GROUPING.sub("", text).replace(",", "."))
        except ValueError:
            return None

    def classify_cell(self, cell: str) -> Kind:
        number = self.parse_number(cell)
        if number is None:
            return "text" if parse_clock_time(cell) is None else "clock"
        return "missing" if math.isnan(number) else "number"


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def normalise_signs(text: str) -> str:
    """Return `text` with ASCII minus signs and decimal points, and without direction marks."""
    return _OTHER_MINUS.sub("-", _DIRECTION_MARKS.sub("", text).replace("\u066b", "."))


def _normalise_negative(cell: str) -> str:
    """Return `cell` without padding, converting the forms (5) and 5- to -5."""
    negative = _ACCOUNTING_NEGATIVE.fullmatch(cell.strip(_PADDING.removesuffix("()")))
    return f"-{negative[1] or negative[2]}".strip() if negative else strip_padding(cell)


def strip_padding(cell: str) -> str:
    return cell.strip(_PADDING)


def parse_clock_time(cell: str) -> float | None:
    """Return a time such as 1:02.5, 13:01:02.5 or 2024-03-01T13:01:02.5Z in seconds, or None.

    Any date but an ISO one is ignored, since 01/02 is ambiguous and only differences matter.
    """
    text = strip_padding(cell)
    if text[4:5] == "-" and ":" in text:
        try:
            timestamp = datetime.fromisoformat(text)
            return timestamp.replace(tzinfo=timestamp.tzinfo or UTC).timestamp()
        except ValueError:
            pass
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    hours = int(match[1] or 0)
    if match[5]:
        hours = hours % 12 + 12 * (match[5].lower() == "pm")
    return hours * 3600 + int(match[2]) * 60 + float(f"{match[3]}.{match[4] or 0}")


def sniff_dialect(lines: Sequence[str]) -> Dialect:
    """Return the dialect that best parses the second half of `lines`, which is past any header."""
    lines_with_digits = [line for line in lines if re.search(r"\d", line)]
    body = lines_with_digits[len(lines_with_digits) // 2 :][-_SNIFFED_ROWS:]
    delimiter = max(_DELIMITERS, key=lambda candidate: _score_dialect(Dialect(candidate), body))
    normalised_lines = [
        _normalise_negative(_GROUPING.sub("", unicodedata.normalize("NFKC", line))) for line in body
    ]
    if _has_spaced_thousands(body):
        return Dialect(NO_DELIMITER, _detect_decimal_mark([normalised_lines]))
    if delimiter == "," and _is_one_column_with_decimal_commas(normalised_lines, lines):
        return Dialect(NO_DELIMITER, ",")
    rows = [Dialect(delimiter).split(line) for line in body]
    is_one_column = sum(len(row) == 1 for row in rows) > len(rows) / 2
    columns = [
        list(map(_normalise_negative, column)) for column in zip_longest(*rows, fillvalue="")
    ]
    return Dialect(NO_DELIMITER if is_one_column else delimiter, _detect_decimal_mark(columns))


def parse_numeric_column(cells: Sequence[str]) -> tuple[Array, str] | None:
    """Return (values, unit) for `cells`, or None if most are neither numbers nor clock times.

    The unit is "s" for clock times, and otherwise "".
    """
    sample_cells = [cell for cell in cells[: 5 * _SNIFFED_ROWS] if cell.strip()]
    dialect = Dialect(decimal=_detect_decimal_mark([list(map(_normalise_negative, sample_cells))]))
    kinds = list(map(dialect.classify_cell, map(normalise_signs, sample_cells)))
    if kinds.count("text") >= (len(kinds) - kinds.count("missing")) / 2:
        return None
    parse_cell, unit = (parse_clock_time, "s") if "clock" in kinds else (dialect.parse_number, "")
    return np.array([parse_cell(normalise_signs(cell)) for cell in cells], float), unit


def _has_spaced_thousands(body: Sequence[str]) -> bool:
    """Return whether lines such as `2 048` in `body` are one number each, rather than two."""
    numbers = [
        re.fullmatch(r"[+-]?\d{1,3}((?: \d{3})*)(?:[.,]\d+)?", _normalise_negative(line))
        for line in body
    ]
    groups = [number[1] for number in numbers if number]
    if len(groups) < 0.95 * len(body) or not any(groups):
        return False
    return not all(groups) or any(" 0" in group for group in groups)


def _score_dialect(dialect: Dialect, lines: Sequence[str]) -> float:
    """Return the fraction of the characters in `lines` that `dialect` parses as values."""
    rows = [dialect.split(line) for line in lines]
    if dialect.delimiter != SPACES and sum(len(row) > 1 for row in rows) < len(rows) / 2:
        return -1
    cells = [cell for row in rows for cell in row]
    # A clock time may include a date and a zone, but must not absorb the rest of its row.
    valid_cells = [
        cell
        for cell in cells
        if dialect.classify_cell(cell) != "text" and not re.search(r"[;|\t]|,.*,", cell.strip())
    ]
    return sum(map(len, valid_cells)) / max(sum(map(len, cells)), 1)


def _is_one_column_with_decimal_commas(body: Sequence[str], lines: Sequence[str]) -> bool:
    """Return whether lines such as `-12,5` in `body` are one number each, rather than two."""
    pairs = [re.fullmatch(r"([+-]?\d+)(?:,(\d+)(?:[eE][+-]?\d+)?)?", text.strip()) for text in body]
    fractions = [pair[2] for pair in pairs if pair and pair[2]]
    if sum(map(bool, pairs)) < 0.95 * len(body) or any(
        re.search(r"\d,-\d", text) for text in lines
    ):
        return False
    if len(pairs) > _SNIFFED_ROWS / 5 and all(
        np.diff([int(match[1]) for match in pairs if match]) > 0
    ):
        return False  # a time column, followed by a lead that is still flat
    if not all(pair[2] for pair in pairs if pair):  # some lines are integers
        return True
    if any(pair[1] == "-0" for pair in pairs if pair):
        return True
    return any(re.match(r"0\d", text) for text in fractions) or max(map(len, fractions)) == 1


def _detect_decimal_mark(columns: Sequence[Sequence[str]]) -> str:
    # A column of integers is no evidence about the marks in another column.
    cells = [cell for column in columns if re.search("[.,]", "".join(column)) for cell in column]
    numbers = [cell for cell in cells if re.fullmatch(r"[+-]?[\d.,\s'’]+([eE][+-]?\d+)?", cell)]
    cells_by_mark = {mark: [cell for cell in numbers if mark in cell] for mark in ".,"}
    for mark, other_mark in (".,", ",."):
        thousands = re.compile(rf"[+-]?[1-9]\d?\d?(\{mark}\d{{3}})+(\{other_mark}\d*)?")
        if not all(map(thousands.fullmatch, cells_by_mark[mark])):
            return mark
    # Every mark could be a thousands separator. It is one if some unmarked number has three digits.
    three_digit_cells = [cell for cell in numbers if re.fullmatch(r"[+-]?\d{3}", cell)]
    if cells_by_mark[","] and cells_by_mark["."]:
        cell_with_both = next((cell for cell in cells_by_mark[","] if "." in cell), ".")
        return "," if cell_with_both.rfind(",") > cell_with_both.rfind(".") else "."
    if three_digit_cells:
        return "," if cells_by_mark["."] else "."
    return "," if cells_by_mark[","] else "."
