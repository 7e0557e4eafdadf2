"""QRS width, PQ and QT against cardiologists' marks, split by whether the true value is long."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import signal_changes
from benchmarks.records import Record, load_record
from benchmarks.scorecard.patients import is_sinus, list_records, load_resting_diagnoses
from benchmarks.scorecard.peers import DELINEATORS
from benchmarks.scorecard.result import Result
from benchmarks.scorecard.rows import HIGH, LOW, Case, Row, Tally, Trial
from benchmarks.wave_marks import BOUNDARIES, read_boundaries
from kernels.core.jit import Array
from monitor.evaluation.beat_scoring import MATCH_WINDOW_S, NO_BEAT, match_beats

LUDB_LEADS = ("i", "ii", "v1", "v2", "v3", "v4", "v5", "v6")  # the others are combinations
WIDE_QRS_MS = 115
STRETCH_FROM_S = 90  # after the patient's baseline has been learned
STRETCHED_S = 330  # the duration of a stretched excerpt
STRETCHED_QTC_MS = (520, 620, 720)
STRETCHED_PQ_MS = (280, 360, 430)
BEYOND_RANGE_MS = {"qt": 880, "pq": 560}
BEYOND_RANGE_S = 60  # the duration of an excerpt before it is stretched so far


class Interval(NamedTuple):
    title: str
    start: str  # one of BOUNDARIES
    end: str
    long_ms: float  # a patient's median from which the interval is long

    def measure_ms(self, columns: dict[str, Array], fs: float) -> Array:
        return (columns[self.end] - columns[self.start]) * 1000 / fs


INTERVALS = {
    "qrs": Interval("QRS width", "qrs_onset_sample", "qrs_end_sample", 120),
    "pq": Interval("PQ", "p_onset_sample", "qrs_onset_sample", 200),
    "qt": Interval("QT", "qrs_onset_sample", "t_end_sample", 480),
}


class ErrorRows(NamedTuple):
    bias: Row
    size: Row
    measured: Row

    @classmethod
    def create(cls, key: str, title: str) -> ErrorRows:
        return cls(
            Row(f"{key}.bias", f"{title}: mean error, ms", 0, scale=1, plot_s=3),
            Row(f"{key}.size", f"{title}: mean absolute error, ms", LOW, scale=1, plot_s=3),
            Row(f"{key}.measured", f"{title}: beats measured, %", HIGH, plot_s=3),
        )

    def count_errors(self, errors_ms: Array, times_s: Array, weight: float) -> Iterator[Tally]:
        """Yield the tallies of `errors_ms`, which are NaN where there was no measurement."""
        for tally in (
            self.bias.count_mean(errors_ms, times_s),
            self.size.count_mean(np.abs(errors_ms), times_s),
            self.measured.count_fraction(np.isfinite(errors_ms), times_s),
        ):
            yield tally._replace(
                numerator=weight * tally.numerator, denominator=weight * tally.denominator
            )


MARKED = {
    (leads, key, size): ErrorRows.create(
        f"interval.{leads}.{key}.{size}", f"{size} {interval.title}, {title}"
    )
    for leads, title in (("all", "all leads"), ("one", "one lead"))
    for key, interval in INTERVALS.items()
    for size in ("normal", "long")
}
STRETCHED = {
    "qt": ErrorRows.create("stretched.qt", "QTc stretched to 520 to 720 ms"),
    "pq": ErrorRows.create("stretched.pq", "PQ stretched to 280 to 430 ms"),
}
QT_ALARM = Row("stretched.qt.alarm", "stretched QTc with `qt`, %", HIGH, plot_s=4)
T_WAVES = Row("stretched.qt.false_beats", "its T waves counted as beats, %", LOW, digits=2)
ERASED_P = Row("stretched.no_p", "PQ reported at 120 bpm with the P waves erased, %", LOW, plot_s=3)
BEYOND_RANGE = {
    key: Row(f"stretched.beyond.{key}", f"{INTERVALS[key].title} of {ms} ms reported, %", LOW)
    for key, ms in BEYOND_RANGE_MS.items()
}
RIGHT_BLOCK_FOUND = Row(
    "diagnosed.wide.right", "right bundle branch blocks with a QRS of 115 ms, %", HIGH, plot_s=3
)
WIDE_FOUND = Row(
    "diagnosed.wide.found", "bundle branch blocks with a QRS of 115 ms, %", HIGH, plot_s=3
)
WIDE_FALSE = Row("diagnosed.wide.false", "other patients with a QRS of 115 ms, %", LOW, plot_s=3)
AF_PQ = Row("diagnosed.af_pq", "PQ reported in atrial fibrillation, %", LOW, plot_s=3)
SINUS_PQ = Row("diagnosed.sinus_pq", "PQ reported in sinus rhythm, %", HIGH, plot_s=3)
TACHYCARDIA_PQ = Row("diagnosed.fast_pq", "PQ reported in sinus tachycardia, %", HIGH, plot_s=3)
PQ_ROWS_BY_RHYTHM = {"AFIB": AF_PQ, "SB": SINUS_PQ, "SR": SINUS_PQ, "ST": TACHYCARDIA_PQ}


def load_marked_record(name: str, is_one_lead: bool) -> tuple[Record, dict[str, Array]]:
    """Return the record `name`, and the marks of its beats by column."""
    record, annotators = load_record(name), ["q1c"]
    if name.startswith("ludb"):
        annotators = ["ii"] if is_one_lead else list(LUDB_LEADS)
        record = record.select_leads(*map(record.leads.index, annotators))
    elif is_one_lead:
        record = record.select_leads(0)
    rows = read_boundaries(name, annotators, MATCH_WINDOW_S * record.fs)
    return record, dict(zip(("sample", *BOUNDARIES), rows.T, strict=True))


def measure_matched_ms(interval: Interval, samples: Array, result: Result) -> Array:
    """Return `interval` as measured on the beats at `samples`, NaN where it was not."""
    fs = result.record.fs
    matches = match_beats(samples, result.beats["sample"], MATCH_WINDOW_S * fs)
    return np.append(interval.measure_ms(result.beats, fs), np.nan)[matches]


def score_marked(leads: str, marks: dict[str, Array], result: Result) -> Iterator[Tally]:
    fs = result.record.fs
    for key, interval in INTERVALS.items():
        true_ms = interval.measure_ms(marks, fs)
        if (is_marked := np.isfinite(true_ms)).any():
            true_ms, samples = true_ms[is_marked], marks["sample"][is_marked]
            errors_ms = measure_matched_ms(interval, samples, result) - true_ms
            rows = MARKED[
                leads, key, "long" if np.median(true_ms) >= interval.long_ms else "normal"
            ]
            yield from rows.count_errors(errors_ms, samples / fs, 1 / len(samples))


def make_marked_cases(leads: str, name: str, _: Sequence[str]) -> Iterator[Case]:
    record, marks = load_marked_record(name, leads == "one")
    yield Case(f"{leads} lead", record, partial(score_marked, leads, marks))


def score_stretched(key: str, true_ms: float, result: Result) -> Iterator[Tally]:
    record = result.record
    is_scored = (record.beat_times_s > STRETCH_FROM_S + 20) & (record.reference.labels == "N")
    samples = record.reference.samples[is_scored][:-1]
    errors_ms = measure_matched_ms(INTERVALS[key], samples, result) - true_ms
    yield from STRETCHED[key].count_errors(errors_ms, samples / record.fs, 1 / len(samples))
    if key == "qt":
        yield QT_ALARM.count_fraction(bool(result.find_alarms("qt")), STRETCH_FROM_S + 100)
        comparison = result.compare_beats(STRETCH_FROM_S)
        false_times_s = comparison.samples[comparison.true_labels == NO_BEAT] / record.fs
        yield Tally(T_WAVES.key, len(false_times_s), len(samples), false_times_s)


def score_reported(row: Row, key: str, result: Result) -> Iterator[Tally]:
    """Yield the fraction of beats for which the interval `key` is reported, as a tally of `row`."""
    intervals_ms = INTERVALS[key].measure_ms(result.beats, result.record.fs)
    yield row.count_fraction(np.isfinite(intervals_ms), result.beat_times_s)


def make_stretched_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    """The true value is the median of the patient's marks, plus the time that is added."""
    whole, marks = load_marked_record(name, False)
    record = whole.cut(marks["sample"][0] / whole.fs - 200, STRETCHED_S)
    if not is_sinus(record):
        return
    rr_s = np.median(np.diff(record.beat_times_s))
    pq_ms, qt_ms = (
        np.nanmedian(INTERVALS[key].measure_ms(marks, record.fs)) for key in ("pq", "qt")
    )
    onset_s, end_s = (
        np.nanmedian(marks[column] - marks["sample"]) / record.fs
        for column in ("qrs_onset_sample", "qrs_end_sample")
    )
    is_stretched = record.beat_times_s > STRETCH_FROM_S
    spans_s = {
        "qt": (end_s + 0.02, onset_s + qt_ms / 1000 - 0.12),
        "pq": (onset_s - 0.025, onset_s - 0.01),
    }
    for qtc_ms in STRETCHED_QTC_MS:
        added_s = np.linspace(0, 0.6, 601)
        added_s = np.interp(qtc_ms, (qt_ms + 1000 * added_s) / np.cbrt(rr_s + added_s), added_s)
        if qt_ms + 1000 * added_s <= 750:
            stretched = signal_changes.stretch_segments(
                record, spans_s["qt"], added_s * is_stretched
            )
            score = partial(score_stretched, "qt", qt_ms + 1000 * added_s)
            yield Case(f"QTc {qtc_ms}", stretched, score)
    for target_ms in STRETCHED_PQ_MS if np.isfinite(pq_ms) else ():
        added_s = (target_ms - pq_ms) / 1000 * is_stretched
        stretched = signal_changes.stretch_segments(record, spans_s["pq"], added_s)
        yield Case(f"PQ {target_ms}", stretched, partial(score_stretched, "pq", target_ms))
    excerpt = record.cut(0, BEYOND_RANGE_S)
    for key, true_ms in ("qt", qt_ms), ("pq", pq_ms):
        if np.isfinite(true_ms):
            added_s = np.full(len(excerpt.beat_times_s), (BEYOND_RANGE_MS[key] - true_ms) / 1000)
            stretched = signal_changes.stretch_segments(excerpt, spans_s[key], added_s)
            score = partial(score_reported, BEYOND_RANGE[key], key)
            yield Case(f"{key} beyond the range", stretched, score)
    if np.isfinite(pq_ms):
        span_s = onset_s - pq_ms / 1000 - 0.03, onset_s - 0.005
        yield Case(
            "no P wave",
            make_fast_rhythm(record.cut(0, 90), span_s, onset_s + qt_ms / 1000),
            partial(score_reported, ERASED_P, "pq"),
        )


def make_fast_rhythm(record: Record, p_span_s: tuple[float, float], t_end_s: float) -> Record:
    """Return `record` without P waves and at 120 bpm: its diastoles and ST segments are shorter."""
    record = signal_changes.scale_waves(record, p_span_s, np.zeros(len(record.beat_times_s)))
    peaks = record.reference.samples
    old = (peaks[:, None] + record.fs * np.array([p_span_s[1] - 0.02, 0.08, t_end_s])).ravel()
    new_peaks = np.rint(record.fs * 0.5 * np.arange(1, len(peaks) + 1)).astype(np.int64)
    new = (
        new_peaks[:, None]
        + record.fs * np.array([p_span_s[1] - 0.02, 0.08, 0.8 * min(t_end_s, 0.42)])
    ).ravel()
    positions = np.interp(np.arange(new_peaks[-1]), new, np.maximum.accumulate(old))
    reference = replace(record.reference, samples=new_peaks)
    return record._replace(
        signal=signal_changes.read_signal_at(record, positions), reference=reference
    )


def make_diagnosed_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    diagnoses = set(load_resting_diagnoses()[name])

    def score(result: Result) -> Iterator[Tally]:
        is_conducted = result.beats["label"] != "V"
        widths_ms = INTERVALS["qrs"].measure_ms(result.beats, result.record.fs)[is_conducted]
        is_wide = len(widths_ms) > 0 and np.median(widths_ms) >= WIDE_QRS_MS
        if "RBBB" in diagnoses:
            yield RIGHT_BLOCK_FOUND.count_fraction(is_wide, 5)
        if diagnoses & {"RBBB", "LBBB"}:
            yield WIDE_FOUND.count_fraction(is_wide, 5)
        elif "IVB" not in diagnoses:
            yield WIDE_FALSE.count_fraction(is_wide, 5)
        for rhythm in diagnoses & PQ_ROWS_BY_RHYTHM.keys():
            yield from score_reported(PQ_ROWS_BY_RHYTHM[rhythm], "pq", result)

    yield Case(" ".join(sorted(diagnoses)), load_record(name), score)


def list_marked_records(roles: Sequence[str]) -> list[str]:
    return list_records(roles, "ludb", "qtdb")


TRIALS = [
    Trial(("interval.all",), list_marked_records, partial(make_marked_cases, "all")),
    Trial(
        ("interval.one",),
        list_marked_records,
        partial(make_marked_cases, "one"),
        tuple(DELINEATORS),
    ),
    Trial(("stretched",), lambda roles: list_records(roles, "qtdb.beats"), make_stretched_cases),
    Trial(("diagnosed",), lambda roles: list_records(roles, "chapman"), make_diagnosed_cases),
]
