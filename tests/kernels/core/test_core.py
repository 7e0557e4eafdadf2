"""Tests of the kernels in `core` against naive references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kernels.core import vectors
from kernels.core.ring import read_ring, write_ring
from tests.signals import make_noise


@pytest.mark.parametrize("start", [0, 5, 57, 64 * 1000 + 60, -3])
def test_a_ring_buffer_round_trips(start):
    ring, values, out = np.zeros(64, "f4"), make_noise(43), np.empty(43, "f4")
    write_ring(ring, start, values)
    read_ring(ring, start, out)
    assert (ring.take(start + np.arange(43), mode="wrap") == values).all()
    assert (out == values).all()


def test_vector_operations():
    short, long, products = make_noise(48), make_noise(66), np.empty(19, "f4")
    vectors.correlate(short, long, products)
    assert_allclose(products, np.correlate(long, short), atol=1e-5)
    assert vectors.sum_squares(long, 3, 48) == pytest.approx(np.sum(long[3:51] ** 2), rel=1e-5)
    assert vectors.find_min_max(long, 3, 48) == (long[3:51].min(), long[3:51].max())
    expected = 0.75 * short + 0.25 * long[5:53]
    vectors.blend(short, long, 5, 0.25)
    assert_allclose(short, expected, atol=1e-6)
