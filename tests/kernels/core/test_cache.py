"""The cache of machine code, with a small kernel in real processes."""

import os
import subprocess
import sys

import pytest

from tests.processes import ROOT

PROGRAM = """
import os, pathlib
from kernels.core.jit import list_cached_files, kernel

@kernel
def double(x):
    return 2 * x

if os.environ.get("OTHER_NUMBA"):
    import numba
    numba.__version__ += ".1"
if os.environ.get("NO_ROOM"):
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
print(bool(list_cached_files(pathlib.Path(__file__), "double")), double(21))
"""


@pytest.fixture
def run(tmp_path):
    """A function that runs PROGRAM, and returns whether its kernel was cached and its stderr."""
    (tmp_path / "program.py").write_text(PROGRAM)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)}

    def run(**variables):
        command = sys.executable, "-B", tmp_path / "program.py"
        result = subprocess.run(
            command, env=environment | variables, capture_output=True, text=True
        )
        assert result.stdout.split()[1:] == ["42"], result.stderr
        return result.stdout.startswith("True"), result.stderr

    return run


def test_an_empty_cache_file_is_rebuilt(run, tmp_path):
    assert run() == (False, "")
    for suffix in ("nbi", "nbc"):
        [path] = tmp_path.rglob(f"*.{suffix}")
        path.write_bytes(b"")
        is_cached, warnings = run()
        assert (is_cached, "damaged" in warnings) == (False, True)
    assert run() == (True, "")


def test_a_full_disk_is_only_a_warning(run):
    assert "cannot keep a compiled kernel" in run(NO_ROOM="1")[1]


def test_code_for_another_cpu_or_numba_is_a_cache_miss(run):
    run()
    assert not run(NUMBA_CPU_NAME="generic")[0]
    assert not run(OTHER_NUMBA="1")[0]
    assert run()[0]
