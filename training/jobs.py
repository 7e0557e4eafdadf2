"""The training jobs, and the sets of weights that they write."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from monitor.analysis.weights import SHIPPED_DIRECTORY

ROOT = Path(__file__).parents[1]
VALIDATION_DIRECTORY = ROOT / "training" / "validation_weights"


@dataclass(frozen=True)
class Job:
    """The module `training.<name>`, whose `fit_weights` returns the contents of `files`."""

    name: str
    files: tuple[str, ...]
    dependencies: tuple[str, ...] = ()  # the jobs whose weights its examples are built with


_DETECTION = ("pulses", "qrs_shape", "detector")
_DELINEATION = (*_DETECTION, "qrs_bounds", "p_wave")
_ANALYSIS = (*_DELINEATION, "intervals", "classifier", "waveform")
JOBS = {  # in dependency order
    job.name: job
    for job in (
        Job("pulses", ("pulses.npz",)),
        Job("intervals", ("intervals.npz",)),
        Job("qrs_shape", ("qrs_shape.npz",), ("pulses",)),
        Job("waveform", ("waveform.npz",), ("pulses",)),
        Job("detector", ("detector.npz",), ("pulses", "qrs_shape")),
        Job("qrs_bounds", ("qrs_bounds.npz",), _DETECTION),
        Job("p_wave", ("p_wave.npz",), (*_DETECTION, "qrs_bounds")),
        Job("classifier", ("classifier.npz", "reviser.npz"), (*_DELINEATION, "intervals")),
        Job("t_end", ("t_end.npz",), _ANALYSIS),
        Job("run_classifier", ("run_classifier.json",), _ANALYSIS),
        Job("forecast", ("projection.npz", "crossing.npz"), (*_ANALYSIS, "t_end")),
    )
}


@dataclass(frozen=True)
class WeightSet:
    """A directory with the weights of all jobs, fitted with `seed` on the records of `roles`."""

    name: str
    directory: Path
    roles: tuple[str, ...]
    seed: int = 0

    @classmethod
    def from_name(cls, name: str) -> WeightSet:
        """Return the set `shipped`, `validation`, or `seed-N`: the second with the seed N."""
        match name.split("-"):
            case ["shipped"]:
                return cls(name, SHIPPED_DIRECTORY, ("fit", "validate"))
            case ["validation"]:
                return cls(name, VALIDATION_DIRECTORY, ("fit",))
            case ["seed", seed] if seed.isdecimal():
                return cls(name, ROOT / "build" / "weights" / name, ("fit",), int(seed))
        raise ValueError(f"a set of weights is shipped, validation or seed-N: got {name!r}")

    def read_fingerprint(self, file: str) -> str | None:
        """Return the fingerprint that `file` records, or None if it has none."""
        path = self.directory / file
        if not path.exists():
            return None
        if path.suffix == ".json":
            return json.loads(path.read_text(encoding="utf-8")).get("fingerprint")
        with np.load(path) as arrays:
            return str(arrays["fingerprint"]) if "fingerprint" in arrays else None
