"""Training examples for the classifier and the reviser: beat features with their true classes."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from kernels.beats.classify import CLASSES
from kernels.core.jit import Array
from kernels.core.labels import LABELS, NORMAL, UNKNOWN
from kernels.core.timebase import RATE_HZ
from monitor.evaluation.beat_scoring import MATCH_WINDOW_S, match_beats
from monitor.evaluation.episodes.reference import ATRIAL_FIBRILLATION, read_ground_truth
from training import pacemakers, rhythms
from training import variations as vary
from training.augmented import cut_random_excerpt
from training.corpus import (
    Excerpt,
    get_record_path,
    is_within,
    list_arrhythmia_records,
    list_fit_records,
    list_other_labelled_records,
    read_excerpt,
)
from training.detection import label_beats
from training.examples import NO_TARGET
from training.self_labelled import load_diagnoses, read_resting, read_self_labelled, read_unlabelled
from training.synthetic import draw_synthetic_excerpt
from training.ventricular_runs import add_ventricular_beats, add_ventricular_pattern

VARIANTS = 24  # augmented excerpts per record, in addition to the record itself
VARIANT_S = (60, 600, 600)  # their durations, drawn at random
SYNTHETIC_RHYTHMS = 40  # excerpts per record whose rhythm is changed
RHYTHM_S = (40, 200, 200)  # their durations, drawn at random
SYNTHETIC_PATIENTS = 900
RESTING_RHYTHMS = 6  # synthetic rhythms per resting ECG
ECTOPIC_STARTS = 20  # excerpts per record that start in frequent ectopy
DIFFICULT_STARTS = 24  # excerpts per record
START_S = 16  # their duration
MOVING_VARIANTS = 24  # excerpts per record with strong noise
MOVING_S = 200  # their duration
HANDHELD_VARIANTS = {"N": 3, "A": 6, "O": 2, "~": 3}  # excerpts per recording, by diagnosis
EASY_FRACTION = 0.15  # of the on-time, dominant N beats that is kept, with inverse weight
CLASS_SATURATION_COUNT = 600  # beats of one class in one record, beyond which each weighs less
# By a hand-held recording's diagnosis: the allowed beat classes, and the fibrillation target.
TARGETS_BY_DIAGNOSIS = {"N": ("N", 0), "A": ("NV", 1), "O": ("NSVF", 0), "~": ("NS", NO_TARGET)}


class Examples(NamedTuple):
    source: str
    features: Array  # of the next beat and then of this one; the first are 0 if there is none
    targets: Array  # the allowed classes, followed by the atrial fibrillation target
    weights: Array


def build_all_examples(networks: Array, rng: Generator) -> list[Examples]:
    examples, donors = [], list_arrhythmia_records()

    def add_synthetic_rhythms(record: Excerpt, count: int) -> None:
        for _ in range(count):
            excerpt = cut_random_excerpt(record, rng.choice(RHYTHM_S), rng)
            excerpt = change_rhythm(excerpt, donors, rng)
            examples.append(build_examples(augment_excerpt(excerpt, rng), networks, rng, 0.5))

    def add_difficult_starts(record: Excerpt, count: int) -> None:
        for _ in range(count):
            examples.append(build_examples(_draw_difficult_start(record, rng), networks, rng, 1.0))

    for name in list_arrhythmia_records() + list_other_labelled_records():
        record = read_with_rhythm(name)
        examples.append(build_examples(record, networks, rng, 2.0))
        for _ in range(VARIANTS if name in list_arrhythmia_records() else VARIANTS // 4):
            excerpt = augment_excerpt(cut_random_excerpt(record, rng.choice(VARIANT_S), rng), rng)
            examples.append(build_examples(excerpt, networks, rng, 1.0))
        for start_s in rng.permutation(_find_ectopic_starts(record))[:ECTOPIC_STARTS]:
            examples.append(
                build_examples(augment_excerpt(record.cut(start_s, 40), rng), networks, rng, 0.5)
            )
        add_synthetic_rhythms(record, SYNTHETIC_RHYTHMS)
        add_difficult_starts(record, DIFFICULT_STARTS)
        for _ in range(MOVING_VARIANTS if name in donors else 0):
            excerpt = _draw_moving_excerpt(record, donors, rng)
            examples.append(build_examples(excerpt, networks, rng, 1.0))
    for name, label in load_diagnoses().items():
        for _ in range(HANDHELD_VARIANTS[label]):
            examples.append(build_diagnosed_examples(name, networks, rng))
        if label == "N" and (record := read_self_labelled(name)):
            add_synthetic_rhythms(record, 2)
    for name in list_fit_records("chapman"):
        if record := read_resting(name):
            examples.append(
                build_examples(augment_excerpt(record.cut(0, 60), rng), networks, rng, 0.5)
            )
            add_synthetic_rhythms(record, RESTING_RHYTHMS)
            add_difficult_starts(record, 3)
    for _ in range(SYNTHETIC_PATIENTS):
        record = draw_synthetic_excerpt(rng, 50)
        examples.append(build_examples(augment_excerpt(record, rng), networks, rng, 0.5))
        add_difficult_starts(record, 1)
    return examples


def _draw_moving_excerpt(record: Excerpt, donors: list[str], rng: Generator) -> Excerpt:
    """Return an excerpt with bursts of strong recorded noise, on one lead or on all."""
    excerpt = cut_random_excerpt(record, MOVING_S, rng)
    excerpt = change_rhythm(excerpt, donors, rng) if rng.random() < 0.5 else excerpt
    excerpt = vary.change_speed(vary.mix_leads(excerpt, rng), vary.draw_log_uniform(rng, 0.8, 1.25))
    vary.add_noise(excerpt, rng, snr_db=rng.uniform(-2, 12))
    return excerpt


def _draw_difficult_start(record: Excerpt, rng: Generator) -> Excerpt:
    """Return a stream's first seconds, in fast atrial fibrillation or after an excursion.

    Its first template is then unlike the beats that follow.
    """
    excerpt = vary.mix_leads(cut_random_excerpt(record, START_S, rng), rng)
    if rng.random() < 0.4 and rhythms.is_sinus(excerpt) and not np.isnan(excerpt.signal).any():
        excerpt = rhythms.fibrillate_atria(excerpt, rng, median_rr_s=rng.uniform(0.3, 0.45))
        return excerpt.cut(rng.uniform(0, 2), START_S)
    return vary.add_initial_excursion(excerpt, rng)


def _find_ectopic_starts(record: Excerpt) -> Array:
    """Return times after which two in five beats are ectopic, as in bigeminy or runs."""
    ectopic_counts = np.convolve(np.isin(record.labels, ["V", "S"]), np.ones(12), "valid")
    return record.times[np.flatnonzero(ectopic_counts >= 5)[::8]]


@cache
def read_with_rhythm(name: str) -> Excerpt:
    """Return the record `name`, with its conducted beats in atrial fibrillation labelled A."""
    record = read_excerpt(name)
    spans = read_ground_truth(
        get_record_path(name), record.fs, len(record.signal)
    ).find_rhythm_spans(*ATRIAL_FIBRILLATION)
    is_changed = is_within(record.times, spans) & (record.labels == "N")
    return replace(record, labels=np.where(is_changed, "A", record.labels))


def build_examples(excerpt: Excerpt, networks: Array, rng: Generator, weight: float) -> Examples:
    """Return the examples for the beats detected in `excerpt`. A false detection has class N."""
    beats, features = label_beats(excerpt.signal, excerpt.fs, networks)
    times = beats["r"] / RATE_HZ
    partners = match_beats(excerpt.times, times, MATCH_WINDOW_S)
    labels = np.full(len(beats), "O")
    labels[partners[partners >= 0]] = excerpt.labels[partners >= 0]
    classes = (labels[:, None] == np.array(LABELS)).argmax(axis=1)
    fibrillating = np.select([labels == "A", np.isin(labels, ["N", "S"])], [1, 0], NO_TARGET)
    if "svdb" in excerpt.source:  # it has no rhythm labels, but S beats rule fibrillation out
        is_near_s_beat = (
            np.convolve(np.append(labels == "S", False), np.ones(5))[2 : 2 + len(labels)] > 0
        )
        fibrillating[(fibrillating == 0) & ~is_near_s_beat] = NO_TARGET
    is_selected = excerpt.is_scored(times)
    is_paced = excerpt.source in list_fit_records("mitdb", "paced") or np.all(excerpt.labels == "Q")
    if not is_paced:
        is_selected &= classes != UNKNOWN  # the network's Q means paced; these are unreadable
    targets = np.column_stack([np.eye(CLASSES)[classes], fibrillating])
    weights = is_selected * weight * _compute_class_weights(excerpt.source)[classes]
    return _subsample_easy_beats(excerpt.source, beats, features, targets, weights, rng)


def build_diagnosed_examples(name: str, networks: Array, rng: Generator) -> Examples:
    """Return the examples for the hand-held recording `name`, which has only a diagnosis."""
    excerpt = read_unlabelled(name)
    excerpt = vary.change_speed(
        excerpt.cut(rng.choice([0, 1.5]) * rng.random(), 60), rng.uniform(0.85, 1.2)
    )
    beats, features = label_beats(excerpt.signal, excerpt.fs, networks)
    classes, rhythm = TARGETS_BY_DIAGNOSIS[load_diagnoses()[name]]
    targets = np.tile([*np.isin(LABELS, list(classes)), rhythm], (len(beats), 1))
    return _subsample_easy_beats(name, beats, features, targets, np.ones(len(beats)), rng)


def _subsample_easy_beats(
    source: str, beats: Array, features: Array, targets: Array, weights: Array, rng: Generator
) -> Examples:
    rr = np.nan_to_num(beats["rr_ms"])
    is_even = abs(rr - np.roll(rr, 1)) < 0.05 * rr
    is_easy = (
        (targets[:, NORMAL] == 1) & (beats["correlation"] > 0.95) & is_even & np.roll(is_even, -1)
    )
    is_selected = (weights > 0) & (~is_easy | (rng.random(len(beats)) < EASY_FRACTION))
    following = np.roll(features * (rr > 0)[:, None], -1, axis=0)
    pairs = np.hstack([following[is_selected], features[is_selected]]).astype("f2")
    weights = np.where(is_easy, weights / EASY_FRACTION, weights)
    return Examples(
        source, pairs, targets[is_selected].astype("i1"), weights[is_selected].astype("f4")
    )


@cache
def _compute_class_weights(source: str) -> Array:
    """Return weights by class, so that one patient's many ectopic beats do not dominate."""
    weights = np.ones(CLASSES)
    if "mitdb" in source or "svdb" in source:
        counts = np.array([np.sum(read_excerpt(source).labels == label) for label in LABELS])
        weights[1:] = 2.0 / np.sqrt(1 + 3 * counts[1:] / CLASS_SATURATION_COUNT)
    return weights


def augment_excerpt(excerpt: Excerpt, rng: Generator) -> Excerpt:
    excerpt = vary.change_speed(vary.mix_leads(excerpt, rng), vary.draw_log_uniform(rng, 0.8, 1.25))
    for augment in (vary.change_gain, vary.add_artefacts, vary.disconnect_lead, vary.raise_t_waves):
        if rng.random() < 0.04:
            augment(excerpt, rng)
    if rng.random() < 0.04 and "Q" not in excerpt.labels:
        rng.choice([pacemakers.pace_atria, pacemakers.pace_without_capture])(excerpt, rng)
    if rng.random() < 0.3:
        vary.add_any_noise(excerpt, rng, snr_db=rng.uniform(2, 24))
    return vary.add_initial_excursion(excerpt, rng) if rng.random() < 0.1 else excerpt


def _add_frequent_shape(excerpt: Excerpt, donors: list[str], rng: Generator) -> Excerpt:
    """Add an ectopic or paced shape that is frequent from the first second on."""
    if rng.random() < 0.2:
        return pacemakers.pace_ventricles(excerpt, donors, rng)
    return add_ventricular_pattern(excerpt, donors, rng)


def change_rhythm(excerpt: Excerpt, donors: list[str], rng: Generator) -> Excerpt:
    draw = rng.random()
    if np.isnan(excerpt.signal).any():
        return excerpt
    if rng.random() < 0.2 and rhythms.is_sinus(excerpt):
        return _add_frequent_shape(excerpt, donors, rng)
    if draw < 0.35 or not rhythms.is_sinus(excerpt):
        return add_ventricular_beats(excerpt, donors, rng)
    if draw < 0.49:
        return rhythms.fibrillate_atria(excerpt, rng, median_rr_s=rng.uniform(0.4, 1))
    if draw < 0.6:
        return rhythms.change_sinus_rate(excerpt, rng)
    if draw < 0.72:
        excerpt = rhythms.add_sinus_arrhythmia(excerpt, rng)
    return rhythms.add_atrial_ectopy(excerpt, rng) if draw > 0.65 else excerpt
