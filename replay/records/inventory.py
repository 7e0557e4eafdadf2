"""Select the ECG among the arrays of a generic container: JSON, HDF5, MATLAB, NumPy or Parquet."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.records import labels
from replay.records.source import Array, NoEcgError, Source
from replay.records.stored_array import ArrayPath, StoredArray
from replay.records.table import ColumnTitle
from replay.records.table_source import TableSource
from replay.records.text.header import resolve_stated_rate
from replay.records.units import is_other_quantity, split_unit

Variables = dict[ArrayPath, Array]  # an array's attributes are its children

_MAX_LISTED = 20  # arrays in an error, and attributes of each


class Inventory(NamedTuple):
    variables: Variables
    notes: Sequence[str] = ()


def open_inventory(
    path: Path, inventory: Inventory, fs: float | None, variable: str | None, *, has_leads: bool
) -> Source:
    """Return the ECG at or below `variable` as a table, or raise unless that is unambiguous.

    If `has_leads`, --leads will choose among unnamed siblings.
    """
    source = TableSource(path, fs)
    source.is_container = True
    for note in inventory.notes:
        source.add_note(note)
    arrays = _list_arrays(inventory.variables)
    signals = [array for array in _match_variable(arrays, variable) if array.is_signal]
    leads = [array for array in signals if any(labels.is_lead_name(t.name) for t in array.titles)]
    selected = leads or [a for a in signals if not all(map(_is_other_signal, a.titles))] or signals
    if not selected:
        problem = f"has no vector or matrix of samples{f' at {variable!r}' if variable else ''}"
        raise source.make_error(_format_inventory(problem, arrays), NoEcgError)
    if len(selected) > 1 and not ((leads or has_leads) and _are_one_recording(selected)):
        problem = "has several arrays that may be the ECG"
        raise source.make_error(_format_inventory(problem, arrays), NoEcgError)
    selected_by_path = {array.path: array for array in selected}
    table = [
        selected_by_path.get(array.path, array)
        for array in arrays
        if array.path in selected_by_path or _is_companion(array, selected[0], variable)
    ]
    titles, columns = zip(*(pair for a in table for pair in a.read_columns(source)), strict=True)
    rates = [rate for array in selected for rate in array.rates]
    source.load_columns(titles, columns, resolve_stated_rate(source, rates, fs))
    return source


def _list_arrays(variables: Variables) -> list[StoredArray]:
    squeezed = {path: np.squeeze(values) for path, values in variables.items()}
    children: dict[ArrayPath, dict[str, Array]] = defaultdict(dict)
    for path in filter(None, squeezed):
        children[path[:-1]][path[-1].lower()] = squeezed[path]
    return [
        StoredArray(path, values, children[path], children[path[:-1]])
        for path, values in squeezed.items()
        if values.ndim
    ]


def _match_variable(arrays: list[StoredArray], variable: str | None) -> list[StoredArray]:
    """Return the arrays at or below `variable`. If it has a `*`, join its matches in order."""
    if not variable or not (pattern := re.escape(_normalise_path(variable))):
        return arrays
    pattern = pattern.replace(r"\*", "[^/]*")
    names = {array: _normalise_path("/".join(array.path)) for array in arrays}
    matches = [array for array in arrays if re.fullmatch(pattern, names[array])]
    if "*" in variable and matches:
        return [
            replace(matches[0], values=np.squeeze(np.hstack([array.rows for array in matches])))
        ]
    return matches or [array for array in arrays if re.match(f"{pattern}/", names[array])]


def _normalise_path(text: str) -> str:
    return "/".join(re.findall(r"[^/.\[\]]+", text))


def _is_other_signal(title: ColumnTitle) -> bool:
    return labels.is_other_signal_name(title.name) or is_other_quantity(title.default_unit)


def _are_one_recording(arrays: list[StoredArray]) -> bool:
    """Return whether `arrays` are equally long, and their paths differ only in a lead's name."""
    paths = [_cut_after_lead(array.path) for array in arrays]
    parents, lengths = {path[:-1] for path in paths}, {array.length for array in arrays}
    return len(parents) == len(lengths) == 1 and len(set(paths)) == len(paths)


def _cut_after_lead(path: ArrayPath) -> ArrayPath:
    for is_lead in (labels.is_standard_lead, labels.is_lead_name):
        if ends := [end for end, part in enumerate(path, 1) if is_lead(split_unit(part)[0])]:
            return path[: ends[-1]]
    return path


def _is_companion(array: StoredArray, ecg: StoredArray, variable: str | None) -> bool:
    """Return whether `array` has the times or row labels of `ecg`, or is a channel beside it."""
    parent = array.path[:-1]
    if array.length != ecg.length or ecg.path[: len(parent)] != parent:
        return False
    if array.is_signal:
        return not variable and parent == ecg.path[:-1] and array.rates == ecg.rates
    return array.values.ndim == 1 and not labels.is_rate_name(array.key)


def _format_inventory(problem: str, arrays: list[StoredArray]) -> str:
    """Return `problem`, followed by each array's path, shape, dtype and attributes."""
    hint = "choose with --variable PATH, in which * joins packets" if arrays else "it has no arrays"
    lines = [f"{problem}; {hint}"]
    for array in sorted(arrays, key=lambda array: not array.is_signal)[:_MAX_LISTED]:
        scalars = [f"{k}={v.item()!r:.40}" for k, v in array.metadata.items() if not v.ndim]
        fields = "/".join(array.path) or "/", array.values.shape, array.values.dtype
        line = "  ".join(map(str, [*fields, *scalars[:_MAX_LISTED]]))
        lines.append(line if line.isprintable() else repr(line))
    if len(arrays) > _MAX_LISTED:
        lines.append(f"and {len(arrays) - _MAX_LISTED:,} more")
    return "\n  ".join(lines)
