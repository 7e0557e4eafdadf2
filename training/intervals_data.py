"""Training examples from the Long-Term AF Database: RR patterns with their beats' labels."""

import numpy as np
from numpy.random import Generator

from kernels.beats.rr_pattern import (
    PATTERN_INPUTS,
    RR_PATTERN,
    add_to_pattern,
    describe_pattern,
)
from kernels.core.jit import Array, Record, kernel
from monitor.evaluation.episodes.reference import ATRIAL_FIBRILLATION, read_ground_truth
from training.corpus import get_record_path, is_within

FS = 128
MAX_DURATION_S = 200_000
EXCERPTS = 1500  # per record
EXCERPT_BEATS = 80


def build_examples(name: str, rng: Generator) -> list[tuple[Array, Array, Array]]:
    truth = read_ground_truth(get_record_path(name), FS, MAX_DURATION_S * FS)
    times, labels = truth.beats.samples / FS, truth.beats.labels
    fibrillating = is_within(times, truth.find_rhythm_spans(*ATRIAL_FIBRILLATION))
    # Segments with ectopic beats are rare and hard, so they are sampled more often.
    ectopic = np.convolve(labels != "N", np.ones(EXCERPT_BEATS), "valid")
    odds = np.sqrt(1 + ectopic)
    starts = rng.choice(len(odds), EXCERPTS, p=odds / odds.sum())
    spans = [slice(start, start + EXCERPT_BEATS) for start in starts]
    return [
        _build_augmented_examples(times[span], labels[span], fibrillating[span], rng)
        for span in spans
    ]


def _build_augmented_examples(
    times: Array, labels: Array, fibrillating: Array, rng: Generator
) -> tuple[Array, ...]:
    """Return examples at a random rate, with respiratory sinus arrhythmia and detection errors."""
    rr = np.diff(times) * np.exp(rng.normal(0, 0.15))
    if rng.random() < 0.25:
        phase = np.cumsum(rng.normal(1, 0.3, len(rr))) * 2 * np.pi / rng.uniform(3.5, 12)
        rr *= 1 + rng.uniform(0.02, 0.15) * np.sin(phase)
    times = np.cumsum([0, *rr]) + rng.normal(0, rng.choice([0.002, 0.006]), len(times))
    error_rate = rng.choice([0, 0, 0, 0.04])
    is_detected = rng.random(len(times)) > error_rate
    false_times = rng.uniform(0, times[-1], rng.binomial(len(times), error_rate))
    order = np.argsort(np.append(times[is_detected], false_times))
    rhythm = fibrillating[np.searchsorted(times[:-1], false_times)]
    times, fibrillating = (
        np.append(times[is_detected], false_times)[order],
        np.append(fibrillating[is_detected], rhythm)[order],
    )
    labels = np.append(labels[is_detected], ["Q"] * len(false_times))[order]
    is_non_dominant = np.isin(labels, ["V", "F", "Q"]) ^ (
        rng.random(len(labels)) < rng.choice([0, 0.02, 0.2])
    )
    inputs = np.empty((len(times) - 1, PATTERN_INPUTS), "f4")
    _describe_patterns(
        np.zeros(1, RR_PATTERN)[0],
        1000 * np.maximum(np.diff(times), 0.15),
        is_non_dominant[1:],
        inputs,
    )
    targets = np.column_stack([labels[1:] == "S", labels[:-1] == "S", fibrillating[1:]])
    return inputs.astype("f2"), targets, np.ones(len(inputs), "f4")


@kernel
def _describe_patterns(
    pattern: Record, intervals_ms: Array, is_non_dominant: Array, out: Array
) -> None:
    for beat in range(len(intervals_ms)):
        add_to_pattern(pattern, intervals_ms[beat], is_non_dominant[beat])
        describe_pattern(pattern, out[beat])
