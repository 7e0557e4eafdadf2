"""The groups of patients that the trials use."""

import csv
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.random import Generator

from benchmarks.records import Record, get_record_path
from monitor.evaluation.manifest import get_record_names

# qtdb's excerpts of the MIT-BIH Normal Sinus Rhythm Database.
QTDB_VOLUNTEERS = ("qtdb/sel16", "qtdb/sel17")


def list_records(roles: Sequence[str], *databases: str) -> list[str]:
    """Return names such as `svdb/801`. A database may be limited to one set, as in `qtdb.beats`."""
    return [
        f"{database.partition('.')[0]}/{name}"
        for database in databases
        for name in get_record_names(*database.split("."), roles=roles)
    ]


def list_holter_records(roles: Sequence[str]) -> list[str]:
    """Return the half-hour records of two leads that have beat classes."""
    return list_records(roles, "mitdb", "svdb")


def list_scarce_records(roles: Sequence[str], *databases: str) -> list[str]:
    """Return all records of `databases` that may be tuned on: a third would be too few."""
    return [] if "report" in roles else list_records(("fit", "validate"), *databases)


def list_healthy_records(roles: Sequence[str]) -> list[str]:
    names = list_scarce_records(roles, "healthy", "qtdb")
    return [name for name in names if name.startswith(("healthy", *QTDB_VOLUNTEERS))]


def is_sinus(record: Record) -> bool:
    """Return whether nearly all annotated beats are normal, at a steady rate under 100 bpm."""
    rr_s = np.diff(record.beat_times_s)
    is_steady = np.quantile(np.abs(np.diff(rr_s)) / rr_s[1:], 0.8) < 0.1
    return is_steady and np.median(rr_s) > 0.6 and np.mean(record.reference.labels == "N") > 0.9


@cache
def load_resting_diagnoses() -> dict[str, list[str]]:
    """Return the cardiologists' diagnoses of each chapman record, such as AFIB and RBBB."""
    table = get_record_path("chapman/JS00001").with_name("REFERENCE.csv")
    rows = csv.reader(table.read_text(encoding="utf-8").splitlines())
    return {f"chapman/{name}": diagnoses.split() for name, diagnoses in rows}


def create_rng(patient: str) -> Generator:
    return np.random.default_rng(list(patient.encode()))
