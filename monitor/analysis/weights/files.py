"""The networks' files, and their layout in memory."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kernels.core.jit import Array
from kernels.core.network import GROUP_SIZE, MAX_UNITS, NETWORK
from kernels.core.networks import NETWORKS
from monitor.analysis.weights import WEIGHTS_DIRECTORY

_VERSION = 2


class Layer(NamedTuple):
    """`weights` is (inputs, units). It is applied at `positions`, `stride` values apart."""

    weights: Array
    biases: Array
    positions: int = 1
    stride: int = 0


def save_network(path: Path, layers: Sequence[Layer], fingerprint: str) -> None:
    """Write `layers` to `path`, with the `fingerprint` of the inputs that they were fitted on."""
    arrays = {
        f"{field}{i}": value
        for i, layer in enumerate(layers)
        for field, value in layer._asdict().items()
    }
    np.savez_compressed(
        path, version=_VERSION, depth=len(layers), fingerprint=fingerprint, **arrays
    )


def load_network(name: str) -> list[Layer]:
    with np.load(WEIGHTS_DIRECTORY / f"{name}.npz") as stored:
        layer_indices = range(stored["depth"])
        return [Layer(*(stored[f"{field}{i}"] for field in Layer._fields)) for i in layer_indices]


def load_networks(*names: str) -> Array:
    """Return a one-element `NETWORKS` array with the networks in `names`, by default all."""
    networks = np.zeros(1, NETWORKS)
    for name in names or NETWORKS.names or ():
        networks[name] = pack_network(load_network(name))
    return networks


def pack_network(layers: Sequence[Layer]) -> Array:
    """Return `layers` as a one-element `NETWORK` array."""
    network = np.zeros(1, NETWORK)
    network["depth"], start = len(layers), 0
    for index, layer in enumerate(layers):
        rows = np.vstack([layer.biases, layer.weights])
        rows = np.pad(rows, [(0, 0), (0, -rows.shape[1] % GROUP_SIZE)])
        if layer.positions * rows.shape[1] > MAX_UNITS:
            unit_count = layer.positions * rows.shape[1]
            raise ValueError(f"layer {index} has more than {MAX_UNITS} units: got {unit_count}")
        groups = rows.reshape(len(rows), -1, GROUP_SIZE).swapaxes(0, 1)
        network["weights"][0, start : start + rows.size] = groups.ravel()
        sizes = layer.positions, layer.stride, len(layer.weights), len(groups), start
        network["layers"][0, index] = sizes
        start += rows.size
    return network
