"""PLUX's OpenSignals, for BITalino and biosignalsplux: a line of JSON describes each device."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from replay.records.labels import is_lead_name
from replay.records.table import ColumnTitle
from replay.records.text.header import Preamble

# The ADC's span at the skin: the supply in mV divided by the gain, from the sensors' data sheets.
_BITALINO_SPAN_MV = 3300 / 1100
_PLUX_SPAN_MV = 3000 / 1019


def recognise_preamble(lines: Sequence[str]) -> Preamble | None:
    comment_indices = [
        line_index for line_index, line in enumerate(lines[:20]) if line.startswith("#")
    ]
    if not comment_indices or "OpenSignals Text File Format" not in lines[comment_indices[0]]:
        return None
    descriptions = json.loads(lines[comment_indices[1]].lstrip("# "))
    devices = sorted(descriptions.values(), key=lambda device: device.get("position", 0))
    titles = [title for device in devices for title in _generate_titles(device)]
    counter_indices = [index for index, title in enumerate(titles) if title.name == "nSeq"]
    for index in counter_indices[1:]:
        titles[index] = titles[index]._replace(is_ignored=True)
    return Preamble(comment_indices[1] + 1, titles, [float(devices[0]["sampling rate"])])


def _generate_titles(device: dict[str, Any]) -> Iterator[ColumnTitle]:
    """Yield the column titles of `device`: the counter and digital ports, then each sensor."""
    columns, sensors = device["column"], device["sensor"]
    first_sensor_index = len(columns) - len(sensors)
    yield from (
        ColumnTitle(name, is_ignored=name != "nSeq") for name in columns[:first_sensor_index]
    )
    bits = device.get("resolution", [])
    bits = bits[first_sensor_index:] if len(bits) >= len(columns) else bits
    for index, (name, sensor) in enumerate(zip(columns[first_sensor_index:], sensors, strict=True)):
        if not is_lead_name(sensor):
            yield ColumnTitle(name, kind=sensor)
        elif device.get("convertedValues") or index >= len(bits):
            yield ColumnTitle(name, "mV" if device.get("convertedValues") else "", sensor)
        else:
            is_bitalino = "bitalino" in str(device.get("device")).lower()
            span_mv = _BITALINO_SPAN_MV if is_bitalino else _PLUX_SPAN_MV
            level_count = 2 ** bits[index]
            yield ColumnTitle(name, "mV", sensor, gain=level_count / span_mv, zero=level_count / 2)
