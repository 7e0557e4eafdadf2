"""QRS width, PQ and QT across their ranges: each is measured correctly, or it is None."""

import numpy as np
import pytest
import wfdb

from benchmarks.records import load_record, make_steady_record
from benchmarks.signal_changes import scale_waves, stretch_segments
from tests.model_events import filter_beats, filter_raised
from tests.signals import analyse_signal, detect_beats

# Spans from the R peak of the synthetic patient, in seconds.
SPANS_S = {"pq": (-0.075, -0.06), "qt": (0.08, 0.12)}
P_SPAN_S = (-0.24, -0.07)


@pytest.fixture(scope="module")
def steady_record():
    return make_steady_record(seconds=40)


def analyse_missed_record(data, name):
    record = wfdb.read_record(data / "missed" / name, layout="uniform")
    return analyse_signal(record.signals.values, record.metadata.fs)


def list_intervals_ms(beats, key):
    """Return the interval `key`, "pq" or "qt", of `beats` after the first; NaN where it is None."""
    return np.array([b.pq_ms if key == "pq" else b.previous.qt_ms for b in beats[1:]], float)


def assert_measured(intervals_ms, expected_ms, tolerance_ms):
    """Assert that 90 % of `intervals_ms` are near `expected_ms`, and that none is far from it."""
    errors_ms = np.abs(intervals_ms - expected_ms)
    assert np.nanmedian(intervals_ms) == pytest.approx(expected_ms, abs=tolerance_ms)
    assert np.isfinite(errors_ms).mean() >= 0.9
    assert np.nanmax(errors_ms) < 2 * tolerance_ms


def measure_stretched_ms(record, key, target_ms):
    """Return the interval `key` of each beat, after stretching its median to `target_ms`."""
    median_ms = np.nanmedian(list_intervals_ms(detect_beats(record.signal, record.fs), key))
    added_s = np.full(len(record.beat_times_s), (target_ms - median_ms) / 1000)
    stretched = stretch_segments(record, SPANS_S[key], added_s)
    return list_intervals_ms(detect_beats(stretched.signal, record.fs), key)


def test_a_qt_of_631_ms_is_measured_and_raises_qt(data):
    events = analyse_missed_record(data, "long_qt")
    # The first beat is not stretched, and its T wave remains in the average of the next few.
    assert_measured(list_intervals_ms(filter_beats(events)[8:], "qt"), 631, 25)
    assert filter_raised(events, "qt")


def test_a_pq_of_361_ms_is_measured(data):
    beats = filter_beats(analyse_missed_record(data, "long_pr"))
    assert_measured(list_intervals_ms(beats, "pq"), 361, 25)


def test_the_previous_t_wave_is_not_reported_as_a_p_wave(data):
    beats = filter_beats(analyse_missed_record(data, "no_p_wave"))
    assert [(beat.pq_ms, beat.p_sample, beat.pa_mv) for beat in beats] == [(None,) * 3] * 130


# mitdb has no annotated boundaries, but the diagnosis of 118 implies at least 120 ms.
@pytest.mark.parametrize(
    ("name", "min_ms", "max_ms"),
    [("mitdb/118", 120, 165), ("ludb/10", 133 - 15, 133 + 15), ("ludb/108", 138 - 15, 138 + 15)],
)
def test_right_bundle_branch_block_includes_the_slurred_s_wave(data, name, min_ms, max_ms):
    record = load_record(name).cut(0, 30)
    beats = detect_beats(record.signal, record.fs)
    assert min_ms <= np.median([beat.qrs_ms for beat in beats]) <= max_ms


@pytest.mark.parametrize(
    ("key", "target_ms"), [("pq", 300), ("pq", 450), ("qt", 520), ("qt", 640), ("qt", 750)]
)
def test_a_long_interval_is_measured(steady_record, key, target_ms):
    assert_measured(measure_stretched_ms(steady_record, key, target_ms), target_ms, 20)


@pytest.mark.parametrize(("key", "target_ms"), [("pq", 500), ("pq", 650), ("qt", 820), ("qt", 950)])
def test_an_interval_beyond_the_range_is_none(steady_record, key, target_ms):
    assert np.isnan(measure_stretched_ms(steady_record, key, target_ms)).all()


def test_pq_is_none_for_exactly_the_beats_without_a_p_wave(steady_record):
    is_erased = np.isin(np.arange(len(steady_record.beat_times_s)), [20, 30, 31, 32])
    record = scale_waves(steady_record, P_SPAN_S, ~is_erased)
    intervals_ms = list_intervals_ms(detect_beats(record.signal, record.fs), "pq")
    assert (np.flatnonzero(np.isnan(intervals_ms)) + 1).tolist() == [20, 30, 31, 32]


def test_pq_follows_each_beat_between_two_measurements_of_the_template(steady_record):
    added_s = 0.016 * (np.arange(len(steady_record.beat_times_s)) % 2)
    record = stretch_segments(steady_record, SPANS_S["pq"], added_s)
    intervals_ms = list_intervals_ms(detect_beats(record.signal, record.fs), "pq")
    assert np.median(intervals_ms[20:40:2] - intervals_ms[21:40:2]) == pytest.approx(16, abs=4)


def test_the_boundaries_do_not_depend_on_the_signs_or_the_order_of_the_leads(steady_record):
    signal = steady_record.signal[:2500]
    original, changed = (
        [(b.p_onset_sample, b.qrs_onset_sample, b.qrs_end_sample) for b in detect_beats(s, 250)]
        for s in (signal, signal[:, ::-1] * [1, -1])
    )
    assert changed == original
