"""Run the trials on each side, and collect each row's counts by patient."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from tqdm import tqdm

from benchmarks.scorecard.rows import ROWS, Row
from benchmarks.scorecard.sides import Side
from benchmarks.scorecard.trials import TRIALS
from kernels.core.jit import Array

TASKS_PER_CHUNK = 4


@dataclass(frozen=True)
class Measurement:
    row: Row
    patients: list[str]
    counts: Array  # (sides, patients, 2): a numerator and a denominator


def select_rows(prefixes: Sequence[str]) -> list[Row]:
    """Return the rows whose keys start with one of `prefixes`, or all if there is none."""
    rows = [row for trial in TRIALS for row in trial.rows]
    if unknown := [p for p in prefixes if not any(key.startswith(p) for key in ROWS)]:
        groups = ", ".join(dict.fromkeys(row.key.partition(".")[0] for row in rows))
        raise ValueError(f"no row's key starts with {unknown[0]!r}; the groups are {groups}")
    return [row for row in rows if row.key.startswith(tuple(prefixes) or "")]


def measure_rows(
    rows: Sequence[Row], sides: Sequence[Side], roles: Sequence[str]
) -> Iterator[Measurement]:
    """Yield each of `rows` that has a patient with one of `roles`."""
    tasks = [
        (index, patient)
        for index, trial in enumerate(TRIALS)
        if not set(rows).isdisjoint(trial.rows)
        for patient in trial.list_patients(roles)
    ]
    counts_by_row = defaultdict(dict)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor() as executor:
        results = executor.map(partial(_run_task, sides, roles), tasks, chunksize=TASKS_PER_CHUNK)
        progress = tqdm(results, total=len(tasks), leave=False, disable=None)
        for (_, patient), patient_counts in zip(tasks, progress, strict=True):
            for key, counts in patient_counts.items():
                if counts.any():
                    counts_by_row[key][patient] = counts
    for row in rows:
        if counts := counts_by_row[row.key]:
            yield Measurement(row, list(counts), np.stack(list(counts.values()), axis=1))


def _run_task(
    sides: Sequence[Side], roles: Sequence[str], task: tuple[int, str]
) -> dict[str, Array]:
    """Return the counts, (sides, 2), by row key for one trial and one patient."""
    trial_index, patient = task
    counts = defaultdict(lambda: np.zeros((len(sides), 2)))
    for case in TRIALS[trial_index].make_cases(patient, roles):
        for side_index, side in enumerate(sides):
            for tally in case.score(side.analyse_case(case)):
                counts[tally.key][side_index] += tally.numerator, tally.denominator
    return dict(counts)
