"""Confidence intervals that resample patients, since one patient's beats are not independent."""

from collections.abc import Callable

import numpy as np

from kernels.core.jit import Array

RESAMPLE_COUNT = 2000
_PERCENTILES = (2.5, 97.5)

# Maps counts of shape (..., patients, 2), each a numerator and a denominator, to shape (...).
Statistic = Callable[[Array], Array]


def compute_gross_ratio(counts: Array) -> Array:
    """Return the sum of the numerators over the sum of the denominators, or NaN if that is 0."""
    numerator, denominator = np.moveaxis(counts.sum(axis=-2), -1, 0)
    return numerator / np.where(denominator > 0, denominator, np.nan)


def compute_interval(
    counts: Array, base_counts: Array | None = None, statistic: Statistic = compute_gross_ratio
) -> tuple[float, float]:
    """Return the 95 % bootstrap interval of `statistic`, or of its change from `base_counts`.

    Both arrays have one row for each patient, in the same order, so each resample is paired.
    """
    indices = np.random.default_rng(0).integers(len(counts), size=(RESAMPLE_COUNT, len(counts)))
    values = statistic(counts[indices])
    if base_counts is not None:
        values = values - statistic(base_counts[indices])
    if np.isnan(values).all():
        return np.nan, np.nan
    lower, upper = np.nanpercentile(values, _PERCENTILES)
    return float(lower), float(upper)
