"""V and S beats found, and artefacts, aberrant beats and sinus beats labelled as such."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks import noise
from benchmarks.records import get_record_path, load_record
from benchmarks.scorecard.patients import (
    create_rng,
    list_holter_records,
    list_records,
    load_resting_diagnoses,
)
from benchmarks.scorecard.result import Result
from benchmarks.scorecard.rows import HIGH, LOW, Case, Row, Tally, Trial, make_hourly_row
from monitor.evaluation.beat_scoring import LEARNING_PERIOD_S, NO_BEAT, read_annotations
from training.self_labelled import load_diagnoses

SNR_DB = 6
ABERRANT_SYMBOLS = ("a", "L", "R")  # aberrated atrial beats, and bundle branch blocks
VENTRICULAR_KINDS = ("vtach", "ventricular_run", "vfib", "bigeminy", "trigeminy", "pvc_rate")

CLEAN = {
    (database, label): (
        Row(f"label.clean.{database}.{label}.found", f"{label} found, {database}, %", HIGH),
        Row(f"label.clean.{database}.{label}.true", f"{label} predictivity, {database}, %", HIGH),
    )
    for database in ("mitdb", "svdb")
    for label in "VS"
}
ABERRANT = Row("label.clean.aberrant", "aberrant and BBB beats labelled V, %", LOW, digits=2)
FIRST_LEAD = {c: Row(f"label.first.{c}", f"{c} F1, first lead alone, %", HIGH) for c in "VS"}
NOISY = {
    c: Row(f"label.noise.{c}", f"{c} F1, {SNR_DB} dB of electrode motion, %", HIGH) for c in "VS"
}
NOISY_FIRST_LEAD = {"V": Row("label.noise.first", "V F1 there, first lead alone, %", HIGH)}
ARTEFACTS = make_hourly_row("label.noise.artefacts", "artefacts labelled V there", plot_s=8)
ADDED_ALARMS = make_hourly_row("label.noise.alarms", "ventricular alarms with no V beat there")
HANDHELD = {  # by diagnosis and label
    ("N", "V"): Row(
        "label.handheld.V", "V labels in normal hand-held recordings, %", LOW, digits=2
    ),
    ("N", "S"): Row(
        "label.handheld.S", "S labels in normal hand-held recordings, %", LOW, digits=2
    ),
    ("A", "S"): Row("label.handheld.af", "S labels in hand-held atrial fibrillation, %", LOW),
}
RESTING_V = Row("label.resting.found", "resting ECGs with V beats that get a V label, %", HIGH)
RESTING_OTHERS = Row("label.resting.false", "other resting ECGs that get a V label, %", LOW)


def score_clean(name: str, result: Result) -> Iterator[Tally]:
    comparison = result.compare_beats(LEARNING_PERIOD_S)
    times_s = comparison.samples / result.record.fs
    for label in "VS":
        found, true = CLEAN[name.partition("/")[0], label]
        is_error, is_class = comparison.find_errors(label), comparison.true_labels == label
        is_claimed = is_class != is_error
        yield found.count_fraction(~is_error[is_class], times_s[is_class])
        yield true.count_fraction(is_class[is_claimed], times_s[is_claimed])
    annotations = read_annotations(get_record_path(name))
    aberrant_samples = annotations.sample[np.isin(annotations.symbol, ABERRANT_SYMBOLS)]
    is_aberrant = np.isin(comparison.samples, aberrant_samples)
    yield ABERRANT.count_fraction(
        comparison.detected_labels[is_aberrant] == "V", times_s[is_aberrant]
    )


def score_f1(rows: dict[str, Row], result: Result) -> Iterator[Tally]:
    comparison = result.compare_beats(LEARNING_PERIOD_S)
    for label, row in rows.items():
        is_error = comparison.find_errors(label)
        true_count = np.sum((comparison.true_labels == label) & ~is_error)
        error_times_s = comparison.samples[is_error] / result.record.fs
        yield Tally(row.key, 2 * true_count, 2 * true_count + is_error.sum(), error_times_s)


def score_noisy(result: Result) -> Iterator[Tally]:
    yield from score_f1(NOISY, result)
    record, comparison = result.record, result.compare_beats(0)
    is_artefact = (comparison.true_labels == NO_BEAT) & (comparison.detected_labels == "V")
    times_s = comparison.samples / record.fs
    yield Tally(ARTEFACTS.key, is_artefact.sum(), record.duration_s, times_s[is_artefact])
    # An alarm is false if under half of the V labels in the 10 s before it are right.
    is_claimed, false_alarms = comparison.detected_labels == "V", []
    for span in result.find_alarms(*VENTRICULAR_KINDS):
        is_recent = is_claimed & (times_s > span.start_s - 10) & (times_s <= span.start_s)
        is_right = np.isin(comparison.true_labels[is_recent], ["V", "F"])
        if 2 * is_right.sum() <= len(is_right):
            false_alarms.append(span)
    yield ADDED_ALARMS.count_alarms(false_alarms, record.duration_s)


def make_clean_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record = load_record(name)
    yield Case("", record, partial(score_clean, name))
    yield Case("first lead", record.select_leads(0), partial(score_f1, FIRST_LEAD))


def make_noisy_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record = noise.add_noise_bursts(load_record(name), "em", SNR_DB, create_rng(name))
    yield Case("in noise", record, score_noisy)
    yield Case("first lead in noise", record.select_leads(0), partial(score_f1, NOISY_FIRST_LEAD))


def make_handheld_cases(name: str, roles: Sequence[str]) -> Iterator[Case]:
    def score(result: Result) -> Iterator[Tally]:
        for (diagnosis, label), row in HANDHELD.items():
            if diagnosis == load_diagnoses(*roles)[name]:
                yield row.count_fraction(result.beats["label"] == label, result.beat_times_s)

    yield Case("", load_record(name), score)


def make_resting_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    def score(result: Result) -> Iterator[Tally]:
        row = RESTING_V if "VPB" in load_resting_diagnoses()[name] else RESTING_OTHERS
        yield row.count_fraction("V" in result.beats["label"], 5)

    yield Case("", load_record(name), score)


TRIALS = [
    Trial(("label.clean", "label.first"), list_holter_records, make_clean_cases),
    Trial(("label.noise",), list_holter_records, make_noisy_cases),
    Trial(("label.handheld",), lambda roles: list(load_diagnoses(*roles)), make_handheld_cases),
    Trial(("label.resting",), lambda roles: list_records(roles, "chapman"), make_resting_cases),
]
