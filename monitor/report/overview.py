"""The tiles and tables at the top of the report."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kernels.core.labels import LABELS
from monitor.offline.alarm_spans import AlarmSpan
from monitor.offline.analyze import AnalysedRecord
from monitor.output.writing import format_time
from monitor.protocol.events import Beat

LABEL_NAMES = {
    "N": "normal",
    "S": "supraventricular",
    "V": "ventricular",
    "F": "fusion",
    "Q": "paced or unreadable",
}


class Measurement(NamedTuple):
    field: str  # of a beat
    title: str

    @property
    def unit(self) -> str:
        return "mV" if self.field.endswith("_mv") else "ms"


MEASUREMENTS = {
    "RR": Measurement("rr_ms", "R to R"),
    "QRS": Measurement("qrs_ms", "Onset to end"),
    "PQ": Measurement("pq_ms", "P to Q"),
    "QT": Measurement("qt_ms", "Onset to T end"),
    "QTc": Measurement("qtc_ms", "Fridericia's"),
    "QS": Measurement("qs_ms", "Q to S"),
    "QR": Measurement("qr_ms", "Q to R"),
    "PA": Measurement("pa_mv", "P amplitude"),
    "QA": Measurement("qa_mv", "Q amplitude"),
    "RA": Measurement("ra_mv", "R amplitude"),
    "SA": Measurement("sa_mv", "S amplitude"),
}


class Tile(NamedTuple):
    title: str
    value: str
    detail: str


def format_duration(span: AlarmSpan) -> str:
    seconds = span.end_s - span.start_s
    return f"{seconds:.1f} s" if seconds < 60 else f"{seconds / 60:.1f} min"


def build_tiles(analysed: AnalysedRecord, alarm_spans: list[AlarmSpan]) -> list[Tile]:
    summary = analysed.summary
    scored_count = sum(beat.outlier is not None for beat in analysed.beats)
    beat_count, ventricular_count = sum(summary.beats.values()), summary.beats.get("V", 0)
    priorities = Counter(span.alarm.priority for span in alarm_spans)
    by_priority = [f"{priorities[p]} {p}" for p in ("high", "medium", "low") if priorities[p]]
    unreadable = _format_percent(summary.unreadable_s, summary.duration_s)
    mean, low, high = summary.mean_bpm, summary.lowest_bpm, summary.highest_bpm
    rate_range = f"from {low:.0f} to {high:.0f} bpm" if low and high else "too few beats"
    return [
        Tile("Duration", format_time(summary.duration_s), f"{unreadable} unreadable"),
        Tile("Beats", f"{beat_count:,}", f"{scored_count:,} scored"),
        Tile("Mean rate", f"{mean:.0f} bpm" if mean else "–", rate_range),
        Tile(
            "Ventricular",
            f"{ventricular_count:,}",
            f"{_format_percent(ventricular_count, beat_count)} of the beats",
        ),
        Tile(
            "Outliers",
            f"{summary.outliers:,}",
            f"{_format_percent(summary.outliers, scored_count)} of those scored",
        ),
        Tile("Alarms", f"{len(alarm_spans):,}", ", ".join(by_priority) or "none raised"),
    ]


def build_label_rows(beats: Sequence[Beat]) -> list[tuple[str, ...]]:
    """Return, per label: the label, name, count, % of all beats, and % outliers of those scored."""
    rows: list[tuple[str, ...]] = []
    for label in LABELS:
        label_beats = [beat for beat in beats if beat.label == label]
        outlier_flags = [beat.outlier for beat in label_beats if beat.outlier is not None]
        percentages = (
            _format_percent(len(label_beats), len(beats)),
            _format_percent(sum(outlier_flags), len(outlier_flags)),
        )
        rows.append((label, LABEL_NAMES[label], f"{len(label_beats):,}", *percentages))
    return rows


def build_measurement_rows(
    analysed: AnalysedRecord, label: str, leads: list[int]
) -> list[tuple[str, ...]]:
    """Return, per measurement of the `label` beats: name, title, median, 90 % range, % present."""
    rows: list[tuple[str, ...]] = []
    columns = [
        (name, variable, analysed.get_column(variable.field))
        for name, variable in MEASUREMENTS.items()
    ]
    for lead in leads:
        level = Measurement("st_mv", f"Level in {analysed.leads[lead]}")
        columns.append(("ST", level, analysed.get_st_column(lead)))
    for name, measurement, column in columns:
        values = column[analysed.labels == label]
        valid_values, cells = values[np.isfinite(values)], ("–", "–")
        if len(valid_values):
            digits = 2 if measurement.unit == "mV" else 0
            low, median, high = (
                f"{value:z.{digits}f}".replace("-", "−")
                for value in np.percentile(valid_values, [5, 50, 95])
            )
            cells = f"{median} {measurement.unit}", f"{low} to {high}"
        rows.append(
            (name, measurement.title, *cells, _format_percent(len(valid_values), len(values)))
        )
    return rows


def select_dominant_label(beats: Sequence[Beat]) -> str:
    """Return "N" if at least 10 % of `beats` have it, else the commonest label, as when paced."""
    counts = Counter(beat.label for beat in beats)
    return "N" if 10 * counts["N"] >= len(beats) else counts.most_common(1)[0][0]


def sort_leads_by_use(analysed: AnalysedRecord) -> list[int]:
    """Return the lead indices, in descending order of the number of beats measured on each."""
    use_counts = Counter(beat.lead for beat in analysed.beats)
    return sorted(range(len(analysed.leads)), key=lambda index: -use_counts[analysed.leads[index]])


def _format_percent(part: float, total: float) -> str:
    return f"{100 * part / total:.1f} %" if total else "–"
