"""Convert a basis and its beats to CSV tables."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from kernels.core.timebase import PATTERN_SIZE, PATTERN_TIMES_MS
from monitor.output.writing import escape_csv_formula
from monitor.papers.basis.components import Components
from monitor.papers.basis.patterns import Patterns

Rows = Iterator[list[Any]]

_KEY_COLUMNS = ("record", "lead", "sample", "t", "label")
_TIME_COLUMNS = tuple(f"at_{ms:.0f}_ms" for ms in PATTERN_TIMES_MS)
_DECIMALS = 6  # of a millivolt or a second


def to_csv(rows: Rows) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="replace")


def iter_pattern_rows(basis: Components) -> Rows:
    """Yield the header, then each beat's pattern vector on each lead, in mV."""
    yield [*_KEY_COLUMNS, *_TIME_COLUMNS]
    for patterns in basis.patterns:
        yield from _prepend_keys(patterns, _round_values(patterns.vectors_mv))


def iter_feature_rows(basis: Components) -> Rows:
    """Yield the header, then each beat's T², SPE, residual and scores on its lead's basis."""
    max_components = max(model.components for model in basis.leads.values())
    yield [
        *_KEY_COLUMNS,
        "t2",
        "spe",
        "residual_uv",
        *(f"pc{i + 1}" for i in range(max_components)),
    ]
    for patterns in basis.patterns:
        model = basis.leads[patterns.lead]
        projection = model.project(patterns.vectors_mv)
        residual_uv = 1000 * np.sqrt(projection.spe / PATTERN_SIZE)
        values = _round_values(
            np.column_stack([projection.t2, projection.spe, residual_uv, projection.scores])
        )
        yield from _prepend_keys(
            patterns, (row + [""] * (max_components - model.components) for row in values)
        )


def iter_covariance_rows(basis: Components) -> Rows:
    """Yield the header, then each lead's mean (mV) and covariance (mV²) by pattern sample."""
    yield ["lead", "time_ms", "mean_mv", *_TIME_COLUMNS]
    for lead, model in basis.leads.items():
        for row in np.column_stack([PATTERN_TIMES_MS, model.mean, model.covariance]).tolist():
            yield [escape_csv_formula(lead), *row]


def iter_eigenvector_rows(basis: Components) -> Rows:
    """Yield the header, then each lead's components by descending eigenvalue."""
    yield ["lead", "component", "kept", "eigenvalue", *_TIME_COLUMNS]
    for lead, model in basis.leads.items():
        for i, row in enumerate(np.column_stack([model.eigenvalues, model.eigenvectors]).tolist()):
            yield [
                escape_csv_formula(lead),
                i + 1,
                "true" if i < model.components else "false",
                *row,
            ]


def _round_values(values: np.ndarray) -> list[list[float]]:
    return values.astype(float).round(_DECIMALS).tolist()


def _prepend_keys(patterns: Patterns, rows: Iterable[list[Any]]) -> Rows:
    names = escape_csv_formula(patterns.record), escape_csv_formula(patterns.lead)
    key_columns = (
        patterns.samples.tolist(),
        patterns.times_s.round(_DECIMALS).tolist(),
        patterns.labels.tolist(),
    )
    for *keys, row in zip(*key_columns, rows, strict=True):
        yield [*names, *keys, *row]


TABLES = {
    "patterns.csv": iter_pattern_rows,
    "features.csv": iter_feature_rows,
    "covariance.csv": iter_covariance_rows,
    "eigenvectors.csv": iter_eigenvector_rows,
}
