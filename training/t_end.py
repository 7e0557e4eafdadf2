"""Fit the network that finds the end of a T wave."""

from functools import partial

from numpy.random import Generator

from kernels.beats.t_wave import CHANNELS, T_INPUTS
from monitor.analysis.weights.files import Layer
from training.boundaries import BoundaryNetwork, compute_boundary_loss
from training.examples import concatenate_examples
from training.fitting import fit_network
from training.t_end_data import build_examples, extract_t_waves
from training.wave_marks import list_annotated_records

# A qtdb patient has more annotations, and is a Holter patient like those who are monitored.
EXAMPLES = {"ludb": 450, "qtdb": 1400}
ANNOTATION_SD_BINS = 1.3  # the precision of the annotations


def fit_weights(rng: Generator) -> list[list[Layer]]:
    examples = [
        build_examples(waves, EXAMPLES[name.partition("/")[0]], rng)
        for name in list_annotated_records()
        if (waves := extract_t_waves(name))
    ]
    layers = fit_network(
        lambda: BoundaryNetwork(T_INPUTS, CHANNELS, 1),
        concatenate_examples(examples),
        partial(compute_boundary_loss, sd_bins=ANNOTATION_SD_BINS),
        epochs=12,
        batch=256,
        rate=8e-3,
    )
    return [layers]
