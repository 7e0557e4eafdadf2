"""Plot predicted QRS complexes over the actual ones, and the regression lines of their scores."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from kernels.core.jit import Array
from monitor.output import plot_style
from monitor.papers.predict.accuracy import LeadPrediction

MAX_PLOTTED_COMPONENTS = 3
_WIDTH_IN = 12.0  # the minimum; many leads widen the figure
_SCORES_HEIGHT_IN = 2.9
_MIN_PANEL_WIDTH_IN = 2.2  # wide enough for its title


def plot_prediction(
    title: str, leads: list[LeadPrediction], times_ms: Array, path: str | Path
) -> None:
    lead_count = len(leads)
    column_count = min(lead_count, max(4, math.ceil(math.sqrt(1.5 * lead_count))), 8)
    row_count = math.ceil(lead_count / column_count)
    width = max(_WIDTH_IN, column_count * _MIN_PANEL_WIDTH_IN)
    height = 0.9 + row_count * min(3.0, 0.75 * width / column_count)
    with plot_style.create_figure(width, height + _SCORES_HEIGHT_IN) as fig:
        grid = fig.add_gridspec(2, height_ratios=[height, _SCORES_HEIGHT_IN])
        wave_figure, score_figure = fig.add_subfigure(grid[0]), fig.add_subfigure(grid[1])
        wave_figure.suptitle(title, x=0.005, ha="left")
        for position, lead in enumerate(leads):
            axes = wave_figure.add_subplot(row_count, column_count, position + 1)
            _draw_lead(axes, lead, times_ms)
            axes.set_ylabel("" if position % column_count else "mV")
            axes.set_xlabel("ms from R" if position >= lead_count - column_count else "")
        wave_figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        _draw_scores(score_figure, max(leads, key=lambda lead: np.ptp(lead.model.mean)))
        plot_style.save_figure(fig, path)


def _draw_lead(axes: Axes, lead: LeadPrediction, times_ms: Array) -> None:
    low, high = np.percentile(lead.actual_mv, [2.5, 97.5], axis=0)
    band_label = "95 % of the second half's beats"
    axes.fill_between(
        times_ms, low, high, color=plot_style.SKY, alpha=0.35, linewidth=0, label=band_label
    )
    axes.plot(
        times_ms, lead.actual_mv[-1], color=plot_style.FOREGROUND, label="the last beat, real"
    )
    axes.plot(times_ms, lead.predicted_mv[-1], "--", color=plot_style.RED, label="and as predicted")
    axes.set_title(f"{lead.name}   {lead.accuracy['line'].similarity_percent:.2f} %")
    axes.margins(x=0)


def _draw_scores(panel: SubFigure, lead: LeadPrediction) -> None:
    model, beat_numbers = lead.model, lead.beat_numbers
    scores, fitted_scores = model.compute_scores(lead.waves_mv), model.predict_scores(beat_numbers)
    component_count = min(MAX_PLOTTED_COMPONENTS, len(model.components))
    title = "Scores of the first half (dark) and of the second (light), and the lines fitted"
    panel.suptitle(f"{title} to the first", x=0.005, ha="left", fontsize="medium")
    first, second = slice(lead.training_count), slice(lead.training_count, None)
    for index, axes in enumerate(panel.subplots(1, component_count, squeeze=False)[0]):
        for half, colour, line_style in (
            (first, plot_style.BLUE, "-"),
            (second, plot_style.SKY, "--"),
        ):
            axes.plot(beat_numbers[half], scores[half, index], ".", color=colour, markersize=3)
            axes.plot(
                beat_numbers[half],
                fitted_scores[half, index],
                line_style,
                color=plot_style.RED,
                zorder=3,
            )
        variance_text = f"{100 * model.variance_fractions[index]:.0f} % of the variance"
        axes.set_title(f"{lead.name}, component {index + 1}: {variance_text}")
        axes.set(xlabel="beat number", ylabel="" if index else "score, mV")
