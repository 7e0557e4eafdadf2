import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kernels.conditioning.window import extract_normalised_window
from kernels.core.timebase import RATE_HZ, RING_SAMPLES
from kernels.signal_quality import waveform
from monitor.analysis.weights.files import load_networks
from tests import naive
from tests.signals import make_noise

T = np.arange(RING_SAMPLES) / RATE_HZ
WHITE_NOISE = make_noise(RING_SAMPLES)
WAVES = 0.4 * np.sin(2 * np.pi * 5 * T + 2 * np.sin(3 * T)) * (1 + 0.3 * np.sin(2 * T))
BEATS = np.exp(-0.5 * ((T % 0.8 - 0.4) / 0.012) ** 2)
NETWORK = load_networks("waveform")[0]["waveform"]


def extract_window(ecg, now=RING_SAMPLES):
    window = np.empty(waveform.WAVEFORM_WINDOW, "f4")
    waveform.extract_waveform(ecg.astype("f4"), now, window)
    return window


def classify_ecg(ecg):
    out = np.empty(waveform.WAVEFORM_CLASSES, "f4")
    waveform.classify_waveform(NETWORK, extract_window(ecg), out)
    return out


def test_a_window_matches_the_naive_reference_and_is_zero_padded():
    ecg, out = (BEATS + 0.05 * WHITE_NOISE).astype("f4"), make_noise(256)
    extract_normalised_window(ecg, 100, 520, out)
    assert_allclose(out[:210], naive.extract_window(ecg[98:520], 210), atol=1e-3)
    assert not out[210:].any()


def test_a_window_may_straddle_the_end_of_the_ring_and_has_no_sign():
    assert_array_equal(
        extract_window(np.roll(WAVES, 200), 5 * RING_SAMPLES + 200), extract_window(WAVES)
    )
    assert_array_equal(extract_window(-BEATS), extract_window(BEATS))


@pytest.mark.parametrize("gain", [0.3, 1, -1, 10])
def test_fibrillation_and_beats_are_known_at_any_gain(gain):
    assert classify_ecg(gain * WAVES)[waveform.FIBRILLATION] > 0.9
    assert classify_ecg(gain * (BEATS + 0.003 * WHITE_NOISE))[waveform.BEATS] > 0.85


def test_faint_noise_is_quiet_and_strong_noise_is_artefact():
    assert classify_ecg(0.003 * WHITE_NOISE)[waveform.QUIET] > 0.9
    assert (
        classify_ecg(np.convolve(WHITE_NOISE, np.hanning(7), "same")).argmax() == waveform.ARTEFACT
    )


@pytest.mark.parametrize("bpm", [125, 170, 240, 600])
def test_a_cycle_gives_its_rate_and_no_multiple(bpm):
    phase = 2 * np.pi * bpm / 60 * T
    rate, repetition, _ = waveform.find_cycle(
        extract_window(np.sin(phase) + 0.3 * np.sin(2 * phase))
    )
    assert rate == pytest.approx(bpm, rel=0.02)
    assert repetition > 0.9


def test_only_a_sine_has_half_cycle_symmetry():
    phase = 2 * np.pi * 3.5 * T
    assert waveform.find_cycle(extract_window(np.sin(phase)))[2] > 0.99
    assert waveform.find_cycle(extract_window(np.sin(phase) + 0.3 * np.sin(2 * phase)))[2] < 0.9


@pytest.mark.parametrize("ecg", [WHITE_NOISE, np.exp(-T[::-1])], ids=["hiss", "smooth"])
def test_an_aperiodic_signal_has_no_cycle(ecg):
    assert waveform.find_cycle(extract_window(ecg))[1] < 0.4
