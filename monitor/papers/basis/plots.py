"""Plot a basis: its eigenvalues, its functions, and its first two scores by class."""

import io
import math

import numpy as np
from matplotlib.axes import Axes

from kernels.core.timebase import PATTERN_TIMES_MS
from monitor.output import plot_style
from monitor.papers.basis.components import Components

PANEL_INCHES = (4.6, 3.4)
MAX_PLOTTED_FUNCTIONS = 5
# Eigenvalues are clipped to this fraction of the total, which keeps the log axis readable.
MIN_VARIANCE_FRACTION = 1e-9
RULE_MARKERS = {"variance": "o", "mean_eigenvalue": "s", "press": "D", "xu_kailath": "^"}


def render_plot(basis: Components, name: str) -> bytes:
    """Return the plot `name` of PLOTS as PNG bytes, with one panel per lead."""
    title, draw_panel = PLOTS[name]
    column_count = math.ceil(math.sqrt(len(basis.leads)))
    row_count = math.ceil(len(basis.leads) / column_count)
    buffer = io.BytesIO()
    with plot_style.create_figure(
        column_count * PANEL_INCHES[0], row_count * PANEL_INCHES[1]
    ) as fig:
        fig.suptitle(title)
        for index, (lead, model) in enumerate(basis.leads.items()):
            axes = fig.add_subplot(row_count, column_count, index + 1)
            axes.set_title(f"{lead}: {model.row_count:,} beats, {model.components} kept")
            draw_panel(axes, basis, lead)
        fig.savefig(buffer, format="png")
    return buffer.getvalue()


def _draw_scree(axes: Axes, basis: Components, lead: str) -> None:
    model = basis.leads[lead]
    percent = 100 * np.maximum(
        model.eigenvalues / (model.eigenvalues.sum() or 1), MIN_VARIANCE_FRACTION
    )
    axes.semilogy(np.arange(1, len(percent) + 1), percent, ".-", color=plot_style.MUTED)
    for rule, component_count in model.component_count_by_rule.items():
        marker, label = RULE_MARKERS[rule], f"{rule}: {component_count}"
        axes.plot(
            component_count,
            percent[component_count - 1],
            marker,
            label=label,
            markersize=9,
            fillstyle="none",
        )
    axes.yaxis.set_major_formatter("{x:g}")  # the default is mathtext, which the style turns off
    axes.yaxis.set_minor_formatter("")
    axes.set(xlabel="component", ylabel="share of the variance (%)")
    axes.legend(loc="upper right")


def _draw_functions(axes: Axes, basis: Components, lead: str) -> None:
    model = basis.leads[lead]
    mean = model.mean / (np.linalg.norm(model.mean) or 1)
    axes.plot(PATTERN_TIMES_MS, mean, "--", color=plot_style.MUTED, label="mean")
    for index in range(min(model.components, MAX_PLOTTED_FUNCTIONS)):
        axes.plot(PATTERN_TIMES_MS, model.eigenvectors[index], label=f"PC{index + 1}")
    axes.set(xlabel="time from the fiducial point (ms)", ylabel="loading")
    axes.legend(loc="upper left", fontsize="small")


def _draw_scores(axes: Axes, basis: Components, lead: str) -> None:
    model = basis.leads[lead]
    lead_patterns = [patterns for patterns in basis.patterns if patterns.lead == lead]
    labels = np.concatenate([patterns.labels for patterns in lead_patterns])
    vectors = np.concatenate([patterns.vectors_mv for patterns in lead_patterns])
    scores = (vectors - model.mean) @ model.eigenvectors[:2].T
    for label, colour in plot_style.LABEL_COLOURS.items():
        if count := np.count_nonzero(labels == label):
            x, y = scores[labels == label].T
            axes.plot(x, y, ".", color=colour, ms=3, alpha=0.6, label=f"{label} ({count:,})")
    axes.set(xlabel="PC1 (mV)", ylabel="PC2 (mV)")
    axes.legend(loc="best", markerscale=3, frameon=True)


PLOTS = {
    "scree.png": ("Eigenvalues, and where each rule stops", _draw_scree),
    "functions.png": ("Basis functions", _draw_functions),
    "scores.png": ("The first two scores, by class", _draw_scores),
}
