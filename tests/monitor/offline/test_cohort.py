"""A process pool and a Dask cluster give the same output as a single process."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.errors import InputError
from monitor.offline import cohort
from monitor.offline.cohort import run_cohort
from replay.patients import SCRIPTS
from tests.processes import ROOT, TIMEOUT_S, wait_for

RECORDS = [f"synthetic:{name}" for name in SCRIPTS]
# Preloaded into one worker, which then kills itself with a record's files partly written.
CRASH_SCRIPT = """
import os, signal
from monitor.offline import event_files
def add_or_die(self, sample, label, add=event_files.AnnotationWriter.add_beat):
    if sample > 20_000:
        os.kill(os.getpid(), signal.SIGKILL)
    add(self, sample, label)
event_files.AnnotationWriter.add_beat = add_or_die
"""


def run_analyze(*arguments):
    return CliRunner().invoke(main, ["analyze", *map(str, arguments)], catch_exceptions=False)


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.is_file()}


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    return [*RECORDS[:3], tmp_path_factory.mktemp("records") / "absent", *RECORDS[3:]]


@pytest.fixture(scope="module")
def serial_output(records, tmp_path_factory):
    output_directory = tmp_path_factory.mktemp("local")
    result = run_analyze(*records, "--json", "--out", output_directory)
    return result.stdout, read_files(output_directory)


def test_jobs_give_the_same_events_and_files(records, serial_output, tmp_path):
    result = run_analyze(*records, "--json", "--out", tmp_path, "--jobs", 2)
    assert result.exit_code == 1 and "absent: no such record" in result.stderr
    assert (result.stdout, read_files(tmp_path)) == serial_output


def test_a_cluster_that_loses_a_worker_gives_the_same_output(records, serial_output, tmp_path):
    from distributed import Client

    output_directory, scheduler_file = tmp_path / "out", tmp_path / "scheduler.json"
    (tmp_path / "crash.py").write_text(CRASH_SCRIPT)
    with ExitStack() as stack:

        def start_dask_process(role, *options):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *map(str, options)]
            command += ["--host", "127.0.0.1", "--no-dashboard"]
            command += ["--dashboard-address", "127.0.0.1:0"]
            environment = os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path)}
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env=environment))
            stack.callback(process.kill)
            return process

        start_dask_process("scheduler", "--port", 0, "--scheduler-file", scheduler_file)
        wait_for(
            lambda: scheduler_file.exists() and scheduler_file.read_text().rstrip().endswith("\n}")
        )
        address = json.loads(scheduler_file.read_text())["address"]
        options = [address, "--nthreads", 1, "--no-nanny"]
        crashing_worker = start_dask_process("worker", *options, "--preload", tmp_path / "crash.py")
        start_dask_process("worker", *options)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, TIMEOUT_S)

        result = run_analyze(*records, "--json", "--out", output_directory, "--scheduler", address)
        assert crashing_worker.wait(TIMEOUT_S) == -signal.SIGKILL
        assert f"{len(SCRIPTS)} analysed, 0 skipped as finished, 1 failed" in result.stderr
        assert (result.stdout, read_files(output_directory)) == serial_output
        assert not list(output_directory.rglob("*.draft"))
        rerun = run_analyze(*records, "--out", output_directory, "--scheduler", address)
        assert f"0 analysed, {len(SCRIPTS)} skipped as finished, 1 failed" in rerun.stderr


def test_a_record_that_kills_its_process_does_not_fail_the_others():
    # `eval` is a task that another process can import; the "records" are expressions.
    outcomes = list(run_cohort(eval, ["1", "__import__('os')._exit(1)", "1 / 0", "4"], jobs=2))
    assert [outcome.result for outcome in outcomes] == [1, None, None, 4]
    assert "its process died" in outcomes[1].error
    assert outcomes[2].error.startswith("1 / 0: ZeroDivisionError")


def test_error_names_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(cohort, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as unlistening_socket:
        unlistening_socket.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unlistening_socket.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot reach a Dask scheduler at {address}"):
            list(run_cohort(len, RECORDS, scheduler=address))


def test_error_names_the_cluster_extra_if_dask_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="cluster extra"):
        list(run_cohort(len, RECORDS, scheduler="unused"))
