"""Fit the network that distinguishes pacemaker pulses from QRSs."""

from numpy.random import Generator

from kernels.conditioning.pulses import PULSE_INPUTS
from monitor.analysis.weights.files import Layer
from training.examples import concatenate_examples
from training.fitting import Network, compute_binary_loss, fit_network
from training.pulses_data import build_examples

EXCERPTS = 30_000
EPOCHS = 25


def fit_weights(rng: Generator) -> list[list[Layer]]:
    examples = concatenate_examples([build_examples(rng) for _ in range(EXCERPTS)])
    layers = fit_network(
        lambda: Network(PULSE_INPUTS, 1, (64, 32)), examples, compute_binary_loss, epochs=EPOCHS
    )
    return [layers]
