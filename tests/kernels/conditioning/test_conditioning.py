"""Tests of the kernels in `conditioning` against naive references."""

import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfiltfilt

from kernels.conditioning import condition, wavelet
from kernels.conditioning.lowpass import design_lowpass
from kernels.core.timebase import RATE_HZ, SAMPLE_MS, TICK_SAMPLES
from kernels.state import create_state
from monitor import Analyzer
from monitor.analysis.record_conditioning import condition_signal, extract_patterns
from tests import naive
from tests.signals import make_gaussian_ecg, make_noise

RATES = [100, 128, 130.5, 250, 360, 1000, 2000]


def measure_gain(hz, fs):
    tone = np.sin(2 * np.pi * hz * np.arange(round(12 * fs)) / fs + 1)
    return np.sqrt(2) * condition_signal(0.1 * tone, fs)[6 * RATE_HZ : 11 * RATE_HZ].std() / 0.1


@pytest.mark.parametrize("fs", [125, 250, 312.5, 2000])
def test_resampling(fs):
    values, taps, out = make_noise(2400), design_lowpass(fs), np.empty(256, "f4")
    condition.resample(values, taps, fs / RATE_HZ, 0, out)
    assert_allclose(out, naive.resample(values, taps, fs / RATE_HZ, 256), atol=1e-5)


def test_the_baseline_filter_is_a_butterworth_high_pass():
    values = make_gaussian_ecg(70, 12, RATE_HZ).signal[:, 0] + np.sin(np.arange(3000) / 200) + 5
    _, leads = create_state(RATE_HZ, 1, 32)
    condition.remove_baseline(leads[0], values.astype("f4"), 0)
    expected = naive.remove_baseline(values, condition.BASELINE_HZ, RATE_HZ)
    assert_allclose(leads["ecg"][0, :3000], expected, atol=0.015)


@pytest.mark.parametrize("fs", RATES)
def test_the_qrs_band_passes_and_the_mains_does_not(fs):
    assert_allclose([measure_gain(hz, fs) for hz in (3, 10, 20)], 1, atol=0.06)
    assert max(measure_gain(hz, fs) for hz in (49.8, 50, 60, 60.2)) < 0.01
    assert measure_gain(0.05, fs) < 0.02


def test_the_causal_filters_keep_the_qrs_that_the_offline_ones_give():
    """Khawaja's offline filters subtract a deep wavelet approximation, and then low-pass."""
    ecg = make_gaussian_ecg(70, 40, RATE_HZ)
    signal = ecg.signal[:, 0] + 0.5 * np.sin(np.arange(len(ecg.signal)) / 300)
    _, *details = bands = pywt.wavedec(signal, "db8", level=8)
    offline = pywt.waverec([0 * bands[0], *details], "db8")[: len(signal)]
    offline = sosfiltfilt(butter(4, 40, fs=RATE_HZ, output="sos"), offline)
    live, expected = (
        extract_patterns(conditioned, ecg.times[5:-5])
        for conditioned in (condition_signal(signal, RATE_HZ), offline[:, None])
    )
    assert np.linalg.norm(live - expected) < 0.15 * np.linalg.norm(expected)


def test_a_pacing_pulse_is_removed_and_a_qrs_is_not():
    clean = make_gaussian_ecg(60, 4, 1000).signal
    spiked = clean.copy()
    spiked[2420:2422] += 5
    assert_allclose(condition_signal(spiked, 1000), condition_signal(clean, 1000), atol=0.02)


def test_the_wavelet_envelope():
    analyzer = Analyzer(RATE_HZ, ["II"])
    analyzer.push(make_gaussian_ecg(70, 8, RATE_HZ).signal)
    lead, scales = analyzer._kernel_state.leads[0], np.array(wavelet.SCALES_MS) / SAMPLE_MS
    ecg = lead["ecg"][:1900].astype(float)
    assert_allclose(
        lead["slope"][:1800], naive.compute_gaussian_slope(ecg, scales[1])[:1800], atol=0.02
    )
    assert_allclose(
        lead["envelope"][:450], naive.compute_envelope(ecg, scales, TICK_SAMPLES)[:450], atol=0.03
    )
