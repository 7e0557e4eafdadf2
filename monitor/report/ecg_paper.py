"""Render a strip at the scale of standard ECG paper, in mm. The page draws the grid."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from monitor.offline.analyze import AnalysedRecord
from monitor.output import plot_style
from monitor.output.ecg_strip import draw_strip
from monitor.output.writing import format_time
from monitor.report.drawing import to_data_uri

STRIP_S = 10
MM_PER_S = 25.0
GAINS_MM_PER_MV = (10.0, 5.0, 2.5)  # the standard gain, then fallbacks for larger traces
LEFT_MARGIN_MM = 10.0  # holds the calibration pulse
WIDTH_MM = LEFT_MARGIN_MM + MM_PER_S * STRIP_S
MARGIN_MM = 5.0  # above for the beats' labels, and below for the time
SQUARE_MM = 5.0
LANE_HEIGHT_RANGE_MM = (20.0, 50.0)  # a lane is the horizontal band of one lead
_MM_PER_IN = 25.4
_MARKER_COLOUR = "#3949ab"


class PaperStrip(NamedTuple):
    image: str  # a data URI, with a transparent background
    height_mm: float
    gain: float


def render_strip(
    analysed: AnalysedRecord, leads: list[int], end_s: float, **markers: float
) -> PaperStrip:
    """Render STRIP_S of `leads` up to `end_s`, with a labelled line at each time in `markers`."""
    # Start at an integer second, so that seconds align with the bold grid lines.
    start_s = max(0, math.ceil(min(end_s, analysed.duration_s) - STRIP_S))
    span_s, fs = (start_s, start_s + STRIP_S), analysed.fs
    traces = analysed.signal[round(span_s[0] * fs) : round(span_s[1] * fs), leads].T
    valid_traces = (trace[~np.isnan(trace)].astype(float) for trace in traces)
    levels = np.array([np.percentile(mv if len(mv) else 0, [0, 50, 100]) for mv in valid_traces])
    max_range_mv = np.ptp(levels, axis=1).max()
    gain = next(
        (g for g in GAINS_MM_PER_MV if g * max_range_mv <= LANE_HEIGHT_RANGE_MM[1]),
        GAINS_MM_PER_MV[-1],
    )
    lanes = [_fit_lane(*lead_levels) for lead_levels in gain * levels]
    height = top = sum(np.ptp(lanes, axis=1)) + 2 * MARGIN_MM
    with plot_style.create_figure(WIDTH_MM / _MM_PER_IN, height / _MM_PER_IN) as fig:
        fig.set(layout_engine="none", facecolor="none")
        top, panels = top - MARGIN_MM, []
        for lead, lane, baseline in zip(leads, lanes, levels[:, 1], strict=True):
            top -= (lane_mm := lane[1] - lane[0])
            box = (
                LEFT_MARGIN_MM / WIDTH_MM,
                top / height,
                1 - LEFT_MARGIN_MM / WIDTH_MM,
                lane_mm / height,
            )
            panels.append(fig.add_axes(box, xlim=span_s, ylim=np.divide(lane, gain)))
            _draw_calibration_pulse(panels[-1], analysed.leads[lead], baseline)
        beats = analysed.peaks, analysed.labels
        draw_strip(panels, analysed.signal, fs, span_s, beats, analysed.pulses, leads)
        text_style: dict[str, Any] = {"transform": panels[-1].get_xaxis_transform(), "size": 8}
        for second in range(*span_s):
            panels[-1].text(
                second,
                -0.03,
                format_time(second),
                text_style,
                c=plot_style.MUTED,
                ha="center",
                va="top",
            )
        for side, (name, t) in enumerate(markers.items(), 1 - len(markers)):
            if span_s[0] <= t <= span_s[1]:
                for axes in panels:
                    axes.axvline(t, color=_MARKER_COLOUR, linestyle="--", linewidth=1)
                # Alternate sides, so that the labels do not overlap.
                align, x = ("right", t - 0.04) if side else ("left", t + 0.04)
                panels[-1].text(
                    x, 0.02, name, text_style, c=_MARKER_COLOUR, ha=align, weight="bold"
                )
        return PaperStrip(to_data_uri(fig), round(height), gain)


def _fit_lane(low: float, baseline: float, high: float) -> tuple[float, float]:
    """Return the bottom and the top in mm of a lane, in whole squares, for these trace levels."""
    high = max(high, baseline + GAINS_MM_PER_MV[0] + 4)  # space for the pulse and the lead name
    lane_mm = float(
        np.clip(SQUARE_MM * math.ceil((high - low + 2) / SQUARE_MM), *LANE_HEIGHT_RANGE_MM)
    )
    middle = (low + high) / 2 if high - low <= lane_mm else baseline
    return middle - lane_mm / 2, middle + lane_mm / 2


def _draw_calibration_pulse(axes: Axes, lead: str, baseline_mv: float) -> None:
    """Draw a pulse of 1 mV and 200 ms to the left of the trace, under the name `lead`."""
    times_s = axes.get_xlim()[0] + np.array([-0.36, -0.3, -0.3, -0.1, -0.1, -0.04])
    pulse = baseline_mv + np.array([0, 0, 1, 1, 0, 0])
    axes.plot(times_s, pulse, color=plot_style.FOREGROUND, linewidth=0.75, clip_on=False)
    label_style: dict[str, Any] = {
        "xytext": (0, 3),
        "textcoords": "offset points",
        "weight": "bold",
    }
    axes.annotate(lead, (times_s[0], pulse[2]), annotation_clip=False, **label_style)
    axes.set_axis_off()
