import shutil
from pathlib import Path

import pytest

from kernels.core import jit

KERNELS = Path(jit.__file__).parents[1]


@pytest.mark.parametrize(
    "callee", ["beats/rr_intervals.py", "detection/levels.py", "models/eigen.py", "state.py"]
)
def test_a_change_in_a_callee_invalidates_its_callers(tmp_path, monkeypatch, callee):
    before, after = hash_before_and_after_change(
        tmp_path, monkeypatch, f"kernels/{callee}", "kernels/pipeline.py", "kernels/hermite.py"
    )
    assert (after[0] != before[0], after[1] != before[1]) == (True, False)


@pytest.mark.parametrize(
    ("caller", "callee"),
    [
        ("monitor/analysis/reports.py", "monitor/analysis/observations.py"),
        ("monitor/daemon/ingest/fast_path.py", "monitor/protocol/frames.py"),
    ],
)
def test_a_change_in_a_callee_invalidates_callers_in_monitor(tmp_path, monkeypatch, caller, callee):
    before, after = hash_before_and_after_change(tmp_path, monkeypatch, callee, caller)
    assert before != after


def hash_before_and_after_change(root, monkeypatch, changed, *watched):
    for package in ("kernels", "monitor"):
        shutil.copytree(KERNELS.parent / package, root / package)
    monkeypatch.setattr(jit, "_ROOT", root)
    before = [jit.hash_source(root / name) for name in watched]
    with (root / changed).open("a") as source:
        source.write("CHANGED = True\n")
    jit.hash_source.cache_clear()
    return before, [jit.hash_source(root / name) for name in watched]


def test_kernels_use_only_the_import_form_that_the_hash_follows():
    for source in KERNELS.rglob("*.py"):
        lines = source.read_text(encoding="utf-8").splitlines()
        other_forms = ("import kernels", "from kernels import", "from .")
        assert not [line for line in lines if line.lstrip().startswith(other_forms)], source
        assert jit.hash_source(source)
