"""The papers' batch monitoring: one PCA of one matrix of beats, with theoretical limits."""

from dataclasses import dataclass

import numpy as np

from kernels.core.jit import Array
from kernels.models.pca import MIN_VECTORS
from monitor.errors import InputError
from monitor.offline.analyze import AnalysedRecord
from monitor.papers.batch_pca import BatchPCA, Projection
from monitor.report.overview import MEASUREMENTS

BATCH_BEATS = 500
CONFIDENCE = 0.99
# The linear PCA paper's choice; the framework paper names none.
DEFAULT_COMPONENT_RULE = "xu_kailath"
VARIABLES = {
    5: ("PA", "RA", "QS", "PQ", "RR"),  # the linear PCA paper's
    6: ("QA", "RA", "SA", "QS", "QR", "RR"),  # the framework paper's
}


@dataclass(frozen=True, repr=False)
class Batch:
    """A matrix of beats, scored by the PCA of that same matrix."""

    variables: tuple[str, ...]
    times_s: Array
    labels: Array
    matrix: Array  # (beats, variables) in mV and ms; NaN for an absent wave
    model: BatchPCA
    projection: Projection

    @property
    def limits(self) -> dict[str, float]:
        return dict(zip(("t2", "spe"), self.model.compute_limits(CONFIDENCE), strict=True))

    def find_faults(self, statistic: str) -> Array:
        """Return a mask of the beats above the limit of `statistic`: "t2" or "spe"."""
        return getattr(self.projection, statistic) > self.limits[statistic]

    def compute_contributions(self, statistic: str) -> dict[str, float]:
        """Return each variable's fraction of `statistic` over its faults, or {} without faults."""
        is_fault = self.find_faults(statistic)
        contributions = getattr(self.projection, f"{statistic}_contributions")[is_fault]
        if not len(contributions):
            return {}
        fractions = contributions.sum(axis=0) / contributions.sum()
        return dict(zip(self.variables, fractions.tolist(), strict=True))

    def describe_faults(self, statistic: str) -> str:
        name = {"t2": "T²", "spe": "SPE"}[statistic]
        fault_count = self.find_faults(statistic).sum()
        text = f"{fault_count} of {len(self.matrix)} beats exceed the {name} limit"
        if fractions := self.compute_contributions(statistic):
            top_variable = max(fractions, key=fractions.__getitem__)
            text += f"; {top_variable} contributes most, {100 * fractions[top_variable]:.0f} %"
        return text + "."


def check_variable_count(variable_count: int) -> None:
    if variable_count not in VARIABLES:
        raise InputError(
            f"batch must be 5 or 6 (the number of PCA variables), got {variable_count!r}"
        )


def fit_batch(
    analysed: AnalysedRecord, variable_count: int, start_s: float, components: str | int
) -> Batch:
    """Fit and score up to BATCH_BEATS beats that have an RR interval, from `start_s` on."""
    variables, times_s = VARIABLES[variable_count], analysed.get_column("t")
    rows = np.flatnonzero((times_s >= start_s) & np.isfinite(analysed.get_column("rr_ms")))
    rows = rows[:BATCH_BEATS]
    if len(rows) < MIN_VECTORS:
        raise InputError(
            f"the batch form needs {MIN_VECTORS} beats, "
            f"and {analysed.name} has {len(rows)} from {start_s:g} s on"
        )
    matrix = np.column_stack([analysed.get_column(MEASUREMENTS[v].field)[rows] for v in variables])
    model = BatchPCA(matrix, components, standardise=True)
    labels = analysed.labels[rows]
    return Batch(variables, times_s[rows], labels, matrix, model, model.project(matrix))
