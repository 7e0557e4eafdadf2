"""Fit a basis on records, and save it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from kernels.core.jit import Array
from kernels.core.labels import LABELS
from kernels.core.timebase import PATTERN_SIZE, PATTERN_TIMES_MS
from kernels.models.pca import MIN_VECTORS
from monitor.analysis.models.basis import FORMAT, VERSION, LeadBasis, SavedBasis
from monitor.errors import InputError
from monitor.files.paths import is_file
from monitor.output.progress import create_record_progress_bar
from monitor.output.writing import check_overwrite, write_file
from monitor.papers.basis.components import Components
from monitor.papers.basis.csv_files import TABLES, to_csv
from monitor.papers.basis.patterns import Patterns, cut_record
from monitor.papers.basis.plots import PLOTS, render_plot
from monitor.papers.batch_pca import BatchPCA, check_component_options
from replay.records import find_records, make_stream_ids, open_record

BASIS_FILE = "basis.json"
_SIGNATURE = f'{{"format":"{FORMAT}"'.encode()


@dataclass(frozen=True)
class Basis(Components):
    """The principal components of each lead by name, and of all the leads together."""

    notes: list[str]  # warnings for the user

    def summarise_leads(self) -> dict[str, dict[str, Any]]:
        """Return each lead's component count, explained variance, and count by each rule."""
        return {lead: _summarise_model(model) for lead, model in self.leads.items()}

    def save(self, path: str | Path) -> Path:
        """Write the file that the `models.basis` setting loads."""
        leads = {lead: _to_lead_basis(model) for lead, model in self.leads.items()}
        saved = SavedBasis(
            FORMAT, VERSION, PATTERN_TIMES_MS.tolist(), leads, _to_lead_basis(self.pooled)
        )
        check_overwrite(path, _SIGNATURE)
        return write_file(path, msgspec.json.encode(saved))

    def export(self, directory: str | Path) -> list[Path]:
        """Write the basis, its tables and its plots to `directory`. Return the paths."""
        directory = Path(directory)
        check_export_directory(directory)
        return [
            self.save(directory / BASIS_FILE),
            *(
                write_file(directory / name, to_csv(iter_rows(self)))
                for name, iter_rows in TABLES.items()
            ),
            *(write_file(directory / name, render_plot(self, name)) for name in PLOTS),
        ]


def check_export_directory(directory: Path) -> None:
    """Raise `InputError` if an export to `directory` would replace an unrelated file."""
    check_overwrite(directory / BASIS_FILE, _SIGNATURE)
    if not is_file(directory / BASIS_FILE):
        for path in filter(Path.exists, (directory / name for name in (*TABLES, *PLOTS))):
            raise InputError(f"{path} is not from an earlier basis; remove it, or write elsewhere")


def fit_basis(
    records: str | Path | Iterable[str | Path],
    *,
    annotator: str | None = None,
    labels: Sequence[str] = LABELS,
    components: str | int = "variance",
    variance_share: float = 0.97,
    fs: float | None = None,
    units: str | None = None,
    leads: Sequence[str] | str | None = None,
    variable: str | None = None,
    progress: bool = False,
) -> Basis:
    """Fit principal components to the shapes of QRS complexes.

    Parameters
    ----------
    records
        One or more records, or directories of them.
    annotator
        Take the beats from the annotation files with this extension, instead of detecting them.
    labels
        Use only the beats that have one of these labels.
    components
        How many components to keep, or the rule that decides it: "variance", "mean_eigenvalue",
        "press" or "xu_kailath".
    variance_share
        The fraction of the variance that the rule "variance" must explain.
    fs
        The sampling rate in Hz, if the records state none or a wrong one.
    units
        What the values are in, such as "uV" or "200/mV".
    leads
        The channels to use.
    variable
        The array to read from a file that holds several.
    progress
        Show a progress bar.

    Returns
    -------
    Basis
        The components of each lead. `save` writes the file that the setting `models.basis` loads.

    Examples
    --------
    >>> basis = qrsmon.fit_basis("synthetic:ectopy", components=3)
    >>> path = basis.save("basis.json")
    """
    classes = sorted(set("".join(labels).upper()) - set(", "))
    if not classes or not set(classes) <= set(LABELS):
        raise InputError(f"labels must be some of {', '.join(LABELS)}, got {labels!r}")
    check_component_options(components, variance_share, PATTERN_SIZE)
    sources = [records] if isinstance(records, str | Path) else records
    names = find_records([str(record) for record in sources])
    patterns: list[Patterns] = []
    with create_record_progress_bar(len(names) if progress else 0) as bar:
        for name, record_id in zip(names, make_stream_ids(names), strict=True):
            recording = open_record(name, fs=fs, units=units, leads=leads, variable=variable)
            patterns += [p._replace(record=record_id) for p in cut_record(recording, annotator)]
            bar.update()

    # Group leads case-insensitively, as the daemon matches them, under the first spelling.
    spellings = {
        lead_patterns.lead.casefold(): lead_patterns.lead for lead_patterns in reversed(patterns)
    }
    patterns = [
        lead_patterns._replace(lead=spellings[lead_patterns.lead.casefold()])
        for lead_patterns in patterns
    ]
    vectors_by_lead, notes = _select_vectors_by_lead(patterns, classes)

    def fit_model(vectors: Array) -> BatchPCA:
        return BatchPCA(vectors, components, variance_fraction=variance_share)

    return Basis(
        leads={lead: fit_model(vectors) for lead, vectors in vectors_by_lead.items()},
        pooled=fit_model(np.concatenate(list(vectors_by_lead.values()))),
        patterns=[
            lead_patterns for lead_patterns in patterns if lead_patterns.lead in vectors_by_lead
        ],
        notes=notes,
    )


def _select_vectors_by_lead(
    patterns: list[Patterns], classes: list[str]
) -> tuple[dict[str, Array], list[str]]:
    """Return each lead's vectors labelled one of `classes`, and a warning per skipped lead.

    A lead is skipped if it has fewer than MIN_VECTORS.
    """
    selected: dict[str, list[Array]] = {}
    for lead_patterns in patterns:
        selected.setdefault(lead_patterns.lead, []).append(
            lead_patterns.vectors_mv[np.isin(lead_patterns.labels, classes)]
        )
    vectors_by_lead = {lead: np.concatenate(arrays) for lead, arrays in selected.items()}
    skipped_leads = [lead for lead in vectors_by_lead if len(vectors_by_lead[lead]) < MIN_VECTORS]
    if len(skipped_leads) == len(vectors_by_lead):
        max_count = max(map(len, vectors_by_lead.values()), default=0)
        label_clause = "" if len(classes) == len(LABELS) else f" labelled {' or '.join(classes)}"
        raise InputError(
            f"a basis needs {MIN_VECTORS} beats on a lead, got at most {max_count}{label_clause}"
        )
    notes = [
        f"lead {lead!r} is left out: it has {len(vectors_by_lead[lead])} usable beats"
        for lead in skipped_leads
    ]
    return {
        lead: vectors for lead, vectors in vectors_by_lead.items() if lead not in skipped_leads
    }, notes


def _summarise_model(model: BatchPCA) -> dict[str, Any]:
    residual_variance = model.eigenvalues[model.components :].sum()
    total_variance = model.eigenvalues.sum()
    return {
        "beats": model.row_count,
        "components": model.components,
        "variance_percent": float(100 * (1 - residual_variance / (total_variance or 1))),
        "residual_uv": 1000 * math.sqrt(residual_variance / PATTERN_SIZE),
        "by_rule": model.component_count_by_rule,
    }


def _to_lead_basis(model: BatchPCA) -> LeadBasis:
    return LeadBasis(
        beats=model.row_count,
        components=model.components,
        mean_mv=model.mean.tolist(),
        eigenvalues=model.eigenvalues.tolist(),
        eigenvectors=model.eigenvectors.tolist(),
    )
