"""The first run, in a process whose cache lacks one small stage."""

import os
import shutil
import subprocess
import sys

import pytest

from kernels.core.jit import get_cache_root
from monitor.analysis.batch import compile_kernels
from tests.processes import COMPILE_TIMEOUT_S, ROOT

PROGRAM = """
import io, sys
from kernels.pipeline import STAGES
from monitor import Analyzer
from replay.synthetic import Episode, Patient

class Terminal(io.StringIO):
    isatty = lambda self: True

sys.stderr, sys.executable = Terminal(), sys.argv[1]
Analyzer(250, ["I", "II"]).push(Patient([Episode("sinus", 5)], fs=250).generate_signal())
print(sum(not stage._compiled.cache_hits for stage in STAGES), sys.stderr.getvalue())
"""


@pytest.fixture
def run_program(tmp_path):
    """A function that runs PROGRAM, and returns its count of in-process compiles and its stderr."""
    compile_kernels()
    cache = tmp_path / "qrsmon" / "kernels"
    shutil.copytree(
        get_cache_root(), cache, ignore=shutil.ignore_patterns("*update_clinical_trends_*")
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)}

    def run_program(executable):
        command = sys.executable, "-c", PROGRAM, executable
        output = subprocess.check_output(
            command, env=environment, text=True, timeout=COMPILE_TIMEOUT_S
        )
        compiled_count, stderr_text = output.split(" ", 1)
        return int(compiled_count), stderr_text.strip()

    return run_program


def test_a_worker_compiles_the_missing_stage_with_a_progress_bar(run_program):
    compiled_count, stderr_text = run_program(sys.executable)
    assert compiled_count == 0
    assert "compiling the kernels" in stderr_text
    assert "/2 stages" in stderr_text
    assert run_program(sys.executable) == (0, "")


def test_the_stage_is_compiled_in_process_if_workers_cannot_start(run_program, tmp_path):
    assert run_program(tmp_path / "no-such-python")[0] == 1
