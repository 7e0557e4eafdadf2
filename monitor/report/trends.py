"""The report's sections on repolarisation, predictions and heart-rate variability."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from kernels.core.jit import Array
from monitor.analysis.alarms import AlarmSettings
from monitor.evaluation.forecasts import get_trend_value
from monitor.offline.analyze import AnalysedRecord
from monitor.offline.hrv import HF_HZ, LF_HZ, Variability
from monitor.output import plot_style
from monitor.protocol.events import Forecast, Trend
from monitor.report import drawing
from monitor.report.drawing import WIDTH_IN, to_data_uri

HRV_MEASURES = {  # title, unit and digits
    "sdnn_ms": ("SDNN", "ms", 1),
    "rmssd_ms": ("RMSSD", "ms", 1),
    "pnn50_percent": ("pNN50", "%", 1),
    "lf_ms2": ("LF", "ms²", 0),
    "hf_ms2": ("HF", "ms²", 0),
    "lf_over_hf": ("LF/HF", "", 2),
}
PROJECTION_TITLES = {
    "heart_rate": "Heart rate",
    "width": "Change of QRS width",
    "amplitude": "Change of QRS amplitude",
    "qtc": "Change of QTc",
    "st": "Change of ST in lead {lead}",
}
Y_RANGE_PERCENTILES = (1, 99)  # of the beats; outliers would compress the y axis


class ForecastRun(NamedTuple):
    """Consecutive trend events that forecast the same variable in the same direction."""

    first: Forecast
    start_s: float
    end_s: float


def _get_trend_events(analysed: AnalysedRecord) -> list[Trend]:
    return [event for event in analysed.events if isinstance(event, Trend)]


def render_repolarisation_chart(
    analysed: AnalysedRecord, leads: list[int], limits: AlarmSettings
) -> str | None:
    """Chart ST on each of `leads`, and QTc: the beats, the monitor's average and the `limits`."""
    trends, times_s = _get_trend_events(analysed), analysed.get_column("t")
    if not any(np.isfinite(analysed.get_st_column(lead)).any() for lead in leads):
        return None

    def draw_values(
        axes: Axes, values: Array, levels_and_changes: list[tuple[float | None, ...]]
    ) -> Array:
        """Draw the beats' `values` and the trend's levels. Return each trend's baseline."""
        levels, changes = np.array(levels_and_changes, float).reshape(-1, 2).T
        drawing.draw_beat_dots(axes, times_s, values, analysed.labels)
        axes.plot([trend.t for trend in trends], levels, color=plot_style.FOREGROUND)
        return np.asarray(levels - changes)

    def draw_limits(axes: Axes, values: Array, *limit_lines: Array) -> None:
        """Draw `limit_lines`, and fit the y range to them and to the N and S beats' `values`."""
        for line in limit_lines:
            axes.plot(
                [trend.t for trend in trends], line, "--", color=plot_style.MUTED, linewidth=0.8
            )
        supraventricular_values = values[np.isfinite(values) & np.isin(analysed.labels, ["N", "S"])]
        visible_values = np.concatenate(
            [
                np.percentile(supraventricular_values, Y_RANGE_PERCENTILES)
                if len(supraventricular_values)
                else [],
                *limit_lines,
            ]
        )
        visible_values = visible_values[np.isfinite(visible_values)]
        if len(visible_values) and (margin := 0.2 * np.ptp(visible_values)):
            axes.set_ylim(visible_values.min() - margin, visible_values.max() + margin)

    with plot_style.create_figure(WIDTH_IN, 0.6 + 1.5 * (len(leads) + 1)) as fig:
        *st_panels, qtc_axes = fig.subplots(len(leads) + 1, sharex=True)
        for axes, lead in zip(st_panels, leads, strict=True):
            name, values = analysed.leads[lead], analysed.get_st_column(lead)
            levels_and_changes = [(t.st_mv.get(name), t.st_change_mv.get(name)) for t in trends]
            baseline = draw_values(axes, values, list(levels_and_changes))
            draw_limits(axes, values, baseline - limits.st_mv, baseline + limits.st_mv)
            axes.set(title=f"ST in lead {name}", ylabel="mV")
        values = analysed.get_column("qtc_ms")
        baseline = draw_values(
            qtc_axes, values, [(trend.qtc_ms, trend.qtc_change_ms) for trend in trends]
        )
        draw_limits(qtc_axes, values, np.minimum(baseline + limits.qtc_rise_ms, limits.qtc_ms))
        qtc_axes.set(title="QTc", ylabel="ms")
        drawing.set_time_axis(qtc_axes, 0, analysed.duration_s)
        drawing.add_label_legend(fig, analysed.labels, "the monitor's average")
        fig.align_ylabels()
        return to_data_uri(fig)


def render_projection_chart(analysed: AnalysedRecord, leads: list[int]) -> str | None:
    """Chart each variable with its limit, and the band that was projected five minutes earlier."""
    trends, names = _get_trend_events(analysed), [analysed.leads[lead] for lead in leads]
    series = defaultdict(list)
    for trend in trends:
        for item in trend.projections:
            if item.lead in (None, *names):
                limit = np.nan if item.limit is None else item.limit
                series[item.variable, item.lead, item.unit].append(
                    (trend.t, trend.t + item.horizon_s, item.lower, item.upper, limit)
                )
    if not series:
        return None
    with plot_style.create_figure(WIDTH_IN, 0.6 + 1.3 * len(series)) as fig:
        panels = fig.subplots(len(series), sharex=True, squeeze=False)[:, 0]
        for axes, ((variable, lead, unit), rows) in zip(panels, series.items(), strict=True):
            times_s, horizons_s, lower, upper, limits = _break_at_gaps(np.array(rows)).T
            values = np.array([get_trend_value(trend, variable, lead) for trend in trends], float)
            axes.fill_between(
                horizons_s,
                lower,
                upper,
                color=plot_style.SKY,
                alpha=0.35,
                linewidth=0,
                label="90 % interval, as projected 5 minutes earlier",
            )
            axes.plot(
                [trend.t for trend in trends], values, color=plot_style.FOREGROUND, label="measured"
            )
            axes.plot(
                times_s, limits, "_", color=plot_style.RED, markersize=3, label="likelier limit"
            )
            axes.set(title=PROJECTION_TITLES[variable].format(lead=lead), ylabel=unit)
        drawing.set_time_axis(panels[-1], 0, max(rows[-1][1] for rows in series.values()))
        fig.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
        fig.align_ylabels()
        return to_data_uri(fig)


def _break_at_gaps(rows: Array) -> Array:
    """Return `rows` with a row of NaN wherever the times in the first column have a gap."""
    steps_s = np.diff(rows[:, 0], prepend=rows[0, 0])
    return np.insert(rows, np.flatnonzero(steps_s > 3 * np.median(steps_s)), np.nan, axis=0)


def group_forecasts(analysed: AnalysedRecord) -> list[ForecastRun]:
    runs: list[ForecastRun] = []
    open_runs: dict[tuple[str, bool], int] = {}
    for trend in _get_trend_events(analysed):
        previous_runs, open_runs = open_runs, {}
        for forecast in trend.forecasts:
            key = forecast.variable, forecast.per_minute > 0
            open_runs[key] = index = previous_runs.get(key, len(runs))
            if index == len(runs):
                runs.append(ForecastRun(forecast, trend.t, trend.t))
            runs[index] = runs[index]._replace(end_s=trend.t)
    return runs


def build_hrv_rows(windows: list[Variability]) -> list[tuple[str, str, str]]:
    """Return, for each of HRV_MEASURES: its title, its last value and its median over `windows`."""
    rows = []
    for field, (title, unit, digits) in HRV_MEASURES.items() if windows else ():
        values = np.array([getattr(window, field) for window in windows])
        median = np.nanmedian(values) if np.isfinite(values).any() else np.nan
        last_text, median_text = (
            f"{v:.{digits}f} {unit}" if v == v else "–" for v in (values[-1], median)
        )
        rows.append((title, last_text, median_text))
    return rows


def render_hrv_chart(analysed: AnalysedRecord, windows: list[Variability]) -> str | None:
    """Chart the monitor's live SDNN and RMSSD, and the last spectrum in `windows`."""
    trends = _get_trend_events(analysed)
    if not any(trend.hrv for trend in trends):
        return None
    with plot_style.create_figure(WIDTH_IN, 2.6) as fig:
        left, right = fig.subplots(1, 2, width_ratios=[2, 1])
        for field in ("sdnn_ms", "rmssd_ms"):
            values = [getattr(trend.hrv, field, np.nan) for trend in trends]
            left.plot([trend.t for trend in trends], values, label=HRV_MEASURES[field][0])
        left.set(title="Over the last 5 minutes", ylabel="ms", ylim=(0, None))
        left.legend()
        drawing.set_time_axis(left, 0, analysed.duration_s)
        spectra = [window for window in windows if len(window.hz)]
        right.set(title="The last spectrum", xlabel="Hz", ylabel="ms²/Hz", xlim=(0, HF_HZ[1]))
        if spectra:
            hz, density = spectra[-1].hz, spectra[-1].density
            for name, (low, high), colour in (
                ("LF", LF_HZ, plot_style.SKY),
                ("HF", HF_HZ, plot_style.ORANGE),
            ):
                band = (hz >= low - (hz[1] - hz[0])) & (hz < high)
                right.fill_between(hz[band], density[band], color=colour, label=name)
            right.legend()
        else:
            right.set(title="Too few intervals for a spectrum", yticks=[])
        return to_data_uri(fig)
