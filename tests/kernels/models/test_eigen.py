import numpy as np
import pytest

from kernels.models.eigen import diagonalise

RANDOM = np.random.default_rng(0)
MATRICES = {
    "full": np.cov(RANDOM.normal(size=(32, 200))),
    "graded": np.cov(
        RANDOM.normal(size=(32, 32)) * np.geomspace(1, 1e-5, 32) @ RANDOM.normal(size=(32, 99))
    ),
    "deficient": np.cov(RANDOM.normal(size=(32, 5))),
    "small": np.cov(RANDOM.normal(size=(3, 20))),
    "unsorted diagonal": np.diag([1.0, 3, 0, 3, 2]),
    "equal": np.eye(8),
    "zero": np.zeros((8, 8)),
}


@pytest.mark.parametrize("scale", [1e-20, 1, 1e12])
@pytest.mark.parametrize("name", MATRICES)
def test_it_agrees_with_lapack(name, scale):
    matrix, rows, values = MATRICES[name], np.zeros((32, 32)), np.zeros(32)
    size, tolerance = len(matrix), 1e-9 * max(matrix.max(), 1)
    rows[:size, :size] = scale * matrix
    diagonalise(rows, size, values)
    vectors, values = rows[:size, :size], values[:size] / scale
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1], atol=tolerance)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(size), atol=1e-9)
    np.testing.assert_allclose(vectors.T * values @ vectors, matrix, atol=tolerance)
    assert (vectors.max(axis=1) >= -vectors.min(axis=1)).all()
