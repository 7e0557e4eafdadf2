"""Plot a record's misses as ECG strips, with reference labels above and detected ones below."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator

from monitor.evaluation.beat_scoring import MATCH_WINDOW_S
from monitor.evaluation.record import (
    Miss,
    RecordScore,
    ScoringOptions,
    find_reference,
    open_scored_record,
)
from monitor.evaluation.text_tables import describe_miss
from monitor.output import plot_style
from monitor.output.ecg_strip import draw_beat_labels, draw_strip, shade_span
from monitor.output.writing import format_count, format_time

STRIP_S = 6.0
MAX_STRIPS = 12
MAX_LEADS = 3
_COLUMN_COUNT = 2
_MIN_RANGE_MV = 0.5  # minimum y range, so that a flat lead is not magnified


def plot_misses(
    score: RecordScore,
    options: ScoringOptions,
    measures: Sequence[str],
    output_directory: Path,
    test_name: str | None = None,
) -> Path | None:
    """Plot the misses against `measures`, and return the image's path, or None if there are none.

    At most MAX_STRIPS groups of misses are plotted, evenly spaced over all of them. `test_name`
    names the detector of `score`, unless that is qrsmon.
    """
    misses = score.filter_misses(measures)
    measures = [measure for measure in measures if measure in score.counts]
    if not misses:
        return None
    record = open_scored_record(score.source, options)
    signal, reference = record.read()[:, :MAX_LEADS], find_reference(record, options)
    assert reference is not None
    groups = _group_misses(misses)
    selected_indices = (
        np.linspace(0, len(groups) - 1, min(len(groups), MAX_STRIPS)).round().astype(int)
    )
    plotted_groups = [groups[index] for index in selected_indices]

    row_count = -(-len(plotted_groups) // _COLUMN_COUNT)
    with plot_style.create_figure(13, 0.5 + row_count * (0.9 + 0.6 * signal.shape[1])) as fig:
        fig.suptitle(
            f"{score.database}/{score.record}: {sum(map(len, plotted_groups))} of "
            f"{format_count(len(misses), 'miss', 'misses')} against {', '.join(measures)}. "
            f"The reference's beats are above, {test_name or 'the monitor'}'s below.",
            x=0.005,
            ha="left",
        )
        grid = fig.add_gridspec(row_count, _COLUMN_COUNT)
        for position, group in enumerate(plotted_groups):
            lead_grid = grid[position].subgridspec(signal.shape[1], 1, hspace=0)
            panels = list(lead_grid.subplots(sharex=True, squeeze=False)[:, 0])
            start_s = max(0.0, (group[0].t + group[-1].t - STRIP_S) / 2)
            span_s = start_s, start_s + STRIP_S
            draw_strip(panels, signal, record.fs, span_s, (reference.samples, reference.labels))
            draw_beat_labels(panels[-1], record.fs, score.samples, score.labels, below=True)
            for miss in misses:
                shade_span(
                    panels, miss.t - MATCH_WINDOW_S, miss.t + MATCH_WINDOW_S, plot_style.ORANGE
                )
            _label_panels(panels, group, score.leads)
        suffix = f".{test_name}.png" if test_name else ".png"
        path = output_directory / f"{score.database}-{score.record}{suffix}"
        plot_style.save_figure(fig, path)
    return path


def _group_misses(misses: list[Miss]) -> list[list[Miss]]:
    """Return `misses` in groups that each fit in one strip."""
    groups: list[list[Miss]] = []
    for miss in misses:
        if groups and miss.t - groups[-1][0].t < STRIP_S / 2:
            groups[-1].append(miss)
        else:
            groups.append([miss])
    return groups


def _label_panels(panels: Sequence[Axes], group: list[Miss], leads: Sequence[str]) -> None:
    kinds = ", ".join(list(dict.fromkeys(map(describe_miss, group)))[:3])
    panels[0].set_title(f"{format_time(group[0].t, 1)}  {kinds}", pad=16)
    for axes, lead in zip(panels, leads, strict=False):
        low, high = axes.get_ylim()
        padding_mv = max(_MIN_RANGE_MV - (high - low), 0) / 2
        axes.set(ylim=(low - padding_mv, high + padding_mv), ylabel=lead, yticks=[])
    panels[-1].tick_params(axis="x", pad=15, length=0)
    panels[-1].xaxis.set_major_locator(MultipleLocator(1))
    panels[-1].xaxis.set_major_formatter(lambda seconds, _: format_time(seconds))
