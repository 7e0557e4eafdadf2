"""BIOPAC's AcqKnowledge and Student Lab: the interval, then a name and a unit for each channel."""

import re
from collections.abc import Sequence

from replay.records.table import ColumnTitle
from replay.records.text.header import Preamble
from replay.records.units import parse_seconds

_INTERVAL = re.compile(r"([\d.,]+(?:e[+-]?\d+)?) ?(\w+)/sample", re.I)
_CHANNEL_COUNT = re.compile(r"(\d+) channels?", re.I)
_PORTS = re.compile(r"(\w*?)[\s,;]*(?:CH\d+[\s,;]*)+")  # may start with the unit of time
_LENGTHS = re.compile(r"(\d+( samples)?[\s,;]*)+")


def recognise_preamble(lines: Sequence[str]) -> Preamble | None:
    stripped = [line.strip('\t ,;"') for line in lines]
    interval_index, interval = next(
        (
            (interval_index, match)
            for interval_index, line in enumerate(stripped[:12])
            if (match := _INTERVAL.match(line))
        ),
        (0, None),
    )
    if not interval or not (count_match := _CHANNEL_COUNT.fullmatch(stripped[interval_index + 1])):
        return None
    end = interval_index + 2 + 2 * int(count_match[1])
    titles = list(
        map(
            ColumnTitle,
            stripped[interval_index + 2 : end : 2],
            stripped[interval_index + 3 : end : 2],
            strict=False,
        )
    )
    end += not stripped[end]
    if ports := _PORTS.fullmatch(stripped[end].replace('"', "")):
        end += 1
    if _LENGTHS.fullmatch(stripped[end]) and len(re.findall(r"\d+", stripped[end])) == len(titles):
        end += 1
    interval_s = float(interval[1].replace(",", ".")) * (parse_seconds(interval[2]) or 0)
    return Preamble(end, titles, [round(1 / interval_s, 6)], ports[1] if ports else "")
