"""Run one job: `python -m training.run_job JOB SET`, with QRSMON_WEIGHTS at the set's directory."""

import json
import sys
from importlib import import_module

import numpy as np
import torch

from monitor.analysis.weights.files import save_network
from training import corpus
from training.fingerprints import compute_fingerprint
from training.jobs import JOBS, Job, WeightSet


def run_job(job: Job, weights: WeightSet) -> None:
    fingerprint = compute_fingerprint(job, weights)
    corpus.fit_roles = weights.roles
    torch.set_num_threads(1)  # so that the result does not depend on the core count
    torch.manual_seed(weights.seed)
    results = import_module(f"training.{job.name}").fit_weights(np.random.default_rng(weights.seed))
    for file, result in zip(job.files, results, strict=True):
        path = weights.directory / file
        if path.suffix == ".json":
            stored = {"version": 1, "fingerprint": fingerprint, "weights": result}
            path.write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")
        else:
            save_network(path, result, fingerprint)


if __name__ == "__main__":
    run_job(JOBS[sys.argv[1]], WeightSet.from_name(sys.argv[2]))
