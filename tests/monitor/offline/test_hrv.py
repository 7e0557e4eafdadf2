from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from monitor import analyze
from monitor.offline.hrv import compute_windowed_variability, extract_nn_intervals
from tests.model_events import filter_beats, filter_trends
from tests.records import require_directory


def make_beats(duration_s, lf_ms=30.0, hf_ms=20.0, ectopic_every=10**9):
    """Return beats with RR modulated by two sines, each of power amplitude² / 2."""
    beats, t = [], 0.0
    while t < duration_s:
        rr_ms = 800 + lf_ms * np.sin(2 * np.pi * 0.1 * t) + hf_ms * np.sin(2 * np.pi * 0.25 * t)
        is_ectopic = (len(beats) + 1) % ectopic_every == 0
        t += rr_ms / 1000
        label, rr_ms = ("V", 400) if is_ectopic else ("N", rr_ms)
        beats.append(SimpleNamespace(t=t, label=label, rr_ms=rr_ms if beats else None))
    return beats


@pytest.mark.parametrize("ectopic_every", [10**9, 40])
def test_each_band_has_the_power_of_its_sine(ectopic_every):
    windows = compute_windowed_variability(make_beats(590, ectopic_every=ectopic_every))
    assert len(windows) == 2
    for window in windows:
        assert (window.lf_ms2, window.hf_ms2) == pytest.approx((450, 200), rel=0.1)
        assert window.sdnn_ms == pytest.approx(np.sqrt(650), rel=0.03)


@pytest.mark.parametrize(("lf_ms", "hf_ms"), [(40, 30), (60, 8)])
def test_gaps_and_a_slow_trend_leave_the_band_powers(lf_ms, hf_ms):
    beats = [beat for beat in make_beats(299, lf_ms, hf_ms) if not 20 < beat.t % 47 < 30]
    for previous, beat in pairwise(beats):
        trend_ms = 80 * np.sin(2 * np.pi * 0.005 * beat.t)
        beat.rr_ms = None if beat.t - previous.t > 2 else beat.rr_ms + trend_ms
    [window] = compute_windowed_variability(beats)
    assert window.lf_ms2 == pytest.approx(lf_ms**2 / 2, rel=0.1)
    assert window.hf_ms2 == pytest.approx(hf_ms**2 / 2, abs=25)


@pytest.mark.parametrize("ratios", [(0.8, 1.15), (0.65, 1.0), (0.7, 0.62, 0.65, 1.2)])
def test_atrial_beats_that_are_labelled_n_do_not_raise_rmssd(ratios):
    beats = make_beats(290, hf_ms=10)
    [original] = compute_windowed_variability(beats)
    for start in range(20, len(beats), 23):
        for beat, ratio in zip(beats[start:], ratios, strict=False):
            beat.rr_ms *= ratio
    [modified] = compute_windowed_variability(beats)
    assert modified.rmssd_ms == pytest.approx(original.rmssd_ms, rel=0.05)


@pytest.mark.parametrize(
    "cycle_ms",
    [
        (820, 850, 1000, 1350, 1200, 900),
        (680, 700, 780, 900, 980, 960, 870, 750),
        (900, 1150, 1000),
    ],
)
def test_a_strong_sinus_arrhythmia_is_kept_whole(cycle_ms):
    beats = [SimpleNamespace(t=0, label="N", rr_ms=rr_ms) for rr_ms in cycle_ms * 30]
    assert np.isfinite(extract_nn_intervals(beats)[1][1:]).all()


def test_few_intervals_give_no_spectrum_and_fewer_give_no_window():
    for sparse_beats in (make_beats(60), make_beats(290, ectopic_every=4)):
        [window] = compute_windowed_variability(sparse_beats)
        assert window.rmssd_ms > 0
        assert np.isnan([window.lf_ms2, window.hf_ms2, window.lf_over_hf]).all()
    assert compute_windowed_variability(make_beats(10)) == compute_windowed_variability([]) == []


@pytest.mark.parametrize(
    ("rr_ms", "excluded_count"),
    [(1600, 1), (6000, 1), (400, 2)],
    ids=["missed", "standstill", "false"],
)
def test_a_pause_or_a_false_beat_is_excluded(rr_ms, excluded_count):
    modified_beats = make_beats(290)
    modified_beats[100].rr_ms = rr_ms
    [original] = compute_windowed_variability(make_beats(290))
    [modified] = compute_windowed_variability(modified_beats)
    assert modified.interval_count == original.interval_count - excluded_count
    assert modified.sdnn_ms == pytest.approx(original.sdnn_ms, rel=0.01)


def test_a_record_with_six_gaps_has_its_known_band_powers(data):
    beats = filter_beats(analyze(require_directory(data, "missed") / "hrv_with_gaps").events)
    [window] = compute_windowed_variability(beats)
    assert (window.lf_ms2, window.hf_ms2) == pytest.approx((800, 450), rel=0.05)


def test_a_record_with_atrial_beats_has_the_rmssd_of_its_annotations(data):
    events = analyze(data / "mitdb" / "220", leads="MLII").events
    live = next(trend for trend in filter_trends(events) if trend.t > 595)
    offline = compute_windowed_variability([b for b in filter_beats(events) if b.t < live.t])[-1]
    assert (live.hrv.rmssd_ms, offline.rmssd_ms) == pytest.approx((22, 22), abs=2)
