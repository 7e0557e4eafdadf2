"""MATLAB files up to version 7.2, including LabChart and EEGLAB files, through SciPy."""

import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from replay.records.arrays import ArraySource
from replay.records.formats import limits
from replay.records.formats.sidecar_files import find_sibling_file
from replay.records.inventory import Inventory, Variables
from replay.records.labels import is_boundary_name
from replay.records.source import Array, Channel, Source
from replay.records.stored_array import ArrayPath

_HEADER_BYTES = 128
_COMPRESSED_TYPE = 15  # miCOMPRESSED, the data type of a zlib-compressed element
_CHUNK_BYTES = 2**14  # decompresses to at most 16 MiB
_LABCHART_VARIABLES = {"data", "datastart", "dataend", "titles", "samplerate"}
_EEGLAB_BOUNDARY_CODE = -99  # the type of a boundary, if all event types are numbers
_EEGLAB_FIELDS = {"data", "srate", "nbchan", "pnts"}


def read_matlab(path: Path, fs: float | None) -> Source | Inventory:
    _check_decompressed_size(path)
    loaded = scipy.io.loadmat(path, simplify_cells=True, appendmat=False)
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    return open_workspace(path, dict(_flatten_variable((), variables)))


def open_workspace(path: Path, variables: Variables) -> Source | Inventory:
    """Return a source if `variables` are LabChart's or EEGLAB's, and otherwise their inventory."""
    source = ArraySource(path)
    fields = {"/".join(key).removeprefix("EEG/"): value for key, value in variables.items()}
    if set(fields) >= _LABCHART_VARIABLES:
        _add_labchart(source, fields)
    elif set(fields) >= _EEGLAB_FIELDS:
        _add_eeglab(source, fields)
    return source if source.channels else Inventory(variables)


def _flatten_variable(path: ArrayPath, value: Any) -> Iterator[tuple[ArrayPath, Array]]:
    """Yield (path, array) for each array in `value`, recursing into structs and cell arrays."""
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        value = value if isinstance(value, list) else value.ravel().tolist()
        if not all(isinstance(cell, str) for cell in value):
            value = {str(position): cell for position, cell in enumerate(value, 1)}
    if isinstance(value, dict):
        for field, child in value.items():
            yield from _flatten_variable((*path, field), child)
    else:
        yield path, np.asarray(value)


def _add_labchart(source: ArraySource, variables: dict[str, Any]) -> None:
    """Add LabChart's channels: `data` concatenates them, and `datastart` and `dataend` index it."""
    names = np.atleast_1d(variables["titles"])
    units = np.atleast_1d(variables.get("unittext", ""))
    starts, ends, rates, unit_numbers = (
        np.reshape(variables.get(key, np.ones_like(variables["datastart"])), (len(names), -1))
        for key in ("datastart", "dataend", "samplerate", "unittextmap")
    )
    # Only 16-bit exports have a scale and an offset.
    factors = np.reshape(variables.get("scaleunits", np.ones_like(starts)), starts.shape)
    offsets = np.reshape(variables.get("scaleoffset", np.zeros_like(starts)), starts.shape)
    for block_index, channel_index in np.argwhere(starts.T > 0):
        index = channel_index, block_index
        unit = str(units[int(unit_numbers[index]) - 1]).strip()
        channel = Channel(
            str(names[channel_index]).strip(), unit, float(rates[index]), group=str(block_index)
        )
        values = np.ravel(variables["data"])[int(starts[index]) - 1 : int(ends[index])]
        source.add_channel(channel, (values + float(offsets[index])) * float(factors[index]))


def _add_eeglab(source: ArraySource, fields: dict[str, Any]) -> None:
    """Add EEGLAB's channels. `fields["data"]` is the samples in µV, or the name of their file."""
    rate, channel_count, sample_count, trial_count = (
        np.ravel(fields.get(key, 1))[0] for key in ("srate", "nbchan", "pnts", "trials")
    )
    if trial_count > 1:
        raise source.make_error(f"has {trial_count:g} epochs; expected a continuous recording")
    data = np.asarray(fields["data"])
    channel_count = int(channel_count)
    sample_count = int(sample_count)
    if data.dtype.kind == "U":
        file = find_sibling_file(source.path, str(data.flat[0]), f"{source.path.stem}.fdt")
        if file.stat().st_size < 4 * channel_count * sample_count:
            raise source.make_error(f"{file.name} is truncated: expected {sample_count:,} samples")
        data = np.memmap(file, "<f4", "r", shape=(sample_count, channel_count)).T
    names = _read_struct_field(fields, "chanlocs", "labels")
    for position, values in enumerate(data.reshape(channel_count, sample_count), 1):
        source.add_channel(Channel(str(names.get(position, "")), "uV", float(rate)), values)
    types = _read_struct_field(fields, "event", "type")
    source.boundaries_s = [
        (latency - 0.5) / rate  # a latency counts from 1, and lies between two samples
        for position, latency in _read_struct_field(fields, "event", "latency").items()
        if (
            types.get(position) == _EEGLAB_BOUNDARY_CODE
            or is_boundary_name(str(types.get(position)))
        )
        and 1 < latency < sample_count
    ]


def _read_struct_field(fields: dict[str, Any], struct_name: str, field: str) -> dict[int, Any]:
    """Return `field` of each element of a struct array, by 1-based position, in any version."""
    values: dict[int, Any] = {}
    for path, array in fields.items():
        if match := re.fullmatch(rf"{struct_name}(?:/(\d+))?/{field}(?:/(\d+))?", path):
            values |= enumerate(np.ravel(array).tolist(), int(match[1] or match[2] or 1))
    return values


def _check_decompressed_size(path: Path) -> None:
    """Raise if the variables decompress to over MAX_BYTES, since SciPy applies no limit."""
    with path.open("rb") as file:
        header, total_bytes = file.read(_HEADER_BYTES), 0
        tag_format = "<II" if header.endswith(b"IM") else ">II"
        while header.startswith(b"MATLAB") and len(tag := file.read(8)) == 8:
            data_type, size = struct.unpack(tag_format, tag)
            end, decompressor = file.tell() + size, zlib.decompressobj()
            while data_type == _COMPRESSED_TYPE and (
                chunk := file.read(min(_CHUNK_BYTES, end - file.tell()))
            ):
                total_bytes += len(decompressor.decompress(chunk))
                limits.check_size(path, total_bytes, limits.MAX_BYTES)
            file.seek(end)
