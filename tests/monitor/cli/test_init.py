"""`qrsmon init`."""

from monitor.settings.load import load_config
from tests.processes import ROOT
from tests.record_files import run_cli


def read_files(directory):
    return {path.relative_to(directory): path.read_bytes() for path in directory.rglob("*.*")}


def test_init_writes_every_file_and_is_idempotent(tmp_path):
    for _ in range(2):
        run_cli("init", tmp_path / "site")
        assert read_files(tmp_path / "site") == read_files(ROOT / "config")
    assert load_config(tmp_path / "site" / "qrsmon.toml").daemon.ingest


def test_modified_file_is_overwritten_only_with_force(tmp_path):
    (settings_path := tmp_path / "qrsmon.toml").write_text("# mine")
    assert "qrsmon.toml" in run_cli("init", tmp_path, expected_status=1).stderr
    assert (list(tmp_path.iterdir()), settings_path.read_text()) == ([settings_path], "# mine")
    run_cli("init", tmp_path, "--force")
    assert read_files(tmp_path) == read_files(ROOT / "config")
