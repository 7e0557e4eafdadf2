"""Render a record's summary, charts and strips as an HTML page."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from monitor.analysis.alarms.plugins.loading import PluginSource
from monitor.analysis.settings import Settings, SettingsSource, build_settings
from monitor.errors import InputError
from monitor.offline import summary_text
from monitor.offline.alarm_spans import AlarmSpan, find_alarm_spans
from monitor.offline.analyze import AnalysedRecord, analyse_in_memory
from monitor.offline.hrv import compute_windowed_variability
from monitor.output import plot_style
from monitor.output.writing import check_overwrite, format_time, write_file
from monitor.protocol.events import Status
from monitor.report import batch_charts, charts, ecg_paper, overview, trends
from monitor.report.batch import (
    CONFIDENCE,
    DEFAULT_COMPONENT_RULE,
    Batch,
    check_variable_count,
    fit_batch,
)

SIGNATURE = b"<!DOCTYPE html>\n<!-- qrsmon report -->"  # the start of the template
MAX_STRIP_LEADS = 3
POST_EVENT_S = 1.5  # minimum signal after an alarm or an extreme; the rest of a strip precedes it


@dataclass(frozen=True, repr=False)
class Report:
    """A record's analysis and, if requested, the papers' batch PCA."""

    analysed: AnalysedRecord
    settings: Settings
    batch: Batch | None

    @cached_property
    def html(self) -> str:
        """The complete page, which has no external resources and no scripts."""
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__, "templates"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters |= {
            "format_time": format_time,
            "format_evidence": _format_evidence,
            "format_duration": overview.format_duration,
        }
        return environment.get_template("report.html").render(_build_template_context(self))

    def save(self, path: str | Path) -> None:
        check_overwrite(path, SIGNATURE)
        write_file(path, self.html.encode())


def make_report(
    record: str | Path,
    *,
    settings: SettingsSource = None,
    plugins: Iterable[PluginSource] = (),
    batch: int | None = None,
    batch_start_s: float = 0.0,
    batch_components: str | int = DEFAULT_COMPONENT_RULE,
    **reading: Any,
) -> Report:
    """Analyse a record as the live monitor would, and make its report.

    Parameters
    ----------
    record
        Any record that the commands take.
    settings
        The alarms' limits and the models' settings, as `Settings` or as a dict of their tables.
    plugins
        Your own rules. Each is a subclass of `Rule`, or the text FILE_OR_MODULE:CLASS.
    batch
        5 or 6, to add the papers' PCA of that many variables over 500 beats.
    batch_start_s
        The time at which those 500 beats start.
    batch_components
        How many components that PCA keeps, or a rule as for `fit_basis`.
    **reading
        `fs`, `units`, `leads` and `variable`, as for `analyze`.

    Returns
    -------
    Report
        The page as `html`, which `save` writes to one self-contained file.

    Examples
    --------
    >>> qrsmon.make_report("synthetic:vtach").save("vtach.html")
    """
    if batch is not None:
        check_variable_count(batch)
    settings = build_settings(settings, plugins)
    analysed = analyse_in_memory(record, settings, **reading)
    if not len(analysed.signal):  # a pipe's length is not known before it is read
        raise InputError(f"{analysed.name} has no samples")
    fitted_batch = fit_batch(analysed, batch, batch_start_s, batch_components) if batch else None
    return Report(analysed, settings, fitted_batch)


def _build_template_context(report: Report) -> dict[str, Any]:
    analysed, batch = report.analysed, report.batch
    alarm_spans = find_alarm_spans(analysed.events, analysed.duration_s)
    label = overview.select_dominant_label(analysed.beats)
    leads_by_use = overview.sort_leads_by_use(analysed)
    strip_leads = sorted(leads_by_use[:MAX_STRIP_LEADS])
    variability = compute_windowed_variability(analysed.beats)

    def render_alarm_strip(span: AlarmSpan) -> ecg_paper.PaperStrip:
        onset_s, raised_s = span.alarm.onset_sample / analysed.fs, span.start_s
        end_s = raised_s + POST_EVENT_S
        return ecg_paper.render_strip(analysed, strip_leads, end_s, onset=onset_s, raised=raised_s)

    def render_extreme_strip(extreme: summary_text.Extreme) -> ecg_paper.PaperStrip:
        """Render the strip of `extreme`, from its start if it is longer than the strip."""
        _, _, start_s, end_s = extreme
        if start_s == end_s:
            return ecg_paper.render_strip(analysed, strip_leads, end_s + POST_EVENT_S, here=end_s)
        middle_s = min(
            (start_s + end_s - 1) / 2, start_s + ecg_paper.STRIP_S / 2 - 2 * POST_EVENT_S
        )
        return ecg_paper.render_strip(
            analysed, strip_leads, middle_s + ecg_paper.STRIP_S / 2, start=start_s, end=end_s
        )

    return {
        "version": version("qrsmon"),
        "colours": plot_style.LABEL_COLOURS | plot_style.PRIORITY_COLOURS,
        "paper": ecg_paper,
        "kinds": report.settings.alarms.kinds,
        "summary_text": summary_text,
        "extremes": [
            (e, render_extreme_strip(e)) for e in summary_text.list_extremes(analysed.summary)
        ],
        "record": analysed,
        "models": report.settings.models,
        "confidence": report.settings.alarms.confidence or report.settings.models.confidence,
        "pause_s": report.settings.alarms.pause_s,
        "tiles": overview.build_tiles(analysed, alarm_spans),
        "labels": overview.build_label_rows(analysed.beats),
        "dominant_label": label,
        "measurements": overview.build_measurement_rows(analysed, label, strip_leads),
        "statuses": [event for event in analysed.events if isinstance(event, Status)],
        "first_strip": ecg_paper.render_strip(analysed, strip_leads, ecg_paper.STRIP_S),
        "rate_chart": charts.render_rate_chart(analysed, alarm_spans, report.settings.alarms.kinds),
        "feature_charts": charts.render_control_charts(analysed, "features"),
        "shape_charts": charts.render_control_charts(analysed, "shape"),
        "contribution_chart": charts.render_contribution_chart(analysed),
        "trend_lead": analysed.leads[leads_by_use[0]],
        "score_trends": charts.render_score_trends(analysed, leads_by_use[0], label),
        "repolarisation": trends.render_repolarisation_chart(
            analysed, strip_leads, report.settings.alarms
        ),
        "projection_chart": trends.render_projection_chart(analysed, strip_leads),
        "forecasts": trends.group_forecasts(analysed),
        "hrv": trends.build_hrv_rows(variability),
        "hrv_chart": trends.render_hrv_chart(analysed, variability),
        "alarms": [(span, render_alarm_strip(span)) for span in alarm_spans],
        "batch": batch,
        "batch_confidence": CONFIDENCE,
        "batch_matrix": batch and batch_charts.render_matrix_chart(batch),
        "batch_charts": batch and batch_charts.render_control_charts(batch),
        "batch_contributions": batch and batch_charts.render_contribution_chart(batch),
    }


def _format_evidence(value: Any) -> str:
    """Return a compact text for one `value` of an alarm's evidence."""
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    if isinstance(value, dict):
        return " ".join(f"{key} {_format_evidence(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_format_evidence, value)) or "none"
    return "none" if value is None else str(value)
