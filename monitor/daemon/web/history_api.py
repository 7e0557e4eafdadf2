"""The JSON API's trend history of a stream, with its alarms and changes marked."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from monitor.daemon.store.archive import SLOT_S, Archive, Run, select_segment_spans, to_slot
from monitor.daemon.store.trend_points import COLUMNS
from monitor.protocol.events import Alarm, Status
from monitor.protocol.recordings import find_part_containing

MAX_POINTS = 720
_MIN_FIT_S = 120
_EXTREMES = {"lowest_bpm": np.nanmin, "highest_bpm": np.nanmax}  # a mean would hide these


class TrendHistory(NamedTuple):
    """A stream's trend points between `start` and `end`, as read from the archive."""

    runs: list[Run]
    start: float
    end: float
    spans: list[tuple[Run, float, float]]  # of each segment within that range
    points: list[tuple[int, Run, bytes]]  # each with its slot on the timeline

    def locate_event(self, event: Alarm | Status) -> float | None:
        """Return the time of `event` on the timeline, or None if it is outside the spans."""
        if run := find_part_containing(event, self.runs):
            event_time = run.to_timeline(event.sample)
            spans = [span for span_run, *span in self.spans if span_run.started == run.started]
            return (
                event_time
                if any(begin - 1 <= event_time <= end + SLOT_S for begin, end in spans)
                else None
            )
        event_time = event.wall_time or 0  # a change with no signal after it
        return (
            event_time
            if isinstance(event, Status) and self.start <= event_time <= self.end
            else None
        )


def read_trend_history(
    archive: Archive,
    stream: str,
    hours: float,
    next_sample: int | None,
    is_selected: Callable[[Run], bool] = bool,
    fit: bool = False,
) -> TrendHistory:
    """Read `hours` up to `next_sample` of an open stream, or to the last selected run's end."""
    runs, end = archive.read_runs(stream), time.time()
    for last in (selected_runs := list(filter(is_selected, runs)))[-1:]:
        if next_sample is None:
            end = last.span[1] or end
        elif last.until is None:
            end = last.to_timeline(next_sample)
    segment_spans = select_segment_spans(selected_runs, start := end - hours * 3600, end)
    if fit:
        start = max(start, min([end - _MIN_FIT_S, *(begin for _, begin, _ in segment_spans)]))
    points = [
        (slot - round(run.ahead / SLOT_S), run, point)
        for run, *span in segment_spans
        for first, last in [[to_slot(bound + run.ahead) for bound in span]]
        for slot, point in archive.read_points(stream, first - 1, last + 1)
    ]
    return TrendHistory(runs, start, end, segment_spans, points)


def build_trends_response(
    history: TrendHistory, events: Sequence[Alarm | Status]
) -> dict[str, Any]:
    leads = history.spans[-1][0].leads if history.spans else []
    width, first = len(COLUMNS) + len(leads), to_slot(history.start)
    slot_count = to_slot(history.end) + 2 - first
    slots_per_point = math.ceil((slot_count - 2) / MAX_POINTS) or 1
    table = np.full((slot_count + -slot_count % slots_per_point, width), np.nan, np.float32)
    for slot, run, point in history.points:
        values = np.frombuffer(point, "<f4")[: width if run.leads == leads else len(COLUMNS)]
        if 0 <= slot - first < slot_count:
            table[slot - first, : len(values)] = values
    groups = table.T.reshape(width, -1, slots_per_point)
    with warnings.catch_warnings(action="ignore"):  # about groups with no value
        columns = [
            _EXTREMES.get(name, np.nanmean)(group, axis=1).astype(float).round(4).tolist()
            for name, group in zip([*COLUMNS, *[""] * len(leads)], groups, strict=True)
        ]
    return {
        "start": history.start,
        "end": history.end,
        "first": first * SLOT_S,
        "step_s": slots_per_point * SLOT_S,
        "leads": leads,
        "columns": dict(zip(COLUMNS, columns, strict=False)) | {"st_mv": columns[len(COLUMNS) :]},
        "segments": [
            {"started": run.started, "start": begin, "end": end, "origin": run.to_timeline(0)}
            for run, begin, end in history.spans
        ],
        "marks": [
            _build_mark(event, event_time, find_part_containing(event, history.runs))
            for event in events
            if (event_time := history.locate_event(event))
        ],
    }


def build_segment_marks(
    runs: Sequence[Run], events: Sequence[Alarm | Status]
) -> list[dict[str, Any]]:
    """Return a mark for each of `events` that is in `runs`, which are those of one segment."""
    return [
        _build_mark(event, run.to_timeline(event.sample), run)
        for event in events
        if (run := find_part_containing(event, runs))
    ]


def _build_mark(event: Alarm | Status, event_time: float, run: Run | None) -> dict[str, Any]:
    mark = {
        "time": event_time,
        "segment": run and run.started,
        "wall_time": event.wall_time,
        "t": event.t,
        "message": event.message,
    }
    if isinstance(event, Status):
        return mark | {"status": event.status}
    return mark | {"kind": event.kind, "priority": event.priority, "cursor": event.cursor}
