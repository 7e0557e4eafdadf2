from dataclasses import replace

import numpy as np
import pytest

from monitor.analysis.weights.files import Layer, save_network
from training import fingerprints
from training.fingerprints import collect_code, compute_fingerprint, list_stale_jobs
from training.jobs import JOBS, WeightSet

JOB = '''
from training import data
from kernels.features import describe

def fit_weights(rng: int) -> list:
    """Fit it."""
    return describe(data.build())
'''
DATA = "COUNT = 10\nUNUSED = 1\n\ndef build():\n    return COUNT  # examples\n"
FEATURES = "def describe(x):\n    return 2 * x\n\ndef other():\n    return 3\n"


@pytest.mark.parametrize(
    ("old", "new", "is_stale"),
    [
        ("COUNT = 10", "COUNT = 11", True),
        ("2 * x", "3 * x", True),
        ("UNUSED = 1", "UNUSED = 2", False),
        ("return 3", "return 4", False),
        ("Fit it.", "Fit the network.", False),
        ("# examples", "# of excerpts", False),
        ("rng: int", "rng: object", False),
    ],
)
def test_only_the_code_that_a_job_reaches_is_its_input(tmp_path, old, new, is_stale):
    codes = []
    for root, replacement in (tmp_path / "before", old), (tmp_path / "after", new):
        for name, text in (
            ("training/job", JOB),
            ("training/data", DATA),
            ("kernels/features", FEATURES),
        ):
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / f"{name}.py").write_text(text.replace(old, replacement))
        codes.append(collect_code("training.job", "fit_weights", root))
    assert (codes[0] != codes[1]) == is_stale


def test_jobs_are_listed_after_their_dependencies():
    names = list(JOBS)
    for index, job in enumerate(JOBS.values()):
        assert set(job.dependencies) <= set(names[:index])


def test_a_change_makes_its_job_and_the_later_ones_stale(tmp_path, monkeypatch):
    weights = WeightSet("test", tmp_path, ("fit",))
    assert list_stale_jobs(weights) == list(JOBS.values())
    for job in JOBS.values():
        fingerprint = compute_fingerprint(job, weights)
        for file in job.files:
            if file.endswith(".json"):
                (tmp_path / file).write_text(f'{{"fingerprint": "{fingerprint}"}}')
            else:
                save_network(tmp_path / file, [Layer(np.zeros((1, 1)), np.zeros(1))], fingerprint)
    assert list_stale_jobs(weights) == []
    assert list_stale_jobs(replace(weights, seed=1)) == list(JOBS.values())
    assert JOBS["detector"] in list_stale_jobs(replace(weights, roles=("fit", "validate")))

    def collect_changed_code(module, name):
        return collect_code(module, name) + "changed" * (module == "training.intervals")

    monkeypatch.setattr(fingerprints, "collect_code", collect_changed_code)
    stale_names = [job.name for job in list_stale_jobs(weights)]
    assert stale_names == ["intervals", "classifier", "t_end", "run_classifier", "forecast"]
