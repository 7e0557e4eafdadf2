"""The paper's table: compression ratios of six expansions at four error bounds."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from kernels.core.jit import Array
from monitor.errors import InputError
from monitor.offline.analyze import analyse_in_memory
from monitor.output.writing import format_count, format_table
from monitor.papers.compress import expansions
from monitor.papers.compress.complexes import METHODS, cut_complexes
from replay.records import find_records

PAPER_FS = 250.0
PAPER_LENGTH = 31  # samples in a complex
PAPER_ERRORS = (0.10, 0.15, 0.20, 0.25)
_HERMITE = METHODS | {"equidistant": expansions.expand_equidistant}
_TRANSFORMS = {
    "dft": expansions.expand_by_dft,
    "dct": expansions.expand_by_dct,
    "dwt": expansions.expand_by_dwt,
}


class TermCounts(Struct):
    """The number of coefficients that one record's complexes need."""

    lead_count: int
    complex_count: int
    terms: list[dict[str, int]]  # for each of PAPER_ERRORS, by expansion


def compare_compression(
    records: str | Path | Iterable[str | Path], **reading: Any
) -> dict[float, dict[str, float]]:
    """Compare Hermite functions with other expansions, by how far they compress QRS complexes.

    Parameters
    ----------
    records
        One or more records, or directories of them.
    **reading
        `fs`, `units`, `leads` and `variable`, as for `analyze`.

    Returns
    -------
    dict
        For each error bound and each expansion, the samples divided by the coefficients kept.

    Examples
    --------
    >>> ratios = qrsmon.compare_compression("synthetic:sinus")
    >>> ratios[0.25]["dct"] > ratios[0.1]["dct"]
    True
    """
    names = [records] if isinstance(records, str | Path) else records
    return compute_ratios(
        [count_record_terms(name, **reading) for name in find_records(list(map(str, names)))]
    )


def count_record_terms(record: str | Path, **read_options: Any) -> TermCounts:
    complexes = cut_complexes(analyse_in_memory(record, **read_options), PAPER_FS)
    # A flat complex needs no terms, and would inflate every method's ratio.
    usable = (waves[np.ptp(waves, axis=1) > 0] for waves in complexes.waves_mv)
    leads = [waves for waves in usable if len(waves)]
    terms = [
        dict(
            sum(
                (_count_terms_by_method(waves, complexes.times_ms, error_bound) for waves in leads),
                Counter(),
            )
        )
        for error_bound in PAPER_ERRORS
    ]
    return TermCounts(len(leads), sum(map(len, leads)), terms)


def _count_terms_by_method(waves: Array, times_ms: Array, error_bound: float) -> Counter[str]:
    counts = {}
    for name, expand in _HERMITE.items():
        placement = expansions.tune_placement(expand, waves, times_ms, error_bound)
        counts[name] = expand(waves, placement.normalise_times(times_ms), error_bound)[1]
    counts |= {name: transform(waves, error_bound)[1] for name, transform in _TRANSFORMS.items()}
    return Counter({name: expansions.count_terms(counts[name], PAPER_LENGTH) for name in counts})


def compute_ratios(record_counts: Sequence[TermCounts]) -> dict[float, dict[str, float]]:
    sample_count = PAPER_LENGTH * sum(counts.complex_count for counts in record_counts)
    if not sample_count:
        raise InputError("there is no QRS complex to compare the methods on")
    table = {}
    for index, error_bound in enumerate(PAPER_ERRORS):
        terms: Counter[str] = sum(
            (Counter(counts.terms[index]) for counts in record_counts), Counter()
        )
        table[error_bound] = {name: sample_count / count for name, count in terms.items()}
    return table


def compute_comparison_metrics(record_counts: Sequence[TermCounts]) -> dict[str, Any]:
    return {
        "records": len(record_counts),
        "leads": sum(counts.lead_count for counts in record_counts),
        "complexes": sum(counts.complex_count for counts in record_counts),
        "ratios": [
            {"error": error_bound} | row
            for error_bound, row in compute_ratios(record_counts).items()
        ],
    }


def format_comparison(record_counts: Sequence[TermCounts]) -> str:
    rows = [["error", *_HERMITE, *map(str.upper, _TRANSFORMS)]]
    for error_bound, row in compute_ratios(record_counts).items():
        cells = (f"{ratio:.1f} ({PAPER_LENGTH / ratio:.1f})" for ratio in row.values())
        rows.append([f"{100 * error_bound:g} %", *cells])
    complexes = format_count(
        sum(counts.complex_count for counts in record_counts), "complex", "complexes"
    )
    leads = format_count(sum(counts.lead_count for counts in record_counts), "lead")
    return (
        f"Compression ratio (coefficients kept of {PAPER_LENGTH} samples at {PAPER_FS:g} Hz)\n"
        f"{complexes} on {leads} of {format_count(len(record_counts), 'record')}\n\n"
        + format_table(rows, [("Hermite", len(_HERMITE))])
    )
