"""Parse the lines above a table for the column names, the units and the sampling rate."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from replay.records.source import Source
from replay.records.table import ColumnTitle
from replay.records.text.cells import SPACES, Dialect, strip_padding
from replay.records.units import (
    is_signal_or_time_unit,
    is_uncalibrated,
    is_unit,
    parse_millivolts,
    parse_seconds,
    split_unit,
)

IGNORED_LINE = "#"  # replaces a line that is not a data row, so that it is skipped as a comment
_QUANTITY = re.compile(r"[±+-]?\d[\d.,]* ?(\D.*)")
_NUMBER = r"(\d\d?[ '’]\d{3}\b|\d+(?:[.,]\d+)?)"
_RATE_KEY = (
    r"sampl\w*[ _]?(?:rate|freq\w*)|samples? per sec\w*|fs|sfreq|srate|abtast(?:rate|frequenz)"
    r"|fréquence d.échantillonnage|frecuencia de muestreo"
    r"|(?P<interval>sampl\w*[ _]?(?:interval|period))"
)
# Any other word next to the key may name another sensor, as in "audio sampling rate".
_FILLER = r"(?:[\W_]|e[ck]g|the|a|of|is|in|at|with|recorded|data|signal|nominal|hz|hertz)"
_STATED_RATE = re.compile(
    rf"(?:^|[,;|\t(]|[\d=]\S* ){_FILLER}{{0,40}}?(?:{_RATE_KEY})"
    rf"{_FILLER}{{0,16}}?{_NUMBER}\s*(?P<unit>[^\W\d]*)",
    re.I,
)
_OTHER_SENSOR = re.compile(r"\b(acc|gyr|mag|imu|ppg|pleth|resp|e[emo]g|eda|gsr|audio|video)", re.I)
_MAX_HEADER_LINE_LENGTH = 1000  # searched for a rate
_MAX_HEADER_LINES = 1000  # searched for metadata, at each end of a longer header
_NAMED_NUMBER = r"(?<![\d.])(?P<n>\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)"
_RATIO = r"[^\W\d]* ?(?:/|per ) ?[^\W\d]+"
_NAMED_UNIT = r"(?P<unit>[^\W\d]+)"
_GAIN_TEMPLATES = {
    rf"{_NAMED_NUMBER} ?(?P<unit>(?:adc )?{_RATIO})": "{} {}",  # 200 counts/mV, 4.88 uV/LSB
    rf"(?P<unit>(?:adc )?{_RATIO})[\W_]+{_NAMED_NUMBER}": "{} {}",  # Gain (digit/mV): 2048
    rf"(?:\b1 ?(?:lsb|count|bit)|\blsb|resolution)\W+{_NAMED_NUMBER} ?{_NAMED_UNIT}": "{} {}/count",
    rf"(?:\blsb|resolution)\W+{_NAMED_UNIT}\W+{_NAMED_NUMBER}": "{} {}/count",
    rf"\b1 ?{_NAMED_UNIT} ?= ?{_NAMED_NUMBER}": "{}/{}",
}


class Preamble(NamedTuple):
    """What the lines before a table's first row state."""

    line_count: int
    titles: list[ColumnTitle]  # of the last columns; any earlier columns are times
    rates: Sequence[float] = ()  # in Hz
    time_unit: str = ""
    # Converts a line to a standard row, or raises ValueError.
    rewrite_line: Callable[[str], str] | None = None
    has_blocks: bool = False  # as in `TableSource`


def parse_header(
    header: Sequence[str], dialect: Dialect, column_count: int, has_fractions: bool
) -> Preamble:
    """Parse the lines of `header`. A gain applies only to counts, so not if `has_fractions`."""
    lines = [*header[:_MAX_HEADER_LINES], *header[_MAX_HEADER_LINES:][-_MAX_HEADER_LINES:]]
    lines = [unicodedata.normalize("NFKC", line) for line in lines]
    lines = [line for line in lines if strip_padding(line.replace(dialect.delimiter, ""))]
    rows = [row for line in lines[-4:] if (row := _split_title_row(line, dialect, column_count))]
    rows = [row for row in rows if "=" not in row and not _is_settings_row(row)]
    names = units = [""] * column_count
    if rows and _is_units_row(rows[-1], is_only_row=len(rows) == 1):
        units = [strip_padding(cell) for cell in rows.pop()]
    if rows:
        names = rows[-1]
    titles = [split_title(name, unit) for name, unit in zip(names, units, strict=True)]
    if column_count == 1 and not titles[0].name:
        name = _find_metadata_value(lines, r"lead|ableitung|dérivation|derivación")
        titles = [ColumnTitle(name, titles[0].unit)]
    named_titles = [title for title in titles if title.name]
    if len(named_titles) > 1 and all(
        t == ColumnTitle(f"V{i}") for i, t in enumerate(named_titles, 1)
    ):
        titles = [title._replace(kind="unknown") for title in titles]  # as R calls unnamed columns
    metadata = [line for line in lines if _split_title_row(line, dialect, column_count) != names]
    gains = filter(parse_millivolts, (gain for line in metadata for gain in _find_gains(line)))
    unit = _find_stated_unit(lines)
    may_be_integer_voltage = (parse_millivolts(unit) or 1) < 1  # as µV often are
    gain = "" if has_fractions or may_be_integer_voltage else next(gains, "")
    titles = [
        title._replace(default_unit=gain or title.unit or unit)
        if is_uncalibrated(title.unit)
        else title
        for title in titles
    ]
    return Preamble(len(header), titles, find_stated_rates(lines))


def _split_title_row(line: str, dialect: Dialect, column_count: int) -> list[str] | None:
    """Return `line` split into `column_count` titles, or None if it is not a title row."""
    line = re.sub(r"^\s*(#|%|//)\s*(?=[^\s,;])", "", line)
    if column_count == 1:
        is_metadata = re.search(r"[,;:=\t]\s*\S|\d ?k?hz", line, re.I)
        return (
            None
            if is_metadata or dialect.classify_cell(line) == "number"
            else [_strip_quotes(line.strip(",;"))]
        )
    candidate_splits = [dialect.split(line)]
    if dialect.delimiter == SPACES:  # a name may itself contain spaces
        candidate_splits += [
            re.split(r"\s{2,}|\t|,", line.strip()),
            re.findall(r"\S+(?: [(\[#]\S*)?", line),
        ]
    for cells in candidate_splits:
        while len(cells) > column_count and not strip_padding(cells[-1]):
            cells.pop()
        if len(cells) == column_count:
            return list(map(_strip_quotes, cells))
    cells = list(map(_strip_quotes, candidate_splits[0]))
    if len(cells) == column_count - 1 and '"' in line:
        return ["", *cells]  # R omits the title of the row names
    if dialect.delimiter != SPACES and len(cells) > 1 and all(cells):
        is_all_text = all(dialect.classify_cell(cell) == "text" for cell in cells)
        return [*cells, *[""] * column_count][:column_count] if is_all_text else None
    return None


def _strip_quotes(cell: str) -> str:
    return cell.strip(" \t\xa0\u200b\ufeff'\"")


def _is_units_row(cells: Sequence[str], *, is_only_row: bool) -> bool:
    nonempty_cells = [strip_padding(cell) for cell in cells if strip_padding(cell)]
    units = [cell for cell in nonempty_cells if is_unit(cell)]
    # "V" is also the name of a lead.
    if set(units) == {"V"} and (is_only_row or len(units) < len(nonempty_cells)):
        return False
    min_unit_count = len(nonempty_cells) if is_only_row else len(nonempty_cells) / 2
    return len(units) >= min_unit_count and (is_only_row or any(map(is_signal_or_time_unit, units)))


def _is_settings_row(cells: Sequence[str]) -> bool:
    """Return whether `cells` are settings such as 10 V, 20 mV. rdsamp's "0.004 sec" is a unit."""
    nonempty_cells = [strip_padding(cell) for cell in cells if strip_padding(cell)]
    quantities = [match for match in map(_QUANTITY.fullmatch, nonempty_cells) if match]
    settings = [
        quantity
        for quantity in quantities
        if is_unit(quantity[1]) and not parse_seconds(quantity[1])
    ]
    return len(settings) >= max(len(nonempty_cells) - 1, 1)


def split_title(name: str, unit: str) -> ColumnTitle:
    """Return the title for `name`. `unit`, from a units row, overrides a unit in `name`."""
    name, unit_in_name = split_unit(name)
    return ColumnTitle(name, unit_in_name or unit if is_uncalibrated(unit) else unit)


def _split_metadata_fields(line: str) -> list[str]:
    return [
        strip_padding(part)
        for part in re.split(r"[,;:=\t]", line.lstrip("#% "))
        if strip_padding(part)
    ]


def _find_metadata_value(lines: Sequence[str], key: str) -> str:
    """Return the value on the first key-value line whose key matches the pattern `key`, or ""."""
    for fields in map(_split_metadata_fields, lines):
        if len(fields) == 2 and re.fullmatch(key, fields[0], re.I):
            return fields[1]
    return ""


def _find_stated_unit(lines: Sequence[str]) -> str:
    """Return the unit on a line such as "Unit,µV", with the key in any language, or ""."""
    for fields in map(_split_metadata_fields, lines):
        if (
            len(fields) == 2
            and parse_millivolts(fields[1])
            and not re.match(r"\d|[Vv]$", fields[1])
        ):
            return fields[1]
    return _find_metadata_value(lines, r"units?")


def _find_gains(line: str) -> Iterator[str]:
    """Yield each possible ADC gain in `line`, formatted as a unit for `parse_millivolts`."""
    for pattern, template in _GAIN_TEMPLATES.items():
        for match in re.finditer(pattern, line, re.I):
            yield template.format(_parse_number(match["n"]), match["unit"])


def find_stated_rates(lines: Sequence[str]) -> list[float]:
    """Return the rates in Hz that follow a key for the ECG's sampling rate or interval."""
    rates = []
    for line in (line[:_MAX_HEADER_LINE_LENGTH] for line in lines):
        for match in _STATED_RATE.finditer(line):
            if _OTHER_SENSOR.search(line, 0, match.start() + 1):
                continue
            number, unit = match[2], match["unit"].lower()
            if match["interval"]:
                rate = 1 / (_parse_number(number) * (parse_seconds(unit) or 0) or math.inf)
            elif unit.startswith("k"):
                rate = 1000 * _parse_number(number)
            else:
                rate = _parse_number(re.sub(r"(?<=^[12])[.,](?=000$)", "", number))
            rates += [round(rate, 6)] if rate else []
    return rates


def resolve_stated_rate(source: Source, rates: Sequence[float], fs: float | None) -> float | None:
    """Return the rate on which `rates` agree, or None. If they disagree, `fs` must be given."""
    if not rates or math.isclose(min(rates), max(rates), rel_tol=0.005):  # an interval is rounded
        return next(iter(rates), None)
    if not fs:
        listed = " and ".join(f"{rate:g}" for rate in dict.fromkeys(rates))
        raise source.make_error(f"states rates of {listed} Hz; give the ECG's with --fs")
    return None


def _parse_number(text: str) -> float:
    return float(re.sub("[ '’]", "", text).replace(",", "."))
