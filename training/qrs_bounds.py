"""Fit the network that finds the onset and the end of a QRS."""

import torch
from numpy.random import Generator
from torch import Tensor

from kernels.beats.qrs_bounds import QRS_BINS, QRS_CHANNELS, QRS_INPUTS
from monitor.analysis.weights.files import Layer
from training.boundaries import BoundaryNetwork, compute_boundary_loss
from training.fitting import fit_network
from training.qrs_bounds_data import build_all_examples

ANNOTATION_SD_BINS = 1.2  # the precision of the annotations
WIDTH_PENALTY = 0.3  # for each bin by which the width contradicts the diagnosis


def compute_qrs_loss(logits: Tensor, targets: Tensor) -> Tensor:
    onset, end = (logits.softmax(2) * torch.arange(QRS_BINS)).sum(2).T
    excess = (targets[:, 2, 0] - (end - onset)).relu() + (end - onset - targets[:, 2, 1]).relu()
    loss = compute_boundary_loss(logits, targets[:, :2], ANNOTATION_SD_BINS)
    return loss + WIDTH_PENALTY * excess


def fit_weights(rng: Generator) -> list[list[Layer]]:
    layers = fit_network(
        lambda: BoundaryNetwork(QRS_INPUTS, QRS_CHANNELS, 2),
        build_all_examples(rng),
        compute_qrs_loss,
        epochs=12,
        batch=256,
        rate=8e-3,
    )
    return [layers]
