"""Tests of the kernels that the boundary networks share, against naive references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kernels.beats import boundaries
from kernels.core.network import GROUP_SIZE
from tests.signals import make_noise


def test_waves_are_described_as_one_vector():
    waves, out = make_noise(3, 50), np.zeros((40, boundaries.WAVE_CHANNELS + 1), "f4")
    boundaries.describe_waves(waves, out.ravel(), out.shape[1])

    def shift(lag):
        return waves[:, 5 + lag : 45 + lag]

    step, product = shift(1) - shift(-1), ((shift(0) - shift(-5)) * (shift(0) - shift(5))).sum(0)
    direction = (2 * shift(0) - shift(-5) - shift(5))[:, product.argmax()]
    expected = np.column_stack(
        [
            direction @ step / np.linalg.norm(direction),
            np.linalg.norm(step, axis=0),
            np.linalg.norm(2 * shift(0) - shift(-2) - shift(2), axis=0),
            np.sign(product) * np.sqrt(np.abs(product)),
            np.zeros(40),
        ]
    )
    assert_allclose(out, expected / np.sqrt(np.abs(expected) + 1), atol=1e-4)


def test_a_boundary_is_the_mean_of_its_most_probable_window():
    odds = np.zeros(32)
    odds[[1, 6, 20, 22]] = 100, 3, 3, 1  # bin 1 is not searched, and "no boundary" has the odds 1
    logits = np.zeros((8, GROUP_SIZE), "f4")
    logits[:, boundaries.FRAME_BINS : 2 * boundaries.FRAME_BINS] = np.log(odds + 1e-9).reshape(8, 4)
    result = boundaries.locate_boundary(logits.ravel(), boundaries.END, 2, 32, 2)
    assert result == pytest.approx((20.5, 4 / 8))
