"""Rhythm alarms: episodes found, arrests covered, and false alarms by kind."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.records import get_record_path, load_record
from benchmarks.scorecard.patients import is_sinus, list_holter_records, list_records
from benchmarks.scorecard.result import Result, is_any_active
from benchmarks.scorecard.rows import HIGH, LOW, Case, Row, Tally, Trial, make_hourly_row
from benchmarks.signal_changes import block_beats
from monitor.evaluation.episodes import reference
from monitor.evaluation.episodes.reference import GroundTruth, Span
from monitor.evaluation.episodes.score import CHALLENGE_WINDOW_S, overlaps_episode
from training.corpus import is_within
from training.self_labelled import load_diagnoses

LETHAL_KINDS = ("asystole", "vfib", "vtach")
MISS_COST = 5  # the challenge's weight of a missed true alarm
PAUSE_AT_S = 100
MIN_FIBRILLATION_S = 5
COVERED_FROM_S = 10  # into an episode of fibrillation
RECOVERY_S = 60  # after which `vfib` should have cleared
RESUMED_FROM_S = 20  # into a working rhythm, by when every lethal alarm should have cleared
WORKING_RHYTHMS = ("N", "NSR", "SBR", "NOD", "AFIB", "B", "BI", "PM")

# For each kind: the priorities that are judged, and its annotated episodes.
EPISODES = {
    "asystole": (("high",), GroundTruth.find_asystole_spans),
    "vtach": (("high",), GroundTruth.find_vtach_spans),
    "brady": (("high",), GroundTruth.find_extreme_brady_spans),
    "tachy": (("high",), GroundTruth.find_extreme_tachy_spans),
    "ventricular_run": ((), lambda truth: truth.find_label_spans("VVV+")),
    "svt": ((), GroundTruth.find_svt_spans),
    "pause": ((), GroundTruth.find_pause_spans),
    "bigeminy": ((), lambda truth: truth.find_label_spans("([^V]V){4,}")),
    "trigeminy": ((), lambda truth: truth.find_label_spans("([^V][^V]V){4,}")),
}
# An episode is also found if one of these kinds, which inhibit its own, is active.
SUBSTITUTES = {
    "tachy": LETHAL_KINDS,
    "brady": LETHAL_KINDS,
    "ventricular_run": LETHAL_KINDS,
    "svt": ("tachy",),
    "pause": ("brady", "asystole"),
    "bigeminy": ("trigeminy", "pvc_rate", "vtach"),
    "trigeminy": ("bigeminy", "pvc_rate", "vtach"),
}
FOUND, FALSE = {}, {}
for _kind in EPISODES:
    FOUND[_kind] = Row(f"holter.{_kind}.found", f"`{_kind}` episodes found, %", HIGH, plot_s=15)
    FALSE[_kind] = make_hourly_row(f"holter.{_kind}.false", f"false `{_kind}`")
FALSE_VFIB = make_hourly_row("holter.vfib.false", "false `vfib`")
AF_FOUND = Row("holter.irregular.found", "atrial fibrillation's time with `irregular`, %", HIGH)
AF_FALSE = Row("holter.irregular.false", "other time with `irregular`, %", LOW)
ALL_ALARMS = make_hourly_row("holter.all", "alarms of all kinds")
FIRST_LEAD_FALSE = make_hourly_row("holter.first_lead", "false high alarms, first lead alone")

BEDSIDE_SCORE = Row("bedside.score", "the 2015 challenge's score", HIGH, plot_s=20)
BEDSIDE = {
    (kind, is_true): Row(
        f"bedside.{kind}.{'found' if is_true else 'false'}",
        f"{'true' if is_true else 'false'} bedside `{kind}` alarms raised, %",
        HIGH if is_true else LOW,
        plot_s=20,
    )
    for kind in reference.CHALLENGE_KINDS.values()
    for is_true in (True, False)
}
VFIB_FOUND = Row("arrest.found", "fibrillation of 5 s with `vfib`, %", HIGH, plot_s=20)
COVERED = Row(
    "arrest.covered", "its seconds from the tenth with a lethal alarm, %", HIGH, plot_s=30
)
SILENT = Row("arrest.silent", "those with no medium or high alarm, %", LOW, plot_s=30)
LINGERING = Row(
    "arrest.lingering", "time with `vfib`, a minute from any episode, %", LOW, plot_s=30
)
HELD = Row("arrest.held", "time in a working rhythm with a lethal alarm, %", LOW, plot_s=30)
HANDHELD_HIGH = {
    diagnosis: Row(f"handheld.high.{diagnosis}", f"{title} with a lethal alarm, %", LOW, plot_s=30)
    for diagnosis, title in (("N", "normal recordings"), ("A", "atrial fibrillation"))
} | {"~": Row("handheld.high.noisy", "noisy recordings with a lethal alarm, %", LOW, plot_s=30)}
HANDHELD_AF = {
    "A": Row("handheld.af.found", "atrial fibrillation with `irregular`, %", HIGH, plot_s=30),
    "N": Row("handheld.af.false", "normal recordings with `irregular`, %", LOW, plot_s=30),
}


def read_truth(name: str) -> GroundTruth:
    record = load_record(name)
    return reference.read_ground_truth(get_record_path(name), record.fs, len(record.signal))


def find_false_alarms(kind: str, truth: GroundTruth, result: Result) -> list:
    priorities, find_spans = EPISODES.get(kind, ((), lambda _: []))
    spans = find_spans(truth) + truth.find_fibrillation_spans()
    alarms = result.find_alarms(kind, priorities=priorities)
    return [alarm for alarm in alarms if not any(overlaps_episode(alarm, span) for span in spans)]


def count_found(row: Row, spans: list[Span], alarms: list) -> Tally:
    is_found = [any(overlaps_episode(alarm, span) for alarm in alarms) for span in spans]
    return row.count_fraction(is_found, [start_s for start_s, _ in spans])


def score_holter(truth: GroundTruth, result: Result) -> Iterator[Tally]:
    for kind, (priorities, find_spans) in EPISODES.items():
        alarms = result.find_alarms(kind, *SUBSTITUTES.get(kind, ()), priorities=priorities)
        yield count_found(FOUND[kind], find_spans(truth), alarms)
        yield FALSE[kind].count_alarms(find_false_alarms(kind, truth, result), truth.duration_s)
    yield FALSE_VFIB.count_alarms(find_false_alarms("vfib", truth, result), truth.duration_s)
    yield ALL_ALARMS.count_alarms(result.find_alarms(), truth.duration_s)
    if truth.rhythms:
        times_s = np.arange(truth.duration_s)
        is_af = is_within(times_s, truth.find_rhythm_spans(*reference.ATRIAL_FIBRILLATION))
        is_active = is_any_active(result.find_alarms("irregular"), times_s)
        yield AF_FOUND.count_fraction(is_active[is_af], times_s[is_af])
        yield AF_FALSE.count_fraction(is_active[~is_af], times_s[~is_af])


def score_first_lead(truth: GroundTruth, result: Result) -> Iterator[Tally]:
    kinds = *LETHAL_KINDS, "brady", "tachy"
    alarms = [alarm for kind in kinds for alarm in find_false_alarms(kind, truth, result)]
    yield FIRST_LEAD_FALSE.count_alarms(alarms, truth.duration_s)


def score_added_pause(result: Result) -> Iterator[Tally]:
    spans = GroundTruth(result.record.reference, [], result.record.duration_s).find_pause_spans()
    yield count_found(FOUND["pause"], spans, result.find_alarms("pause", *SUBSTITUTES["pause"]))


def make_holter_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record, truth = load_record(name), read_truth(name)
    yield Case("", record, partial(score_holter, truth))
    yield Case("first lead", record.select_leads(0), partial(score_first_lead, truth))
    if is_sinus(record := record.cut(0, PAUSE_AT_S + 20)):  # few records have a pause of their own
        is_blocked = np.abs(record.beat_times_s - PAUSE_AT_S) < 1.1
        yield Case("added pause", block_beats(record, is_blocked), score_added_pause)


def make_bedside_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    kind, is_true = reference.read_bedside_alarm(get_record_path(name))
    end_s = reference.CHALLENGE_ALARM_S

    def score(result: Result) -> Iterator[Tally]:
        is_raised = any(
            span.end_s > end_s - CHALLENGE_WINDOW_S for span in result.find_alarms(kind)
        )
        yield BEDSIDE[kind, is_true].count_fraction(is_raised, end_s)
        is_right, weight = is_raised == is_true, MISS_COST if is_true and not is_raised else 1
        yield Tally(BEDSIDE_SCORE.key, is_right, weight, [] if is_right else [end_s])

    label = f"{'true' if is_true else 'false'} {kind}"
    yield Case(label, load_record(name).cut(0, end_s), score)


def score_arrest(truth: GroundTruth, result: Result) -> Iterator[Tally]:
    spans, times_s = truth.find_fibrillation_spans(), np.arange(truth.duration_s)
    sustained = [(start, end) for start, end in spans if end - start >= MIN_FIBRILLATION_S]
    yield count_found(VFIB_FOUND, sustained, result.find_alarms("vfib"))
    late_spans = [(a + COVERED_FROM_S, b) for a, b in spans if b - a > COVERED_FROM_S]
    arrest_times_s = times_s[is_within(times_s, late_spans)]
    is_covered = is_any_active(result.find_alarms(*LETHAL_KINDS), arrest_times_s)
    yield COVERED.count_fraction(is_covered, arrest_times_s)
    is_alarming = is_any_active(result.find_alarms(priorities=("medium", "high")), arrest_times_s)
    yield SILENT.count_fraction(~is_alarming, arrest_times_s)
    near_spans = reference.merge_spans([(a - RECOVERY_S, b + RECOVERY_S) for a, b in spans])
    other_times_s = times_s[~is_within(times_s, near_spans)]
    is_on = is_any_active(result.find_alarms("vfib"), other_times_s)
    yield LINGERING.count_fraction(is_on, other_times_s)


def score_working_rhythm(truth: GroundTruth, result: Result) -> Iterator[Tally]:
    spans, times_s = truth.find_rhythm_spans(*WORKING_RHYTHMS), np.arange(truth.duration_s)
    late_spans = [(a + RESUMED_FROM_S, b) for a, b in spans if b - a > RESUMED_FROM_S]
    times_s = times_s[is_within(times_s, late_spans)]
    yield HELD.count_fraction(is_any_active(result.find_alarms(*LETHAL_KINDS), times_s), times_s)


def make_arrest_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record, truth = load_record(name), read_truth(name)
    yield Case("", record, partial(score_arrest, truth))
    if name.startswith("vfdb"):  # cudb does not annotate its tachycardias
        yield Case("working rhythm", record, partial(score_working_rhythm, truth))


def make_handheld_cases(name: str, roles: Sequence[str]) -> Iterator[Case]:
    def score(result: Result) -> Iterator[Tally]:
        for rows, kinds in (HANDHELD_HIGH, LETHAL_KINDS), (HANDHELD_AF, ["irregular"]):
            if row := rows.get(load_diagnoses(*roles)[name]):
                alarms = result.find_alarms(*kinds)
                yield row.count_fraction(bool(alarms), alarms[0].start_s if alarms else 0)

    yield Case("", load_record(name), score)


TRIALS = [
    Trial(("holter",), list_holter_records, make_holter_cases),
    Trial(("bedside",), lambda roles: list_records(roles, "challenge2015"), make_bedside_cases),
    Trial(("arrest",), lambda roles: list_records(roles, "cudb", "vfdb"), make_arrest_cases),
    Trial(("handheld",), lambda roles: list(load_diagnoses(*roles)), make_handheld_cases),
]
