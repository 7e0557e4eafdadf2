"""Aggregate record scores into the metrics that `--json` prints and the tables show."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from monitor.evaluation.beat_scoring import MEASURES, SPLITS, Counts
from monitor.evaluation.record import RecordScore

Metrics = dict[str, Any]

LATE_MS = 500.0  # only a beat detected by search-back should have a longer delay


def group_by_database(scores: Iterable[RecordScore]) -> dict[str, list[RecordScore]]:
    databases: dict[str, list[RecordScore]] = {}
    for score in scores:
        databases.setdefault(score.database, []).append(score)
    return databases


def compute_beat_metrics(scores: Sequence[RecordScore], miss_measures: Sequence[str]) -> Metrics:
    """Return the metrics of each record, of each database and of all `scores` together."""
    return {
        "records": [compute_record_metrics(score, miss_measures) for score in scores],
        "databases": {
            name: compute_gross_metrics(members) | {"splits": compute_split_metrics(members)}
            for name, members in group_by_database(scores).items()
        },
        "gross": compute_gross_metrics(scores),
    }


def compute_record_metrics(score: RecordScore, miss_measures: Sequence[str] = ()) -> Metrics:
    """Return one record's metrics, with its misses that count against `miss_measures`."""
    metrics: Metrics = {
        "database": score.database,
        "record": score.record,
        "leads": score.leads,
        "start_s": score.start_s,
        **_compute_count_metrics([score]),
    }
    if miss_measures:
        metrics["misses"] = msgspec.to_builtins(score.filter_misses(miss_measures))
    return metrics


def compute_gross_metrics(scores: Sequence[RecordScore]) -> Metrics:
    """Return the gross counts, confusion matrix, detection delay and QRS boundary errors."""
    confusion: Counter[str] = sum((Counter(score.confusion) for score in scores), Counter())
    return {
        "records": len(scores),
        **_compute_count_metrics(scores),
        "confusion": dict(sorted(confusion.items())),
        "delay": _compute_delay_metrics(scores),
        "boundaries": _compute_boundary_metrics(scores),
    }


def compute_split_metrics(scores: Sequence[RecordScore]) -> dict[str, Metrics]:
    """Return the gross counts of DS1 and DS2, or {} unless `scores` are mitdb's and cover both."""
    splits = {
        name: [score for score in scores if score.record in records]
        for name, records in SPLITS.items()
    }
    if not all(splits.values()) or any(score.database != "mitdb" for score in scores):
        return {}
    return {
        name: {"records": len(split_scores), **_compute_count_metrics(split_scores)}
        for name, split_scores in splits.items()
    }


def _compute_count_metrics(scores: Sequence[RecordScore]) -> Metrics:
    measures = (*MEASURES, "S_bxb")
    revised = {m.lower(): _sum_counts([score.counts.get(m) for score in scores]) for m in measures}
    unrevised = {m.lower(): _sum_counts([score.unrevised.get(m) for score in scores]) for m in "VS"}
    return revised | {"unrevised": unrevised}


def _sum_counts(counts: Sequence[Counts | None]) -> Metrics | None:
    present_counts = [record_counts for record_counts in counts if record_counts is not None]
    total = sum(present_counts, Counts())
    rates = {"sensitivity": total.sensitivity, "predictivity": total.predictivity}
    return msgspec.structs.asdict(total) | rates if present_counts else None


def _compute_delay_metrics(scores: Sequence[RecordScore]) -> Metrics | None:
    """Return statistics of the delay from each R peak to the sample that decided its beat."""
    delays = [delay for score in scores for delay in score.delays_ms]
    if not delays:
        return None
    direct_delays = np.concatenate(
        [np.delete(score.delays_ms, score.searched_back) for score in scores]
    )
    return {
        "beats": len(delays),
        "median_ms": float(np.median(delays)),
        "p99_ms": float(np.percentile(delays, 99)),
        "longest_ms": max(delays),
        "searched_back": len(delays) - len(direct_delays),
        "late": sum(delay > LATE_MS for delay in delays),
        "late_without_search_back": int(np.sum(direct_delays > LATE_MS)),
    }


def _compute_boundary_metrics(scores: Sequence[RecordScore]) -> Metrics | None:
    metrics = {}
    for reference_name in dict.fromkeys(
        reference_name for score in scores for reference_name in score.boundaries
    ):
        errors = [
            score.boundaries[reference_name]
            for score in scores
            if reference_name in score.boundaries
        ]
        onsets = [ms for record_errors in errors for ms in record_errors.onset_ms]
        ends = [ms for record_errors in errors for ms in record_errors.end_ms]
        if len(onsets) > 1:
            metrics[reference_name] = {
                "beats": len(onsets),
                "onset": _compute_mean_and_sd(onsets),
                "end": _compute_mean_and_sd(ends),
            }
    return metrics or None


def _compute_mean_and_sd(errors_ms: list[float]) -> Metrics:
    return {"mean_ms": float(np.mean(errors_ms)), "sd_ms": float(np.std(errors_ms, ddof=1))}
