"""Fit the beat classifier and its reviser."""

from numpy.random import Generator
from torch import Tensor

from kernels.beats.beat_features import FEATURES_SIZE
from kernels.beats.classify import CLASSES, CLASSIFIER_OUTPUTS
from monitor.analysis.weights.files import Layer, load_networks
from training.classifier_data import build_all_examples
from training.examples import concatenate_examples
from training.fitting import Network, compute_binary_loss, compute_partial_label_loss, fit_network

RHYTHM_WEIGHT = 0.3
HIDDEN_SIZES = 64, 32
FIT_OPTIONS = {"epochs": 4, "decay": 1.0, "jitter": 0.3, "batch": 1024}


def _compute_label_and_rhythm_loss(logits: Tensor, targets: Tensor) -> Tensor:
    rhythm = compute_binary_loss(logits[:, CLASSES:], targets[:, CLASSES:])
    return (
        compute_partial_label_loss(logits[:, :CLASSES], targets[:, :CLASSES])
        + RHYTHM_WEIGHT * rhythm
    )


def fit_weights(rng: Generator) -> list[list[Layer]]:
    examples = build_all_examples(
        load_networks("pulses", "qrs_shape", "detector", "qrs_bounds", "p_wave", "intervals"), rng
    )
    pairs, targets, weights = concatenate_examples([item[1:] for item in examples])
    has_next_beat = pairs[:, :FEATURES_SIZE].any(axis=1)
    classifier = fit_network(
        lambda: Network(FEATURES_SIZE, CLASSIFIER_OUTPUTS, HIDDEN_SIZES),
        (pairs[:, FEATURES_SIZE:], targets, weights),
        _compute_label_and_rhythm_loss,
        **FIT_OPTIONS,
    )
    reviser = fit_network(
        lambda: Network(2 * FEATURES_SIZE, CLASSES, HIDDEN_SIZES),
        (pairs[has_next_beat], targets[has_next_beat, :CLASSES], weights[has_next_beat]),
        compute_partial_label_loss,
        **FIT_OPTIONS,
    )
    return [classifier, reviser]
