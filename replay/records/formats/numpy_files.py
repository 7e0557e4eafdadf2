"""NumPy's .npy and .npz files. An array of objects is a pickle, and is never loaded."""

from pathlib import Path

import numpy as np

from replay.records.formats import limits
from replay.records.inventory import Inventory, Variables
from replay.records.source import Array, RecordError
from replay.records.stored_array import ArrayPath

_PICKLE_MESSAGE = "holds Python objects, which could run code when read; save arrays of numbers"


def read_array(path: Path, fs: float | None) -> Inventory:
    try:
        return Inventory(split_fields((), np.load(path, mmap_mode="r", allow_pickle=False)))
    except ValueError as error:
        if "objects" not in str(error):
            raise
        raise RecordError(f"{path} {_PICKLE_MESSAGE}") from None


def read_archive(path: Path, fs: float | None) -> Inventory:
    limits.check_archive(path, limits.MAX_BYTES)
    variables, notes = Variables(), []
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                variables |= split_fields((name,), archive[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                notes.append(f"{name!r} is left out: it {_PICKLE_MESSAGE}")
    return Inventory(variables, notes)


def split_fields(path: ArrayPath, array: Array) -> Variables:
    """Return `array` by `path` or, if it is structured, each of its fields as a child."""
    return {(*path, field): array[field] for field in array.dtype.names or ()} or {path: array}
