"""Score one record's alarms against its reference annotations."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from monitor.evaluation.beat_scoring import compare_beats
from monitor.evaluation.episodes.reference import (
    ATRIAL_FIBRILLATION,
    CHALLENGE_ALARM_S,
    GroundTruth,
    Span,
    compute_overlap_s,
    read_bedside_alarm,
    read_ground_truth,
)
from monitor.evaluation.episodes.st import score_st_alarms
from monitor.evaluation.episodes.totals import (
    ChallengeAlarm,
    Durations,
    Episode,
    EpisodeScore,
    OutlierCounts,
    RaisedAlarm,
    VentricularRun,
)
from monitor.offline.alarm_spans import AlarmSpan, find_alarm_spans
from monitor.protocol.events import Beat, Event

GRACE_S = 3.0  # an alarm may come this long after the end of its episode
CHALLENGE_WINDOW_S = 16.0
RUN_BEATS = 3  # the annotations label three consecutive V beats as tachycardia
PACED_FRACTION = 0.1  # minimum fraction of Q beats in a record that counts as paced


def read_scored_length(path: Path, fs: float) -> int | None:
    """Return the sample count up to a challenge record's alarm, or None for any other record."""
    return round(CHALLENGE_ALARM_S * fs) if read_bedside_alarm(path) else None


def score_episodes(
    path: Path, fs: float, sample_count: int, events: list[Event], leads: Mapping[int, str]
) -> EpisodeScore:
    """Score all the `events` of the WFDB record at `path`, which has no extension.

    `leads` has the names of the analysed leads, by their channel indices in the record.
    """
    sample_count = min(sample_count, read_scored_length(path, fs) or sample_count)
    alarm_spans = find_alarm_spans(events, sample_count / fs)
    score = EpisodeScore(
        database=path.absolute().parent.name,
        record=path.name,
        duration_s=sample_count / fs,
        alarms=dict(Counter(alarm_span.alarm.kind for alarm_span in alarm_spans)),
    )
    st_alarms = [span for span in alarm_spans if span.alarm.kind == "st"]
    score.st = score_st_alarms(path, st_alarms, leads, score.duration_s)
    if bedside := read_bedside_alarm(path):
        kind, is_true = bedside
        window_start_s = CHALLENGE_ALARM_S - CHALLENGE_WINDOW_S
        final_alarms = [
            s.alarm for s in alarm_spans if s.alarm.kind == kind and s.end_s > window_start_s
        ]
        score.bedside = ChallengeAlarm(
            kind, is_true, bool(final_alarms), any(a.priority == "high" for a in final_alarms)
        )
    elif truth := read_ground_truth(path, fs, sample_count):
        _score_rhythms(score, truth, alarm_spans)
        if truth.beats.has_classes:
            beats = [event for event in events if isinstance(event, Beat)]
            score.outliers = _count_outliers(truth, beats)
            score.runs = _score_ventricular_runs(truth, beats)
    return score


def overlaps_episode(alarm_span: AlarmSpan, episode_span: Span) -> bool:
    return alarm_span.start_s <= episode_span[1] + GRACE_S and alarm_span.end_s >= episode_span[0]


def _score_rhythms(score: EpisodeScore, truth: GroundTruth, alarm_spans: list[AlarmSpan]) -> None:
    fibrillation = truth.find_fibrillation_spans()
    score.episodes["vfib"] = _match_episodes(fibrillation, alarm_spans, "vfib")
    score.durations["vfib"] = _compare_durations(fibrillation, alarm_spans, "vfib")
    true_spans_by_kind = {"vfib": fibrillation}
    if truth.beats.has_classes:
        score.episodes["vtach"] = _match_episodes(truth.find_vtach_spans(), alarm_spans, "vtach")
        score.episodes["asystole"] = _match_episodes(
            truth.find_asystole_spans(), alarm_spans, "asystole"
        )
        true_spans_by_kind |= {
            "vtach": truth.find_vtach_spans() + fibrillation,
            "asystole": truth.find_asystole_spans(),
            "brady": truth.find_extreme_brady_spans(),
            "tachy": truth.find_extreme_tachy_spans(),
        }
    if truth.beats.has_classes and len(truth.rhythms) > 0:
        atrial_spans = truth.find_rhythm_spans(*ATRIAL_FIBRILLATION)
        score.durations["irregular"] = _compare_durations(atrial_spans, alarm_spans, "irregular")
    for alarm_span in alarm_spans:
        spans = true_spans_by_kind.get(alarm_span.alarm.kind)
        if alarm_span.alarm.priority == "high" and spans is not None:
            is_true = any(overlaps_episode(alarm_span, span) for span in spans)
            score.high.append(
                RaisedAlarm(alarm_span.alarm.kind, round(alarm_span.start_s, 1), is_true)
            )


def _match_episodes(spans: list[Span], alarm_spans: list[AlarmSpan], kind: str) -> list[Episode]:
    """Return, for each of `spans`, whether an alarm of `kind` overlaps it, and with what delay."""
    episodes = []
    for start, end in spans:
        starts = [
            s.start_s
            for s in alarm_spans
            if s.alarm.kind == kind and overlaps_episode(s, (start, end))
        ]
        delay_s = round(starts[0] - start, 2) if starts and starts[0] >= start else None
        episodes.append(Episode(round(start, 1), round(end - start, 1), bool(starts), delay_s))
    return episodes


def _compare_durations(spans: list[Span], alarm_spans: list[AlarmSpan], kind: str) -> Durations:
    active = [
        (alarm_span.start_s, alarm_span.end_s)
        for alarm_span in alarm_spans
        if alarm_span.alarm.kind == kind
    ]
    annotated_s, active_s = (sum(end - start for start, end in s) for s in (spans, active))
    return Durations(annotated_s, active_s, compute_overlap_s(spans, active))


def _count_outliers(truth: GroundTruth, beats: list[Beat]) -> OutlierCounts | None:
    """Count outliers by true class, over the beats that EC57 scores; None for a paced record.

    A beat that was missed or has no PCA score counts as not flagged.
    """
    if np.mean(truth.beats.labels == "Q") >= PACED_FRACTION:
        return None
    comparison = compare_beats(truth.beats, [beat.sample for beat in beats])
    is_outlier = np.array([beat.outlier is True for beat in beats] + [False])  # -1 is a missed beat
    is_flagged = is_outlier[comparison.detection_indices]
    is_normal, is_ventricular = comparison.true_labels == "N", comparison.true_labels == "V"
    masks = (is_normal, is_normal & is_flagged, is_ventricular, is_ventricular & is_flagged)
    return OutlierCounts(*(int(mask.sum()) for mask in masks))


def _score_ventricular_runs(truth: GroundTruth, beats: list[Beat]) -> list[VentricularRun]:
    """Return, for each annotated VT, whether most beats were outliers, and the top contributors."""
    comparison = compare_beats(truth.beats, [beat.sample for beat in beats], start_s=0)
    times, runs = comparison.samples / truth.beats.fs, []
    for start, end in truth.find_rhythm_spans("VT"):
        indices = comparison.detection_indices[
            (times >= start) & (times <= end) & (comparison.true_labels == "V")
        ]
        detected_beats = [beats[index] for index in indices if index >= 0]
        outlier_count = sum(beat.outlier is True for beat in detected_beats)
        scores = [
            beat.features for beat in detected_beats if beat.features and beat.features.contributors
        ]
        top_contributors = Counter(score.contributors[0].variable for score in scores)
        if len(indices) >= RUN_BEATS:
            runs.append(
                VentricularRun(
                    round(start, 1), 2 * outlier_count > len(indices), dict(top_contributors)
                )
            )
    return runs
