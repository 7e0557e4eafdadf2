"""Helpers for the training examples of every network. Building examples needs no PyTorch."""

from collections.abc import Sequence

import numpy as np

from kernels.core.jit import Array

NO_TARGET = -1  # the target is unknown


def concatenate_examples(batches: Sequence[Sequence[Array]]) -> list[Array]:
    """Concatenate each column of `batches`."""
    return [np.concatenate(column) for column in zip(*batches, strict=True)]
