"""Per-record alarm scores, and their gross metrics by database."""

from collections import Counter
from collections.abc import Iterable, Iterator
from statistics import median
from typing import Any

from msgspec import Struct

Metrics = dict[str, Any]

SUSTAINED_S = 5.0  # a shorter burst of flutter ends before staff could respond to an alarm
MISS_COST = 5  # the challenge's weight on a true alarm that is suppressed
SINUS_RECORDS = ("100", "101", "103", "112", "115", "117", "121", "122", "123")  # of mitdb
MAX_LISTED_FAILURES = 12  # per line of text


class Episode(Struct):
    start_s: float
    duration_s: float
    found: bool
    delay_s: float | None  # None if the episode was missed, or the alarm was already active


class RaisedAlarm(Struct):
    kind: str
    time_s: float
    is_true: bool


class Durations(Struct):
    annotated_s: float
    active_s: float
    both_s: float


class OutlierCounts(Struct):
    normal: int
    normal_flagged: int
    ventricular: int
    ventricular_flagged: int


class VentricularRun(Struct):
    start_s: float
    flagged: bool
    leading: dict[str, int]  # for each variable, the number of beats whose top contributor it is


class ChallengeAlarm(Struct):
    kind: str
    is_true: bool
    active: bool
    high_priority: bool


class StScore(Struct):
    episodes: list[Episode] = []  # one is found if a new alarm names its lead and direction
    alarms: list[RaisedAlarm] = []  # empty if the record begins during an episode


class EpisodeScore(Struct, kw_only=True):
    """One record's alarm scores. A field that the annotations cannot score is left empty."""

    database: str
    record: str
    duration_s: float
    alarms: dict[str, int]  # raised, by kind
    high: list[RaisedAlarm] = []
    episodes: dict[str, list[Episode]] = {}
    durations: dict[str, Durations] = {}
    outliers: OutlierCounts | None = None
    runs: list[VentricularRun] = []
    bedside: ChallengeAlarm | None = None
    st: StScore | None = None


def summarise_episode_scores(scores: dict[str, EpisodeScore]) -> dict[str, Metrics]:
    """Return gross metrics for each database, and for `vfib` over cudb and vfdb together."""
    databases: dict[str, list[EpisodeScore]] = {}
    for score in scores.values():
        databases.setdefault(score.database, []).append(score)
    summary = {name: _compute_metrics(group) for name, group in databases.items()}
    if {"cudb", "vfdb"} <= databases.keys():
        combined = _compute_metrics(databases["cudb"] + databases["vfdb"])
        summary["cudb and vfdb"] = {key: combined[key] for key in ("records", "hours", "vfib")}
    return summary


def _compute_metrics(scores: list[EpisodeScore]) -> Metrics:
    hours = sum(score.duration_s for score in scores) / 3600
    alarms = dict(sum((Counter(score.alarms) for score in scores), Counter()).most_common())
    counts = {"all": sum(alarms.values()), **alarms} if hours else {}
    metrics = {
        "records": len(scores),
        "hours": round(hours, 2),
        "alarms": alarms,
        "alarms_per_hour": {kind: round(count / hours, 2) for kind, count in counts.items()},
        "high_priority": _summarise_high_priority(scores),
        **{kind: _summarise_episodes(scores, kind) for kind in ("asystole", "vtach", "vfib")},
        "irregular": _summarise_durations(scores, "irregular"),
        "st": _summarise_st(scores),
        "outlier": _summarise_outliers(scores),
        "plain_sinus": _summarise_sinus_records(scores),
        "ventricular_runs": {
            score.record: _summarise_runs(score.runs) for score in scores if score.runs
        },
        "challenge": _summarise_challenge(scores),
    }
    return {name: value for name, value in metrics.items() if value or name in ("hours", "vfib")}


def _compute_percent(part: float, total: float) -> float | None:
    return round(100 * part / total, 1) if total else None


def _summarise_high_priority(scores: list[EpisodeScore]) -> Metrics | None:
    if not any("vtach" in score.episodes for score in scores):
        return None
    false_alarms = [
        f"{s.record} {a.kind} {a.time_s:g} s" for s in scores for a in s.high if not a.is_true
    ]
    return {"alarms": sum(len(score.high) for score in scores), "false": false_alarms}


def _summarise_episodes(scores: list[EpisodeScore], kind: str) -> Metrics | None:
    episodes = [(s.record, episode) for s in scores for episode in s.episodes.get(kind, ())]
    alarms = [(s.record, alarm) for s in scores for alarm in s.high if alarm.kind == kind]
    if not episodes and not alarms:
        return None
    sustained_detections = [
        episode.found for _, episode in episodes if episode.duration_s >= SUSTAINED_S
    ]
    return _summarise_detections(episodes, alarms) | {
        "sustained": len(sustained_detections),
        "sustained_found": sum(sustained_detections),
        "by_duration": _summarise_durations(scores, kind),
    }


def _summarise_st(scores: list[EpisodeScore]) -> Metrics | None:
    scored = [(score.record, score.st) for score in scores if score.st]
    episodes = [(record, episode) for record, st in scored for episode in st.episodes]
    alarms = [(record, alarm) for record, st in scored for alarm in st.alarms]
    return _summarise_detections(episodes, alarms) if episodes or alarms else None


def _summarise_detections(
    episodes: list[tuple[str, Episode]], alarms: list[tuple[str, RaisedAlarm]]
) -> Metrics:
    """Return the metrics of `episodes` and `alarms`, each paired with its record's name."""
    detected_count = sum(episode.found for _, episode in episodes)
    delays = [episode.delay_s for _, episode in episodes if episode.delay_s is not None]
    false_alarms = [f"{record} {alarm.time_s:g} s" for record, alarm in alarms if not alarm.is_true]
    return {
        "episodes": len(episodes),
        "found": detected_count,
        "sensitivity": _compute_percent(detected_count, len(episodes)),
        "alarms": len(alarms),
        "predictivity": _compute_percent(len(alarms) - len(false_alarms), len(alarms)),
        "median_delay_s": round(median(delays), 1) if delays else None,
        "longest_delay_s": round(max(delays), 1) if delays else None,
        "missed": [f"{record} {e.start_s:g} s" for record, e in episodes if not e.found],
        "false": false_alarms,
    }


def _summarise_durations(scores: list[EpisodeScore], kind: str) -> Metrics | None:
    durations = [score.durations[kind] for score in scores if kind in score.durations]
    annotated_s = sum(d.annotated_s for d in durations)
    active_s = sum(d.active_s for d in durations)
    if not annotated_s and not active_s:
        return None
    both_s = sum(d.both_s for d in durations)
    return {
        "annotated_s": round(annotated_s),
        "sensitivity": _compute_percent(both_s, annotated_s),
        "predictivity": _compute_percent(both_s, active_s),
    }


def _summarise_outliers(scores: list[EpisodeScore]) -> Metrics | None:
    counts = [score.outliers for score in scores if score.outliers]
    if not counts:
        return None
    normal, ventricular = sum(c.normal for c in counts), sum(c.ventricular for c in counts)
    return {
        "records": len(counts),
        "normal_percent": _compute_percent(sum(c.normal_flagged for c in counts), normal),
        "ventricular_percent": _compute_percent(
            sum(c.ventricular_flagged for c in counts), ventricular
        ),
    }


def _summarise_sinus_records(scores: list[EpisodeScore]) -> Metrics | None:
    sinus = [s for s in scores if s.database == "mitdb" and s.record in SINUS_RECORDS]
    if not sinus:
        return None
    count = sum(score.alarms.get(kind, 0) for score in sinus for kind in ("morphology", "drift"))
    hours = sum(score.duration_s for score in sinus) / 3600
    return {"records": len(sinus), "alarms": count, "per_hour": round(count / hours, 2)}


def _summarise_runs(runs: list[VentricularRun]) -> Metrics:
    top_contributors: Counter[str] = sum((Counter(run.leading) for run in runs), Counter())
    return {
        "runs": len(runs),
        "flagged": sum(run.flagged for run in runs),
        "top_variable": top_contributors.most_common(1)[0][0] if top_contributors else None,
    }


def _summarise_challenge(scores: list[EpisodeScore]) -> Metrics | None:
    cases = {score.record: score.bedside for score in scores if score.bedside}
    if not cases:
        return None
    outcomes = [(case.is_true, case.active) for case in cases.values()]
    true_cases = [case for case in cases.values() if case.is_true]
    high_priority_outcomes = [(case.is_true, case.high_priority) for case in cases.values()]
    return {
        "score": _compute_challenge_score(outcomes),
        "score_at_high_priority": _compute_challenge_score(high_priority_outcomes),
        "tp": outcomes.count((True, True)),
        "tn": outcomes.count((False, False)),
        "true_found": {  # for each kind: [true alarms detected, all true alarms]
            kind: [sum(c.active for c in true_cases if c.kind == kind), count]
            for kind, count in sorted(Counter(case.kind for case in true_cases).items())
        },
        "missed": [name for name, case in cases.items() if case.is_true and not case.active],
        "false": [name for name, case in cases.items() if case.active and not case.is_true],
    }


def _compute_challenge_score(outcomes: list[tuple[bool, bool]]) -> float | None:
    correct_count = sum(is_true == active for is_true, active in outcomes)
    return _compute_percent(
        correct_count, len(outcomes) + (MISS_COST - 1) * outcomes.count((True, False))
    )


def format_episode_scores(scores: dict[str, EpisodeScore]) -> str:
    """Return the gross metrics as text, with the record and the time of each failure."""
    blocks = []
    for name, metrics in summarise_episode_scores(scores).items():
        title = f"Alarms on {name}: {metrics['records']} records, {metrics['hours']:g} hours"
        blocks.append(
            "\n".join([title, *(f"  {label:<15}{text}" for label, text in _format_rows(metrics))])
        )
    return "\n\n".join(blocks)


def _format_rows(metrics: Metrics) -> Iterator[tuple[str, str]]:
    if alarms := metrics.get("alarms"):
        yield "raised", ", ".join(f"{count} {kind}" for kind, count in alarms.items())
        rates = metrics["alarms_per_hour"].items()
        yield "a bed-hour", ", ".join(f"{rate:g} {kind}" for kind, rate in rates)
    if high_priority := metrics.get("high_priority"):
        yield "high priority", f"{len(high_priority['false'])} false of {high_priority['alarms']}"
        yield from _format_failures(high_priority, ["false"])
    for kind in ("asystole", "vtach", "vfib"):
        if metrics.get(kind):
            yield from _format_episode_rows(kind, metrics[kind])
            yield from _format_failures(
                metrics[kind], ["missed"] if high_priority else ["missed", "false"]
            )
    if st := metrics.get("st"):
        yield from _format_episode_rows("st", st)
        yield from _format_failures(st, ["missed", "false"])
    if irregular := metrics.get("irregular"):
        yield "irregular", _format_duration_metrics(irregular)
    if outlier := metrics.get("outlier"):
        normal, ventricular = (
            _format_percent(outlier[f"{c}_percent"]) for c in ("normal", "ventricular")
        )
        yield "outlier", f"{normal} of N and {ventricular} of V beats, on unpaced records"
    if sinus := metrics.get("plain_sinus"):
        yield "sinus records", f"{sinus['per_hour']:g} morphology and drift alarms an hour"
    for index, (record, runs) in enumerate(metrics.get("ventricular_runs", {}).items()):
        text = f"{runs['flagged']} of {runs['runs']} flagged, most by {runs['top_variable'] or '-'}"
        yield "" if index else "V runs", f"{record}: {text}"
    if challenge := metrics.get("challenge"):
        counts = f"TP {challenge['tp']}, TN {challenge['tn']}"
        counts += f", FP {len(challenge['false'])}, FN {len(challenge['missed'])}"
        high_priority_text = f"{challenge['score_at_high_priority']} counting high priority alone"
        yield "challenge", f"score {challenge['score']} ({counts}); {high_priority_text}"
        detected_texts = [
            f"{detected_count} of {true_count} {kind}"
            for kind, (detected_count, true_count) in challenge["true_found"].items()
        ]
        yield "", f"true alarms found: {', '.join(detected_texts) or '-'}"
        yield from _format_failures(challenge, ["missed", "false"])


def _format_episode_rows(kind: str, metrics: Metrics) -> Iterator[tuple[str, str]]:
    sensitivity = _format_percent(metrics["sensitivity"])
    episode_text = f"{metrics['found']} of {metrics['episodes']} episodes ({sensitivity})"
    alarm_text = f"{metrics['alarms'] - len(metrics['false'])} of {metrics['alarms']} alarms true"
    yield kind, f"{episode_text}; {alarm_text} ({_format_percent(metrics['predictivity'])})"
    if metrics["median_delay_s"] is not None:
        median_s, longest_s = metrics["median_delay_s"], metrics["longest_delay_s"]
        yield "", f"delay: median {median_s} s, longest {longest_s} s"
    if metrics.get("by_duration"):
        sustained_text = f"{metrics['sustained_found']} of {metrics['sustained']}"
        yield "", f"{sustained_text} lasting {SUSTAINED_S:g} s or more"
        yield "", _format_duration_metrics(metrics["by_duration"])


def _format_duration_metrics(metrics: Metrics) -> str:
    sensitivity = _format_percent(metrics["sensitivity"])
    predictivity = _format_percent(metrics["predictivity"])
    return f"by duration: sensitivity {sensitivity}, positive predictivity {predictivity}"


def _format_failures(metrics: Metrics, names: Iterable[str]) -> Iterator[tuple[str, str]]:
    for name in names:
        if failures := metrics[name]:
            suffix = (
                f" and {len(failures) - MAX_LISTED_FAILURES} more"
                if len(failures) > MAX_LISTED_FAILURES
                else ""
            )
            yield "", f"{name}: {', '.join(failures[:MAX_LISTED_FAILURES])}{suffix}"


def _format_percent(percent: float | None) -> str:
    return "-" if percent is None else f"{percent:g} %"
