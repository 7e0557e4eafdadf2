import re
import shutil
import subprocess
from pathlib import Path

import pytest

from monitor.daemon.service import _STOP_TIMEOUT_S

UNIT = Path(__file__).parents[2] / "config" / "systemd" / "qrsmon.service"

pytestmark = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")


def run_systemd_analyze(*arguments):
    return subprocess.run(["systemd-analyze", *arguments, UNIT], capture_output=True, text=True)


def test_the_unit_is_valid():
    result = run_systemd_analyze("verify")
    assert result.returncode == 0
    assert UNIT.name not in result.stdout + result.stderr


def test_the_unit_is_hardened():
    result = run_systemd_analyze(
        "security", "--offline=true", "--threshold=20"
    )  # 2.0 on a scale of 10
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_watchdog_allows_for_a_slow_stop():
    assert int(re.search(r"^WatchdogSec=(\d+)$", UNIT.read_text(), re.M)[1]) > _STOP_TIMEOUT_S
