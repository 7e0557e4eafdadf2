"""Read the wave boundaries that cardiologists annotated in ludb and qtdb, and their diagnoses."""

import csv

import numpy as np
import wfdb

from kernels.core.jit import Array
from training.corpus import get_record_path, list_fit_records

LUDB_LEADS = ("i", "ii", "v1", "v2", "v3", "v4", "v5", "v6")  # the others are linear combinations
# Targets in place of a boundary's bin.
ABSENT = -1000.0  # it is in none of the searched bins
PRESENT = 1000.0  # it is in one of them, but not annotated


def list_annotated_records() -> list[str]:
    return list_fit_records("ludb") + list_fit_records("qtdb")


def read_diagnoses() -> dict[str, set[str]]:
    """Return the diagnoses, such as AFIB and RBBB, of each chapman record that is fitted on."""
    names = list_fit_records("chapman")
    with get_record_path(names[0]).with_name("REFERENCE.csv").open(encoding="utf-8") as file:
        table = dict(csv.reader(file))
    return {name: set(table[name.partition("/")[2]].split()) for name in names}


def read_independent_leads(name: str) -> tuple[Array, float]:
    """Return the signal of the record `name`, for ludb its LUDB_LEADS, and its sampling rate."""
    record = wfdb.read_record(get_record_path(name), layout="uniform", resolution=32)
    signal = record.signals.values
    if name.startswith("ludb"):
        names = [channel.name.lower() for channel in record.metadata.signals]
        signal = signal[:, [names.index(lead) for lead in LUDB_LEADS]]
    return signal, record.metadata.fs


def read_wave_marks(name: str) -> list[dict[str, Array]]:
    """Return the waves `p`, `qrs` and `t` of each annotated lead of the record `name`.

    Each is a table of onset, peak and end in seconds, with NaN for a missing boundary. qtdb has one
    annotation for both leads.
    """
    tables = []
    for annotator in LUDB_LEADS if name.startswith("ludb") else ("q1c",):
        marks = wfdb.read_annotations(f"{get_record_path(name)}.{annotator}")
        symbols, times = np.array(marks.symbol), marks.sample / marks.fs
        onsets = np.where(np.roll(symbols, 1) == "(", np.roll(times, 1), np.nan)
        ends = np.where(np.roll(symbols, -1) == ")", np.roll(times, -1), np.nan)
        rows, is_qrs = np.column_stack([onsets, times, ends]), ~np.isin(symbols, list("()ptu"))
        tables.append({"p": rows[symbols == "p"], "qrs": rows[is_qrs], "t": rows[symbols == "t"]})
    return tables
