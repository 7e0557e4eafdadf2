"""Draw an ECG strip, for the report, `Result.plot` and the miss plots of `evaluate`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

from kernels.core.jit import Array
from monitor.output import plot_style

_MAX_POINTS = 5000  # a longer trace is decimated to its local minima and maxima
_MAX_LABELS = 80  # more would overlap
_LABEL_HALF_WIDTH = 0.006  # as a fraction of the strip's width; a label nearer the end is clipped


def draw_strip(
    panels: Sequence[Axes],
    signal: Array,
    fs: float,
    span_s: tuple[float, float],
    beats: tuple[npt.ArrayLike, Sequence[str] | Array],
    pulses: npt.ArrayLike = (),
    leads: Sequence[int] = (),
) -> None:
    """Draw `span_s` of `signal` in seconds and mV, with one of `leads` in each of `panels`.

    `leads` defaults to the first leads. `beats` holds sample numbers and labels, which are drawn
    above the first panel, with a marker at each pacemaker pulse in `pulses`.
    """
    first, stop = max(math.floor(span_s[0] * fs), 0), math.ceil(span_s[1] * fs) + 1
    for axes, lead in zip(panels, signal[first:stop, leads or range(len(panels))].T, strict=True):
        indices, values = _decimate_min_max(lead)
        axes.plot((first + indices) / fs, values, color=plot_style.FOREGROUND, linewidth=0.75)
        axes.set_xlim(span_s)
    draw_beat_labels(panels[0], fs, *beats)
    times_s = np.asarray(pulses) / fs
    if len(times_s := times_s[(times_s >= span_s[0]) & (times_s <= span_s[1])]):
        placement: dict[str, Any] = {"transform": panels[0].get_xaxis_transform(), "clip_on": False}
        style: dict[str, Any] = {"color": plot_style.PURPLE, "s": 16, "linewidths": 0, **placement}
        panels[0].scatter(times_s, [0.97] * len(times_s), marker="v", label="pacing", **style)


def draw_beat_labels(
    axes: Axes, fs: float, samples: npt.ArrayLike, labels: Any, *, below: bool = False
) -> None:
    """Draw `labels` at `samples`, just above or `below` the axes."""
    times_s = np.asarray(samples) / fs
    left_s, right_s = axes.get_xlim()
    visible_indices = range(
        *np.searchsorted(times_s, [left_s, right_s - _LABEL_HALF_WIDTH * (right_s - left_s)])
    )
    placement = {"transform": axes.get_xaxis_transform(), "ha": "center", "weight": "bold"}
    for index in visible_indices if len(visible_indices) <= _MAX_LABELS else ():
        label, alignment = labels[index], "top" if below else "bottom"
        colour = plot_style.LABEL_COLOURS[label]
        axes.text(times_s[index], float(not below), label, placement, color=colour, va=alignment)


def shade_span(
    panels: Iterable[Axes], start_s: float, end_s: float, colour: str, name: str = ""
) -> None:
    """Shade `start_s` to `end_s` in each of `panels` whose x range overlaps that span."""
    for axes in panels:
        left_s, right_s = axes.get_xlim()
        if start_s <= right_s and end_s >= left_s:
            span_s = max(start_s, left_s), min(end_s, right_s)
            axes.axvspan(*span_s, color=colour, alpha=0.18, linewidth=0, label=name)


def _decimate_min_max(values: Array) -> tuple[Array, Array]:
    """Return the indices and the values of about _MAX_POINTS points that outline `values`."""
    if len(values) <= _MAX_POINTS + 1:
        return np.arange(len(values)), values
    starts = np.arange(0, len(values), math.ceil(2 * len(values) / _MAX_POINTS))
    extremes = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    return np.repeat(starts, 2), np.column_stack(extremes).ravel()
