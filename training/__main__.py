"""Fit the stale weights of each SET: shipped, validation or seed-N; by default the first two."""

import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor

import click

from monitor.analysis.weights import SHIPPED_DIRECTORY
from training.fingerprints import list_stale_jobs
from training.jobs import JOBS, ROOT, Job, WeightSet


def copy_missing_files(weights: WeightSet) -> None:
    """Complete `weights` with shipped files, since `Analyzer` loads every network."""
    weights.directory.mkdir(parents=True, exist_ok=True)
    for file in (file for job in JOBS.values() for file in job.files):
        if not (weights.directory / file).exists():
            shutil.copyfile(SHIPPED_DIRECTORY / file, weights.directory / file)


def fit_stale_jobs(weight_sets: list[WeightSet], process_count: int) -> None:
    """Run each stale job in a process of its own, after the jobs that it depends on."""
    free_processes = threading.Semaphore(process_count)
    futures: dict[tuple[str, str], Future[None]] = {}

    def run_job(job: Job, weights: WeightSet) -> None:
        for name in job.dependencies:
            if dependency := futures.get((weights.name, name)):
                dependency.result()
        with free_processes:
            start = time.monotonic()
            subprocess.run(
                [sys.executable, "-m", "training.run_job", job.name, weights.name],
                cwd=ROOT,
                env=os.environ | {"QRSMON_WEIGHTS": str(weights.directory)},
                check=True,
            )
            click.echo(f"{weights.name}: fitted {job.name} in {time.monotonic() - start:.0f} s")

    with ThreadPoolExecutor(len(weight_sets) * len(JOBS)) as executor:
        for weights in weight_sets:
            copy_missing_files(weights)
            for job in list_stale_jobs(weights):
                futures[weights.name, job.name] = executor.submit(run_job, job, weights)
    for future in futures.values():
        future.result()


@click.command(help=__doc__)
@click.argument("weight_sets", metavar="[SET]...", nargs=-1, type=WeightSet.from_name)
@click.option("--list-stale", is_flag=True, help="Fit nothing, and exit with 1 if any are stale.")
@click.option("--processes", type=click.IntRange(1), default=os.process_cpu_count())
def main(weight_sets: tuple[WeightSet, ...], list_stale: bool, processes: int) -> None:
    selected = list(weight_sets or map(WeightSet.from_name, ("validation", "shipped")))
    if not list_stale:
        fit_stale_jobs(selected, processes)
        return
    stale = [
        f"{weights.name}: {job.name}" for weights in selected for job in list_stale_jobs(weights)
    ]
    click.echo("\n".join(stale) or "All weights are up to date.")
    sys.exit(bool(stale))


main()
