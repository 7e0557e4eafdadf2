"""Signals that tend to cause missed or false alarms."""

import numpy as np
import pytest
import wfdb
from scipy.signal import resample_poly

import monitor
from monitor import Analyzer
from monitor.offline.alarm_spans import find_alarm_spans
from replay.synthetic import Episode, Patient
from tests.monitor.analysis.alarms.scripted_bed import (
    filter_by_state,
    filter_raised,
    list_raised_kinds,
)
from tests.signals import analyse_signal, make_noise


def analyse_missed_record(data, name):
    record = wfdb.read_record(data / "missed" / name, layout="uniform", resolution=32)
    return analyse_signal(record.signals.values, record.metadata.fs)


def test_sharp_p_waves_in_heart_block_are_no_beats(data):
    events = analyse_missed_record(data, "b187l")
    rates = [e.heart_rate_bpm for e in events if e.type == "beat" and 284 < e.t < 300]
    assert max(rates) < 40
    assert "tachy" not in list_raised_kinds(events)
    assert filter_raised(events, "brady", "high")


def test_the_last_t_wave_does_not_delay_asystole(data):
    events = analyse_missed_record(data, "a449l")
    [alarm] = [alarm for alarm in filter_raised(events, "asystole") if alarm.t > 290]
    assert alarm.evidence["no_beat_s"] < 4.5
    assert alarm.t < 300


def test_one_cardiac_arrest_is_not_raised_repeatedly(data):
    alarms = filter_raised(analyse_missed_record(data, "vfdb427"), priority="high")
    # Agonal complexes come regularly from 160 to 185 s, and may turn asystole into brady once.
    kinds = [alarm.kind for alarm in alarms if alarm.t > 33]
    assert kinds in (["asystole"], ["asystole", "brady", "asystole"])


@pytest.mark.parametrize(
    ("name", "start_s", "end_s"),
    [("cu06", 195, 308), ("cu06", 322, 333), ("cu30", 38, 132), ("cu30", 180, 508)],
)
def test_a_lethal_alarm_lasts_through_chest_compressions(data, name, start_s, end_s):
    times_s = np.arange(start_s, end_s, 0.1)
    for span in find_alarm_spans(analyse_missed_record(data, name), 509):
        if span.alarm.kind in ("asystole", "vfib", "vtach"):
            times_s = times_s[(times_s < span.start_s) | (times_s >= span.end_s)]
    assert times_s.tolist() == []


def test_five_wide_beats_with_mixed_labels_raise_an_alarm(data):
    alarms = filter_raised(analyse_missed_record(data, "v199l"))
    assert {"ventricular_run", "vtach"} & {alarm.kind for alarm in alarms if 296 < alarm.t < 300}


@pytest.mark.parametrize(("mv", "kind"), [(0.05, "asystole"), (0.3, "vfib")])
def test_waves_under_a_tenth_of_a_millivolt_are_asystole(mv, kind):
    fibrillation = Patient([Episode("vfib", 60)]).generate_signal()[:, :1]
    fibrillation *= mv / (2.8 * fibrillation.std())
    signal = np.vstack([Patient([Episode("sinus", 30)]).generate_signal()[:, :1], fibrillation])
    assert list_raised_kinds(analyse_signal(signal, 250)) == [kind]


def swap_bytes(signal, dtype, per_mv=1):
    counts = signal * per_mv if dtype == "f4" else np.rint(signal * per_mv)
    return counts.astype(dtype).byteswap() / np.float32(per_mv)


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda signal: swap_bytes(signal, "f4"),
        lambda signal: swap_bytes(np.rint(200 * signal), "f4"),
        lambda signal: swap_bytes(signal, "i2", 200),
        lambda signal: swap_bytes(signal, "i2", 1000),
        lambda signal: swap_bytes(signal[:, [1, 1]], "i2", 1000),
        lambda signal: signal * 1000,
    ],
    ids=["floats", "integral floats", "integers", "fine integers", "few wraps", "microvolts"],
)
def test_implausible_values_raise_a_technical_alarm_that_names_the_cause(sinus, corrupt):
    with np.errstate(all="ignore"):
        events = Analyzer(360, ["II", "V5"]).push(corrupt(sinus.signal.astype("f4")))
    alarm = filter_raised(events)[0]
    assert (alarm.kind in ("lead_off", "noise"), alarm.priority) == (True, "medium")
    assert "byte order" in alarm.message
    assert alarm.t < 7
    assert all(
        "loss of signal" in cleared.message
        for cleared in filter_by_state(events, "cleared", "noise")
    )
    assert not filter_by_state(events, "cleared", "lead_off")
    assert not filter_raised(events, priority="high")


def test_corrupt_samples_have_no_heart_rate_until_valid_ones_follow(sinus):
    analyzer = Analyzer(360, ["II", "V5"])
    with np.errstate(all="ignore"):
        events = analyzer.push(swap_bytes(sinus.signal, "f4"))
    assert (analyzer.heart_rate_bpm, analyzer.quality) == (None, 0)
    assert all(event.t < 1.5 for event in events if event.type == "beat")
    assert filter_by_state(analyzer.push(sinus.signal[: 20 * 360]), "cleared", "lead_off")
    assert analyzer.heart_rate_bpm == pytest.approx(74, abs=5)


@pytest.mark.parametrize("name", ["railed_motion.csv", "railed_motion_10bit.txt"])
def test_motion_at_the_amplifiers_limits_is_noise(data, name):
    assert set(monitor.analyze(data / "cases" / name).alarms.kind) == {"noise"}


@pytest.mark.parametrize("fs", [128, 250, 360, 1000])
@pytest.mark.parametrize(
    ("gain", "offset_mv", "noise_mv", "speed", "start_s"),
    [
        (1, 0, 0, 1, 0.5),
        (-1, 0, 0.01, 1, 0),
        (0.3, 5, 0, 1, 0.25),
        (4, -100, 0.05, 1, 0.75),
        (2, 0, 0, 0.85, 0),
        (-0.5, 0, 0.005, 1.2, 0),
        (1, 0, 0, 1.4, 0),
    ],
)
def test_clipped_motion_is_noise_in_any_variation(
    data, fs, gain, offset_mv, noise_mv, speed, start_s
):
    signal = np.loadtxt(data / "cases" / "railed_motion.csv", delimiter=",", skiprows=1)[:, 1:]
    signal = gain * resample_poly(signal, fs, 250)[round(start_s * fs) :] + offset_mv
    events = analyse_signal(signal + noise_mv * make_noise(*signal.shape), fs * speed)
    assert set(list_raised_kinds(events)) == {"noise"}


@pytest.mark.parametrize("noise_mv", [0, 0.01])
@pytest.mark.parametrize("clipped_fraction", [0.3, 0.5])
def test_clipped_fibrillation_is_still_lethal(data, clipped_fraction, noise_mv):
    record = wfdb.read_record(data / "cudb" / "cu01", layout="uniform")
    signal = record.signals.values[190 * 250 : 226 * 250]  # fibrillation from 214 s
    limit_mv = np.quantile(np.abs(signal[-10 * 250 :]), 1 - clipped_fraction)
    signal = 1.65 * np.clip(signal / limit_mv, -1, 1) + noise_mv * make_noise(*signal.shape)
    assert {"vfib", "vtach"} & set(list_raised_kinds(analyse_signal(signal, 250)))


@pytest.mark.parametrize("name", ["cable_burst_a.csv", "cable_burst_b.csv"])
def test_cable_motion_raises_at_most_noise(data, name):
    assert set(monitor.analyze(data / "cases" / name).alarms.kind) <= {"noise"}


@pytest.mark.parametrize("name", ["sinus_speedup_a.npz", "sinus_speedup_b.npz"])
def test_sinus_acceleration_is_not_labelled_ectopic(data, name):
    assert set(monitor.analyze(data / "cases" / name).beats.label) == {"N"}
