"""List the arrays in parsed JSON, joining only the packets of one signal that follow on in time."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from monitor.protocol.frames import MIN_FS
from replay.records import labels
from replay.records.data_frames import extract_columns
from replay.records.inventory import Variables
from replay.records.source import Array, Source
from replay.records.stored_array import MIN_SAMPLES, ArrayPath, parse_rates
from replay.records.text.cells import parse_clock_time, parse_numeric_column
from replay.records.timing import estimate_step
from replay.records.units import parse_seconds, split_unit

_NAME_KEY = re.compile(r"(.*[-_ ])?(name|label|lead|channel|source|sensor|type|id)", re.I)
_START_KEY = re.compile(r"start.*|t0", re.I)
# Keys that change from packet to packet of one signal, besides times and indices.
_STATUS_KEY = re.compile(r"hr|bpm|heart_?rate|batt\w*|rssi|packet_?(id|no|number|count\w*)?", re.I)
_MIN_PACKET_SAMPLES = 4  # a shorter list may be one sample of each lead
_MIN_EPOCH_MS = 1e12  # a smaller timestamp may count from a device's start
_UNIX_TIME_S = 1e9, 1e10  # from the year 2001
_RATE_TOLERANCE = 0.25  # relative; packets that follow on imply their sampling rate

Item = dict[ArrayPath, Any]  # arrays and scalars, by path


def list_variables(value: Any, fs: float | None) -> Variables:
    """Return the arrays and scalars in `value`. `fs` is the rate from --fs, if any."""
    return {path: np.asarray(leaf) for path, leaf in _flatten(value, fs).items()}


def _flatten(value: Any, fs: float | None, path: ArrayPath = ()) -> Item:
    if isinstance(value, dict):
        item: Item = {}
        scalars: Item = {
            (key,): child for key, child in value.items() if not isinstance(child, dict | list)
        }
        for key, child in value.items():
            if isinstance(child, list) and child and isinstance(child[0], dict):
                items = _flatten_items(child, scalars, fs)
                item |= {(*path, key, *leaf_path): leaf for leaf_path, leaf in items.items()}
            else:
                item |= _flatten(child, fs, (*path, key))
        return item
    if not isinstance(value, list):
        return {path: value}
    if value and isinstance(value[0], dict):
        return {(*path, *key): leaf for key, leaf in _flatten_items(value, {}, fs).items()}
    with suppress(TypeError, ValueError):
        return {path: np.array(value, float)}
    if isinstance(value[0], list):  # of unequal lengths
        return _flatten({str(index): child for index, child in enumerate(value)}, fs, path)
    texts = ["" if cell is None else str(cell)[:200] for cell in value]
    values, unit = parse_numeric_column(texts) or (np.array(texts), "")
    return {path: values, **({(*path, "unit"): unit} if unit else {})}


def _flatten_items(values: Sequence[Any], inherited: Item, fs: float | None) -> Item:
    """Flatten a list of objects: samples, packets or recordings. `inherited` describes them all."""
    items = [_flatten(value, fs) for value in values]
    records, groups = [], dict[Any, dict[int, Item]]()
    for index, item in enumerate(items):
        if any(map(_is_numeric_array, item.values())):
            groups.setdefault(_get_identity(item), {})[index] = item
        else:
            records.append(item)
    result: Item = {}
    if records and records[0] is items[0]:
        is_header = not any(record.keys() == records[0].keys() for record in records[1:])
        if is_header and not labels.is_non_ecg_name(_get_label(records[0])):
            inherited = inherited | records.pop(0)
    if len(records) >= MIN_SAMPLES or not groups:
        frame = pd.DataFrame(
            [{".".join(key): leaf for key, leaf in record.items()} for record in records]
        )
        result = inherited | {(name,): column for name, column in extract_columns(frame)}
    group_labels = [_get_label(next(iter(group.values()))) for group in groups.values()]
    label_counts = Counter(group_labels)
    for group, label in zip(groups.values(), group_labels, strict=True):
        joined = _join_packets(list(group.values()), inherited, fs)
        for index, item in ({next(iter(group)): joined} if joined else group).items():
            is_unique = label_counts[label] == 1 and (joined or len(group) == 1)
            prefix = tuple(filter(None, [label, "" if is_unique else str(index)]))
            result |= {(*prefix, *key): leaf for key, leaf in (inherited | item).items()}
    return result


def _is_numeric_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f"


def _is_time_key(key: str) -> bool:
    return labels.is_time_name(key) or bool(_START_KEY.fullmatch(key))


def _get_identity(item: Item) -> frozenset[Any]:
    """Return the keys and values in which all the packets of one signal agree."""
    tests = _is_time_key, labels.is_index_name, _STATUS_KEY.fullmatch
    return frozenset(
        (path, None if _is_numeric_array(leaf) else str(leaf))
        for path, leaf in item.items()
        if path and not any(may_differ(path[-1]) for may_differ in tests)
    )


def _get_label(item: Item) -> str:
    """Return the name that `item` gives itself, preferring one that says what signal it is."""
    leaves = [leaf for path, leaf in item.items() if len(path) == 1 and _NAME_KEY.fullmatch(*path)]
    names = [leaf for leaf in leaves if isinstance(leaf, str)]
    tests = labels.is_standard_lead, labels.is_lead_name, labels.is_non_ecg_name
    return max(names, key=lambda name: [test(name) for test in tests], default="")


def _join_packets(packets: list[Item], inherited: Item, fs: float | None) -> Item | None:
    """Return one item with each array joined and timed, or None unless `packets` follow on."""
    first, joined = inherited | packets[0], Item()
    time_paths = [path for path in packets[0] if path and _is_time_key(path[-1])]
    scalars = {path: leaf for path, leaf in first.items() if not _is_numeric_array(leaf)}
    for path in (path for path in first if path not in scalars and path not in time_paths):
        payloads = [packet.get(path, np.empty(0)) for packet in packets]
        if first[path].ndim == 2 and len(first[path]) < first[path].shape[1]:
            payloads = [payload.T for payload in payloads]  # each packet has a list for each lead
        sizes = np.array(list(map(len, payloads)))
        siblings = {k[-1].lower(): np.asarray(v) for k, v in scalars.items() if k[:-1] == path[:-1]}
        for time_path in time_paths if np.median(sizes) >= _MIN_PACKET_SAMPLES else ():
            times = np.full(sizes.sum() + 1, np.nan)  # set only on the first row of each packet
            times[np.cumsum(sizes) - sizes], unit = _parse_timestamps(time_path, packets)
            if _do_follow_on(times, unit, next(iter(parse_rates(siblings)), fs)):
                joined[path] = np.concatenate([payload for payload in payloads if payload.size])
                joined |= {(*path, "time"): times[:-1], (*path, "time", "unit"): unit}
                break
    return scalars | joined if joined else None


def _parse_timestamps(path: ArrayPath, packets: list[Item]) -> tuple[Array, str]:
    """Return each packet's first timestamp at `path`, and their unit or ""."""
    values = [packet.get(path, "") for packet in packets]
    texts = [str(np.ravel(value)[0]) if np.size(value) else "" for value in values]
    if parse_clock_time(texts[0]) is not None:
        return np.array(list(map(parse_clock_time, texts)), float), "s"
    timestamps = pd.to_numeric(np.array(texts, object), errors="coerce")
    return timestamps.astype(float), split_unit(path[-1])[1]


def _do_follow_on(times: Array, unit: str, fs: float | None) -> bool:
    """Return whether the typical step of `times` per sample fits `fs`, or else any valid rate."""
    if not (step := estimate_step(times)):
        return False
    ticks_s = [tick_s] if (tick_s := parse_seconds(unit)) else [1, 1e-3, 1e-6, 1e-9]
    if not tick_s and (start := np.nanmedian(times)) > _MIN_EPOCH_MS:
        ticks_s = [
            tick for tick in ticks_s if _UNIX_TIME_S[0] < start * tick < _UNIX_TIME_S[1]
        ] or ticks_s
    low, high = (fs, fs) if fs else (MIN_FS, Source.max_fs)
    return any(
        low * (1 - _RATE_TOLERANCE) < 1 / (step * tick_s) < high * (1 + _RATE_TOLERANCE)
        for tick_s in ticks_s
    )
