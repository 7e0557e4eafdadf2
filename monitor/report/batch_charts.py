"""The papers' charts of a batch: its matrix, its control charts and its contributions."""

import numpy as np

from monitor.output import plot_style
from monitor.report import drawing
from monitor.report.batch import Batch
from monitor.report.drawing import WIDTH_IN, to_data_uri
from monitor.report.overview import MEASUREMENTS

_STATISTICS = {"t2": "T²", "spe": "SPE"}


def render_matrix_chart(batch: Batch) -> str:
    with plot_style.create_figure(WIDTH_IN, 0.6 + 0.85 * len(batch.variables)) as fig:
        panels = fig.subplots(len(batch.variables), sharex=True)
        for axes, name, values in zip(panels, batch.variables, batch.matrix.T, strict=True):
            drawing.draw_beat_dots(axes, batch.times_s, values, batch.labels)
            axes.set_ylabel(f"{name}, {MEASUREMENTS[name].unit}")
        drawing.set_time_axis(axes, batch.times_s[0] - 1, batch.times_s[-1] + 1)
        drawing.add_label_legend(fig, batch.labels)
        fig.align_ylabels()
        return to_data_uri(fig)


def render_control_charts(batch: Batch) -> str:
    with plot_style.create_figure(WIDTH_IN, 4.0) as fig:
        for axes, statistic in zip(fig.subplots(2, sharex=True), _STATISTICS, strict=True):
            values = getattr(batch.projection, statistic)
            limits = np.full(len(values), batch.limits[statistic])
            drawing.draw_control_chart(axes, batch.times_s, values, limits, batch.labels)
            axes.set_ylabel(_STATISTICS[statistic])
        drawing.set_time_axis(axes, batch.times_s[0] - 1, batch.times_s[-1] + 1)
        drawing.add_label_legend(fig, batch.labels, "textbook limit")
        fig.align_ylabels()
        return to_data_uri(fig)


def render_contribution_chart(batch: Batch) -> str:
    eigenvalues, component_count = batch.model.eigenvalues, batch.model.components
    with plot_style.create_figure(WIDTH_IN, 2.6) as fig:
        scree, *contribution_panels = fig.subplots(1, 3)
        numbers = np.arange(1, len(eigenvalues) + 1)
        colours = np.where(numbers <= component_count, plot_style.BLUE, "#c3c9d2").tolist()
        scree.bar_label(scree.bar(numbers, eigenvalues, 0.65, color=colours), fmt="%.2f", padding=2)
        scree.set(title=f"Eigenvalues, {component_count} kept", xticks=numbers, ymargin=0.15)
        scree.grid(False, axis="x")
        for axes, (statistic, name) in zip(contribution_panels, _STATISTICS.items(), strict=True):
            drawing.draw_contribution_bars(
                axes, f"Contributions to {name}", batch.compute_contributions(statistic)
            )
        return to_data_uri(fig)
