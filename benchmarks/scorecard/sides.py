"""The two sides of a comparison, each a commit, the working tree or a peer, and their cache."""

import hashlib
import io
import os
import pickle
import subprocess
import sys
import tarfile
from compression import zstd
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks.scorecard import peers, worker
from benchmarks.scorecard.result import Result
from benchmarks.scorecard.rows import Case
from monitor.files.atomic import replace_file
from training.jobs import ROOT, VALIDATION_DIRECTORY, WeightSet

OUTPUT_DIRECTORY = ROOT / "build" / "scorecard"
WORKING_TREE = "."
_ANALYSIS_PACKAGES = ("kernels", "monitor/analysis", "monitor/protocol")


@dataclass(frozen=True)
class Side:
    name: str
    cache_key: str  # changes with anything that can change its results
    tree: Path | None = None  # None for a peer
    weights_directory: Path | None = None  # None for the tree's shipped weights

    @classmethod
    def from_name(cls, name: str) -> Side:
        """Return the side `name`: a peer, or a commit or `.` with an optional `:SET` of weights."""
        if name in peers.PEERS:
            return cls(name, f"{name}-{_hash_files([Path(peers.__file__)])}")
        revision, _, set_name = name.partition(":")
        weights = WeightSet.from_name(set_name or "validation").directory
        if revision == WORKING_TREE:
            tree = ROOT
            files = [file for path in _ANALYSIS_PACKAGES for file in (ROOT / path).rglob("*.py")]
        else:
            tree, files = _export_commit(revision), []
            if not set_name.startswith("seed"):
                weights = tree / weights.relative_to(ROOT)
        files += [Path(worker.__file__), *weights.glob("*.npz"), *weights.glob("*.json")]
        if not weights.exists() and (set_name or revision == WORKING_TREE):
            raise ValueError(f"{weights} does not exist; `make train` fits it")
        key = f"{tree.name[:12]}-{_hash_files(sorted(files))}"
        return cls(name, key, tree, weights if weights.exists() else None)

    @property
    def has_seen_validation_patients(self) -> bool:
        directory = self.weights_directory or Path()
        is_held_out = directory.name == VALIDATION_DIRECTORY.name or directory.match("seed-*")
        return self.tree is not None and not is_held_out

    def analyse_case(self, case: Case) -> Result:
        record = case.record
        signal = np.ascontiguousarray(record.signal, np.float32)
        if case.is_timed:
            return Result(record, **self._call("time_analysis", signal, record.fs, record.leads))
        arguments = float(record.fs), record.leads, case.settings, case.polls_rate
        digest = hashlib.sha256(signal.data)
        digest.update(repr(arguments).encode())
        path = OUTPUT_DIRECTORY / "results" / self.cache_key / digest.hexdigest()[:24]
        if path.exists():
            return Result(record, **pickle.loads(zstd.decompress(path.read_bytes())))
        if self.tree is None:
            response = {"beats": peers.run_peer(self.name, record)}
        else:
            response = self._call("analyse_signal", signal, *arguments)
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, zstd.compress(pickle.dumps(response)))
        return Result(record, **response)

    def _call(self, function_name: str, *arguments: Any) -> dict[str, Any]:
        process = _start_worker(self)
        pickle.dump((function_name, arguments), process.stdin)
        process.stdin.flush()
        return pickle.load(process.stdout)


@cache
def _start_worker(side: Side) -> subprocess.Popen[bytes]:
    """Return this process's worker for `side`. It exits when this process closes its stdin."""
    environment = os.environ | {"PYTHONPATH": str(side.tree)}
    environment.pop("QRSMON_WEIGHTS", None)
    if side.weights_directory:
        environment["QRSMON_WEIGHTS"] = str(side.weights_directory)
    command = [sys.executable, "-P", worker.__file__]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def _export_commit(revision: str) -> Path:
    def run_git(*arguments: str) -> bytes:
        process = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
        if process.returncode:
            raise click.BadParameter(f"{revision!r} is neither a commit nor a peer")
        return process.stdout

    commit = run_git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    tree = OUTPUT_DIRECTORY / "trees" / commit
    if not tree.exists():
        partial = tree.with_suffix(".partial")
        with tarfile.open(fileobj=io.BytesIO(run_git("archive", commit))) as archive:
            archive.extractall(partial, filter="data")
        partial.rename(tree)
    return tree


def _hash_files(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]
