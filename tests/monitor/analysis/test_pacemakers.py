"""Pacemaker pulses are removed and reported, and only captured QRSs are beats."""

import numpy as np
import pytest
import wfdb
from scipy.signal import resample_poly

from benchmarks.bench_signals import (
    FS,
    LEAD_IN_S,
    SECONDS,
    make_beat_times,
    make_paced_standstill,
    make_pulses,
    make_steady_ecg,
    make_triangular_ecg,
)
from monitor import Analyzer
from monitor.evaluation.beat_scoring import match_beats, read_reference
from monitor.evaluation.manifest import find_record
from monitor.protocol.beat_revisions import apply_revisions
from tests.bench import monitor_signal
from tests.monitor.analysis.alarms.scripted_bed import filter_raised, list_raised_kinds
from tests.signals import (
    analyse_signal,
    detect_beats,
    find_detection_errors,
    make_gaussian_ecg,
    read_excerpt,
)

PULSE = 30, 0.0005, 0.02  # height in mV, width in s, and the overshoot's time constant in s


def analyse_record(path):
    record = wfdb.read_record(path, layout="uniform", resolution=32)
    return analyse_signal(record.signals.values, record.metadata.fs)


@pytest.mark.parametrize("fs", [128, 250, 360, 1000, 2000])
def test_pacing_during_a_standstill_is_no_capture_and_then_asystole(fs):
    signal, stopped_s = make_paced_standstill(fs, 100, 0.002)
    signal += make_pulses(make_beat_times(LEAD_IN_S, 80) - 0.08, SECONDS, fs, 100, 0.002)
    result = monitor_signal(signal, fs)
    assert [alarm.kind for alarm in result.alarms] == ["no_capture", "asystole"]
    assert result.alarms[0].priority == "medium"
    assert result.alarms[0].evidence["pacing_samples"][0] / fs > stopped_s
    assert "pacemaker" in result.alarms[1].message
    assert result.beats[-1].t < stopped_s + 0.1
    assert result.rates[-1] == 0


@pytest.mark.parametrize("pulse", [(20, 0.001), (2, 0.0005, 0.1), (-700, 0.002, 0.004)])
@pytest.mark.parametrize("fs", [250, 500, 1000])
def test_pulses_on_a_noiseless_line_from_the_start_are_asystole(fs, pulse):
    events = analyse_signal(make_pulses(make_beat_times(30, 70), 30, fs, *pulse)[:, None], fs)
    assert list_raised_kinds(events) in (["asystole"], ["no_capture", "asystole"])
    assert not [event for event in events if event.type == "beat"]


def test_a_single_spike_in_a_standstill_is_not_a_pacemaker():
    signal = make_triangular_ecg(make_beat_times(10, 80), 20, 500) + make_pulses(
        [10.6], 20, 500, *PULSE
    )
    assert list_raised_kinds(analyse_signal(signal[:, None], 500)) == ["asystole"]


def test_ineffective_pacing_raises_brady_at_the_same_time_as_without_pacing():
    signal, pulses = (
        make_steady_ecg(30, 40),
        make_pulses(make_beat_times(40, 80.3, 0.2), 40, FS, *PULSE),
    )
    unpaced, paced = monitor_signal(signal), monitor_signal(signal + pulses)
    assert paced.find_alarm("brady").t == pytest.approx(unpaced.find_alarm("brady").t, abs=0.3)
    assert paced.find_alarm("no_capture")
    assert not unpaced.find_alarm("no_capture")


@pytest.mark.parametrize(("delays_s", "label"), [([0.08], "Q"), ([0.25, 0.08], "Q"), ([0.3], "N")])
def test_a_beat_that_follows_a_pulse_is_paced(delays_s, label):
    ecg = make_gaussian_ecg(70, 40)
    times = np.sort(np.subtract.outer(ecg.times, delays_s), axis=None)
    events = analyse_signal(ecg.signal + make_pulses(times, 40, ecg.fs, *PULSE)[:, None], ecg.fs)
    beats = [event for event in events if event.type == "beat"]
    assert find_detection_errors(beats, ecg.times) == ([], [])
    assert {(beat.paced, beat.label) for beat in beats[2:]} == {(True, label)}
    pulse_times_s = np.concatenate([beat.pacing_samples for beat in beats[2:]]) / ecg.fs
    assert np.allclose(pulse_times_s, times[2 * len(delays_s) :], atol=0.01)
    assert list_raised_kinds(events) == []


def test_one_uncaptured_pulse_raises_no_capture():
    times = make_beat_times(30, 80)
    signal = make_triangular_ecg(np.delete(times, 25), 30, 500) + make_pulses(
        times - 0.08, 30, 500, *PULSE
    )
    assert list_raised_kinds(analyse_signal(signal[:, None], 500)) == ["no_capture"]


def test_the_waveform_lists_the_removed_pulses():
    analyzer, times = Analyzer(500, ["II"]), make_beat_times(10, 60)
    analyzer.push(make_pulses(times, 10, 500, *PULSE))
    waveform = analyzer.waveform(2000, 4000)
    assert np.allclose(waveform.pacing_samples, 500 * times[4:8], atol=4)
    assert np.abs(waveform.values).max() < 0.05


@pytest.mark.parametrize("block", [1, 7, 360, 5000])
def test_blocks_of_any_size_give_the_same_pulses(block):
    ecg = make_gaussian_ecg(35, 20)
    train = [
        make_pulses(make_beat_times(20, 83) + skew, 20, 360, 700, 0.001, 0.1) for skew in (0, 0.003)
    ]
    signal = ecg.signal + np.column_stack(train)
    events = analyse_signal(signal, 360)
    assert "no_capture" in list_raised_kinds(events)
    assert analyse_signal(signal, 360, block) == events


@pytest.mark.parametrize("fs", [250, 500, 1000])
@pytest.mark.parametrize("name", ["101", "115", "220"])
def test_a_narrow_infants_qrs_is_no_pulse(data, name, fs):
    adult = read_excerpt(data / "mitdb" / name, 60)
    beats = detect_beats(resample_poly(adult.signal[:, :1], fs, 720, padtype="line"), fs)
    missed, false = find_detection_errors(beats, adult.times / 2)
    assert all(time < 0.5 for time in missed + false)
    assert not any(beat.paced for beat in beats[1:])


@pytest.mark.parametrize("name", ["00143", "00144", "00190", "00385", "00498"])
def test_a_fully_paced_patient_is_labelled_paced(data, name):
    events = apply_revisions(analyse_record(data / "more" / "ptbxl-paced" / f"{name}_hr"))
    beats = [event for event in events if event.type == "beat"]
    assert len(beats) >= 8
    assert "V" not in [beat.label for beat in beats]
    assert {(beat.label, beat.paced) for beat in beats[-3:]} == {("Q", True)}


def test_paced_on_mitdb(data):
    flags = {"paced": [], "others": []}
    for path in (data / "mitdb" / name for name in ("107", "109", "207", "208")):
        annotations = wfdb.read_annotations(path, annotator="atr")
        beats = [event for event in analyse_record(path) if event.type == "beat"]
        symbols = np.array(annotations.symbol)
        is_beat = np.isin(symbols, list("NLRBejAaJSnVErF/"))  # not f: fusion is neither
        matches = match_beats(annotations.sample[is_beat], [beat.sample for beat in beats], 54)
        for symbol, match_index in zip(symbols[is_beat], matches, strict=True):
            flags["paced" if symbol == "/" else "others"].append(
                match_index >= 0 and beats[match_index].paced
            )
    assert np.mean(flags["paced"]) >= 0.95
    assert np.mean(flags["others"]) <= 0.001


def test_pulses_during_bradycardia_are_not_tachycardia(data):
    alarms = filter_raised(analyse_record(data / "missed" / "b495l"))
    assert "tachy" not in [alarm.kind for alarm in alarms]
    assert any(alarm.kind == "brady" and 295 < alarm.t < 303 for alarm in alarms)


@pytest.mark.parametrize("name", ["missed/muscle", "missed/svdb860", "qtdb/sel16539", "svdb/810"])
def test_noise_and_notches_are_no_pacemaker(data, name):
    database, _, record_name = name.partition("/")
    path = data / name if database == "missed" else find_record(data, database, record_name)
    events = analyse_record(path)
    assert not [e for e in events if e.type == "beat" and (e.paced or e.pacing_samples)]
    assert "no_capture" not in list_raised_kinds(events)


def test_a_notch_in_the_qrs_loses_no_beat(data):
    path = find_record(data, "qtdb", "sel16539")
    beats = [event for event in analyse_record(path) if event.type == "beat"]
    missed, _ = find_detection_errors(beats, read_reference(path, 250).samples / 250)
    assert missed == []


@pytest.mark.parametrize("fs", [250, 1000])
def test_pulses_at_random_times_are_no_pacemaker(fs):
    ecg = make_gaussian_ecg(70, 120, fs)
    times = np.random.default_rng(0).uniform(0, 120, 120)
    beats = detect_beats(ecg.signal + make_pulses(times, 120, fs, *PULSE)[:, None], fs)
    assert not any(beat.paced for beat in beats)


def test_a_demand_pacemaker_is_remembered_while_it_is_idle():
    ecg = make_gaussian_ecg(70, 120)
    is_paced = (ecg.times < 20) | (ecg.times == ecg.times[-3])
    pulses = make_pulses(ecg.times[is_paced] - 0.08, 120, ecg.fs, *PULSE)
    beats = detect_beats(ecg.signal + pulses[:, None], ecg.fs)
    assert [beat.paced for beat in beats[2:]] == is_paced[2:].tolist()
