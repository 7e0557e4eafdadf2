"""Compare another detector's scores with qrsmon's, paired by record."""

import math
from collections.abc import Sequence

import numpy as np

from monitor.evaluation.aggregation import Metrics
from monitor.evaluation.beat_scoring import MEASURES
from monitor.evaluation.paired import compute_gross_ratio, compute_interval
from monitor.evaluation.record import RecordScore
from monitor.output.writing import format_table

_ERROR_FIELDS = {"sensitivity": "fn", "predictivity": "fp"}
_ABBREVIATIONS = {"sensitivity": "Se", "predictivity": "+P"}


def compare_scores(
    test_scores: Sequence[RecordScore], own_scores: Sequence[RecordScore]
) -> dict[str, Metrics]:
    """Return both sides' rates by measure, on only the records that `test_scores` has."""
    own_by_source = {score.source: score for score in own_scores}
    comparison = {}
    for measure in MEASURES:
        pairs = [
            (own_by_source[score.source].counts[measure], score.counts[measure])
            for score in test_scores
            if measure in score.counts
        ]
        if pairs:
            comparison[measure.lower()] = {
                rate: _compare_ratios(
                    [[(100 * c.tp, c.tp + getattr(c, errors)) for c in pair] for pair in pairs]
                )
                for rate, errors in _ERROR_FIELDS.items()
            }
    return comparison


def _compare_ratios(ratios: list[list[tuple[int, int]]]) -> Metrics:
    """`ratios` has, for each record, qrsmon's and the other's numerator and denominator."""
    own_counts, test_counts = counts = np.array(ratios, float).swapaxes(0, 1)
    own, test = compute_gross_ratio(counts).tolist()
    own_by_record, test_by_record = compute_gross_ratio(counts[:, :, None])
    has_interval = len(ratios) > 1 and not math.isnan(test - own)
    values = {"qrsmon": own, "test": test, "difference": test - own}
    return {name: None if math.isnan(value) else value for name, value in values.items()} | {
        "interval": list(compute_interval(test_counts, own_counts)) if has_interval else None,
        "records": len(ratios),
        "better": int(np.sum(test_by_record > own_by_record)),
        "worse": int(np.sum(test_by_record < own_by_record)),
    }


def format_comparison(database: str, test_name: str, comparison: dict[str, Metrics]) -> str:
    rows = [["%", "qrsmon", test_name, "difference (95 %)", "", "records better / worse"]]
    for measure, rates in comparison.items():
        for rate, metrics in rates.items():
            difference, verdict = _format_percent(metrics["difference"], "+"), ""
            if metrics["interval"]:
                lower, upper = (round(bound, 2) for bound in metrics["interval"])
                difference += f" ({_format_percent(lower)} to {_format_percent(upper)})"
                verdict = "better" if lower > 0 else "worse" if upper < 0 else ""
            rows.append(
                [
                    f"{measure.upper()} {_ABBREVIATIONS[rate]}",
                    _format_percent(metrics["qrsmon"]),
                    _format_percent(metrics["test"]),
                    difference,
                    verdict,
                    f"{metrics['better']} / {metrics['worse']} of {metrics['records']}",
                ]
            )
    return f"{test_name} against qrsmon on {database}, paired by record\n\n{format_table(rows)}"


def _format_percent(value: float | None, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}z.2f}"
