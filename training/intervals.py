"""Fit the network whose only input is the RR intervals.

It is fitted only on the Long-Term AF Database, so its outputs on the classifier's training
patients are distributed like those on new patients.
"""

from numpy.random import Generator

from kernels.beats.rr_pattern import (
    CHANNELS,
    PATTERN_INPUTS,
    PATTERN_OUTPUTS,
)
from monitor.analysis.weights.files import Layer
from training.corpus import list_fit_records
from training.examples import concatenate_examples
from training.fitting import Network, compute_binary_loss, fit_network
from training.intervals_data import build_examples

CONVOLUTIONS = ((4, 1), (4, 2))


def fit_weights(rng: Generator) -> list[list[Layer]]:
    examples = [
        example for name in list_fit_records("ltafdb") for example in build_examples(name, rng)
    ]
    layers = fit_network(
        lambda: Network(PATTERN_INPUTS, PATTERN_OUTPUTS, (32,), CONVOLUTIONS, CHANNELS),
        concatenate_examples(examples),
        compute_binary_loss,
        epochs=2,
        decay=0.2,
    )
    return [layers]
