import numpy as np
import pytest
import wfdb

from monitor.evaluation.episodes import (
    format_episode_scores,
    read_scored_length,
    score_episodes,
    summarise_episode_scores,
)
from monitor.evaluation.episodes.st import read_st_episodes
from monitor.protocol.events import Alarm

FS = 250
DURATION_S = 330  # extends past a challenge record's alarm at 300 s


def make_alarm_events(kind, start_s, end_s, priority="high", **evidence):
    return [
        Alarm(
            **{"stream": "r", "seq": 0, "sample": round(t * FS), "t": t, "id": f"{kind}-{start_s}"},
            **{"kind": kind, "state": state, "active": state == "raised", "priority": priority},
            **{"latched": False, "silenced": False, "onset_sample": 0, "evidence": evidence},
            message="",
        )
        for state, t in (("raised", start_s), ("cleared", end_s))
    ]


def write_annotated_record(directory, annotations):
    """Write `annotations` (time, symbol, note), with one N beat per second elsewhere."""
    occupied_times = [time for time, symbol, _ in annotations if symbol != "+"]
    normal_times = [
        t for t in range(1, DURATION_S) if all(abs(t - time) > 0.6 for time in occupied_times)
    ]
    times, symbols, notes = zip(
        *sorted(annotations + [(t, "N", "") for t in normal_times]), strict=True
    )
    samples = np.round(np.array(times) * FS).astype(int)
    wfdb.wrann("r", "atr", samples, list(symbols), aux_note=list(notes), fs=FS, write_dir=directory)
    return directory / "r"


def make_v_run(start_s, beat_count, bpm):
    return [(start_s + i * 60 / bpm, "V", "") for i in range(beat_count)]


def compute_metrics(path, *alarms, leads=None):
    events = [event for pair in alarms for event in pair]
    score = score_episodes(path, FS, DURATION_S * FS, events, leads or {})
    return summarise_episode_scores({"r": score})[path.parent.name]


def test_only_five_fast_beats_make_an_episode_of_vtach(tmp_path):
    runs = (
        make_v_run(20.1, 5, 150)
        + make_v_run(50.1, 4, 150)
        + make_v_run(80.1, 8, 90)
        + make_v_run(110.1, 9, 120)
    )
    metrics = compute_metrics(
        write_annotated_record(tmp_path, runs),
        make_alarm_events("vtach", 22, 25),
        make_alarm_events("vtach", 52, 55),
    )
    vtach = metrics["vtach"]
    assert (vtach["episodes"], vtach["sensitivity"], vtach["predictivity"]) == (2, 50, 50)
    assert (vtach["missed"], vtach["false"]) == (["r 110.1 s"], ["r 52 s"])
    assert vtach["median_delay_s"] == 1.9


@pytest.mark.parametrize(("raised_s", "is_detected"), [(104, True), (112.9, True), (113.1, False)])
def test_an_alarm_up_to_three_seconds_after_its_episode_detects_it(tmp_path, raised_s, is_detected):
    path = write_annotated_record(tmp_path, [(100.0, "[", ""), (110.0, "]", "")])
    assert (
        compute_metrics(path, make_alarm_events("vfib", raised_s, 120))["vfib"]["found"]
        == is_detected
    )


def test_a_high_priority_alarm_without_a_reference_episode_is_false(tmp_path):
    path = write_annotated_record(tmp_path, make_v_run(20.1, 12, 180))
    alarms = (
        make_alarm_events("tachy", 23, 30),
        make_alarm_events("asystole", 100, 103),
        make_alarm_events("brady", 200, 210),
    )
    metrics = compute_metrics(path, *alarms, make_alarm_events("brady", 250, 260, "medium"))
    assert metrics["high_priority"] == {"alarms": 3, "false": ["r asystole 100 s", "r brady 200 s"]}


def test_irregular_is_scored_by_duration(tmp_path):
    path = write_annotated_record(
        tmp_path, [(0.5, "+", "(N"), (100.5, "+", "(AFIB"), (200.5, "+", "(N")]
    )
    metrics = compute_metrics(path, make_alarm_events("irregular", 110.5, 230.5, "low"))
    assert metrics["irregular"] == {"annotated_s": 100, "sensitivity": 90, "predictivity": 75}


def test_an_st_episode_is_found_by_an_alarm_that_names_its_lead_and_direction(tmp_path):
    notes = {50: "(ST0+", 60: "(ST1-", 70: "AST0+400", 80: "AST1-200", 90: "ST0+)", 95: "ST1-)"}
    annotations = [(time + 0.5, "s", note) for time, note in notes.items()]
    path = write_annotated_record(tmp_path, [(0.5, "+", "(AFIB"), *annotations])
    named = [{"lead": "V5", "direction": "elevation"}, {"lead": "V1", "direction": "elevation"}]
    alarms = [make_alarm_events("st", t, t + 9, "medium", leads=named) for t in (80.5, 200)]
    metrics = compute_metrics(path, *alarms, leads={0: "V5", 1: "V1"})
    st = metrics["st"]
    assert (st["episodes"], st["found"], st["median_delay_s"]) == (2, 1, 30)
    assert (st["missed"], st["false"]) == (["r 60.5 s"], ["r 200 s"])
    assert metrics["irregular"]["annotated_s"] == 330  # `(ST0+` is not a rhythm
    assert compute_metrics(path, *alarms, leads={0: "V5"})["st"]["sensitivity"] == 100


def test_challenge_scores_the_last_16_seconds_and_weights_a_miss_by_five(tmp_path):
    cases = {
        "hit": ("True", make_alarm_events("asystole", 280, 285)),
        "miss": ("True", make_alarm_events("asystole", 270, 283)),
        "other_kind": ("False", make_alarm_events("vfib", 290, 300)),
        "false_alarm": ("False", make_alarm_events("asystole", 299, 300)),
    }
    scores = {}
    for name, (truth_value, events) in cases.items():
        header = (
            f"{name} 1 {FS} {DURATION_S * FS}\n{name}.dat 16\n#Asystole\n#{truth_value} alarm\n"
        )
        (tmp_path / f"{name}.hea").write_text(header)
        assert read_scored_length(tmp_path / name, FS) == 300 * FS
        scores[name] = score_episodes(tmp_path / name, FS, DURATION_S * FS, events, {})
    challenge = summarise_episode_scores(scores)[tmp_path.name]["challenge"]
    assert (challenge["score"], challenge["missed"], challenge["false"]) == (
        25,
        ["miss"],
        ["false_alarm"],
    )
    assert "score 25.0 (TP 1, TN 1, FP 1, FN 1)" in format_episode_scores(scores)


def test_a_record_without_annotations_has_its_alarms_counted(tmp_path):
    metrics = compute_metrics(tmp_path / "r", make_alarm_events("vtach", 1, 2))
    assert metrics["alarms"] == {"vtach": 1}
    per_hour = pytest.approx(1 / metrics["hours"], rel=0.1)
    assert metrics["alarms_per_hour"] == {"all": per_hour, "vtach": per_hour}
    assert "high_priority" not in metrics


def test_st_episodes_are_read_by_lead_and_direction(tmp_path):
    notes = {1: "ST0+)", 10: "(ST1-", 20: "AST1-200", 30: "ST1-)", 40: "(ST0+", 50: "AST0+100"}
    samples = FS * np.array(list(notes))
    wfdb.wrann(
        "r", "atr", samples, ["s"] * 6, aux_note=[*notes.values()], fs=FS, write_dir=tmp_path
    )
    episodes = read_st_episodes(tmp_path / "r")
    assert episodes == [
        (0, "elevation", 0, 1, 0),
        (1, "depression", 10, 30, 0.2),
        (0, "elevation", 40, np.inf, 0.1),
    ]
    assert [episode.is_scored for episode in episodes] == [False, True, False]
