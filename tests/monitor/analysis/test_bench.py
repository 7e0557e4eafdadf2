"""The bench tests of a bedside monitor, whose answers are certain."""

import pytest

from benchmarks.bench_signals import make_steady_ecg
from benchmarks.scorecard.result import Result
from benchmarks.scorecard.trials import bench
from benchmarks.scorecard.worker import analyse_signal
from tests.bench import monitor_signal

MAX_DELAYS_S = {bench.STEP.key: 7, bench.STANDSTILL.key: 5, bench.TACHYCARDIA.key: 6}


@pytest.mark.parametrize("test_name", bench.TESTS)
def test_every_case_passes(request, test_name):
    if test_name == "EC13":
        request.getfixturevalue("data")
    failures = []
    for case in bench.TESTS[test_name]():
        record = case.record
        response = analyse_signal(record.signal, record.fs, record.leads, {}, polls_rate=True)
        [(key, value, _, _)] = case.score(Result(record, **response))
        if not (value <= MAX_DELAYS_S[key] if key in MAX_DELAYS_S else value == 1):
            failures.append(case.label)
    assert failures == []


@pytest.mark.parametrize("t_wave_mv", bench.T_WAVES_MV)
def test_a_tall_t_wave_causes_no_false_or_missed_beat(t_wave_mv):
    result = monitor_signal(make_steady_ecg(t_wave_mv=t_wave_mv))
    assert result.has_rate(80, seconds=25)
    assert result.alarms == []


def test_the_standards_bigeminy_is_ventricular_from_the_start(data):
    result = monitor_signal(bench.read_ec13_waveform("aami3a"))
    assert "".join(beat.label for beat in result.beats[-70:]) in "NV" * 36
    assert result.find_alarm("bigeminy").t < 15


@pytest.mark.parametrize("name", ["aami4b_h", "aami4b_d"])
@pytest.mark.parametrize("bpm", [160, 195, 218])
def test_monomorphic_tachycardia_is_vtach_and_keeps_its_rate(data, name, bpm):
    speed = bpm / bench.VT_BPM
    result = monitor_signal(bench.read_ec13_waveform(name, speed))
    assert [alarm.kind for alarm in result.alarms if alarm.priority == "high"] == ["vtach"]
    assert 0 < result.find_alarm("vtach").t - bench.VT_ONSET_S / speed < 6
    assert bench.is_rate_correct(result.find_alarm("vtach").evidence["heart_rate_bpm"], bpm)
    assert result.has_rate(bpm, seconds=15)
