"""Fit the network that classifies three seconds of waveform."""

import numpy as np
from numpy.random import Generator

from kernels.signal_quality.waveform import (
    WAVEFORM_CLASSES,
    WAVEFORM_WINDOW,
)
from monitor.analysis.weights.files import Layer
from training.examples import concatenate_examples
from training.fitting import Network, compute_partial_label_loss, fit_network
from training.waveform_data import build_all_examples

CONVOLUTIONS = ((12, 4), (4, 2), (4, 2), (4, 2), (3, 2))
EPOCHS = 4


def fit_weights(rng: Generator) -> list[list[Layer]]:
    windows, allowed = concatenate_examples(build_all_examples(rng))
    layers = fit_network(
        lambda: Network(WAVEFORM_WINDOW, WAVEFORM_CLASSES, (32,), CONVOLUTIONS),
        (windows, allowed, np.ones(len(windows), "f4")),
        compute_partial_label_loss,
        epochs=EPOCHS,
        decay=0.1,
    )
    return [layers]
