"""Fit the detector's network.

A peak's features depend on the detector's earlier decisions. Training therefore starts from a
simple threshold, and each round runs the latest network on new excerpts and refits on all rounds.
"""

import numpy as np
from numpy.random import Generator

from kernels.detection.peak_features import PEAK_FEATURES, PEAK_FEATURES_SIZE
from monitor.analysis.weights.files import Layer, load_networks, pack_network
from training.augmented import Patients
from training.detector_data import build_examples
from training.examples import concatenate_examples
from training.fitting import Network, compute_binary_loss, fit_network

ROUNDS = (1000, 3000, 6000, 14_000)  # excerpts in each


def make_threshold_network() -> list[Layer]:
    """Return a network that accepts, with low confidence, peaks over 0.43 of the typical height."""
    weights = np.zeros((PEAK_FEATURES_SIZE, 1))
    weights[PEAK_FEATURES.fields["height"][1] // 4] = 12
    return [Layer(weights, np.array([-3.6]))]


def fit_weights(rng: Generator) -> list[list[Layer]]:
    patients = Patients.load()
    networks, layers, examples = load_networks("pulses", "qrs_shape"), make_threshold_network(), []
    for round_index, excerpt_count in enumerate(ROUNDS):
        networks["detector"] = pack_network(layers)
        new_examples = [build_examples(networks, patients, rng) for _ in range(excerpt_count)]
        # The threshold's errors, in the first round, are not representative.
        examples = examples + new_examples if round_index > 1 else new_examples
        columns = concatenate_examples(examples)
        layers = fit_network(
            lambda: Network(PEAK_FEATURES_SIZE, 1, (64, 32)),
            columns,
            compute_binary_loss,
            epochs=4 + 2 * round_index,
            batch=1024,
        )
    return [layers]
