"""Inputs that break other detectors."""

import numpy as np
import pytest
from scipy.signal import resample_poly

from replay.synthetic import Episode, Patient
from tests.signals import (
    analyse_signal,
    detect_beats,
    find_detection_errors,
    make_gaussian_ecg,
    read_excerpt,
)

NO_ERRORS = [], []


@pytest.fixture(params=[1, 2], ids=["one lead", "two leads"])
def ecg(request, sinus):
    return sinus._replace(signal=sinus.signal[:, : request.param].copy())


def find_ecg_errors(ecg):
    return find_detection_errors(detect_beats(ecg.signal, ecg.fs), ecg.times)


def test_every_beat_of_a_clean_record_is_detected(ecg):
    assert find_ecg_errors(ecg) == NO_ERRORS


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_isolated_invalid_samples_cause_no_error(ecg, value):
    ecg.signal[[0, 5000, round(ecg.times[40] * ecg.fs)]] = value
    assert find_ecg_errors(ecg) == NO_ERRORS


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_gap_has_no_beats_and_no_interval_across_it(ecg, value):
    ecg.signal[50 * 360 : 60 * 360] = value
    beats = detect_beats(ecg.signal, ecg.fs)
    missed, false = find_detection_errors(beats, ecg.times)
    assert not false
    assert all(49.8 < time < 60.5 for time in missed)
    assert not [beat for beat in beats if 50 <= beat.t <= 60]
    assert next(beat for beat in beats if beat.t > 60).rr_ms is None


@pytest.mark.parametrize("level", [0, 0.7, -300])
def test_a_constant_has_no_beats(level):
    assert not detect_beats(np.full((60 * 360, 2), level), 360)


def test_ecg_after_a_flat_segment_is_detected(ecg):
    flat = np.tile(ecg.signal[0], (45 * 360, 1))
    assert (
        find_detection_errors(detect_beats(np.vstack([flat, ecg.signal]), 360), ecg.times + 45)
        == NO_ERRORS
    )


@pytest.mark.parametrize("mv", [0.01, 0.1, 1])
def test_noise_gives_few_beats_for_bounded_work(mv):
    events = analyse_signal(np.random.default_rng(0).normal(0, mv, (300 * 360, 1)), 360)
    assert sum(event.type == "beat" for event in events) <= 15
    assert not {event.kind for event in events if event.type == "alarm"} & {
        "vfib",
        "vtach",
        "tachy",
    }


def test_an_inverted_lead_gives_the_same_beats(ecg):
    upright, inverted = detect_beats(ecg.signal, 360), detect_beats(-ecg.signal, 360)
    assert [(b.sample, b.label) for b in inverted] == [(b.sample, b.label) for b in upright]


def test_the_order_of_leads_does_not_matter(sinus):
    original, swapped = detect_beats(sinus.signal, 360), detect_beats(sinus.signal[:, ::-1], 360)
    assert [(b.sample, b.label) for b in swapped] == [(b.sample, b.label) for b in original]


@pytest.mark.parametrize("fault", ["missing", "flat", "railed", "noisy"])
@pytest.mark.parametrize("lead", [0, 1])
@pytest.mark.parametrize("start", [0, 30])
def test_one_faulty_lead_causes_errors_only_at_its_transitions(sinus, fault, lead, start):
    signal = sinus.signal.copy()
    segment = signal[start * 360 : 90 * 360, lead]
    strong_noise = np.random.default_rng(0).normal(0, 2, len(segment))
    segment[:] = {"missing": np.nan, "flat": segment[0], "railed": 5.12, "noisy": strong_noise}[
        fault
    ]
    missed, false = find_detection_errors(detect_beats(signal, 360), sinus.times)
    assert len(missed + false) <= 2
    assert all(min(abs(time - start), abs(time - 90)) < 1.5 for time in missed + false)


@pytest.mark.parametrize("height", [1.2, 1.8])
def test_a_t_wave_taller_than_r(height):
    assert find_ecg_errors(make_gaussian_ecg(70, 60, t_wave=height)) == NO_ERRORS


def test_tall_t_waves_on_a_real_record(ecg):
    offsets_s = np.arange(len(ecg.signal))[:, None] / 360 - ecg.times - 0.28
    ecg.signal[:] += 1.8 * np.exp(-0.5 * (offsets_s / 0.045) ** 2).sum(axis=1, keepdims=True)
    assert find_ecg_errors(ecg) == NO_ERRORS


@pytest.mark.parametrize("before_s", [0.05, 0.2])
@pytest.mark.parametrize("width", [1, 2])
def test_pacing_spikes_are_not_beats(ecg, before_s, width):
    for offset in range(width):
        ecg.signal[np.rint((ecg.times - before_s) * 360).astype(int) + offset] += 5
    assert find_ecg_errors(ecg) == NO_ERRORS


@pytest.mark.parametrize("factor", [5, 0.2])
def test_a_sudden_change_of_gain(ecg, factor):
    ecg.signal[:] -= np.median(ecg.signal, axis=0)
    ecg.signal[60 * 360 :] *= factor
    assert find_ecg_errors(ecg) == NO_ERRORS


@pytest.mark.parametrize("mv", [20, 300])
def test_a_huge_artefact_in_the_first_second(ecg, mv):
    ecg.signal[200:220] += mv
    missed, false = find_ecg_errors(ecg)
    assert max(missed + false, default=0) < 2


def test_an_electrode_offset(ecg):
    reference, offset = detect_beats(ecg.signal, 360), detect_beats(ecg.signal + 300, 360)
    assert [beat.label for beat in offset] == [beat.label for beat in reference]
    assert np.allclose([b.sample for b in offset], [b.sample for b in reference], rtol=0, atol=1)


@pytest.mark.parametrize("hz", [50, 60])
def test_mains_as_large_as_the_qrs(ecg, hz):
    ecg.signal[:] += np.sin(2 * np.pi * hz * np.arange(len(ecg.signal)) / 360)[:, None]
    assert find_ecg_errors(ecg) == NO_ERRORS


@pytest.mark.parametrize("fs", [100, 128, 130, 250, 257.5, 500, 1000, 2000])
def test_every_sampling_rate_gives_the_same_beats(ecg, fs):
    beats = detect_beats(resample_poly(ecg.signal, round(2 * fs), 720, padtype="edge"), fs)
    assert np.allclose([beat.t for beat in beats], ecg.times, rtol=0, atol=0.015)


@pytest.mark.parametrize("bpm", [20, 30, 45, 80, 120, 160, 200, 250, 300])
def test_every_heart_rate(bpm):
    ecg = make_gaussian_ecg(bpm, 40)
    beats = detect_beats(ecg.signal, ecg.fs)
    assert find_detection_errors(beats, ecg.times) == NO_ERRORS
    assert beats[-1].heart_rate_bpm == pytest.approx(bpm, rel=0.01)
    assert {beat.label for beat in beats} == {"N"}


@pytest.mark.parametrize("name", ["100", "101", "103", "102", "106", "109", "119", "207"])
def test_every_beat_of_a_ten_second_record_is_detected(data, name):
    assert find_ecg_errors(read_excerpt(data / "mitdb" / name, 10)) == NO_ERRORS


@pytest.mark.parametrize("length", [0, 1, 30, 180])
def test_a_very_short_record(length):
    beats = detect_beats(make_gaussian_ecg(60, 1).signal[90 : 90 + length], 360)
    assert len(beats) == (1 if length == 180 else 0)


@pytest.mark.parametrize("skipped_s", [0, 0.8])
def test_a_start_in_bigeminy_does_not_learn_the_ectopic_as_normal(skipped_s):
    patient = Patient([Episode("bigeminy", 60)])
    beats = detect_beats(patient.generate_signal()[round(skipped_s * patient.fs) :], patient.fs)
    assert [b.label for b in beats[-50:]] == [b.label for b in patient.generate_beats()[-50:]]


@pytest.mark.parametrize("bpm", [120, 170, 220])
@pytest.mark.parametrize("sinus_s", [0, 30])
def test_ventricular_tachycardia_keeps_its_beats(bpm, sinus_s):
    patient = Patient([Episode("sinus", sinus_s)] * (sinus_s > 0) + [Episode("vtach", 20, bpm)])
    beats = detect_beats(patient.generate_signal(), patient.fs)
    missed, false = find_detection_errors(
        beats, np.array([beat.t for beat in patient.generate_beats()])
    )
    assert not false
    assert len(missed) <= 0.05 * len(beats)
    assert np.mean([beat.label == "V" for beat in beats if beat.t > sinus_s + 2]) > 0.9


def test_64_leads_of_which_one_is_constant():
    patient = Patient([Episode("sinus", 24)])
    signal = patient.generate_signal() @ np.random.default_rng(0).uniform(-1, 1, (2, 64))
    signal[:, 5] = 0.5
    beats = detect_beats(signal, patient.fs)
    assert [beat.label for beat in beats] == ["N"] * len(patient.generate_beats())
