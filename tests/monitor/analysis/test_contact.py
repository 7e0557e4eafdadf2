"""Electrode attachment and detachment, shocks and new patients, through the complete Analyzer."""

import numpy as np
import pytest
from scipy.signal import resample_poly

from monitor import Analyzer
from monitor.offline.analyze import analyze_record
from replay.records import open_record
from replay.synthetic import Episode, Patient
from tests.monitor.analysis.alarms.scripted_bed import (
    filter_by_state,
    filter_raised,
    list_raised_kinds,
)
from tests.signals import (
    analyse_signal,
    detect_beats,
    find_detection_errors,
    make_gaussian_ecg,
    read_excerpt,
)

FS = 250
T = np.arange(30 * FS)[:, None] / FS
SINUS = Episode("sinus", 30)


def make_white_noise(rms_mv):
    return np.random.default_rng(0).normal(0, rms_mv, T.shape)


def list_alarms_after(script, segment):
    """Return the kind, priority and time of each alarm in `segment`, which follows `script`."""
    before = Patient(script).generate_signal()[:, :1] if script else T[:0]
    alarms = filter_raised(analyse_signal(np.vstack([before, segment]), FS))
    segment_alarms = [alarm for alarm in alarms if alarm.sample >= len(before)]
    return [(a.kind, a.priority, a.t - len(before) / FS) for a in segment_alarms]


EXCURSIONS = {
    "step": lambda t: t > 0.3,
    "pulse": lambda t: (t > 0.1) & (t < 0.6),
    "decay": lambda t: np.exp(-t / 0.12),
    "ringing": lambda t: np.exp(-t / 0.15) * np.cos(30 * t),
    "both ways": lambda t: np.interp(t, [0, 0.1, 0.3, 0.6, 1], [0, -0.7, 1, -0.1, 0]),
    "burst": lambda t: (t < 1) * np.random.default_rng(0).normal(0, 0.3, t.shape),
}


@pytest.mark.parametrize("mv", [5, 40, -300])
@pytest.mark.parametrize("shape", EXCURSIONS)
@pytest.mark.parametrize("name", ["101", "109"])
def test_an_initial_excursion_causes_no_detection_error_after_3_s(data, name, shape, mv):
    ecg = read_excerpt(data / "mitdb" / name, 30)
    times_s = np.arange(len(ecg.signal))[:, None] / ecg.fs
    events = analyse_signal(ecg.signal[:, :1] + mv * EXCURSIONS[shape](times_s), ecg.fs)
    missed, false = find_detection_errors(
        [event for event in events if event.type == "beat"], ecg.times
    )
    assert max(missed + false, default=0) < 3
    assert filter_raised(events) == []


OPEN_LEAD_SIGNALS = {
    "step that decays": 7 * np.exp(-T / 3) + make_white_noise(0.03),
    "small quick step": -4 * np.exp(-T / 0.8) + make_white_noise(0.01),
    "large slow step": 80 * np.exp(-T / 4) + make_white_noise(0.02),
    "drift to the rail": np.maximum(-13 * T, -187.5),
    "slow drift": 3 * T + make_white_noise(0.01),
    "white noise": make_white_noise(0.3),
    "weak white noise": make_white_noise(0.15),
    "50 Hz": 0.45 * np.sin(100 * np.pi * T) + 0.04 * np.sin(30 * T + 3 * np.sin(2 * T)),
    "60 Hz": 3 * np.sin(120 * np.pi * T) + make_white_noise(0.03),
}


@pytest.mark.parametrize("script", [[], [SINUS]], ids=["at first", "later"])
@pytest.mark.parametrize("trace", OPEN_LEAD_SIGNALS)
def test_open_leads_raise_a_technical_alarm_within_ten_seconds(trace, script):
    alarms = list_alarms_after(script, OPEN_LEAD_SIGNALS[trace])
    assert {kind for kind, _, _ in alarms} <= {"lead_off", "noise"}
    assert min(t for _, priority, t in alarms if priority == "medium") < 10


@pytest.mark.parametrize(
    ("script", "shock"),
    [
        ([SINUS, Episode("vfib", 12)], 0 * T),
        ([SINUS, Episode("vfib", 12)], 7 * np.exp(-T / 3)),
        ([SINUS, Episode("vfib", 12)], np.where(T < 1.5, 10.0, 10 * np.exp(1.5 - T))),
        ([SINUS, Episode("vfib", 12)], np.where(T < 2, np.nan, 0.0)),
        ([SINUS, Episode("vtach", 12, 190)], 200 * np.exp(-T / 0.5)),
        ([SINUS], 100 * np.exp(-T / 0.15)),
        ([SINUS], 300.0 * (T < 0.02)),
    ],
)
def test_a_flat_signal_after_fibrillation_or_a_shock_is_asystole(script, shock):
    assert [
        t < 10
        for kind, _, t in list_alarms_after(script, shock + make_white_noise(0.01))
        if kind == "asystole"
    ] == [True]


def test_continuous_mains_interference_does_not_hide_asystole():
    signal = Patient([SINUS, Episode("asystole", 12)]).generate_signal()[:, :1]
    signal += 0.5 * np.sin(100 * np.pi * np.arange(len(signal)) / FS)[:, None]
    assert list_raised_kinds(analyse_signal(signal, FS)) == ["asystole"]


def test_p_waves_alone_are_asystole():
    p_waves = 0.15 * np.exp(-0.5 * ((T % 0.8 - 0.4) / 0.024) ** 2)
    [(kind, _, t)] = list_alarms_after([SINUS], p_waves + make_white_noise(0.01))
    assert (kind, t < 6) == ("asystole", True)


@pytest.mark.parametrize("hz", [0.7, 1.2, 1.8])
def test_large_slow_waves_after_fibrillation_keep_an_alarm_other_than_asystole(hz):
    signal = Patient([SINUS, Episode("vfib", 12)]).generate_signal()[:, :1]
    analyzer = Analyzer(FS, ["II"])
    events = analyzer.push(
        np.vstack([signal, 2 * np.sin(2 * np.pi * hz * T) + make_white_noise(0.01)])
    )
    assert "asystole" not in list_raised_kinds(events)
    assert any(
        alarm.active and alarm.priority != "low"
        for alarm in analyzer.alarms.list_active_or_latched()
    )


def test_fibrillation_has_no_beats():
    patient = Patient([SINUS, Episode("vfib", 30), SINUS])
    beats = detect_beats(patient.generate_signal(), patient.fs)
    assert not [beat for beat in beats if 35 < beat.t < 60]
    missed, _ = find_detection_errors(
        beats, np.array([beat.t for beat in patient.generate_beats()])
    )
    assert all(time < 62 for time in missed)


@pytest.mark.parametrize("speed", [4.6, 6, 8])
def test_a_rate_above_300_bpm_is_reported_as_out_of_range(sinus, speed):
    [alarm] = filter_raised(
        analyse_signal(resample_poly(sinus.signal[:, :1], 5, round(5 * speed)), 360),
        priority="high",
    )
    assert (alarm.kind, alarm.evidence.get("out_of_range")) == ("tachy", True)
    assert alarm.evidence["heart_rate_bpm"] == pytest.approx(74 * speed, rel=0.08)


def test_volts_sent_as_millivolts_get_a_hint():
    [alarm] = filter_raised(analyse_signal(make_gaussian_ecg(70, 20).signal / 1000, 360))
    assert "units" in alarm.message
    assert "units" not in filter_raised(analyse_signal(make_white_noise(0.02), FS))[0].message


@pytest.mark.parametrize("name", ["109", "118", "207"])
@pytest.mark.parametrize("change", ["absence", "relearn"])
def test_a_new_patient_is_labelled_as_on_a_new_stream(data, name, change):
    old, new = read_excerpt(data / "mitdb" / "101", 300), read_excerpt(data / "mitdb" / name, 30)
    analyzer = Analyzer(360, ["a", "b"])
    analyzer.push(old.signal)
    analyzer.skip(600 * 360) if change == "absence" else analyzer.relearn()
    events = analyzer.push(new.signal) + analyzer.flush()
    assert filter_raised(events, priority="high") == []
    labels = [event.label for event in events if event.type == "beat"]
    expected_labels = [beat.label for beat in detect_beats(new.signal, 360)]
    assert labels[-20:] == expected_labels[-20:]


def test_a_start_in_fast_atrial_fibrillation_is_no_ventricular_tachycardia():
    patient = Patient([Episode("afib", 40, 165)])
    for signal in (patient.generate_signal(), patient.generate_signal()[:, :1]):
        events = analyse_signal(signal, patient.fs)
        assert set(list_raised_kinds(events)) == {"tachy", "irregular"}
        assert not filter_by_state(events, "cleared", "vtach")
        assert np.mean([event.label == "N" for event in events if event.type == "beat"]) > 0.95


@pytest.mark.parametrize(
    ("name", "beats", "alarms"),
    [
        ("movesense_startup_swing.csv", {35, 36, 37}, []),
        ("faros_taken_off.edf", {37}, ["lead_off"]),
        ("faros_hum_off_skin.edf", {37}, ["noise"]),
        ("brainflow_railed.csv.gz", {37}, ["lead_off"]),
        ("noise_after_ecg.csv", {37, 38}, ["noise"]),
        ("mouse_592bpm.csv", {0}, ["tachy"]),
    ],
)
def test_files_from_devices(data, name, beats, alarms):
    events = list(analyze_record(open_record(str(data / "exports" / name))))
    assert sum(event.type == "beat" for event in events) in beats
    assert list(dict.fromkeys(list_raised_kinds(events))) == alarms
