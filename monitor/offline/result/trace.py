"""Plot a time span of a record with its beats and alarms."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from monitor.offline.alarm_spans import AlarmSpan
from monitor.offline.analyze import AnalysedRecord
from monitor.output import plot_style
from monitor.output.ecg_strip import draw_strip, shade_span

_WIDTH_IN = 12.0
_LEAD_HEIGHT_IN = 1.6
_MARGINS_IN = 1.0  # the total height of the title, the time axis and the legend


def plot_trace(
    analysed: AnalysedRecord,
    spans: Sequence[AlarmSpan],
    start_s: float,
    stop_s: float,
    path: str | Path | None,
) -> Figure:
    height = _MARGINS_IN + _LEAD_HEIGHT_IN * len(analysed.leads)
    with plot_style.create_figure(
        _WIDTH_IN, height, Figure if path else _create_pyplot_figure
    ) as fig:
        panels = list(fig.subplots(len(analysed.leads), sharex=True, squeeze=False)[:, 0])
        beats = analysed.peaks, analysed.labels
        draw_strip(panels, analysed.signal, analysed.fs, (start_s, stop_s), beats, analysed.pulses)
        for lead, axes in enumerate(panels):
            _mark_beats(axes, analysed, lead, start_s * analysed.fs, stop_s * analysed.fs)
            axes.set_ylabel(f"{analysed.leads[lead]}, mV")
        for span in spans:
            colour = plot_style.PRIORITY_COLOURS[span.alarm.priority]
            shade_span(panels, span.start_s, span.end_s, colour, span.alarm.kind)
        panels[0].set_title(analysed.name, pad=16)
        panels[-1].set_xlabel("time, s")
        handles, labels = panels[0].get_legend_handles_labels()
        if handles_by_label := dict(zip(labels, handles, strict=True)):
            fig.legend(
                handles_by_label.values(), handles_by_label, loc="outside lower center", ncols=8
            )
        if path:
            plot_style.save_figure(fig, path)
    return fig


def _create_pyplot_figure(figsize: tuple[float, float]) -> Figure:
    import matplotlib.pyplot as plt  # imported late, because it selects a GUI backend

    return plt.figure(figsize=figsize)


def _mark_beats(axes: Axes, analysed: AnalysedRecord, lead: int, first: float, stop: float) -> None:
    peaks, labels = analysed.peaks, analysed.labels
    is_visible = (peaks >= first) & (peaks < min(stop, len(analysed.signal)))
    for label, colour in plot_style.LABEL_COLOURS.items():
        if len(label_peaks := peaks[is_visible & (labels == label)]):
            heights = analysed.signal[label_peaks, lead]
            axes.plot(
                label_peaks / analysed.fs, heights, "o", color=colour, markersize=4, label=label
            )
