"""Outliers, ST episodes and injected changes found, and the models' alarms in healthy people."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks import noise, signal_changes
from benchmarks.records import get_record_path, load_record
from benchmarks.scorecard.patients import (
    create_rng,
    list_healthy_records,
    list_holter_records,
    list_records,
    list_scarce_records,
)
from benchmarks.scorecard.result import Result
from benchmarks.scorecard.rows import HIGH, LOW, Case, Row, Tally, Trial, make_hourly_row
from benchmarks.scorecard.trials.pacing import list_unpaced_records
from benchmarks.scorecard.trials.rhythms import count_found, read_truth
from benchmarks.signal_changes import START_S
from monitor.evaluation.beat_scoring import LEARNING_PERIOD_S
from monitor.evaluation.episodes.st import find_false_alarms, read_st_episodes

CHART_KINDS = ("t2", "spe")
CHANGE_KINDS = ("morphology", "drift", "st", "qt")
SUDDEN_S = 20  # in which `morphology` must come
DRIFT_S = 600
DRIFTS = (("width", 0.3), ("width", -0.3), ("amplitude", -0.3), ("amplitude", 0.3))
TREND_PLOT_S = 1200
OTHER_CONFIDENCES = (0.9, 0.999, 0.9999)

OUTLIERS = {
    label: Row(f"model.beats.{label}", f"{label} beats that are outliers, %", goal)
    for label, goal in (("N", LOW), ("S", HIGH), ("V", HIGH))
}
PREDICTION = Row("model.beats.prediction", "error of an N beat's prediction, µV", LOW, scale=1)
RUNS = Row("model.beats.runs", "runs of five V beats with `t2` or `spe`, %", HIGH, plot_s=12)
SVDB_CHARTS = make_hourly_row("model.beats.charts", "`t2` and `spe` on svdb")
SVDB_CHANGES = make_hourly_row(
    "model.beats.changes", "`morphology`, `drift`, `st` and `qt` on svdb", 600
)
HEALTHY_CHARTS = make_hourly_row("model.healthy.charts", "`t2` and `spe` in healthy people")
HEALTHY = {
    kind: make_hourly_row(f"model.healthy.{kind}", f"`{kind}` in healthy people", TREND_PLOT_S)
    for kind in CHANGE_KINDS
}
SUDDEN = Row(
    "model.sudden.gain", "a lead halves, grows or inverts: `morphology` in 20 s, %", HIGH, plot_s=20
)
WIDENING = Row(
    "model.sudden.width", "the QRS widens by 30 %: `morphology` in 20 s, %", HIGH, plot_s=20
)
POSTURE = Row(
    "model.sudden.posture", "a change of posture raises one of these alarms, %", LOW, plot_s=400
)
NOISE = Row("model.sudden.noise", "a burst of noise raises one of these alarms, %", LOW, plot_s=400)
DRIFT = Row(
    "model.drift",
    "the QRS drifts by 30 % in 10 minutes: named by `drift`, %",
    HIGH,
    plot_s=TREND_PLOT_S,
)
CONFIDENCE_ROWS = {
    (confidence, group): {
        make_hourly_row(
            f"model.confidence.{group}.{confidence}.{kinds[0]}",
            f"confidence {confidence}: {' and '.join(f'`{kind}`' for kind in kinds)} {description}",
        ): kinds
        for kinds in (CHART_KINDS, ("morphology",))
    }
    for group, description in (("healthy", "in healthy people"), ("svdb", "on svdb"))
    for confidence in OTHER_CONFIDENCES
}
ST_FOUND = Row(
    "model.st.found", "ST episodes of 0.15 mV named by their lead, %", HIGH, plot_s=TREND_PLOT_S
)
ST_FALSE = make_hourly_row("model.st.false", "`st` outside the annotated episodes", TREND_PLOT_S)


def score_beats(name: str, result: Result) -> Iterator[Tally]:
    comparison, duration_s = result.compare_beats(LEARNING_PERIOD_S), result.record.duration_s
    times_s = comparison.samples / result.record.fs
    is_outlier = result.get_matched_column("outlier", comparison) == 1
    for label, row in OUTLIERS.items():
        is_class = comparison.true_labels == label
        yield row.count_fraction(is_outlier[is_class], times_s[is_class])
    errors_uv = result.get_matched_column("prediction_error_uv", comparison)
    yield PREDICTION.count_mean(np.where(comparison.true_labels == "N", errors_uv, np.nan), times_s)
    charts = result.find_alarms(*CHART_KINDS)
    yield count_found(RUNS, read_truth(name).find_label_spans("V{5,}"), charts)
    if name.startswith("svdb"):
        yield SVDB_CHARTS.count_alarms(charts, duration_s)
        yield SVDB_CHANGES.count_alarms(result.find_alarms(*CHANGE_KINDS), duration_s)


def make_beat_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    yield Case("", load_record(name), partial(score_beats, name))


def score_healthy(result: Result) -> Iterator[Tally]:
    yield HEALTHY_CHARTS.count_alarms(result.find_alarms(*CHART_KINDS), result.record.duration_s)
    for kind, row in HEALTHY.items():
        yield row.count_alarms(result.find_alarms(kind), result.record.duration_s)


def score_change(row: Row, kinds: Sequence[str], delay_s: float, result: Result) -> Iterator[Tally]:
    """Count whether one of `kinds` is raised, or recurs, within `delay_s` of the change."""
    delays_s = [span.start_s - START_S for span in result.find_alarms(*kinds)]
    delays_s += [
        event.t - START_S
        for event in result.other_events
        if event.type == "status" and event.status == "recurrence" and event.detail["kind"] in kinds
    ]
    yield row.count_fraction(any(0 < delay <= delay_s for delay in delays_s), START_S + 5)


def make_sudden_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record = load_record(name).cut(0, START_S + 180)
    for change in signal_changes.SUDDEN_CHANGES:
        row = SUDDEN if change in signal_changes.LEAD_GAINS else WIDENING
        score = partial(score_change, row, ["morphology"], SUDDEN_S)
        yield Case(change, signal_changes.add_sudden_change(record, change), score)
    score = partial(score_change, POSTURE, CHANGE_KINDS, np.inf)
    yield Case("posture", signal_changes.add_posture_change(record), score)
    is_noisy = (record.sample_times_s > START_S) & (record.sample_times_s < START_S + 120)
    for kind in "em", "ma":
        added = noise.make_recorded_noise(record, kind, create_rng(name)) * is_noisy[:, None]
        noisy = record._replace(signal=record.signal + added * noise.compute_noise_rms(record, 3))
        yield Case(kind, noisy, partial(score_change, NOISE, CHANGE_KINDS, np.inf))


def score_drift(variable: str, change: float, result: Result) -> Iterator[Tally]:
    named = [
        (span.alarm.evidence["variable"], span.alarm.evidence["change_percent"] > 0)
        for span in result.find_alarms("drift")
        if span.start_s > START_S
    ]
    yield DRIFT.count_fraction((variable, change > 0) in named, START_S)


def make_drift_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record = load_record(name).cut(0, START_S + DRIFT_S)
    for variable, change in DRIFTS:
        drifting = signal_changes.add_ramp(record, variable, change, DRIFT_S)
        yield Case(f"{variable} {change:+.0%}", drifting, partial(score_drift, variable, change))


def score_st(name: str, result: Result) -> Iterator[Tally]:
    episodes, alarms = read_st_episodes(get_record_path(name)), result.find_alarms("st")
    scored = [episode for episode in episodes if episode.is_scored]
    is_named = [any(e.is_named_by(span, result.record.leads) for span in alarms) for e in scored]
    yield ST_FOUND.count_fraction(is_named, [episode.start_s for episode in scored])
    if (false := find_false_alarms(episodes, alarms)) is not None:
        yield ST_FALSE.count_alarms(false, result.record.duration_s)


def score_confidence(rows: dict[Row, Sequence[str]], result: Result) -> Iterator[Tally]:
    for row, kinds in rows.items():
        yield row.count_alarms(result.find_alarms(*kinds), result.record.duration_s)


def make_confidence_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record, group = load_record(name), "svdb" if name.startswith("svdb") else "healthy"
    for confidence in OTHER_CONFIDENCES:
        score = partial(score_confidence, CONFIDENCE_ROWS[confidence, group])
        yield Case(str(confidence), record, score, {"models": {"confidence": confidence}})


def list_st_records(roles: Sequence[str]) -> list[str]:
    names = list_scarce_records(roles, "edb", "qtdb")
    return [name for name in names if name.startswith(("edb", "qtdb/sele"))]


TRIALS = [
    Trial(("model.beats",), list_unpaced_records, make_beat_cases),
    Trial(
        ("model.healthy",),
        list_healthy_records,
        lambda name, _: [Case("", load_record(name), score_healthy)],
    ),
    Trial(("model.sudden",), list_holter_records, make_sudden_cases),
    Trial(
        ("model.confidence",),
        lambda roles: list_healthy_records(roles) + list_records(roles, "svdb"),
        make_confidence_cases,
    ),
    Trial(("model.drift",), list_holter_records, make_drift_cases),
    Trial(
        ("model.st",),
        list_st_records,
        lambda name, _: [Case("", load_record(name), partial(score_st, name))],
    ),
]
