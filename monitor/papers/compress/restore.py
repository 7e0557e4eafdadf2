"""Restore the complexes of a compressed file as a CSV table or a plot."""

import csv
import io
from pathlib import Path

import numpy as np

from kernels.core.jit import Array
from monitor.output.writing import (
    check_overwrite,
    escape_csv_formula,
    format_count,
    format_time,
    write_file,
)
from monitor.papers.compress.codec import AS_SAMPLES, MISSING
from monitor.papers.compress.storage import CompressedQrs

_KEY_COLUMNS = ("sample", "t", "label", "lead")
CSV_SIGNATURE = ",".join([*_KEY_COLUMNS, "mv_at_"]).encode()
MAX_PLOTTED_LEADS = 4
PLOTTED_BEATS = 5
_SENTINEL_TITLES = {AS_SAMPLES: "as samples", MISSING: "missing"}
_DECIMALS = 6  # of a mV; far finer than any error bound


def write_waveforms(compressed: CompressedQrs, path: str | Path) -> None:
    """Write a CSV row per beat and lead, with a column in mV per time from the R peak."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*_KEY_COLUMNS, *(f"mv_at_{t:g}_ms" for t in compressed.times_ms.round(2))])
    waves = compressed.waveforms().round(_DECIMALS)
    for sample, label, beat in zip(compressed.samples, compressed.labels, waves, strict=True):
        for lead, wave in zip(compressed.leads, beat, strict=True):
            if not np.isnan(wave[0]):
                keys = (
                    sample,
                    round(sample / compressed.fs, 4),
                    escape_csv_formula(label),
                    escape_csv_formula(lead),
                )
                writer.writerow([*keys, *wave.tolist()])
    check_overwrite(path, CSV_SIGNATURE)
    write_file(path, text.getvalue().encode())


def plot_restored(compressed: CompressedQrs, originals: Array | None, path: str | Path) -> None:
    """Plot example complexes as restored, over their `originals` unless those are None."""
    from monitor.output import plot_style

    beats, leads = _select_example_beats(compressed.labels), compressed.leads[:MAX_PLOTTED_LEADS]
    waves, levels, times_ms = compressed.waveforms(), compressed.levels_mv, compressed.times_ms
    with plot_style.create_figure(max(8, 2.4 * len(beats)), 1 + 2.1 * len(leads)) as fig:
        grid = fig.subplots(len(leads), len(beats), sharex=True, sharey="row", squeeze=False)
        for (lead, column), axes in np.ndenumerate(grid):
            beat = beats[column]
            peak, mask = compressed.samples[beat], compressed.coded_leads[lead].masks[beat]
            if originals is not None:
                original = originals[beat, lead] - levels[beat, lead]
                axes.plot(
                    times_ms,
                    original,
                    ".",
                    color=plot_style.FOREGROUND,
                    markersize=3.5,
                    label="recorded",
                )
            axes.plot(
                times_ms,
                waves[beat, lead] - levels[beat, lead],
                color=plot_style.RED,
                label="restored",
            )
            encoding = _SENTINEL_TITLES.get(mask) or format_count(mask.bit_count(), "term")
            axes.set_title(
                f"{compressed.labels[beat]} at {format_time(peak / compressed.fs)}: {encoding}"
            )
            axes.set_ylabel("" if column else f"{leads[lead]}, mV")
            axes.set_xlabel("ms from R" if lead == len(leads) - 1 else "")
        title = f"{compressed.record}: QRS complexes within {100 * compressed.error:g} %"
        fig.suptitle(f"{title}, of {len(times_ms)} samples each", x=0.005, ha="left")
        fig.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
        plot_style.save_figure(fig, path)


def _select_example_beats(labels: str) -> list[int]:
    """Return the indices of each label's middle beat, filled up with evenly spaced beats."""
    by_label = (np.flatnonzero(np.array(list(labels)) == label) for label in sorted(set(labels)))
    middle_beats = [int(beats[len(beats) // 2]) for beats in by_label]
    evenly_spaced = np.linspace(len(labels) - 1, 0, PLOTTED_BEATS).astype(int).tolist()
    return sorted(list(dict.fromkeys(middle_beats + evenly_spaced))[:PLOTTED_BEATS])
