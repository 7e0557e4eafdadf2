"""Other open detectors and delineators, with their defaults. Each reads only the first lead."""

import warnings
from collections.abc import Callable

import numpy as np
from wfdb import processing

from benchmarks.records import Record
from benchmarks.wave_marks import BOUNDARIES, extract_boundaries
from kernels.core.jit import Array

Columns = dict[str, Array]


def _detect_with_sleepecg(lead: Array, record: Record) -> Columns:
    import sleepecg

    return {"sample": sleepecg.detect_heartbeats(lead, record.fs)}


def _detect_with_neurokit(lead: Array, record: Record) -> Columns:
    import neurokit2

    cleaned = neurokit2.ecg_clean(lead, sampling_rate=record.fs)
    return {"sample": neurokit2.ecg_findpeaks(cleaned, sampling_rate=record.fs)["ECG_R_Peaks"]}


def _detect_with_xqrs(lead: Array, record: Record) -> Columns:
    return {"sample": processing.xqrs_detect(lead, record.fs, verbose=False)}


def _delineate_with_wfdb(lead: Array, record: Record) -> Columns:
    peaks = processing.xqrs_detect(lead, record.fs, verbose=False)
    rows = extract_boundaries(processing.delineate(lead, record.fs, peaks))
    return dict(zip(("sample", *BOUNDARIES), rows.T, strict=True))


def _delineate_with_neurokit(lead: Array, record: Record) -> Columns:
    import neurokit2

    peaks = _detect_with_neurokit(lead, record)["sample"]
    if len(peaks) < 4:  # it raises an exception, since it has no heart rate
        return {"sample": peaks}
    cleaned = neurokit2.ecg_clean(lead, sampling_rate=record.fs)
    _, waves = neurokit2.ecg_delineate(cleaned, peaks, sampling_rate=record.fs)
    names = "ECG_P_Onsets", "ECG_R_Onsets", "ECG_R_Offsets", "ECG_T_Offsets"
    columns = zip(BOUNDARIES, names, strict=True)
    return {"sample": peaks} | {column: np.array(waves[name], float) for column, name in columns}


DETECTORS = {
    "sleepecg": _detect_with_sleepecg,
    "NeuroKit2": _detect_with_neurokit,
    "XQRS": _detect_with_xqrs,
}
DELINEATORS = {
    "wfdb-delineate": _delineate_with_wfdb,
    "NeuroKit2-delineate": _delineate_with_neurokit,
}
PEERS: dict[str, Callable[[Array, Record], Columns]] = DETECTORS | DELINEATORS


def run_peer(name: str, record: Record) -> Columns:
    """Return the beats of the peer `name`, all labelled N, as columns."""
    lead = np.nan_to_num(record.signal[:, 0]).astype(float)  # no peer accepts NaN
    with warnings.catch_warnings(action="ignore"):
        columns = PEERS[name](lead, record)
    count = len(columns["sample"])
    absent = dict.fromkeys(BOUNDARIES, np.full(count, np.nan))
    return absent | columns | {"label": np.full(count, "N")}
