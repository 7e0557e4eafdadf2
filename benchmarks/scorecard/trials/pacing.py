"""Paced beats found, and pacemakers found in patients who have none."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks import noise
from benchmarks.bench_signals import make_beat_times, make_pulses
from benchmarks.records import get_record_path, load_record
from benchmarks.scorecard.patients import (
    create_rng,
    is_sinus,
    list_healthy_records,
    list_holter_records,
    list_records,
)
from benchmarks.scorecard.result import Result
from benchmarks.scorecard.rows import HIGH, LOW, Case, Row, Tally, Trial, make_hourly_row
from benchmarks.signal_changes import block_beats, resample_record
from monitor.evaluation.beat_scoring import read_annotations

RATES_HZ = (250, 500, 1000)
EXCERPT_S = 90
MUSCLE_MV = 0.1
PULSES = ((10, 0.0005), (-100, 0.001, 0.02))  # mV, width in s, and the overshoot's time constant
STANDSTILL_FROM_S = 60

TAPES = Row("paced.recorded.tapes", "mitdb's paced beats marked paced, %", HIGH)
RESTING = Row("paced.recorded.resting", "beats of paced resting ECGs marked paced, %", HIGH)
ADDED = Row("paced.added.found", "beats after added pulses marked paced, %", HIGH)
STANDSTILL = Row(
    "paced.added.asystole", "`asystole` in a standstill under pulses, %", HIGH, plot_s=20
)
UNPACED_RESTING = {
    fs: Row(f"unpaced.resting.{fs}", f"unpaced 12-lead ECGs with a paced beat, {fs} Hz, %", LOW)
    for fs in RATES_HZ
}
UNPACED_BEATS = Row(
    "unpaced.holter.beats", "unpaced patients' beats marked paced, %", LOW, digits=3
)
FALSE_NO_CAPTURE = make_hourly_row("unpaced.holter.no_capture", "`no_capture` in the unpaced")
MUSCLE = {
    fs: Row(
        f"unpaced.muscle.{fs}", f"beats marked paced in muscle noise, {fs} Hz, %", LOW, digits=2
    )
    for fs in RATES_HZ
}


def count_paced(row: Row, result: Result, start_s: float = 0) -> Iterator[Tally]:
    is_scored = result.beat_times_s >= start_s
    yield row.count_fraction(result.beats["paced"][is_scored] == 1, result.beat_times_s[is_scored])


def make_recorded_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    def score_tape(result: Result) -> Iterator[Tally]:
        annotations, comparison = read_annotations(get_record_path(name)), result.compare_beats(0)
        is_paced = np.isin(
            comparison.samples, annotations.sample[np.equal(annotations.symbol, "/")]
        )
        is_marked = result.get_matched_column("paced", comparison) == 1
        yield TAPES.count_fraction(
            is_marked[is_paced], comparison.samples[is_paced] / result.record.fs
        )

    yield Case(
        "", load_record(name), score_tape if "mitdb" in name else partial(count_paced, RESTING)
    )


def score_standstill(result: Result) -> Iterator[Tally]:
    starts_s = np.array([span.start_s for span in result.find_alarms("asystole")])
    is_raised = np.any((starts_s > STANDSTILL_FROM_S) & (starts_s < STANDSTILL_FROM_S + 10))
    yield STANDSTILL.count_fraction(is_raised, STANDSTILL_FROM_S + 5)


def make_added_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    excerpt = load_record(name).cut(0, EXCERPT_S)
    for fs, pulse in zip(RATES_HZ, PULSES * 2, strict=False) if is_sinus(excerpt) else ():
        record = resample_record(excerpt, fs)
        pulses = make_pulses(record.beat_times_s - 0.07, EXCERPT_S, fs, *pulse)
        paced = record._replace(signal=record.signal + np.outer(pulses, [1, -0.6]))
        yield Case(f"paced at {fs} Hz", paced, partial(count_paced, ADDED))
        stopped = block_beats(record, record.beat_times_s > STANDSTILL_FROM_S)
        pulses = make_pulses(
            make_beat_times(EXCERPT_S, 70, STANDSTILL_FROM_S), EXCERPT_S, fs, *pulse
        )
        stopped = stopped._replace(signal=stopped.signal + np.outer(pulses, [1, -0.6]))
        yield Case(f"standstill at {fs} Hz", stopped, score_standstill)


def make_resting_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    def score(row: Row, result: Result) -> Iterator[Tally]:
        paced_times_s = result.beat_times_s[result.beats["paced"] == 1]
        yield Tally(row.key, len(paced_times_s) > 0, 1, paced_times_s[:1])

    for fs, row in UNPACED_RESTING.items():
        yield Case(f"{fs} Hz", resample_record(load_record(name), fs), partial(score, row))


def make_unpaced_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    def score(result: Result) -> Iterator[Tally]:
        yield from count_paced(UNPACED_BEATS, result)
        yield FALSE_NO_CAPTURE.count_alarms(
            result.find_alarms("no_capture"), result.record.duration_s
        )

    yield Case("", load_record(name), score)


def make_muscle_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    for fs, row in MUSCLE.items():
        record = resample_record(load_record(name).cut(0, EXCERPT_S), fs)
        noisy = noise.add_muscle_noise(record, MUSCLE_MV, create_rng(name))
        yield Case(f"{fs} Hz", noisy, partial(count_paced, row))


def list_unpaced_records(roles: Sequence[str]) -> list[str]:
    return sorted(set(list_holter_records(roles)) - set(list_records(roles, "mitdb.paced")))


TRIALS = [
    Trial(
        ("paced.recorded",),
        lambda roles: list_records(roles, "mitdb.paced", "ptbxl"),
        make_recorded_cases,
    ),
    Trial(("paced.added",), list_unpaced_records, make_added_cases),
    Trial(
        ("unpaced.resting",), lambda roles: list_records(roles, "chapman500"), make_resting_cases
    ),
    Trial(
        ("unpaced.holter",),
        lambda roles: list_unpaced_records(roles) + list_healthy_records(roles),
        make_unpaced_cases,
    ),
    Trial(("unpaced.muscle",), list_unpaced_records, make_muscle_cases),
]
