"""Charts of the live monitor's output. Each is returned as a data URI, or None without data."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes

from kernels.core.labels import FEATURES
from kernels.core.timebase import PATTERN_TIMES_MS
from monitor.analysis.alarms.definition import AlarmRegistry
from monitor.offline.alarm_spans import AlarmSpan
from monitor.offline.analyze import AnalysedRecord
from monitor.output import plot_style
from monitor.papers.basis.patterns import cut_beats
from monitor.papers.predict.score_regression import ScoreRegression
from monitor.protocol.events import AlarmKind, Score
from monitor.report import drawing
from monitor.report.drawing import WIDTH_IN, to_data_uri

TREND_COMPONENTS = 3
MIN_TREND_BEATS = 8
MAX_SHAPE_VARIABLES = 8  # plotted, out of 32 per lead


def render_rate_chart(
    analysed: AnalysedRecord, alarm_spans: list[AlarmSpan], registry: AlarmRegistry
) -> str | None:
    times_s, intervals_ms = analysed.get_column("t"), analysed.get_column("rr_ms")
    raised_kinds = {span.alarm.kind for span in alarm_spans}
    kinds = [kind for kind in registry if kind in raised_kinds]
    if not kinds and not np.isfinite(intervals_ms).any():
        return None
    heights = [2.4, 0.1 + 0.2 * len(kinds)] if kinds else [2.4]
    with plot_style.create_figure(WIDTH_IN, 0.6 + sum(heights)) as fig:
        panels = fig.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        drawing.draw_beat_dots(panels[0], times_s, 60_000 / intervals_ms, analysed.labels)
        rates = np.where(np.isnan(intervals_ms), np.nan, analysed.get_column("heart_rate_bpm"))
        panels[0].plot(times_s, rates, color=plot_style.FOREGROUND, linewidth=0.7)
        panels[0].set_ylabel("beats a minute")
        if kinds:
            _draw_alarms(panels[1], kinds, alarm_spans, analysed.duration_s)
            panels[1].set_yticks(range(len(kinds)), [registry[kind].headline for kind in kinds])
        drawing.set_time_axis(panels[0], 0, analysed.duration_s)
        drawing.add_label_legend(fig, analysed.labels, "the monitor's rate")
        return to_data_uri(fig)


def _draw_alarms(
    axes: Axes, kinds: list[AlarmKind], alarm_spans: list[AlarmSpan], duration_s: float
) -> None:
    for span in alarm_spans:
        alarm = span.alarm
        width_s = max(span.end_s - alarm.t, duration_s / 400)  # keeps a short alarm visible
        colour = plot_style.PRIORITY_COLOURS[alarm.priority]
        axes.barh(kinds.index(alarm.kind), width_s, 0.6, alarm.t, color=colour)
    axes.set_ylim(len(kinds) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)


def render_control_charts(analysed: AnalysedRecord, model_name: str) -> str | None:
    """Chart T², SPE and their time-varying limits for `model_name`: "features" or "shape"."""
    scores: list[Score | None] = [getattr(beat, model_name) for beat in analysed.beats]
    if not any(scores):
        return None
    times_s = analysed.get_column("t")
    with plot_style.create_figure(WIDTH_IN, 4.0) as fig:
        panels = fig.subplots(2, sharex=True)
        for axes, statistic, title in zip(panels, ("t2", "spe"), ("T²", "SPE"), strict=True):
            values, limits = (
                np.array([getattr(score, field, np.nan) for score in scores])
                for field in (statistic, f"{statistic}_limit")
            )
            drawing.draw_control_chart(axes, times_s, values, limits, analysed.labels)
            axes.set_ylabel(title)
        drawing.set_time_axis(panels[1], 0, analysed.duration_s)
        drawing.add_label_legend(fig, analysed.labels, "limit")
        fig.align_ylabels()
        return to_data_uri(fig)


def render_contribution_chart(analysed: AnalysedRecord) -> str | None:
    features, shape = (
        _average_contributions(analysed, model_name) for model_name in ("features", "shape")
    )
    if not features and not shape:
        return None
    with plot_style.create_figure(WIDTH_IN, 2.8) as fig:
        left, right = fig.subplots(1, 2)
        feature_fractions = {name: features[name] for name in FEATURES} if features else {}
        drawing.draw_contribution_bars(left, "Features", feature_fractions)
        largest = sorted(shape, key=shape.__getitem__, reverse=True)[:MAX_SHAPE_VARIABLES]
        shape_fractions = {
            "{}\n{} {}".format(*name.rsplit(" ", 2)): shape[name] for name in largest
        }
        drawing.draw_contribution_bars(right, "Shape: lead and time from R", shape_fractions)
        return to_data_uri(fig)


def _average_contributions(analysed: AnalysedRecord, model_name: str) -> dict[str, float]:
    """Return each variable's mean fraction as a top contributor of the beats above a limit."""
    scores = (getattr(beat, model_name) for beat in analysed.beats)
    exceeding_scores = [s for s in scores if s and (s.t2 > s.t2_limit or s.spe > s.spe_limit)]
    fractions: dict[str, float] = defaultdict(float)
    for score in exceeding_scores:
        for contributor in score.contributors:
            fractions[contributor.variable] += contributor.share / len(exceeding_scores)
    return fractions


def render_score_trends(analysed: AnalysedRecord, lead: int, label: str) -> str | None:
    """Chart the first components of the `label` beats on `lead`, and their scores' trends."""
    has_label, signal = analysed.labels == label, analysed.signal[:, [lead]]
    [lead_patterns] = cut_beats(
        "", [""], signal, analysed.fs, analysed.peaks[has_label], analysed.labels[has_label]
    )
    times_s, patterns = lead_patterns.times_s, lead_patterns.vectors_mv.astype(float)
    if len(times_s) < MIN_TREND_BEATS:
        return None
    model = ScoreRegression.fit(patterns, times_s)
    scores, fitted_scores = model.compute_scores(patterns), model.predict_scores(times_s)
    component_count = min(TREND_COMPONENTS, len(model.components))
    with plot_style.create_figure(WIDTH_IN, 0.4 + 1.6 * component_count) as fig:
        grid = fig.subplots(component_count, 2, sharex="col", width_ratios=[1, 4.5], squeeze=False)
        for index, (shape_axes, trend_axes) in enumerate(grid):
            spread = 2 * scores[:, index].std() * model.components[index]
            shape_axes.plot(
                PATTERN_TIMES_MS, model.mean + spread, color=plot_style.RED, linewidth=0.9
            )
            shape_axes.plot(
                PATTERN_TIMES_MS, model.mean - spread, color=plot_style.SKY, linewidth=0.9
            )
            shape_axes.set_title(
                f"Component {index + 1}: {100 * model.variance_fractions[index]:.0f} %"
            )
            shape_axes.set_ylabel("mV")
            drawing.draw_beat_dots(
                trend_axes, times_s, scores[:, index], np.full(len(times_s), label)
            )
            trend_axes.plot(times_s, fitted_scores[:, index], color=plot_style.FOREGROUND)
            slope = f"{60_000 * model.slopes[index]:+z.1f}".replace("-", "−")
            trend_axes.set_title(f"Slope {slope} µV a minute")
            trend_axes.set_ylabel("score, mV")
        shape_axes.set_xlabel("ms from R")
        drawing.set_time_axis(trend_axes, 0, analysed.duration_s)
        fig.align_ylabels()
        return to_data_uri(fig)
