"""The contents of a fitted basis, which its tables and plots read."""

from dataclasses import dataclass

from monitor.papers.basis.patterns import Patterns
from monitor.papers.batch_pca import BatchPCA


@dataclass(frozen=True)
class Components:
    leads: dict[str, BatchPCA]
    pooled: BatchPCA
    patterns: list[Patterns]  # of every beat, whether or not its label was fitted
