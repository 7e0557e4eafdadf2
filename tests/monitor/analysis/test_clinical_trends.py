"""ST, QT, HRV, forecasts and small sudden changes, on a synthetic patient with known changes."""

import json
from itertools import pairwise
from statistics import median_low

import msgspec
import numpy as np
import pytest

from benchmarks.records import make_steady_record
from benchmarks.scorecard.trials.forecasts import RAMP_S, RAMPS
from benchmarks.signal_changes import SUDDEN_CHANGES, add_ramp, add_st_shift, delay_t_waves
from monitor import Analyzer, Settings
from monitor.analysis.alarms import AlarmSettings
from monitor.evaluation.forecasts import find_forecast_outcomes
from replay.patients import create_patient
from replay.synthetic import LEADS, Episode, Patient
from tests.model_events import (
    SUDDEN_S,
    filter_beats,
    filter_raised,
    filter_trends,
    measure_morphology_delay,
)
from tests.signals import analyse_signal, make_gaussian_ecg

FS = 250


@pytest.fixture(scope="module")
def steady_record():
    return make_steady_record(seconds=480)


def make_beat_window(record, start_s, stop_s, value):
    times_s = record.reference.samples / record.fs
    return np.where((times_s > start_s) & (times_s < stop_s), value, 0.0)


def analyse_record(record, **alarms):
    analyzer = Analyzer(record.fs, record.leads, settings=Settings(alarms=AlarmSettings(**alarms)))
    return analyzer, analyzer.push(record.signal)


def list_wave_measurements(events, start_s, stop_s):
    return [beat.previous for beat in filter_beats(events) if start_s < beat.t < stop_s]


@pytest.mark.parametrize("fs", [128, 360, 1000])
def test_the_next_beat_reports_the_t_wave_at_its_synthesised_position(fs):
    beats = filter_beats(analyse_signal(make_gaussian_ecg(60, 15, fs).signal, fs))
    for beat, following in pairwise(beats[4:]):
        waves = following.previous
        assert waves.sample == beat.sample
        assert (waves.t_peak_sample - beat.sample) / fs == pytest.approx(0.27, abs=0.012)
        # Two to three of the Gaussian's standard deviations after its peak.
        assert 0.36 < (waves.t_end_sample - beat.sample) / fs < 0.405
        qt_ms = 1000 * (waves.t_end_sample - beat.qrs_onset_sample) / fs
        assert waves.qt_ms == pytest.approx(qt_ms, abs=1500 / fs)


def test_qtc_is_fridericias():
    beats = filter_beats(analyse_signal(make_gaussian_ecg(100, 10).signal, 360))
    waves = beats[-1].previous
    assert waves.qtc_ms == pytest.approx(waves.qt_ms / (beats[-2].rr_ms / 1000) ** (1 / 3))
    assert beats[1].previous.qtc_ms is None


def test_an_inverted_lead_has_the_same_t_wave_and_the_opposite_st(steady_record):
    signal = steady_record.signal[: 20 * FS]
    up, down = (filter_beats(analyse_signal(sign * signal, FS))[-1].previous for sign in (1, -1))
    assert (up.t_peak_sample, up.t_end_sample) == (down.t_peak_sample, down.t_end_sample)
    assert list(up.st_mv.values()) == pytest.approx([-mv for mv in down.st_mv.values()], abs=0.002)


def test_unmeasurable_values_are_none(steady_record):
    waves = filter_beats(analyse_signal(make_gaussian_ecg(60, 10, t_wave=0).signal, 360))[
        -1
    ].previous
    assert (waves.t_peak_sample, waves.t_end_sample, waves.qt_ms, waves.qtc_ms) == (None,) * 4
    signal = steady_record.signal[: 120 * FS].copy()
    signal[20 * FS :, 1] = np.nan
    analyzer, events = analyse_record(steady_record._replace(signal=signal))
    waves = filter_beats(events)[-2].previous
    assert waves.qt_ms and waves.st_mv["II"] is not None
    assert waves.st_mv["V1"] is analyzer.st_mv["V1"] is None


def test_leads_with_the_same_name_have_separate_st_levels(steady_record):
    events = Analyzer(FS, ["ECG", "ECG"]).push(steady_record.signal[: 10 * FS])
    assert list(filter_beats(events)[-1].previous.st_mv) == ["ECG#1", "ECG#2"]


@pytest.mark.parametrize(("mv", "direction"), [(0.15, "elevation"), (-0.3, "depression")])
def test_a_known_st_shift_is_measured_and_raises_st(steady_record, mv, direction):
    _, events = analyse_record(
        add_st_shift(steady_record, make_beat_window(steady_record, 100, 200, mv))
    )
    before, during = (
        np.mean(
            [list(waves.st_mv.values()) for waves in list_wave_measurements(events, *span)], axis=0
        )
        for span in ((20, 100), (105, 200))
    )
    assert during - before == pytest.approx([mv, 0], abs=0.01)
    start, end = [event for event in events if event.type == "alarm" and event.kind == "st"]
    assert (start.evidence["lead"], start.evidence["direction"]) == ("II", direction)
    assert f"ST {direction} in lead II" in start.message
    assert 100 < start.onset_sample / FS < start.t - 29 < 120
    assert 200 < end.t < 260


@pytest.mark.parametrize(
    ("mv", "seconds", "alarms", "count"),
    [
        (0.08, 200, {}, 0),
        (0.2, 20, {}, 0),
        (0.08, 200, {"st_mv": 0.05}, 1),
        (0.2, 20, {"st_s": 5}, 1),
        (0.2, 200, {"disabled": ("st",)}, 0),
    ],
)
def test_the_st_alarm_follows_its_settings(steady_record, mv, seconds, alarms, count):
    record = add_st_shift(steady_record, make_beat_window(steady_record, 100, 100 + seconds, mv))
    assert len(filter_raised(analyse_record(record, **alarms)[1], "st")) == count


def test_baseline_wander_is_not_an_st_shift(steady_record):
    wander = 0.5 * np.sin(2 * np.pi * 0.15 * np.arange(len(steady_record.signal)) / FS)
    events = analyse_record(steady_record._replace(signal=steady_record.signal + wander[:, None]))[
        1
    ]
    assert not filter_raised(events, "st")
    assert max(abs(trend.st_change_mv["II"] or 0) for trend in filter_trends(events)) < 0.03


def test_relearning_resets_the_baseline_and_new_limits_apply_immediately(steady_record):
    signal = add_st_shift(steady_record, make_beat_window(steady_record, 60, 480, 0.2)).signal
    analyzer = Analyzer(FS, LEADS)
    analyzer.models.set_limits(AlarmSettings(st_mv=0.5))
    assert not filter_raised(analyzer.push(signal[: 150 * FS]), "st")
    analyzer.models.set_limits(AlarmSettings())
    assert filter_raised(analyzer.push(signal[150 * FS : 200 * FS]), "st")
    assert [e.kind for e in analyzer.relearn() if e.type == "alarm"] == ["st"]
    assert (analyzer.st_mv, analyzer.hrv) == ({}, None)
    assert not filter_raised(analyzer.push(signal[200 * FS :]), "st")
    assert analyzer.st_change_mv["II"] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(
    ("ms", "alarms", "count"),
    [
        (30, {}, 0),
        (80, {}, 1),
        (80, {"disabled": ("qt",)}, 0),
        (80, {"qtc_rise_ms": 120, "qtc_ms": 600}, 0),
        (0, {"qtc_ms": 350}, 1),
    ],
)
def test_a_long_qt_is_measured_and_raises_qt(steady_record, ms, alarms, count):
    analyzer, events = analyse_record(
        delay_t_waves(steady_record, make_beat_window(steady_record, 100, 480, ms)),
        **alarms,
    )
    assert analyzer.last_trend.qtc_change_ms == pytest.approx(ms, abs=12)
    qt_alarms = filter_raised(events, "qt")
    assert len(qt_alarms) == count
    for alarm in qt_alarms:
        assert alarm.t - alarm.onset_sample / FS == pytest.approx(120, abs=3)
        assert alarm.evidence["qtc_ms"] == pytest.approx(analyzer.qtc_ms, abs=10)


@pytest.mark.parametrize(("variable", "change"), RAMPS)
def test_the_median_forecast_along_a_ramp_is_within_half(variable, change):
    record = add_ramp(make_steady_record(), variable, change, RAMP_S)
    trends = filter_trends(analyse_record(record, qtc_ms=800)[1])
    outcomes = find_forecast_outcomes(trends)
    reached_s = next(o.reached_t for o in outcomes if o.forecast.variable == variable)
    ratios = []
    for trend in trends:
        if (300 + reached_s) / 2 <= trend.t < reached_s - 30:
            [forecast] = [item for item in trend.forecasts if item.variable == variable]
            ratios.append(60 * forecast.minutes / (reached_s - trend.t))
    assert np.median(ratios) == pytest.approx(1, abs=0.5)


def test_drift_reports_when_the_limit_will_be_reached():
    _, events = analyse_record(add_ramp(make_steady_record(), "width", 0.3, RAMP_S))
    alarm = next(a for a in filter_raised(events, "drift") if a.evidence["variable"] == "width")
    forecast = next(t for t in reversed(filter_trends(events)) if t.t <= alarm.t).forecasts[0]
    assert alarm.evidence["minutes_to_limit"] == pytest.approx(forecast.minutes, abs=1)
    assert "limit" not in alarm.message
    json.dumps(msgspec.to_builtins(events), allow_nan=False)


@pytest.mark.parametrize(
    ("variable", "change", "prefix", "kind"),
    [("st", -0.2, "ST falling in lead II", "st"), ("qtc", 100, "QTc lengthening", "qt")],
)
def test_st_and_qtc_are_forecast_with_a_range_and_then_raised_once(variable, change, prefix, kind):
    _, events = analyse_record(add_ramp(make_steady_record(), variable, change, RAMP_S))
    assert [alarm.kind for alarm in filter_raised(events, "drift", "st", "qt")] == [kind]
    outcome = next(
        candidate
        for candidate in find_forecast_outcomes(filter_trends(events))
        if candidate.forecast.variable == variable
    )
    forecast = outcome.forecast
    assert outcome.came_true
    minutes = (outcome.reached_t - outcome.t) / 60
    assert forecast.soonest_minutes <= minutes <= (forecast.latest_minutes or np.inf)
    assert forecast.probability > 0.5
    assert forecast.message.startswith(f"{prefix}, at its limit of {forecast.limit:+.0f}"[:-1])
    assert forecast.message.endswith(f"which would raise the {kind} alarm")
    assert f"({int(forecast.soonest_minutes)} to " in forecast.message
    json.dumps(msgspec.to_builtins(events), allow_nan=False)


def test_a_step_is_no_trend(steady_record):
    _, events = analyse_record(
        add_st_shift(steady_record, make_beat_window(steady_record, 200, 480, 0.06))
    )
    assert sum(bool(trend.forecasts) for trend in filter_trends(events)) == 0


def test_hrv_is_that_of_the_last_five_minutes_of_n_to_n_intervals():
    script = [Episode("sinus", 100, 90), Episode("pvcs", 150, 55), Episode("pacs", 150, 60)]
    signal = Patient(script).generate_signal()
    signal[200 * FS : 203 * FS] = np.nan
    events = analyse_signal(signal, FS)
    trend = filter_trends(events)[-1]
    beats = [beat for beat in filter_beats(events) if beat.t <= trend.t]
    labels = [beat.previous and beat.previous.label for beat in beats[1:]]
    intervals, candidates = [], []
    for beat, pair in zip(beats[1:], pairwise(labels), strict=False):
        is_nn = pair == ("N", "N") and beat.rr_ms
        if is_nn:
            candidates.append(beat.rr_ms)
            is_nn = abs(beat.rr_ms / median_low(candidates[-11:]) - 1) <= 0.45
        if beat.t > trend.t - 300:
            intervals.append(beat.rr_ms if is_nn else np.nan)
    steps = np.diff(intervals)
    count = np.isfinite(intervals).sum()
    expected = (
        np.nanstd(intervals, ddof=1),
        np.sqrt(np.nanmean(steps**2)),
        100 * np.sum(abs(steps) > 50) / count,
        count,
    )
    assert msgspec.structs.astuple(trend.hrv) == pytest.approx(expected, rel=1e-4)
    assert trend.hrv.pnn50_percent > 0
    assert filter_trends(events)[0].hrv is None


@pytest.mark.parametrize("seconds", [1, 5.5], ids=["missed beat", "standstill"])
def test_hrv_excludes_a_pause(steady_record, seconds):
    signal, peak = steady_record.signal[: 200 * FS], steady_record.reference.samples[120]
    cut = peak + round(0.55 * FS)
    paused = np.insert(signal, [cut] * round(seconds * FS), signal[cut], axis=0)
    without_pause, with_pause = (
        filter_trends(analyse_signal(variant, FS))[-1].hrv for variant in (signal, paused)
    )
    assert with_pause.sdnn_ms == pytest.approx(without_pause.sdnn_ms, rel=0.05)
    assert with_pause.rmssd_ms == pytest.approx(without_pause.rmssd_ms, rel=0.05)


@pytest.mark.parametrize(("bpm", "delay_ms"), [(70, 80), (100, 80), (109, 70), (120, 60)])
def test_st_is_read_80_ms_after_the_qrs_and_60_ms_from_120_bpm(bpm, delay_ms):
    """On an ST segment that rises by 1 µV per ms, the level gives the time of measurement."""
    ecg = make_gaussian_ecg(bpm, 30, t_wave=0)
    since = np.arange(len(ecg.signal))[:, None] / ecg.fs - ecg.times
    slope = np.interp(since, (0, 0.18, 0.26), (0, 0.18, 0)).sum(axis=1, keepdims=True)
    *_, beat, following = filter_beats(analyse_signal(ecg.signal + slope, ecg.fs))[:-1]
    end_ms = 1000 * (beat.qrs_end_sample - beat.sample) / ecg.fs
    assert 1000 * following.previous.st_mv["lead 0"] - end_ms == pytest.approx(delay_ms, abs=6)


def test_trend_values_expire_during_a_gap(steady_record):
    analyzer, _ = analyse_record(steady_record._replace(signal=steady_record.signal[: 90 * FS]))
    assert analyzer.hrv and analyzer.qtc_ms and analyzer.st_mv
    analyzer.skip(30 * FS)
    assert (analyzer.hrv, analyzer.qtc_ms, analyzer.st_mv, analyzer.forecasts) == (
        None,
        None,
        {},
        [],
    )


def test_blocks_and_snapshots_change_nothing(steady_record):
    times_s = steady_record.reference.samples / FS
    record = add_st_shift(steady_record, np.clip(times_s - 60, 0, None) / 2500)
    expected, analyzer, events = analyse_record(record)[1], Analyzer(FS, LEADS), []
    for chunk in np.array_split(record.signal, 37):
        events += analyzer.push(chunk)
        analyzer = Analyzer.restore(analyzer.snapshot())
    assert events == expected
    assert [alarm.kind for alarm in filter_raised(expected, "drift", "st")] == ["st"]


@pytest.mark.parametrize("change", SUDDEN_CHANGES)
def test_a_small_sudden_change_raises_morphology(steady_record, change):
    assert measure_morphology_delay(steady_record, change) < SUDDEN_S


def test_premature_atrial_beats_are_outliers_in_rr_and_their_pauses_are_not():
    script = [Episode("sinus", 60, 70), Episode("pacs", 120, 70)]
    beats = [
        beat
        for beat in filter_beats(analyse_signal(Patient(script).generate_signal(), FS))
        if beat.t > 30
    ]
    outliers = [beat for beat in beats if beat.outlier]
    assert outliers == [beat for beat in beats if beat.rr_ms < 650]
    assert {beat.features.contributors[0].variable for beat in outliers} == {"RR"}


def test_the_demo_shows_a_change_and_a_forecast_within_four_minutes():
    sudden, slow = (
        analyse_signal(create_patient(name).generate_signal(240), FS)
        for name in ("morphology", "drift")
    )
    assert [alarm.evidence["variable"] for alarm in filter_raised(sudden, "morphology")] == ["QS"]
    assert any(beat.shape.t2 > beat.shape.t2_limit for beat in filter_beats(sudden) if beat.shape)
    assert filter_trends(slow)[-1].forecasts[0].message.startswith("QRS widening, at its limit of")
    assert not filter_raised(slow, "morphology")
