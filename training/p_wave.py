"""Fit the network that finds the onset and the end of a P wave."""

from functools import partial

from numpy.random import Generator

from kernels.beats.p_wave import P_CHANNELS, P_INPUTS
from monitor.analysis.weights.files import Layer
from training.boundaries import BoundaryNetwork, compute_boundary_loss
from training.fitting import fit_network
from training.p_wave_data import build_all_examples

ANNOTATION_SD_BINS = 0.9  # the precision of the annotations


def fit_weights(rng: Generator) -> list[list[Layer]]:
    layers = fit_network(
        lambda: BoundaryNetwork(P_INPUTS, P_CHANNELS, 2),
        build_all_examples(rng),
        partial(compute_boundary_loss, sd_bins=ANNOTATION_SD_BINS),
        epochs=12,
        batch=256,
        rate=8e-3,
    )
    return [layers]
