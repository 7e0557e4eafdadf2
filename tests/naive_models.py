"""Naive numpy and SciPy references for the statistics that the kernels compute incrementally."""

import numpy as np
from scipy import stats


def make_low_rank_rows(rank, size, count=600, noise=0.05, seed=0):
    """Return rows in a random subspace of `rank` dimensions, with white noise and an offset."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(size, size)))[0][:rank]
    scores = random.normal(size=(count, rank)) * np.linspace(1.3, 1, rank)
    return scores @ basis + noise * random.normal(size=(count, size)) + random.normal(size=size)


def compute_decay_weights(count, retention):
    return retention ** np.arange(count)[::-1]


def fit_pca(rows, retention=1.0, standardise=False):
    """Return the mean, scale, eigenvalues (descending) and eigenvectors (one per column)."""
    weights = compute_decay_weights(len(rows), retention)
    covariance = np.cov(rows.T, aweights=weights)
    scale = np.sqrt(np.diag(covariance)) if standardise else np.ones(rows.shape[1])
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.average(rows, axis=0, weights=weights), scale, values[::-1], vectors[:, ::-1]


def compute_contributions(centred, values, vectors, component_count, floor=0.0):
    """Return each variable's contribution to T² and to SPE."""
    loadings = vectors[:, :component_count]
    root = loadings @ np.diag((values[:component_count] + floor) ** -0.5) @ loadings.T
    return (centred @ root) ** 2, (centred - centred @ loadings @ loadings.T) ** 2


def compute_t2_limit(confidence, component_count, count):
    scale = component_count * (count**2 - 1) / (count * (count - component_count))
    return scale * stats.f.ppf(confidence, component_count, count - component_count)


def compute_spe_limit(confidence, residual_eigenvalues):
    t1, t2, t3 = (np.sum(np.asarray(residual_eigenvalues) ** power) for power in (1, 2, 3))
    h = 1 - 2 * t1 * t3 / (3 * t2**2)
    if h <= 0:
        return t2 / t1 * stats.chi2.ppf(confidence, t1**2 / t2)
    z = stats.norm.ppf(confidence)
    return t1 * (z * np.sqrt(2 * t2 * h**2) / t1 + 1 + t2 * h * (h - 1) / t1**2) ** (1 / h)


def compute_press(centred, vectors, component_count):
    """Return the squared error of predicting each variable by least squares on the others."""
    total = 0.0
    for j in range(len(centred)):
        others = np.arange(len(centred)) != j
        scores = np.linalg.lstsq(vectors[others, :component_count], centred[others])[0]
        total += (centred[j] - vectors[j, :component_count] @ scores) ** 2
    return total


def select_by_xu_kailath(values, count, level=0.001):
    for component_count in range(1, len(values) - 1):
        remaining = values[component_count:]
        statistic = (
            (count - component_count)
            * len(remaining)
            * np.log(np.sqrt(np.mean(remaining**2)) / remaining.mean())
        )
        if stats.chi2.sf(statistic, len(remaining) * (len(remaining) + 1) / 2 - 1) >= level:
            return component_count
    return len(values) - 1


def fit_lines(times, rows, retention):
    """Return the slopes and intercepts of weighted least squares."""
    return np.polyfit(times, rows, 1, w=np.sqrt(compute_decay_weights(len(times), retention)))


def measure_extent(pattern):
    """Return a pattern's height, and the geometric mean of two measures of its width."""
    power = np.diff(pattern) ** 2
    spread = np.sqrt(np.cov(np.arange(len(power)), aweights=power, ddof=0))
    return np.ptp(pattern), stats.gmean([spread, np.ptp(pattern) ** 2 / power.sum()])
