"""Tests of the kernels in `beats` against naive references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kernels.beats import rr_intervals as rhythm
from kernels.beats import rr_pattern
from kernels.beats.classify import choose_label
from kernels.beats.pattern_vector import extract_pattern
from kernels.core.labels import LABELS
from kernels.core.timebase import PATTERN_TIMES_MS, SAMPLE_MS
from tests import naive
from tests.signals import detect_beats, make_gaussian_ecg, make_noise


def test_a_pattern_is_interpolated_between_samples():
    values, out = make_noise(200), np.empty(len(PATTERN_TIMES_MS), "f4")
    extract_pattern(values, 100.3, out)
    assert_allclose(
        out, naive.extract_pattern(values, 100.3 + PATTERN_TIMES_MS / SAMPLE_MS), atol=1e-5
    )


@pytest.mark.parametrize(
    ("probabilities", "quality", "label"),
    [
        ((0.1, 0.2, 0.6, 0.05, 0.05), 1.0, "V"),
        ((0.1, 0.2, 0.6, 0.05, 0.05), 0.1, "Q"),
        ((0.02, 0.02, 0.9, 0.03, 0.03), 0.1, "V"),
        ((0.5, 0.1, 0.3, 0.05, 0.05), 0.1, "N"),
    ],
)
def test_an_uncertain_abnormal_beat_in_noise_is_labelled_q(probabilities, quality, label):
    code, ventricular = choose_label(np.log(np.array(probabilities, "f4")) + 7, quality)
    assert (LABELS[code], ventricular) == (label, pytest.approx(probabilities[2], rel=1e-4))


def test_the_rr_pattern_restarts_after_a_gap():
    pattern, inputs = np.zeros(1, rr_pattern.RR_PATTERN)[0], make_noise(rr_pattern.PATTERN_INPUTS)
    for rr_ms, is_non_dominant in [
        (300.0, False),
        (np.nan, False),
        (800.0, False),
        (800.0, False),
        (600.0, True),
    ]:
        rr_pattern.add_to_pattern(pattern, rr_ms, is_non_dominant)
    rr_pattern.describe_pattern(pattern, inputs)
    unknown, earliness, _, non_dominant = inputs.reshape(-1, rr_pattern.CHANNELS)[:4].T
    assert (unknown.tolist(), non_dominant.tolist()) == ([0, 0, 0, 1], [1, 0, 0, 0])
    assert_allclose(earliness, [5 * np.log(0.75), 0, 0, 0], atol=1e-5)


def test_the_heart_rate():
    state, intervals = (
        np.zeros(1, rhythm.RHYTHM)[0],
        300 + 1000 * np.abs(make_noise(30)).astype(float),
    )
    rhythm.reset_rhythm(state)
    for count, interval in enumerate(intervals, 1):
        rhythm.add_interval(state, interval, True)
        expected = naive.compute_heart_rate(
            intervals[:count], rhythm.RATE_BEATS, rhythm.RATE_SPAN_MS
        )
        assert rhythm.compute_heart_rate(state) == pytest.approx(expected)


def test_waves_are_found_where_they_were_drawn():
    ecg = make_gaussian_ecg(60, 12, 1000)
    for beat, r in list(zip(detect_beats(*ecg[:2]), ecg.times * 1000, strict=True))[3:]:
        positions = [beat.p_sample, beat.q_sample, beat.sample, beat.s_sample]
        assert_allclose(positions, r + np.array([-160, -28, 0, 28]), atol=6)
        assert_allclose([beat.qrs_onset_sample, beat.qrs_end_sample], [r - 45, r + 47], atol=10)
        assert_allclose(
            [beat.pa_mv, beat.qa_mv, beat.ra_mv, beat.sa_mv], [0.14, -0.11, 0.96, -0.25], atol=0.08
        )
        assert beat.pq_ms == pytest.approx(165, abs=20)
        assert beat.rr_ms == pytest.approx(1000, abs=1)


def test_an_absent_wave_is_none():
    since = np.arange(3600)[:, None] / 360 - np.arange(0.5, 10)
    beat = detect_beats(np.exp(-0.5 * (since / 0.016) ** 2).sum(axis=1, keepdims=True), 360)[-1]
    assert (beat.p_sample, beat.pa_mv, beat.pq_ms, beat.q_sample, beat.qa_mv) == (None,) * 5
