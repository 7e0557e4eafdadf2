"""Sparse expansions of waves: three in Hermite functions, and three standard transforms.

Waves are the rows of an array. An expansion returns their coefficients, with zero for a dropped
one, and each wave's number of retained coefficients, or UNREACHED if it misses the error bound.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pywt
from scipy import fft
from scipy.interpolate import CubicSpline

from kernels.core.jit import Array
from kernels.hermite import (
    ORDERS,
    UNREACHED,
    compute_quadrature,
    evaluate_hermite_functions,
    fit_greedily,
    keep_largest,
)

# Takes the waves, their sample times in units of the scale, and the error bound.
HermiteExpansion = Callable[[Array, Array, float], tuple[Array, Array]]

# The tuning grid, in fractions of the window's length. For 124 ms: ±24 ms, and 7 to 37 ms.
_CENTRES = np.linspace(-0.2, 0.2, 13)
_SCALES = np.geomspace(0.06, 0.3, 15)
_TUNING_BEATS = 64  # evenly spaced over the record; more are slower and change little
_FADE_SCALES = 0.5  # in scales: the taper beyond the window, since a step would ring
_WAVELET = "db4"  # the paper specifies neither the wavelet nor the number of levels
_WAVELET_LEVELS = 3


class Placement(NamedTuple):
    """The centre, relative to the R peak, and the width of a lead's Hermite functions."""

    centre_ms: float
    scale_ms: float

    def normalise_times(self, times_ms: Array) -> Array:
        return (times_ms - self.centre_ms) / self.scale_ms


def expand_by_pursuit(waves: Array, x: Array, error_bound: float) -> tuple[Array, Array]:
    """Select Hermite functions greedily, and fit them to the samples by least squares."""
    coefficients = np.empty((len(waves), ORDERS))
    return coefficients, fit_greedily(
        waves, evaluate_hermite_functions(x), coefficients, error_bound
    )


def expand_at_roots(waves: Array, x: Array, error_bound: float) -> tuple[Array, Array]:
    """Apply the paper's method: Gauss–Hermite quadrature of `waves` interpolated to the roots."""
    return _keep_largest_terms(
        waves,
        _compute_analysis_matrix(x[0], x[-1], len(x)),
        evaluate_hermite_functions(x),
        error_bound,
    )


@lru_cache(maxsize=len(_CENTRES) * len(_SCALES))  # every lead is tuned on the same grid
def _compute_analysis_matrix(first: float, last: float, length: int) -> Array:
    roots, analysis_matrix = compute_quadrature()
    clipped_roots = np.clip(roots, first, last)
    fade = np.exp(-(((roots - clipped_roots) / _FADE_SCALES) ** 2))
    spline = CubicSpline(np.linspace(first, last, length), np.eye(length))
    return analysis_matrix @ (fade[:, None] * spline(clipped_roots))


def expand_equidistant(waves: Array, x: Array, error_bound: float) -> tuple[Array, Array]:
    """Apply the method that preceded the paper's: the rectangle rule on the original samples."""
    functions = evaluate_hermite_functions(x)
    return _keep_largest_terms(waves, functions * (x[1] - x[0]), functions, error_bound)


def _keep_largest_terms(
    waves: Array, analysis_matrix: Array, functions: Array, error_bound: float
) -> tuple[Array, Array]:
    coefficients = waves @ analysis_matrix.T
    return coefficients, keep_largest(
        waves, np.ascontiguousarray(functions), coefficients, error_bound
    )


def expand_by_dft(waves: Array, error_bound: float) -> tuple[Array, Array]:
    """Expand by the DFT. A real and an imaginary part each count as one coefficient."""
    length = waves.shape[1]
    spectra = fft.rfft(np.eye(length), axis=0)
    basis = np.vstack([spectra.real, spectra.imag[1 : (length + 1) // 2]])
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    return _keep_largest_terms(waves, basis, basis, error_bound)


def expand_by_dct(waves: Array, error_bound: float) -> tuple[Array, Array]:
    basis = fft.dct(np.eye(waves.shape[1]), axis=0, norm="ortho")
    return _keep_largest_terms(waves, basis, basis, error_bound)


def expand_by_dwt(waves: Array, error_bound: float) -> tuple[Array, Array]:
    """Expand by the DWT, after edge-padding `waves` to a multiple of 2 ** _WAVELET_LEVELS."""
    length = waves.shape[1]
    padding = np.pad(np.eye(length), [(0, -length % 2**_WAVELET_LEVELS), (0, 0)], mode="edge")
    bands, approximation = [], np.eye(len(padding))
    for _ in range(_WAVELET_LEVELS):
        approximation, detail = pywt.dwt(approximation, _WAVELET, "periodization", axis=0)
        bands.append(detail)
    basis = np.vstack([*bands, approximation])
    return _keep_largest_terms(waves, basis @ padding, basis[:, :length], error_bound)


def count_terms(counts: Array, length: int) -> int:
    """Return the sum of `counts`, in which UNREACHED costs a wave's `length` samples."""
    return int(np.where(counts == UNREACHED, length, counts).sum())


def tune_placement(
    expand: HermiteExpansion, waves: Array, times_ms: Array, error_bound: float
) -> Placement:
    """Return the centre and the scale at which `expand` needs the fewest terms for `waves`."""
    indices = np.linspace(0, len(waves) - 1, min(len(waves), _TUNING_BEATS)).astype(int)
    tuning_waves, window_ms = waves[indices], np.ptp(times_ms)

    def compute_cost(placement: Placement) -> int:
        return count_terms(
            expand(tuning_waves, placement.normalise_times(times_ms), error_bound)[1], len(times_ms)
        )

    grid = product((window_ms * _CENTRES).tolist(), (window_ms * _SCALES).tolist())
    return min((Placement(*point) for point in grid), key=compute_cost)
