"""HDF5, through h5py: any layout of named arrays, NWB, and MATLAB's files of version 7.3."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from replay.records.formats import limits
from replay.records.formats.matlab import open_workspace
from replay.records.formats.numpy_files import split_fields
from replay.records.inventory import Inventory, Variables
from replay.records.source import Array, Source
from replay.records.stored_array import ArrayPath

_PANDAS_BLOCK = re.compile(r"(block\d+)_items$")


def read_hdf5(path: Path, fs: float | None) -> Source | Inventory:
    total_bytes, variables = 0, Variables()

    def load_dataset(key: ArrayPath, item: Any, *, in_cell: bool = False) -> Variables:
        """Return the arrays in `item`. Skip data that is stored in other files."""
        nonlocal total_bytes
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or not item.size:
            return {}
        limits.check_size(path, total_bytes := total_bytes + item.nbytes, limits.MAX_BYTES)
        if h5py.check_ref_dtype(item.dtype) is None:
            return split_fields(key, _read_values(item))
        cells = Variables()
        for position, reference in enumerate([] if in_cell else np.ravel(item[()]), 1):
            cells |= load_dataset(
                (*key, str(position)), reference and file[reference], in_cell=True
            )
        if all(cell.dtype.kind == "U" for cell in cells.values()):
            return {key: np.array([cell.flat[0] for cell in cells.values()], str)}
        return cells

    def collect_variables(name: str, item: Any) -> None:
        if not name.startswith("#"):  # MATLAB stores the contents of cell arrays under #refs#
            key = tuple(filter(None, _PANDAS_BLOCK.sub(r"\1_values/labels", name).split("/")))
            variables.update(load_dataset(key, item))
            for attribute, value in item.attrs.items():
                # NWB states a series' rate on its dataset `starting_time`.
                owner = key[:-1] if (*key[-1:], attribute) == ("starting_time", "rate") else key
                variables[*owner, attribute] = _decode_strings(value)

    with h5py.File(path, "r") as file:
        collect_variables("", file)
        file.visititems(collect_variables)  # does not follow soft or external links
    return open_workspace(path, variables)


def _read_values(dataset: Any) -> Array:
    values, attributes = dataset[()], dataset.attrs
    if _decode_strings(attributes.get("MATLAB_class", "")).tolist() != "char":
        return np.transpose(values) if "MATLAB_class" in attributes else _decode_strings(values)
    rows = [[]] if "MATLAB_empty" in attributes else np.atleast_2d(values.T)
    return np.array(["".join(map(chr, codes)) for codes in rows])


def _decode_strings(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "OS":
        return array
    texts = [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item)
        for item in array.flat
    ]
    return np.reshape(texts, array.shape)
