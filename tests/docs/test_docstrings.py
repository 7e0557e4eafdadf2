import doctest
import inspect

import pytest

import monitor
from tests.processes import Daemon

PUBLIC_FUNCTIONS = [name for name in monitor.__all__ if name.islower()]


@pytest.mark.parametrize("name", PUBLIC_FUNCTIONS)
def test_function_docstring_documents_parameters_and_result(name):
    function = getattr(monitor, name)
    lines = {line.lstrip("*") for line in inspect.getdoc(function).splitlines()}
    assert {*inspect.signature(function).parameters, "Returns", "Examples"} <= lines


def assert_doctest_passes(name, docstring):
    example = doctest.DocTestParser().get_doctest(docstring, {"qrsmon": monitor}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


@pytest.mark.parametrize(
    "name", [*(name for name in PUBLIC_FUNCTIONS if name != "evaluate"), "Analyzer"]
)
def test_docstring_example_passes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_doctest_passes(name, inspect.getdoc(getattr(monitor, name)))


def test_client_docstrings_document_parameters_and_examples_pass(tmp_path):
    with Daemon(tmp_path) as daemon:
        for client in (monitor.Sender, monitor.Subscriber, monitor.Control):
            docstring = inspect.getdoc(client)
            assert {*inspect.signature(client).parameters} <= {*docstring.splitlines()}
            docstring = docstring.replace("tcp://127.0.0.1:5770", daemon.ingest)
            assert_doctest_passes(
                client.__name__, docstring.replace("tcp://127.0.0.1:5771", daemon.events)
            )
