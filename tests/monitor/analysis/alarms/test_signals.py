"""Alarms from the complete Analyzer, on synthetic signals."""

import numpy as np
import pytest

from monitor import Analyzer, Settings
from replay.synthetic import LEADS, Episode, Patient
from tests.monitor.analysis.alarms.scripted_bed import (
    filter_by_state,
    filter_raised,
    list_raised_kinds,
    make_alarm_settings,
)

FS = 250
LEAD_IN_S = 40
SINUS = Episode("sinus", LEAD_IN_S)


def synthesise_ecg(*script, fs=FS):
    return Patient(script, fs=fs).generate_signal()


def make_white_noise(seconds, rms_mv, leads=2):
    return np.random.default_rng(0).normal(0, rms_mv, (round(seconds * FS), leads))


def analyse_segments(*segments, fs=FS):
    """Return the events of the concatenated `segments`, with only DEFAULT_ENABLED_KINDS enabled."""
    signal, settings = np.vstack(segments), Settings(alarms=make_alarm_settings())
    return Analyzer(fs, LEADS[: signal.shape[1]], settings=settings).push(signal)


def test_sinus_rhythm_raises_nothing():
    assert filter_raised(analyse_segments(synthesise_ecg(Episode("sinus", 300)))) == []


@pytest.mark.parametrize("leads", [1, 2])
@pytest.mark.parametrize(
    ("episode", "kind", "within_s"),
    [
        (Episode("asystole", 20), "asystole", 6),
        (Episode("vfib", 20), "vfib", 6),
        (Episode("vtach", 20, 170), "vtach", 6),
        (Episode("vtach", 20, 240), "vtach", 6),
        (Episode("vtach", 20, 115), "vtach", 5),
        (Episode("bigeminy", 30), "bigeminy", 10),
        (Episode("trigeminy", 30), "trigeminy", 15),
        (Episode("afib", 90, 85), "irregular", 60),
    ],
    ids=lambda value: getattr(value, "rhythm", None),
)
def test_each_rhythm_raises_its_alarm_alone_and_sinus_rhythm_clears_it(
    episode, kind, within_s, leads
):
    events = analyse_segments(synthesise_ecg(SINUS, episode, Episode("sinus", 70))[:, :leads])
    [alarm] = [
        a for a in filter_raised(events) if a.kind not in ("morphology", "drift", "pvc_rate")
    ]
    assert alarm.kind == kind
    assert 0 < alarm.t - LEAD_IN_S < within_s
    assert alarm.evidence
    assert alarm.onset_sample <= alarm.sample
    [cleared] = filter_by_state(events, "cleared", kind)
    assert cleared.t > LEAD_IN_S + episode.duration_s


def test_frequent_ventricular_beats_raise_pvc_rate():
    assert "pvc_rate" in list_raised_kinds(
        analyse_segments(synthesise_ecg(SINUS, Episode("pvcs", 90, 130)))
    )


@pytest.mark.parametrize("rhythm", ["pacs", "pvcs", "trigeminy"])
def test_ectopic_beats_do_not_raise_irregular(rhythm):
    assert "irregular" not in list_raised_kinds(
        analyse_segments(synthesise_ecg(Episode(rhythm, 180)))
    )


def test_a_pause_raises_pause():
    assert list_raised_kinds(
        analyse_segments(synthesise_ecg(SINUS, Episode("asystole", 2), SINUS))
    ) == ["pause"]


def make_constant_rate_ecg(seconds, bpm):
    """Return sinus rhythm at `bpm`, cut between beats so that segments can be concatenated."""
    patient = Patient([Episode("sinus", seconds + 3, bpm)])
    first, *_, last = [beat.t for beat in patient.generate_beats(seconds)]
    before_s = min(0.28, 0.4 * 60 / bpm)
    return patient.generate_signal()[round((first - before_s) * FS) : round((last - before_s) * FS)]


@pytest.mark.parametrize(
    ("bpm", "kind", "priority"),
    [
        (25, "brady", "high"),
        (36, "brady", "high"),
        (46, "brady", "medium"),
        (128, "tachy", "medium"),
        (150, "tachy", "high"),
        (190, "tachy", "high"),
    ],
)
def test_a_rate_step_is_raised_within_ten_seconds(bpm, kind, priority):
    before = make_constant_rate_ecg(LEAD_IN_S, 75)
    events = analyse_segments(before, make_constant_rate_ecg(30, bpm))
    [alarm] = filter_raised(events, kind)
    assert alarm.priority == priority
    assert 0 < alarm.t - len(before) / FS < 10
    assert filter_raised(events, priority="high") in ([], [alarm])


@pytest.mark.parametrize(
    "episode",
    [Episode("asystole", 12), Episode("vfib", 12), Episode("vtach", 12, 180)],
    ids=lambda episode: episode.rhythm,
)
@pytest.mark.parametrize("fs", [128, 500])
def test_a_lethal_rhythm_is_raised_at_the_start_of_a_stream(episode, fs):
    [alarm] = filter_raised(analyse_segments(synthesise_ecg(episode, fs=fs), fs=fs), episode.rhythm)
    assert alarm.t < 8


@pytest.mark.parametrize("hz", [3.5, 4, 5, 6, 8])
def test_a_sine_wave_is_flutter(hz):
    wave = np.outer(np.sin(2 * np.pi * hz * np.arange(20 * FS) / FS), [0.8, 0.5])
    events = analyse_segments(synthesise_ecg(SINUS), wave + make_white_noise(20, 0.01))
    [alarm] = filter_raised(events, "vfib")
    assert alarm.t - LEAD_IN_S < 6
    assert not filter_by_state(events, "cleared", "vfib")


@pytest.mark.parametrize("lead_in", [[], [SINUS]], ids=["at first", "later"])
@pytest.mark.parametrize("rms_mv", [0.002, 0.01, 0.03, 0.05])
def test_a_flat_signal_is_one_asystole_alarm_of_any_duration(rms_mv, lead_in):
    t = np.arange(180 * FS)[:, None] / FS
    quiet = (
        make_white_noise(180, rms_mv)
        + 0.1 * np.sin(2 * np.pi * 0.25 * t)
        + 0.05 * np.sin(100 * np.pi * t)
    )
    events = analyse_segments(*map(synthesise_ecg, lead_in), quiet)
    [alarm] = filter_raised(events)
    assert alarm.kind == "asystole"
    assert alarm.t - LEAD_IN_S * len(lead_in) < 6
    assert not filter_by_state(events, "cleared")


@pytest.mark.parametrize("lead_in", [[], [SINUS]], ids=["at first", "later"])
@pytest.mark.parametrize("level_mv", [0.0, 0.7, -5.0])
def test_a_constant_signal_always_raises_an_alarm(level_mv, lead_in):
    events = analyse_segments(*map(synthesise_ecg, lead_in), np.full((60 * FS, 2), level_mv))
    [alarm] = filter_raised(events)
    assert alarm.kind in ("asystole", "lead_off")
    assert alarm.t - LEAD_IN_S * len(lead_in) < 10
    assert not filter_by_state(events, "cleared")


@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "missing"), (5.0, "railed"), (-10.0, "railed")]
)
def test_a_missing_or_railed_signal_is_lead_off_alone(value, word):
    events = analyse_segments(
        synthesise_ecg(SINUS), np.full((30 * FS, 2), value), synthesise_ecg(SINUS)
    )
    [alarm] = filter_raised(events)
    assert alarm.kind == "lead_off"
    assert word in alarm.message
    assert alarm.t - LEAD_IN_S < 4
    assert filter_by_state(events, "cleared", "lead_off")


@pytest.mark.parametrize("value", [np.nan, 5.0, 0.0])
def test_losing_one_lead_of_two_raises_nothing(value):
    signal = synthesise_ecg(Episode("sinus", 120))
    signal[LEAD_IN_S * FS : 80 * FS, 0] = value
    assert filter_raised(analyse_segments(signal)) == []


def test_a_long_skip_is_lead_off_alone():
    analyzer = Analyzer(FS, LEADS)
    events = (
        analyzer.push(synthesise_ecg(SINUS))
        + analyzer.skip(3600 * FS)
        + analyzer.push(synthesise_ecg(SINUS))
    )
    assert list_raised_kinds(events) == ["lead_off"]


@pytest.mark.parametrize("rms_mv", [0.6, 1.0, 3.0])
def test_strong_noise_raises_only_noise(rms_mv):
    signal = synthesise_ecg(Episode("sinus", 160))
    signal[60 * FS : 120 * FS] += make_white_noise(60, rms_mv)
    events = analyse_segments(signal)
    assert set(list_raised_kinds(events)) == {"noise"}
    assert filter_by_state(events, "cleared", "noise")


def make_multi_alarm_ecg():
    script = [
        Episode("sinus", 20),
        Episode("bigeminy", 12),
        Episode("vtach", 6, 170),
        Episode("vfib", 8),
        Episode("asystole", 9),
        Episode("sinus", 15, 35),
    ]
    return np.vstack(
        [
            synthesise_ecg(*script),
            np.full((4 * FS, 2), np.nan),
            synthesise_ecg(Episode("sinus", 10)),
        ]
    )


@pytest.mark.parametrize("size", [7, 36, 1001])
def test_blocks_of_any_size_give_the_same_events(size):
    signal, analyzer = make_multi_alarm_ecg(), Analyzer(FS, LEADS)
    blocks = [signal[start : start + size] for start in range(0, len(signal), size)]
    events = [event for block in blocks for event in analyzer.push(block)]
    assert {"bigeminy", "vtach", "vfib", "asystole", "brady", "lead_off"} <= set(
        list_raised_kinds(events)
    )
    assert events == Analyzer(FS, LEADS).push(signal)


def test_restoring_snapshots_between_blocks_changes_no_event():
    signal, analyzer, events = make_multi_alarm_ecg(), Analyzer(FS, LEADS), []
    for block in np.array_split(signal, 37):
        events += analyzer.push(block)
        analyzer = Analyzer.restore(analyzer.snapshot())
    assert events == Analyzer(FS, LEADS).push(signal)


def test_the_end_of_a_record_raises_nothing():
    analyzer = Analyzer(FS, LEADS)
    events = analyzer.push(synthesise_ecg(SINUS, Episode("asystole", 2.5))) + analyzer.flush()
    assert filter_raised(events) == []
