"""Format an evaluation's metrics as text."""

from collections.abc import Iterator, Sequence

from monitor.analysis.models.clinical_trends import UNITS
from monitor.evaluation.aggregation import (
    LATE_MS,
    Metrics,
    compute_gross_metrics,
    compute_record_metrics,
    compute_split_metrics,
)
from monitor.evaluation.beat_scoring import MEASURES, NO_BEAT
from monitor.evaluation.record import Miss, RecordScore
from monitor.output.writing import format_count, format_table, format_time

_COLUMNS = ("TP", "FN", "FP", "Se %", "+P %")
_REFERENCE_TITLES = {"median": "the leads' median mark", "outermost": "the outermost mark"}


def format_database(name: str, scores: Sequence[RecordScore], first_lead: bool) -> str:
    gross = compute_gross_metrics(scores)
    title = f"Beats of {name}: {format_count(len(scores), 'record')}"
    title += ", first lead alone" if first_lead else ""
    if starts := sorted({score.start_s for score in scores if score.counts}):
        title += f", scored from {' or '.join(f'{start:g}' for start in starts)} s"
    blocks = [
        title,
        _format_count_table(scores, gross) if gross["qrs"] else "No beats are annotated.",
        _format_bxb_rates(compute_split_metrics(scores) | {"gross": gross})
        if gross["s_bxb"]
        else "",
        _format_unrevised_rates(gross["unrevised"]) if gross["unrevised"]["v"] else "",
        _format_boundary_table(gross["boundaries"]) if gross["boundaries"] else "",
        _format_delay(gross["delay"]) if gross["delay"] else "",
    ]
    return "\n\n".join(filter(None, blocks))


def _format_count_table(scores: Sequence[RecordScore], gross: Metrics) -> str:
    measures = [measure for measure in MEASURES if gross[measure.lower()]]
    record_metrics = [
        (score.record, compute_record_metrics(score)) for score in scores if score.counts
    ]
    rows = [["record", *_COLUMNS * len(measures)]]
    for name, metrics in [
        *record_metrics,
        *compute_split_metrics(scores).items(),
        ("gross", gross),
    ]:
        rows.append(
            [name, *(cell for m in measures for cell in _format_count_cells(metrics[m.lower()]))]
        )
    return format_table(rows, [(measure, len(_COLUMNS)) for measure in measures])


def _format_count_cells(counts: Metrics | None) -> Iterator[str]:
    for key in ("tp", "fn", "fp"):
        yield str(counts[key]) if counts else "-"
    for key in ("sensitivity", "predictivity"):
        yield f"{counts[key]:.2f}" if counts and counts[key] is not None else "-"


def _format_rates(counts: Metrics | None) -> str:
    """Return "sensitivity / positive predictivity"."""
    return " / ".join([*_format_count_cells(counts)][-2:])


def _format_bxb_rates(totals: dict[str, Metrics]) -> str:
    pairs = [f"{name} {_format_rates(metrics['s_bxb'])}" for name, metrics in totals.items()]
    return f"The classes are de Chazal's. S with e and j in it, as bxb counts: {', '.join(pairs)}."


def _format_unrevised_rates(unrevised: Metrics) -> str:
    pairs = [f"{m.upper()} {_format_rates(metrics)}" for m, metrics in unrevised.items()]
    return f"By each beat's own event, before the next revises its label: {', '.join(pairs)}."


def _format_boundary_table(boundaries: Metrics) -> str:
    rows = [["error in ms, against", "beats", "mean", "SD", "mean", "SD"]]
    for reference_name, metrics in boundaries.items():
        cells = (
            cell
            for boundary in (metrics["onset"], metrics["end"])
            for cell in (f"{boundary['mean_ms']:+.1f}", f"{boundary['sd_ms']:.1f}")
        )
        rows.append([_REFERENCE_TITLES[reference_name], str(metrics["beats"]), *cells])
    return format_table(rows, [("", 1), ("QRS onset", 2), ("QRS end", 2)])


def _format_delay(delay: Metrics) -> str:
    return (
        f"Delay from R to the published beat: median {delay['median_ms']:.0f} ms, "
        f"99th percentile {delay['p99_ms']:.0f} ms, longest {delay['longest_ms']:.0f} ms.\n"
        f"Past {LATE_MS:.0f} ms: {delay['late']} of {delay['beats']} beats, "
        f"{delay['late_without_search_back']} of them not from search-back."
    )


def format_predictions(metrics: Metrics) -> str:
    if not metrics["projections"]:
        return ""
    rows = [
        ["projected 5 minutes ahead", "count", "within 90 % interval, %", "error", "if no change"]
    ]
    for variable, sums in metrics["projections"].items():
        errors = (f"{sums[name]:#.3g}" for name in ("mean_absolute_error", "last_value_error"))
        rows.append(
            [
                f"{variable}, {UNITS[variable]}",
                str(sums["count"]),
                f"{sums['coverage']:.1f}",
                *errors,
            ]
        )
    counts = metrics["forecasts"]
    text = f"Forecasts: {counts['count']}."
    if counts["count"]:
        text += (
            f" {counts['true']} came true, {counts['false']} did not, and {counts['cut_short']}"
            f" were cut short. Their mean probability was {counts['mean_probability']:.2f}."
        )
    return f"{format_table(rows)}\n\n{text}"


def format_miss_table(scores: Sequence[RecordScore], measures: Sequence[str]) -> str:
    rows = [
        [
            f"{score.database}/{score.record}",
            describe_miss(miss),
            format_time(miss.t, 3),
            str(miss.sample),
        ]
        for score in scores
        for miss in score.filter_misses(measures)
    ]
    return (
        format_table([["record", "miss", "time", "sample"], *rows], left_column_count=2)
        if rows
        else "No misses."
    )


def describe_miss(miss: Miss) -> str:
    if miss.said == NO_BEAT:
        return f"missed {miss.truth}"
    return f"false {miss.said}" if miss.truth == NO_BEAT else f"{miss.truth} called {miss.said}"
