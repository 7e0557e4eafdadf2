"""Apple Watch ECG exports, whose header and number format depend on the phone's locale."""

import re
from collections.abc import Sequence

from replay.records.table import ColumnTitle
from replay.records.text.cells import strip_padding
from replay.records.text.header import Preamble
from replay.records.units import parse_millivolts

_DEVICE = re.compile(r"\bWatch\d+[,;\t] ?\d+")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_SAMPLE = re.compile(r"-?\d[\d.,\s'’]*")


def recognise_preamble(lines: Sequence[str]) -> Preamble | None:
    """Return the preamble or None. The rate, lead and unit follow the device, in that order."""
    device_index = next(
        (index for index, line in enumerate(lines[:20]) if _DEVICE.search(line)), None
    )
    if device_index is None:
        return None
    line_count = next(
        (
            index
            for index in range(device_index, len(lines))
            if _SAMPLE.fullmatch(_normalise_cell(lines[index]))
        ),
        device_index,
    )
    metadata = [
        re.split(r"[,;\t]", _normalise_cell(line), maxsplit=1)
        for line in lines[device_index + 1 : line_count]
    ]
    rate, lead, unit = (strip_padding(fields[1]) for fields in metadata if len(fields) == 2)
    title = ColumnTitle(lead, unit if parse_millivolts(unit) else "uV", "ECG")
    # A number's last mark is its decimal mark, except in the few numbers without decimals.
    marks = [re.sub(r"[^.,]", "", _normalise_cell(line))[-1:] for line in lines[line_count:]]
    decimal_mark = max(".,", key=marks.count)

    def rewrite_line(line: str) -> str:
        if not _SAMPLE.fullmatch(cell := _normalise_cell(line)):
            return cell
        integer_part, _, fraction = cell.partition(decimal_mark)
        # Four decimals cannot be parsed as a thousands group.
        return re.sub(r"[^\d-]", "", integer_part) + f".{fraction:0<4}"

    fs = float(_NUMBER.findall(rate)[0].replace(",", "."))
    return Preamble(line_count, [title], [fs], rewrite_line=rewrite_line)


def _normalise_cell(line: str) -> str:
    """Return `line` as one cell, restoring a decimal comma that a spreadsheet made a delimiter."""
    return re.sub(r"(?<=\d)[,;\t] ?(?=\d)", ",", line.strip('\t ,;"'))
