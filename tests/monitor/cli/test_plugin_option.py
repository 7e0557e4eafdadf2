"""`--plugin` on the offline commands."""

import json

import pytest

from monitor import Rule, evaluate
from monitor.errors import InputError
from tests.monitor.evaluation.test_evaluate import write_annotated_record
from tests.processes import ROOT
from tests.record_files import run_cli

SOURCE = (ROOT / "docs/examples/wide_qrs_rule.py").read_text()


@pytest.fixture
def database(tmp_path):
    for name in "ab":
        write_annotated_record(tmp_path / "db" / name)
    return tmp_path / "db"


def write_plugin(directory, old="", new=""):
    (directory / "rule.py").write_text(SOURCE.replace(old, new))
    return "--plugin", f"{directory}/rule.py:WideQrs"


def test_worker_processes_run_the_plugin(database, tmp_path):
    arguments = "analyze", database, *write_plugin(tmp_path), "--json"
    lines = run_cli(*arguments, "-j2").stdout
    assert '"kind":"wide_qrs"' in lines
    assert lines == run_cli(*arguments).stdout


def test_a_cached_score_is_never_used_with_or_after_a_plugin(database, tmp_path):
    def list_kinds(*options):
        result = run_cli("evaluate", database / "a", "--json", "--out", tmp_path / "out", *options)
        return json.dumps(json.loads(result.stdout)["alarms"])

    assert "wide_qrs" not in list_kinds()
    assert "wide_qrs" in list_kinds(*write_plugin(tmp_path))
    assert "wide_qrs" not in list_kinds(*write_plugin(tmp_path, "> limit_ms", "> 999"))
    assert "wide_qrs" not in list_kinds()


@pytest.mark.parametrize("command", ["analyze", "evaluate"])
def test_a_failed_plugin_is_an_error(database, tmp_path, command):
    option = write_plugin(tmp_path, "if beat.qrs_ms", "if beat.qrs")
    stderr = run_cli(command, database / "a", *option, expected_status=1).stderr
    assert "The plugin WideQrs is switched off after AttributeError" in stderr


def test_the_report_shows_a_plugins_headline_as_text(database, tmp_path):
    option = write_plugin(tmp_path, 'headline="Wide QRS"', 'headline="<b>Wide"')
    run_cli("report", database / "a", *option, "--out", tmp_path)
    assert "&lt;b&gt;Wide" in (tmp_path / "a.html").read_text()


def test_a_class_that_workers_cannot_import_is_rejected(database):
    class Local(Rule):
        def on_beat(self, context, beat, observation):
            pass

    with pytest.raises(InputError, match="cannot import the plugin Local"):
        evaluate(database, plugins=[Local], jobs=2)
