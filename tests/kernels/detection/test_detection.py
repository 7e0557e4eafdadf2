"""Tests of the kernels in `detection` against naive references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kernels.core.timebase import RATE_HZ
from kernels.detection import matched_filters, quality
from kernels.state import create_state
from tests import naive
from tests.signals import make_gaussian_ecg, make_noise


def test_the_noise_floor():
    _, leads = create_state(RATE_HZ, 1, 32)
    leads["envelope"] = envelope = np.abs(make_noise(512))
    floor = quality.measure_noise_floor(leads[0], 99)
    assert floor == pytest.approx(naive.measure_noise_floor(envelope[36:100]), rel=1e-5)


@pytest.mark.parametrize("shift", range(13))
def test_a_filter_is_found_at_every_shift(shift):
    slope = np.gradient(make_gaussian_ecg(60, 1, RATE_HZ).signal[:, 0]).astype("f4")
    taps, window = slope[101:149], 2 * slope[101 - shift : 161 - shift] + make_noise(60) / 100
    assert_allclose(
        matched_filters.apply_filter(taps, window), naive.find_best_match(taps, window), 1e-4
    )


@pytest.mark.parametrize("shift", [-15, 0, 12])
def test_the_dominant_beat_is_matched_near_the_peak_of_a_slow_artefact(shift):
    _, leads = create_state(RATE_HZ, 1, 32)
    slope = np.gradient(make_gaussian_ecg(60, 1, RATE_HZ).signal[:, 0]).astype("f4")
    leads["matched_filters"][0, 0] = slope[101:149]
    artefact = 0.3 * np.sin(np.arange(250) / 14)
    leads["slope"][0, 277 + shift : 527 + shift] = 0.5 * slope + artefact
    correlation, size, best_shift = matched_filters.match_curvature(leads[0], 100)
    assert best_shift == shift
    assert correlation > 0.6
    assert size == pytest.approx(0.5, abs=0.1)
