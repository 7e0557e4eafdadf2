"""An array in a generic container, described only by its own attributes and its parent's."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.protocol.frames import MIN_FS
from replay.records import labels
from replay.records.source import Array, Source
from replay.records.table import ColumnTitle, classify_column
from replay.records.units import parse_millivolts, parse_seconds, split_unit

ArrayPath = tuple[str, ...]
Metadata = Mapping[str, Array]  # by lower-case key

MIN_SAMPLES = 100  # a shorter array is not a signal
_MAX_CHANNELS = 512  # a wider matrix is a set of excerpts
_WFDB_MISSING = -32768
_NAME_KEY = re.compile(r"((ch|channel|sig|lead)_?)?names?|labels?|leads?|channels?|columns|type")
_RATE = re.compile(r"(\d+\.?\d*) ?(hz|/s(ec)?)?", re.I)
_OFFSET_KEYS = {"conversion": "offset", "scale_factor": "add_offset"}  # by factor, in NWB and CF
# Programs disagree on whether these multiply or divide.
_AMBIGUOUS_SCALE_KEY = re.compile(r"(adc_?)?gain|scal(e|ing)(_?factor)?|factor|lsb|multiplier")


@dataclass(eq=False)
class StoredArray:
    path: ArrayPath
    values: Array
    attributes: Metadata
    siblings: Metadata

    @property
    def key(self) -> str:
        return split_unit(self.path[-1])[0] if self.path else ""

    @property
    def length(self) -> int:
        """The longer axis is time."""
        return int(max(self.values.shape))

    @property
    def metadata(self) -> Metadata:
        return {**self.siblings, **self.attributes}

    @property
    def rates(self) -> list[float]:
        return parse_rates(self.attributes) or parse_rates(self.siblings)

    @property
    def rows(self) -> Array:
        """The values, with the shape (channels, samples)."""
        return np.atleast_2d(
            self.values.T if len(self.values) > self.values.shape[-1] else self.values
        )

    @cached_property
    def is_signal(self) -> bool:
        """Whether it has samples, as opposed to times, row labels or metadata."""
        values = self.values
        if values.ndim > 2 or values.dtype.kind not in "iuf" or labels.is_rate_name(self.key):
            return False
        if self.length < MIN_SAMPLES or len(self.rows) > _MAX_CHANNELS:
            return False
        title = self.titles[0]._replace(name=self.key)  # its parent may be named "ecg" either way
        return values.ndim == 2 or not self.path or classify_column(title, values) == "signal"

    @cached_property
    def titles(self) -> list[ColumnTitle]:
        metadata, count = self.metadata, len(self.rows)
        name, path_unit = split_unit(".".join(self.path))
        names = [f"{name} {i + 1}" if name and count > 1 else name for i in range(count)]
        for key in filter(_NAME_KEY.fullmatch, metadata):
            texts = _list_strings(metadata[key], count)
            # A single name beside a vector may be the patient's.
            if texts and (count > 1 or (_is_signal_name(texts[0]) and not _is_signal_name(name))):
                names = texts
                break
        stated = metadata.get("units", metadata.get("unit"))
        units = _list_strings(stated, count) or (_list_strings(stated, 1) or [""]) * count
        for text in _list_strings(metadata.get("resolution"), 1):  # of a count, such as "1.5uV"
            units = [f"{text}/count"] * count if parse_millivolts(f"{text}/count") else units
        # The parent's unit is that of its signals, and must not make one of its times.
        has_unit_attribute = "unit" in self.attributes or "units" in self.attributes
        titles = []
        for (name, name_unit), unit in zip(map(split_unit, names), units, strict=True):
            explicit_unit = name_unit or path_unit or (unit if has_unit_attribute else "")
            titles.append(ColumnTitle(name, explicit_unit, default_unit=explicit_unit or unit))
        return titles

    def read_columns(self, source: Source) -> list[tuple[ColumnTitle, Array]]:
        """Return each channel, scaled as the file states. Add any note to `source`."""
        attributes, metadata, rows, titles = (
            self.attributes,
            dict(self.metadata),
            self.rows,
            self.titles,
        )
        if not self.is_signal:
            return [(titles[0]._replace(name=self.key), rows[0])]
        if self.path == ("val",):  # the variable in PhysioNet's .mat files
            rows = np.where(rows == _WFDB_MISSING, np.nan, rows)
        for key in attributes.keys() & {"_fillvalue", "missing_value"}:
            rows = np.where(np.isin(rows, attributes[key]), np.nan, rows)
        for key in attributes.keys() & _OFFSET_KEYS.keys():
            factors = float(metadata.pop(key)) * np.reshape(
                metadata.get("channel_conversion", 1), (-1, 1)
            )
            rows = rows * factors + float(attributes.get(_OFFSET_KEYS[key], 0))
        for key in filter(_AMBIGUOUS_SCALE_KEY.fullmatch, metadata):
            if metadata[key].dtype.kind in "iuf" and np.any(metadata[key] != 1):
                source.add_note(f"{key!r} may multiply or divide, so it is not applied")
                titles = [title._replace(unit="", default_unit="") for title in titles]
        return list(zip(titles, rows, strict=True))


def parse_rates(metadata: Metadata) -> list[float]:
    """Return the sampling rates in `metadata`. "rate" is a fallback: it may be a heart rate."""
    # AcqKnowledge states the interval between samples instead.
    if "isi" in metadata and (tick_s := parse_seconds(str(metadata.get("isi_units")))):
        return [round(1 / (float(metadata["isi"]) * tick_s), 6)]
    keys = list(filter(labels.is_rate_name, metadata))
    values = [np.unique(metadata[key])[:2] for key in keys or metadata.keys() & {"rate", "hz"}]
    matches = [_RATE.fullmatch(str(value)) for unique_values in values for value in unique_values]
    rates = [float(match[1]) for match in matches if match]
    return [rate for rate in rates if rate >= (1 if keys else MIN_FS)]


def _is_signal_name(name: str) -> bool:
    return labels.is_lead_name(name) or labels.is_non_ecg_name(name)


def _list_strings(array: Array | None, count: int) -> list[str]:
    """Return the strings in `array` if it has exactly `count`, and otherwise []."""
    if array is None or array.dtype.kind not in "US" or array.size != count:
        return []
    return [text.strip() for text in array.astype(str).ravel().tolist()]
