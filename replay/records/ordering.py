"""Repair timestamped rows whose packets a radio link has duplicated or reordered.

Timestamps assigned on arrival can also decrease, although their rows are in order. So rows are
moved or dropped only if the result has regular steps, or complete packets with one timestamp each.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np

from replay.records.source import Array
from replay.records.timing import estimate_step

_REORDER_WINDOW_ROWS = 4096  # the maximum distance to a row's true position or its duplicate
_MIN_PACKET_ROWS = 4
_MAX_COPIES = 4  # of one packet


def reorder_rows(
    chunks: Iterable[Array], add_note: Callable[[str], None], *, is_live: bool = False
) -> Iterator[Array]:
    """Yield the rows of `chunks` sorted by their first column, a timestamp, without duplicates.

    The last _REORDER_WINDOW_ROWS rows are buffered until the next chunk. If `is_live`, none are,
    so a row that arrives after its successors were yielded is dropped.
    """
    recent_rows: Array | None = None  # the first `emitted_count` of them have been yielded
    emitted_count = 0
    for chunk in chunks:
        rows = chunk if recent_rows is None else np.concatenate([recent_rows, chunk])
        order = _compute_repaired_order(rows, add_note)
        if order is not None:
            last_emitted = np.flatnonzero(order < emitted_count).max(initial=-1)
            rows = np.concatenate([rows[:emitted_count], rows[order[last_emitted + 1 :]]])
        ready_count = len(rows) if is_live else max(len(rows) - _REORDER_WINDOW_ROWS, emitted_count)
        if ready_count > emitted_count:
            yield rows[emitted_count:ready_count]
        dropped_count = max(len(rows) - _REORDER_WINDOW_ROWS, 0)
        recent_rows, emitted_count = rows[dropped_count:], ready_count - dropped_count
    if recent_rows is not None and len(recent_rows) > emitted_count:
        yield recent_rows[emitted_count:]


def _compute_repaired_order(rows: Array, add_note: Callable[[str], None]) -> Array | None:
    """Return the indices of the `rows` to keep, in time order, or None to leave them unchanged."""
    times, signals = _fill_packet_timestamps(rows[:, 0]), np.nan_to_num(rows[:, 1:])
    steps = np.diff(times)
    if not np.any(steps <= 0) or 2 * np.sum(steps < 0) >= np.sum(steps > 0):
        return None
    # A larger backward step means that the clock wrapped or was reset.
    clock_epochs = np.cumsum(np.append(0, steps < -_REORDER_WINDOW_ROWS * estimate_step(times)))
    order = np.lexsort((times, clock_epochs))
    starts = np.flatnonzero(np.diff(times[order], prepend=np.nan) != 0)
    sizes = np.diff(starts, append=len(order))
    if np.median(sizes) >= _MIN_PACKET_ROWS:
        keep_mask = _compute_deduplication_mask(signals[order], starts)
        is_consistent = sizes.max() <= _MAX_COPIES * np.median(sizes)
    else:
        keep_mask = np.append(
            True, np.diff(np.column_stack([times, signals])[order], axis=0).any(axis=1)
        )
        is_consistent = (
            _has_regular_steps(times[order[keep_mask]], clock_epochs[order[keep_mask]])
            and np.ptp(signals, axis=0).any()
        )
    order = order[keep_mask]
    is_reordered = bool(np.any(np.diff(order) < 0))
    if not is_consistent or (keep_mask.all() and not is_reordered):
        return None
    if not keep_mask.all():
        add_note("some rows or packets are there twice, and are read once")
    if is_reordered:
        add_note("some rows or packets are out of order, and are sorted by their times")
    return order


def _fill_packet_timestamps(times: Array) -> Array:
    """Return `times` with each packet's timestamp copied from its first or last row to all rows."""
    timed_rows = np.flatnonzero(np.isfinite(times))
    if not 1 < len(timed_rows) <= len(times) / _MIN_PACKET_ROWS:
        return times
    rows = np.arange(len(times))
    if timed_rows[0] == 0:
        return times[timed_rows[np.searchsorted(timed_rows, rows, "right") - 1]]
    return np.append(times[timed_rows], np.nanmax(times) + 1)[np.searchsorted(timed_rows, rows)]


def _compute_deduplication_mask(signals: Array, starts: Array) -> Array:
    """Return a mask that excludes the repeats within each packet; packets begin at `starts`."""
    keep_mask = np.ones(len(signals), bool)
    for start, stop in pairwise([*starts, len(signals)]):
        packet = signals[start:stop]
        for copy_count in range(_MAX_COPIES, 1, -1):
            size, remainder = divmod(len(packet), copy_count)
            is_repeated = not remainder and np.array_equal(packet[size:], packet[: -size or None])
            if is_repeated and len(np.unique(packet[:size], axis=0)) >= _MIN_PACKET_ROWS:
                keep_mask[start + size : stop] = False
                break
    return keep_mask


def _has_regular_steps(times: Array, clock_epochs: Array) -> bool:
    """Return whether no step is far below the median, as it would be if packets interleaved."""
    steps = np.diff(times)[np.diff(clock_epochs) == 0]
    steps = steps[np.isfinite(steps)]
    return len(steps) > 0 and bool(steps.min() > 0.45 * np.median(steps))
