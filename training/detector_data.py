"""Training examples for the detector: the peaks that it classifies in augmented excerpts."""

import numpy as np
from numpy.random import Generator

from kernels.core.jit import Array
from training.augmented import (
    Patients,
    are_beats,
    cut_random_excerpt,
    draw_augmented_excerpt,
    pick_name,
)
from training.corpus import Excerpt, read_excerpt
from training.detection import find_beats, to_seconds
from training.pacemakers import pace_without_capture
from training.rhythms import block_ventricles, dissociate_ventricles, is_sinus
from training.variations import change_speed, draw_log_uniform, mix_leads
from training.ventricular_runs import widen_beats

EXCERPT_S = (10, 20, 30, 60, 120, 240)
EASY_ERROR = 0.002  # a peak whose probability is this close to its target is easy
EASY_FRACTION = 0.15  # of the easy peaks that is kept, with inverse weight
NOISY_FRACTION = 0.45  # of the excerpts
ADDED_NOISE_WEIGHT = 0.5  # most signal is clean, where caution learned from noise loses beats
BLOCK_FRACTION = 0.18  # of the excerpts
BLOCK_WEIGHT = 2.0  # a P wave that is counted hides a slow rate


def _draw_heart_block(patients: Patients, duration_s: float, rng: Generator) -> Excerpt:
    """Return a heart block, whose P waves must not be confused with small QRSs."""
    while True:
        record = read_excerpt(pick_name(patients.arrhythmic + patients.other, rng))
        excerpt = cut_random_excerpt(record, duration_s + 2, rng)
        is_readable = excerpt.is_scored(excerpt.times).all() and np.isfinite(excerpt.signal).all()
        if is_readable and is_sinus(excerpt) and np.median(np.diff(excerpt.times)) > 0.55:
            excerpt = change_speed(mix_leads(excerpt, rng), draw_log_uniform(rng, 0.9, 1.3))
            if rng.random() < 0.25:
                return block_ventricles(widen_beats(excerpt, patients.arrhythmic, rng), rng)
            excerpt = dissociate_ventricles(excerpt, rng)
            if rng.random() < 0.15:
                pace_without_capture(excerpt, rng)
            return excerpt


def build_examples(
    networks: Array, patients: Patients, rng: Generator
) -> tuple[Array, Array, Array]:
    """Return the inputs, targets and weights of the peaks classified in one random excerpt."""
    duration_s = rng.choice(EXCERPT_S)
    if rng.random() < BLOCK_FRACTION:
        excerpt, weight = _draw_heart_block(patients, min(duration_s + 10, 60), rng), BLOCK_WEIGHT
    else:
        excerpt, is_noisy = draw_augmented_excerpt(patients, duration_s, NOISY_FRACTION, rng)
        weight = ADDED_NOISE_WEIGHT if is_noisy else 1.0
    _, peaks = find_beats(excerpt.signal, excerpt.fs, networks, log=True)
    times = to_seconds(peaks["tick"])
    targets = are_beats(times, excerpt)
    is_easy = np.abs(peaks["probability"] - targets) < EASY_ERROR
    is_selected = excerpt.is_scored(times) & (~is_easy | (rng.random(len(peaks)) < EASY_FRACTION))
    weights = np.where(is_easy, 1 / EASY_FRACTION, 1.0) * weight
    return (
        peaks["features"][is_selected].astype("f2"),
        targets[is_selected],
        weights[is_selected].astype("f4"),
    )
