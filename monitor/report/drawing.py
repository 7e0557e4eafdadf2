"""Drawing functions that the report's charts share."""

import base64
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MultipleLocator, NullLocator

from kernels.core.jit import Array
from monitor.output import plot_style
from monitor.output.writing import format_time
from monitor.report.overview import LABEL_NAMES

WIDTH_IN = 11.0
_TICK_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10_800, 21_600, 86_400)
_MAX_TICKS = 10
_MIN_LIMIT_FRACTION = 1e-3  # lower scores are clipped, since they would stretch the log axis


def to_data_uri(fig: Figure) -> str:
    """Return `fig` as an SVG data URI, for the `src` of an image."""
    return "data:image/svg+xml;base64," + base64.b64encode(plot_style.to_svg(fig)).decode()


def set_time_axis(axes: Axes, start_s: float, end_s: float) -> None:
    valid_steps = (step for step in _TICK_STEPS_S if end_s - start_s <= step * _MAX_TICKS)
    axes.set_xlim(start_s, end_s)
    axes.xaxis.set_major_locator(MultipleLocator(next(valid_steps, _TICK_STEPS_S[-1])))
    axes.xaxis.set_major_formatter(lambda seconds, _: format_time(seconds))


def draw_beat_dots(axes: Axes, times_s: Array, values: Array, labels: Array) -> None:
    """Draw a dot per beat in its label's colour, rasterised to bound a long record's file size."""
    size = float(np.interp(len(times_s), [100, 1000, 20_000], [5.0, 3.0, 1.5]))
    style: dict[str, Any] = {"markersize": size, "mew": 0, "alpha": 0.75, "rasterized": True}
    for label, colour in plot_style.LABEL_COLOURS.items():
        has_label = labels == label
        axes.plot(times_s[has_label], values[has_label], "o", color=colour, **style)


def draw_control_chart(
    axes: Axes, times_s: Array, values: Array, limits: Array, labels: Array
) -> None:
    draw_beat_dots(axes, times_s, np.maximum(values, _MIN_LIMIT_FRACTION * limits), labels)
    axes.plot(times_s, limits, color=plot_style.FOREGROUND, linewidth=1)
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.yaxis.set_minor_locator(NullLocator())


def add_label_legend(fig: Figure, labels: Array, line_label: str | None = None) -> None:
    """Add a legend of the `labels` that occur, and of the dark line if `line_label` is given."""
    handles = [
        Line2D(
            [], [], color=colour, marker="o", linestyle="", label=f"{label} {LABEL_NAMES[label]}"
        )
        for label, colour in plot_style.LABEL_COLOURS.items()
        if label in labels
    ]
    handles += [Line2D([], [], color=plot_style.FOREGROUND, label=line_label)] if line_label else []
    if handles:
        fig.legend(
            handles=handles, loc="outside upper right", ncols=len(handles), handletextpad=0.4
        )


def draw_contribution_bars(axes: Axes, title: str, fractions: dict[str, float]) -> None:
    """Draw `fractions` as bars in percent, with the largest highlighted."""
    axes.set_title(title)
    axes.grid(False, axis="x")
    if not fractions:
        axes.text(0.5, 0.5, "No beat exceeds the limit", ha="center", color=plot_style.MUTED)
        axes.set(xticks=[], yticks=[])
        return
    percents = 100 * np.array(list(fractions.values()))
    colours = np.where(percents == percents.max(), plot_style.RED, plot_style.SKY).tolist()
    axes.bar_label(axes.bar(list(fractions), percents, 0.65, color=colours), fmt="%.0f", padding=2)
    axes.set_ylabel("share, %")
    axes.margins(y=0.15)
