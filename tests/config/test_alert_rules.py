"""Check the shipped Prometheus and Alertmanager files with promtool and amtool."""

import subprocess

import pytest
import yaml

from monitor.settings.daemon import DaemonSettings
from tests.processes import ROOT
from tests.servers import find_program

PROMETHEUS = ROOT / "config/prometheus"
ALERTMANAGER = ROOT / "config/alertmanager/alertmanager.yml"


@pytest.mark.parametrize(
    "command",
    [
        ("promtool", "check", "config", "--lint-fatal", PROMETHEUS / "prometheus.yml"),
        ("promtool", "test", "rules", PROMETHEUS / "rules_test.yml"),
        ("amtool", "check-config", ALERTMANAGER),
    ],
    ids=["config", "rules", "route"],
)
def test_config_files_pass_their_linters(command):
    result = subprocess.run(
        [find_program(command[0]), *command[1:]], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_has_a_case_in_which_it_fires():
    groups = yaml.safe_load((PROMETHEUS / "rules.yml").read_text())["groups"]
    cases = yaml.safe_load((PROMETHEUS / "rules_test.yml").read_text())["tests"]
    alerts = {rule["alert"] for group in groups for rule in group["rules"] if "alert" in rule}
    checks = [check for case in cases for check in case["alert_rule_test"]]
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == alerts


def test_routes_have_no_group_wait_and_default_address_is_scraped():
    route = yaml.safe_load(ALERTMANAGER.read_text())["route"]
    assert route["group_wait"] == "0s"
    assert not any("group_wait" in child for child in route["routes"])
    [job] = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())["scrape_configs"]
    assert job["static_configs"] == [{"targets": [DaemonSettings().http]}]
