"""QRSs found, and P waves, T waves and artefacts counted."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks import noise, signal_changes
from benchmarks.records import Record, load_record
from benchmarks.scorecard.patients import create_rng, is_sinus, list_holter_records, list_records
from benchmarks.scorecard.peers import DETECTORS
from benchmarks.scorecard.result import Result
from benchmarks.scorecard.rows import HIGH, LOW, Case, Row, Tally, Trial, make_hourly_row
from monitor.evaluation.beat_scoring import LEARNING_PERIOD_S, NO_BEAT
from monitor.evaluation.episodes.reference import GroundTruth
from training.self_labelled import load_contact_artefacts
from training.variations import make_contact_noise

HANDHELD_S = 10
HANDHELD_SNR_DB = (12, 6, 0, -6) * 10
EXCERPT_S = 240  # of a record that is altered
ALTERED_FROM_S = 60
SMALL_QRS_MV = 0.2
ESCAPE_RR_S = 1.83
STANDSTILL_S = 20


def make_detection_rows(key: str, title: str) -> tuple[Row, Row]:
    return (
        Row(f"qrs.{key}.found", f"QRS found, {title}, %", HIGH, digits=2),
        Row(f"qrs.{key}.true", f"QRS predictivity, {title}, %", HIGH, digits=2),
    )


ALL_LEADS = make_detection_rows("all", "both leads")
FIRST_LEAD = make_detection_rows("first", "first lead alone")
SECOND_LEAD = make_detection_rows("second", "second lead alone")
FALSE_ASYSTOLE = make_hourly_row("qrs.second.asystole", "false `asystole`, second lead alone")
WEAK_LEAD = make_detection_rows("second.weak", "a second lead across the QRS axis")
WEAK_ASYSTOLE = make_hourly_row("qrs.second.weak.asystole", "false `asystole` on that lead")
NOISY = make_detection_rows("noise", "0 dB of electrode motion half the time")
HANDHELD = make_detection_rows("handheld", "10 s of one lead with contact artefacts")
SMALL = make_detection_rows("small", f"one lead of {SMALL_QRS_MV} mV")
TWO_SIZES = [
    Row(f"qrs.small.{lead}", f"QRS found, {lead} lead alone with every other one a fifth, %", HIGH)
    for lead in ("first", "second")
]
BLOCK = make_detection_rows("block", "complete heart block on one lead")
P_WAVES = Row("qrs.block.p_waves", "P waves counted in a standstill or 2:1 block, %", LOW)
STANDSTILL = Row(
    "qrs.block.asystole", "`asystole` in a standstill with P waves, %", HIGH, plot_s=20
)


def score_detection(rows: tuple[Row, Row], start_s: float, result: Result) -> Iterator[Tally]:
    comparison = result.compare_beats(start_s)
    times_s = comparison.samples / result.record.fs
    is_true, is_detected = comparison.true_labels != NO_BEAT, comparison.detected_labels != NO_BEAT
    yield rows[0].count_fraction(is_detected[is_true], times_s[is_true])
    yield rows[1].count_fraction(is_true[is_detected], times_s[is_detected])


def score_second_lead(rows: tuple[Row, Row], asystole: Row, result: Result) -> Iterator[Tally]:
    yield from score_detection(rows, LEARNING_PERIOD_S, result)
    record = result.record
    true_spans = GroundTruth(record.reference, [], record.duration_s).find_asystole_spans()
    false_alarms = [
        span
        for span in result.find_alarms("asystole")
        if not any(start <= span.start_s <= end + 3 for start, end in true_spans)
    ]
    yield asystole.count_alarms(false_alarms, record.duration_s)


def make_both_lead_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record = load_record(name)
    yield Case("", record, partial(score_detection, ALL_LEADS, LEARNING_PERIOD_S))
    noisy = noise.add_noise_bursts(record, "em", 0, create_rng(name))
    yield Case("in noise", noisy, partial(score_detection, NOISY, LEARNING_PERIOD_S))


def derive_weak_lead(record: Record) -> Record:
    """Return the combination of both leads with the smallest QRS, scaled to at most SMALL_QRS_MV.

    Few patients have such a second lead, but they make most of the errors.
    """
    angles = np.linspace(0, np.pi, 24, endpoint=False)
    mixtures = np.array([np.cos(angles), np.sin(angles)], np.float32)
    excerpt = record.cut(0, EXCERPT_S)
    sizes_mv = excerpt._replace(signal=excerpt.signal @ mixtures).measure_qrs_sizes()
    mixture = mixtures[:, [sizes_mv.argmin()]] * min(SMALL_QRS_MV / sizes_mv.min(), 1)
    return record._replace(signal=record.signal @ mixture, leads=["weak"])


def make_one_lead_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record, score = load_record(name), partial(score_detection, FIRST_LEAD, LEARNING_PERIOD_S)
    yield Case("first lead", record.select_leads(0), score)
    score = partial(score_second_lead, SECOND_LEAD, FALSE_ASYSTOLE)
    yield Case("second lead", record.select_leads(1), score)
    score = partial(score_second_lead, WEAK_LEAD, WEAK_ASYSTOLE)
    yield Case("weak lead", derive_weak_lead(record), score)


def make_handheld_cases(name: str, roles: Sequence[str]) -> Iterator[Case]:
    record, rng = load_record(name).select_leads(0), create_rng(name)
    for snr_db in HANDHELD_SNR_DB:
        start_s = rng.uniform(0, record.duration_s - HANDHELD_S)
        excerpt = record.cut(start_s, HANDHELD_S)
        if len(excerpt.beat_times_s):
            segments = load_contact_artefacts(*roles)
            artefact = make_contact_noise(len(excerpt.signal), excerpt.fs, rng, segments)[:, None]
            signal = excerpt.signal + noise.compute_noise_rms(excerpt, snr_db) * artefact
            label, score = f"from {start_s:.0f} s", partial(score_detection, HANDHELD, 0)
            yield Case(label, excerpt._replace(signal=signal), score)


def score_alternate_beats(row: Row, result: Result) -> Iterator[Tally]:
    yield next(score_detection((row, row), ALTERED_FROM_S, result))


def make_small_qrs_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    record = load_record(name).cut(0, EXCERPT_S)
    small = record._replace(signal=record.signal * SMALL_QRS_MV / record.measure_qrs_sizes())
    yield Case("small", small.select_leads(0), partial(score_detection, SMALL, ALTERED_FROM_S))
    if not is_sinus(record):
        return
    gains = np.resize([1, 0.2], len(record.beat_times_s))
    altered = signal_changes.scale_waves(record, (-0.25, 0.45), gains)
    # Without its small beats, a slower rhythm looks more like a heart block.
    added_s = np.maximum(60 / 70 - np.diff(record.beat_times_s, append=np.inf), 0)
    slowed = signal_changes.stretch_segments(altered, (0.4, 0.45), added_s)
    for lead, row in enumerate(TWO_SIZES):
        for label, variant in ("", altered), ("at 70 bpm", slowed):
            yield Case(label, variant.select_leads(lead), partial(score_alternate_beats, row))


def make_complete_block(record: Record) -> Record:
    """Return the P waves of `record`, and its own QRS and T waves at an independent, slow rate."""
    atria = signal_changes.block_beats(record, np.ones(len(record.beat_times_s), bool))
    ventricles, signal, samples = record.signal - atria.signal, atria.signal.copy(), []
    offsets = np.arange(*np.rint(np.multiply(signal_changes.QRST_SPAN_S, record.fs)).astype(int))
    donors = record.reference.samples[2:-2]
    for time_s, donor in zip(
        np.arange(1, record.duration_s - 1, ESCAPE_RR_S), donors, strict=False
    ):
        samples.append(round(time_s * record.fs))
        signal[samples[-1] + offsets] += ventricles[donor + offsets]
    return Record.from_signal(signal[:, 0], record.fs, np.divide(samples, record.fs))


def score_blocked_beats(blocked_times_s: np.ndarray, result: Result) -> Iterator[Tally]:
    offsets_s = result.beat_times_s[:, None] - blocked_times_s
    is_counted = ((offsets_s > -0.3) & (offsets_s < 0.05)).any(axis=0)
    yield P_WAVES.count_fraction(is_counted, blocked_times_s)


def score_standstill(blocked_times_s: np.ndarray, result: Result) -> Iterator[Tally]:
    yield from score_blocked_beats(blocked_times_s, result)
    start_s = blocked_times_s[0]
    is_raised = any(0 < span.start_s - start_s < 10 for span in result.find_alarms("asystole"))
    yield STANDSTILL.count_fraction(is_raised, start_s + 5)


def make_block_cases(name: str, _: Sequence[str]) -> Iterator[Case]:
    both_leads = load_record(name).cut(0, EXCERPT_S)
    times_s = both_leads.beat_times_s
    for lead in (0, 1) if is_sinus(both_leads) else ():
        record = both_leads.select_leads(lead)
        score = partial(score_detection, BLOCK, 0)
        yield Case(f"lead {lead}, complete block", make_complete_block(record), score)
        is_blocked = (times_s > ALTERED_FROM_S) & (np.arange(len(times_s)) % 2 == 0)
        score = partial(score_blocked_beats, times_s[is_blocked])
        yield Case(f"lead {lead}, 2:1", signal_changes.block_beats(record, is_blocked), score)
        is_blocked = (times_s > ALTERED_FROM_S) & (times_s < ALTERED_FROM_S + STANDSTILL_S)
        stopped = signal_changes.block_beats(record, is_blocked).cut(0, ALTERED_FROM_S + 30)
        yield Case(
            f"lead {lead}, standstill", stopped, partial(score_standstill, times_s[is_blocked])
        )


def list_beat_records(roles: Sequence[str]) -> list[str]:
    return list_holter_records(roles) + list_records(roles, "qtdb.beats")


TRIALS = [
    Trial(("qrs.all", "qrs.noise"), list_beat_records, make_both_lead_cases),
    Trial(("qrs.first", "qrs.second"), list_beat_records, make_one_lead_cases, tuple(DETECTORS)),
    Trial(("qrs.handheld",), list_holter_records, make_handheld_cases, tuple(DETECTORS)),
    Trial(("qrs.small",), list_beat_records, make_small_qrs_cases),
    Trial(("qrs.block",), list_beat_records, make_block_cases),
]
