"""Fit the network that recognises a QRS by its shape."""

from numpy.random import Generator

from kernels.detection.qrs_shape import QRS_OUTPUTS, QRS_WINDOW
from monitor.analysis.weights.files import Layer
from training.augmented import Patients
from training.examples import concatenate_examples
from training.fitting import Network, compute_binary_loss, fit_network
from training.qrs_shape_data import build_examples

EXCERPTS = 80_000
EPOCHS = 4
CONVOLUTIONS = ((12, 4), (4, 2), (4, 2), (3, 2))


def fit_weights(rng: Generator) -> list[list[Layer]]:
    patients = Patients.load()
    examples = concatenate_examples([build_examples(patients, rng) for _ in range(EXCERPTS)])
    layers = fit_network(
        lambda: Network(QRS_WINDOW, QRS_OUTPUTS, (64,), CONVOLUTIONS),
        examples,
        compute_binary_loss,
        epochs=EPOCHS,
    )
    return [layers]
