"""Inference for a small feed-forward network, the form of every fitted model.

Values are stored frame by frame, so a convolution is a dense layer applied at strided positions,
and a dense layer is a convolution with one position.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.memory import CACHE_LINE
from kernels.core.simd import (
    HAS_AVX512,
    WIDE_LANES,
    add_product,
    broadcast_wide,
    load_wide,
    maximum,
    store,
)
from kernels.core.stack import allocate_on_stack

GROUP_SIZE = WIDE_LANES  # units that are computed together
UNROLLED_POSITIONS = 4 if HAS_AVX512 else 2  # eight accumulator registers saturate the multipliers
_SUMS = UNROLLED_POSITIONS * GROUP_SIZE
MAX_LAYERS = 8
MAX_WEIGHTS = 32_768
MAX_UNITS = 3072  # outputs of one layer, over all positions

LAYER = np.dtype([(name, "i8") for name in ("positions", "stride", "inputs", "groups", "start")])
# From `start`, each group of a layer has a row of biases and then one row per input.
NETWORK = np.dtype(
    [
        ("weights", "f4", MAX_WEIGHTS),
        ("layers", LAYER, MAX_LAYERS),
        ("depth", "i8"),
        (
            "padding",
            "u1",
            CACHE_LINE - 8,
        ),  # a row that straddles two cache lines loads at half speed
    ],
    align=True,
)


@kernel
def infer(network: Record, inputs: Array, logits: Array) -> None:
    """Fill `logits` for float32 `inputs`. Every layer but the last has a ReLU activation.

    Trailing positions that do not fit in `logits` are not computed.
    """
    final = network.layers[network.depth - 1]
    skipped_positions = final.positions - math.ceil(len(logits) / (final.groups * GROUP_SIZE))
    values, units, next_units = (
        inputs[:],
        allocate_on_stack(MAX_UNITS),
        allocate_on_stack(MAX_UNITS),
    )
    for index in range(network.depth):
        layer, lower_bound = network.layers[index], 0 if index + 1 < network.depth else -np.inf
        for position in range(0, layer.positions - skipped_positions, UNROLLED_POSITIONS):
            for group in range(layer.groups):
                _compute_group(layer, network.weights, values, position, group, lower_bound, units)
        values, units, next_units = units, next_units, units
    for i in range(len(logits)):
        logits[i] = values[i]


@kernel
def _compute_group(
    layer: Record,
    weights: Array,
    values: Array,
    first: int,
    group: int,
    lower_bound: float,
    out: Array,
) -> None:
    """Compute one group's units at UNROLLED_POSITIONS positions from `first`, clamped."""
    row, last = layer.start + group * (layer.inputs + 1) * GROUP_SIZE, layer.positions - 1
    sums = allocate_on_stack(_SUMS)  # the compiler keeps them in registers
    for k in range(UNROLLED_POSITIONS):
        store(sums, k * GROUP_SIZE, load_wide(weights, row))
    for i in range(layer.inputs):
        factors = load_wide(weights, row + (i + 1) * GROUP_SIZE)
        for k in range(UNROLLED_POSITIONS):
            value = broadcast_wide(values[np.uint64(min(first + k, last) * layer.stride + i)])
            store(
                sums, k * GROUP_SIZE, add_product(load_wide(sums, k * GROUP_SIZE), value, factors)
            )
    for k in range(UNROLLED_POSITIONS):
        index = (min(first + k, last) * layer.groups + group) * GROUP_SIZE
        store(out, index, maximum(load_wide(sums, k * GROUP_SIZE), broadcast_wide(lower_bound)))


@kernel
def sigmoid(logit: float) -> float:
    return 1 / (1 + np.exp(-np.float64(logit)))


@kernel
def softmax(logits: Array) -> None:
    """Convert `logits` to probabilities in place."""
    max_logit, total = logits[0], np.float32(0)
    for logit in logits:
        max_logit = max(max_logit, logit)
    for i in range(len(logits)):
        logits[i] = np.exp(logits[i] - max_logit)
        total += logits[i]
    for i in range(len(logits)):
        logits[i] /= total
