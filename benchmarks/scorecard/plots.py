"""Plot a row's worst cases: the signal around each error, with both sides' beats and alarms."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from benchmarks.scorecard.result import Result
from benchmarks.scorecard.run import Measurement
from benchmarks.scorecard.sides import OUTPUT_DIRECTORY, Side
from benchmarks.scorecard.trials import TRIALS
from benchmarks.wave_marks import BOUNDARIES
from monitor.output import plot_style
from monitor.output.ecg_strip import draw_beat_labels, draw_strip

PLOT_COUNT = 12
PLOTS_PER_PATIENT = 2  # unless there are too few patients to fill the figure
MAX_LEADS = 2
MAX_BOUNDARY_PLOT_S = 4  # a plot up to this long shows wave boundaries
MIN_TREND_PLOT_S = 300  # a plot at least this long shows trends


class ErrorSite(NamedTuple):
    title: str
    time_s: float
    results: list[Result]  # of the base, and of the side that is judged


def plot_worst_cases(measurement: Measurement, sides: Sequence[Side], roles: Sequence[str]) -> Path:
    """Plot the errors of the last of `sides`, worst patient first, and return the image's path."""
    row = measurement.row
    error_sizes = row.compute_error_sizes(measurement.counts[-1])
    order = np.argsort(-error_sizes)[: min(np.count_nonzero(error_sizes), PLOT_COUNT)]
    count = max(PLOTS_PER_PATIENT, PLOT_COUNT // max(len(order), 1))
    sites = []
    for index in order:
        if len(sites) < PLOT_COUNT:
            found = list(_find_errors(row.key, measurement.patients[index], sides, roles))
            sites += found[:: max(len(found) // count, 1)][:count]
    sites = sites[:PLOT_COUNT]
    with plot_style.create_figure(16, 0.6 + 2.5 * -(-len(sites) // 2)) as figure:
        figure.suptitle(
            f"{row.title}. Above each ECG are the annotated beats. Below it are those of "
            f"{sides[-1].name!r}, and then of the base {sides[0].name!r}.",
            x=0.005,
            ha="left",
        )
        grid = figure.add_gridspec(max(-(-len(sites) // 2), 1), 2)
        for position, site in enumerate(sites):
            lead_count = min(len(site.results[0].record.leads), MAX_LEADS)
            ratios = [4] * lead_count + [1, 1]
            panels = grid[position].subgridspec(len(ratios), 1, hspace=0, height_ratios=ratios)
            _draw_site(list(panels.subplots(sharex=True)), site, row.plot_s)
        path = OUTPUT_DIRECTORY / f"{row.key}.png"
        plot_style.save_figure(figure, path)
    return path


def _find_errors(
    key: str, patient: str, sides: Sequence[Side], roles: Sequence[str]
) -> Iterator[ErrorSite]:
    trial = next(trial for trial in TRIALS if key.startswith(trial.key_prefixes))
    for case in trial.make_cases(patient, roles):
        results = [side.analyse_case(case) for side in sides]
        for tally in case.score(results[-1]):
            for time_s in tally.error_times_s if tally.key == key else ():
                yield ErrorSite(f"{patient} {case.label}, at {time_s:.1f} s", time_s, results)


def _draw_site(panels: list[Axes], site: ErrorSite, duration_s: float) -> None:
    *lead_panels, now_panel, base_panel = panels
    base, now = site.results
    record, reference = now.record, now.record.reference
    start_s = max(min(site.time_s - duration_s / 2, record.duration_s - duration_s), 0)
    span_s = start_s, min(start_s + duration_s, record.duration_s)
    if duration_s >= MIN_TREND_PLOT_S:
        _draw_trends(lead_panels, now)
        now_panel.set_xlim(span_s)
    else:
        beats = reference.samples, reference.labels
        draw_strip(lead_panels, record.signal, record.fs, span_s, beats)
    lead_panels[0].set_title(site.title, pad=14)
    for axes in lead_panels:
        axes.axvline(site.time_s, color=plot_style.ORANGE, linewidth=6, alpha=0.25)
        for column in BOUNDARIES if duration_s <= MAX_BOUNDARY_PLOT_S else ():
            times_s = now.beats[column] / record.fs
            for time_s in times_s[(times_s > span_s[0]) & (times_s < span_s[1])]:
                axes.axvline(time_s, color=plot_style.BLUE, linewidth=0.6)
    for axes, result in (now_panel, now), (base_panel, base):
        _draw_events(axes, result, span_s)


def _draw_trends(panels: Sequence[Axes], result: Result) -> None:
    trends = result.trends
    series = {
        f"{name}, %": [trend.changes_percent.get(name) for trend in trends]
        for name in ("width", "amplitude", "shape")
    }
    series["QTc, ms"] = [trend.qtc_change_ms for trend in trends]
    for lead in trends[-1].st_change_mv if trends else ():
        changes_mv = np.array([trend.st_change_mv.get(lead) for trend in trends], float)
        series[f"ST {lead}, 0.01 mV"] = 100 * changes_mv
    for label, values in series.items():
        axes = panels[-1 if label.startswith("ST") else 0]
        axes.plot([trend.t for trend in trends], np.array(values, float), label=label)
        axes.legend(ncols=6, loc="upper left", fontsize=7)


def _draw_events(axes: Axes, result: Result, span_s: tuple[float, float]) -> None:
    axes.set(ylim=(0, 1), yticks=[])
    beats, fs = result.beats, result.record.fs
    # The labels hang from the top of `axes`, since a text's y is in axes coordinates.
    label_axes = axes.inset_axes((0, 0.99, 1, 0.01), sharex=axes)
    label_axes.set_axis_off()
    draw_beat_labels(label_axes, fs, beats["sample"], beats["label"], below=True)
    kinds_by_start_s = defaultdict(list)
    for span in result.find_alarms():
        if span.start_s < span_s[1] and span.end_s > span_s[0]:
            colour = plot_style.PRIORITY_COLOURS[span.alarm.priority]
            start_s, end_s = max(span.start_s, span_s[0]), min(span.end_s, span_s[1])
            axes.axvspan(start_s, end_s, 0, 0.45, color=colour, alpha=0.2, linewidth=0)
            kinds_by_start_s[start_s].append(span.alarm.kind)
    for start_s, kinds in kinds_by_start_s.items():
        axes.text(start_s, 0.03, " ".join(kinds), fontsize=8, clip_on=True)
