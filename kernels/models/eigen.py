"""Eigendecomposition of a covariance matrix by one-sided Jacobi rotations (Hestenes).

At this size it is as fast as LAPACK, and unlike numba's `eigh` it compiles quickly, allocates
nothing and cannot raise.
"""

import math

from kernels.core.jit import Array, reduction

# Two rows count as orthogonal below this cosine. Convergence is quadratic, in about 8 sweeps.
TOLERANCE = 1e-11
MAX_SWEEPS = 30
# This fraction of the trace is added to the diagonal, so that no row vanishes with its eigenvalue.
SHIFT = 1e-6


@reduction
def diagonalise(rows: Array, size: int, values: Array) -> None:
    """Replace a covariance matrix by its eigenvectors, one per row, by descending `values`.

    The matrix is `rows[:size, :size]`, with zeros to its right. Each vector's largest element
    is made positive.
    """
    trace = 0.0
    for i in range(size):
        trace += rows[i, i]
    shift = SHIFT * trace if trace > 0 else 1.0
    for i in range(size):
        rows[i, i] += shift
    # Once the rows are orthogonal, each is an eigenvector times its eigenvalue.
    for _ in range(MAX_SWEEPS):
        has_rotated = False
        for i in range(size):
            for k in range(i + 1, size):
                has_rotated |= _make_orthogonal(rows[i], rows[k])
        if not has_rotated:
            break
    for i in range(size):
        power = largest_element = 0.0
        for j in range(size):
            power += rows[i, j] * rows[i, j]
            largest_element = (
                rows[i, j] if abs(rows[i, j]) > abs(largest_element) else largest_element
            )
        norm = math.sqrt(power)
        values[i] = norm - shift if norm > shift else 0.0
        for j in range(size):
            rows[i, j] /= math.copysign(norm, largest_element)


@reduction
def _make_orthogonal(first: Array, second: Array) -> bool:
    """Rotate two rows to be orthogonal, with the longer first. Return whether they changed."""
    first_power = second_power = product = 0.0
    for j in range(len(first)):
        first_power += first[j] * first[j]
        second_power += second[j] * second[j]
        product += first[j] * second[j]
    gap = first_power - second_power
    if (
        product * product <= TOLERANCE * TOLERANCE * first_power * second_power
        and gap >= -TOLERANCE * first_power
    ):
        return False
    radius = math.sqrt(gap * gap + 4 * product * product)
    cosine, sine = (radius + gap, 2 * product) if gap >= 0 else (2 * product, radius - gap)
    scale = 1 / math.sqrt(cosine * cosine + sine * sine)
    cosine, sine = scale * cosine, scale * sine
    for j in range(len(first)):
        a, b = first[j], second[j]
        first[j], second[j] = cosine * a + sine * b, cosine * b - sine * a
    return True
