"""ADInstruments' LabChart: settings such as "Interval=" precede each block of rows."""

import re
from collections.abc import Sequence
from itertools import takewhile, zip_longest

from replay.records.table import ColumnTitle
from replay.records.text.header import IGNORED_LINE, Preamble
from replay.records.units import parse_millivolts, parse_seconds

_SETTING = re.compile(r"\s*([A-Z][A-Za-z]+)=\s?(.*)")
_QUANTITY = re.compile(r"([\d.,]+(?:e[+-]?\d+)?)\s*(.*)", re.I)
_SAME_IN_EVERY_BLOCK = ("Interval", "ChannelTitle", "UnitName")


def recognise_preamble(lines: Sequence[str]) -> Preamble | None:
    header = list(takewhile(lambda line: _SETTING.match(line) or not line.strip(), lines))
    settings = dict(map(_parse_setting, filter(str.strip, header)))
    if not {"Interval", "ChannelTitle"} <= set(settings):
        return None
    interval, unit = _split_quantity(settings["Interval"][0])
    channel_settings = (settings.get(key, []) for key in ("ChannelTitle", "UnitName", "Range"))
    titles = [_build_title(*fields) for fields in zip_longest(*channel_settings, fillvalue="")]

    def rewrite_line(line: str) -> str:
        if "=" not in line or not _SETTING.match(line):
            return line.partition("#")[0]  # a comment may follow the values
        key, values = _parse_setting(line)
        if key in _SAME_IN_EVERY_BLOCK and values != settings.get(key):
            raise ValueError(
                f"a later block has {key}={values}, but the first has {settings.get(key)}; "
                "export the blocks separately"
            )
        return IGNORED_LINE

    fs = round(1 / (float(interval.replace(",", ".")) * (parse_seconds(unit) or 1)), 6)
    return Preamble(len(header), titles, [fs], rewrite_line=rewrite_line, has_blocks=True)


def _parse_setting(line: str) -> tuple[str, list[str]]:
    key, _, values = line.partition("=")
    return key.strip(), [value.strip() for value in values.strip().split("\t")]


def _split_quantity(text: str) -> tuple[str, str]:
    match = _QUANTITY.fullmatch(text)
    return (match[1], match[2]) if match else ("", "")


def _build_title(name: str, unit: str, input_range: str) -> ColumnTitle:
    if unit not in ("", "*"):
        return ColumnTitle(name, unit)
    # A range in volts is that of the input, which follows an amplifier of unknown gain.
    unit = _split_quantity(input_range)[1]
    return ColumnTitle(name, "" if parse_millivolts(unit) == 1000 else unit)
