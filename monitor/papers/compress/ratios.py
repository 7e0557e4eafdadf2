"""Compression ratios and errors, measured on the restored waveforms."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kernels.core.jit import Array
from monitor.output.writing import format_table
from monitor.papers.compress.storage import SAMPLE_BITS, CompressedQrs


def compute_relative_errors(compressed: CompressedQrs, originals_mv: Array) -> Array:
    """Return ‖restored − original‖ / ‖original − isoelectric level‖, shape (beats, leads)."""
    errors = np.linalg.norm(compressed.waveforms() - originals_mv, axis=2)
    norms = np.linalg.norm(originals_mv - compressed.levels_mv[:, :, None], axis=2)
    return errors / np.where(norms == 0, 1, norms)


def compute_file_metrics(
    compressed: CompressedQrs, originals_mv: Array, path: Path
) -> dict[str, Any]:
    return {
        "record": compressed.record,
        "file": str(path),
        "beats": len(compressed.labels),
        "leads": compressed.leads,
        "samples": compressed.sample_count,
        "coefficients": compressed.coefficient_count,
        "bytes": len(compressed.to_bytes()),
        "coefficient_ratio": compressed.coefficient_ratio,
        "byte_ratio": compressed.byte_ratio,
        "error_bound": compressed.error,
        "worst_error": float(
            np.nanmax(compute_relative_errors(compressed, originals_mv), initial=0)
        ),
    }


def format_file_metrics(file_metrics: Sequence[dict[str, Any]]) -> str:
    """Return a table with a row for each of `file_metrics`, and a total if there are several."""
    total = {
        key: sum(f[key] for f in file_metrics)
        for key in ("beats", "samples", "coefficients", "bytes")
    }
    total |= {"file": "all", "worst_error": max(file["worst_error"] for file in file_metrics)}
    rows = [["file", "beats", "bytes", "worst error", "in coefficients", "in bytes"]]
    for metrics in [*file_metrics, total] if len(file_metrics) > 1 else file_metrics:
        rows.append(
            [
                metrics["file"],
                f"{metrics['beats']:,}",
                f"{metrics['bytes']:,}",
                f"{100 * metrics['worst_error']:.2f} %",
                f"{metrics['samples'] / max(1, metrics['coefficients']):.1f}",
                f"{metrics['samples'] * SAMPLE_BITS / 8 / metrics['bytes']:.1f}",
            ]
        )
    return (
        f"{format_table(rows, [('', 3), ('ratio', 2)])}\n\n"
        f"The ratio in bytes is that of the complexes, at {SAMPLE_BITS} bits a sample, to the file."
    )
