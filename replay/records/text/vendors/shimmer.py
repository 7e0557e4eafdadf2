"""Shimmer's Consensys and Capture: each signal may be present both raw and calibrated."""

import re
from collections.abc import Sequence

from replay.records.table import ColumnTitle
from replay.records.text.header import Preamble

_NAME_WITH_FORMAT = re.compile(r"(.*)_(CAL|UNCAL|RAW)")
_FORMATS = {"CAL", "UNCAL", "RAW"}
_RAW_CLOCK_UNIT = f"{1 / 32768:.15f} s"


def recognise_preamble(lines: Sequence[str]) -> Preamble | None:
    title_index = next(
        (title_index for title_index, line in enumerate(lines[:4]) if "timestamp" in line.lower()),
        None,
    )
    if title_index is None:
        return None
    delimiter = max("\t,;", key=lines[title_index].count)
    names, second_row, third_row = (
        [cell.strip('" ') for cell in line.rstrip(f"{delimiter} ").split(delimiter)]
        for line in lines[title_index : title_index + 3]
    )
    if set(second_row) <= _FORMATS:  # the older layout has a separate row for the formats
        signals = list(zip(names, second_row, strict=True))
        units = third_row
        line_count = title_index + 3
    else:
        matches = [_NAME_WITH_FORMAT.fullmatch(name) for name in names]
        signals = [
            (match[1], match[2]) if match else (full_name, "CAL")
            for full_name, match in zip(names, matches, strict=True)
        ]
        units, line_count = second_row, title_index + 2
        if sum(map(bool, matches)) <= len(names) / 2 or re.match(r"[\d-]", units[0]):
            return None
    # Each name starts with the sensor's name, which may look like a signal type.
    timestamp_name = next(name for name, _ in signals if "timestamp" in name.lower())
    sensor_prefix = timestamp_name[: timestamp_name.lower().index("timestamp")]
    units += [""] * (len(names) - len(units))
    titles = []
    for name, (signal, signal_format), unit in zip(names, signals, units, strict=True):
        is_raw = signal_format != "CAL"
        if is_raw:
            unit = _RAW_CLOCK_UNIT if "timestamp" in signal.lower() else ""
        is_copy = is_raw and (signal, "CAL") in signals
        titles.append(
            ColumnTitle(
                name, unit.rstrip("*"), signal.removeprefix(sensor_prefix), is_ignored=is_copy
            )
        )
    return Preamble(line_count, titles)
