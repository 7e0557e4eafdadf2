"""Lab Streaming Layer. Discovery uses broadcasts, so the outlets run in a network namespace."""

import os
import shutil
import subprocess
import sys

import pytest

from replay.records import RecordError, find_records
from replay.records.lsl_description import build_stream_channels
from tests.processes import COMPILE_TIMEOUT_S, ROOT

CONFIG = "[multicast]\nResolveScope = machine\n[lab]\nKnownPeers = {127.0.0.1}\n[log]\nlevel = -2\n"


@pytest.fixture(scope="module")
def unshare_command():
    for command in (["unshare", "-n"], ["unshare", "-rn"]) if shutil.which("unshare") else ():
        if subprocess.run([*command, "true"], capture_output=True).returncode == 0:
            return command
    pytest.skip("no network namespace can be made here, and LSL would broadcast without one")


@pytest.mark.parametrize(
    "scenario", ["check_discovery_and_reconnection", "check_demo_reads_all_ecg_streams"]
)
def test_scenario_with_real_outlets(unshare_command, tmp_path, scenario):
    (config := tmp_path / "lsl_api.cfg").write_text(CONFIG)
    result = subprocess.run(
        [*unshare_command, sys.executable, "-m", "tests.replay.devices.lsl_scenarios", scenario],
        cwd=ROOT,
        env=os.environ | {"LSLAPICFG": str(config)},
        capture_output=True,
        text=True,
        timeout=COMPILE_TIMEOUT_S,
    )
    assert result.returncode == 0, result.stderr


def test_missing_pylsl_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    with pytest.raises(RecordError, match=r"Lab Streaming Layer.*qrsmon\[lsl\]"):
        find_records(["lsl:"])


@pytest.mark.parametrize(
    ("stream_type", "descriptions", "expected_kinds"),
    [
        ("ECG", [], ["ECG", "ECG"]),
        ("ECG", [{"label": "nSeq", "type": "ECG"}, {"label": "A2", "type": "ECG"}], ["", "ECG"]),
        ("EEG", [{"label": "E1"}, {"label": "EKG"}], ["EEG", ""]),
    ],
)
def test_channel_label_overrides_stream_type(stream_type, descriptions, expected_kinds):
    assert [
        channel.kind for channel in build_stream_channels(stream_type, 2, descriptions, 250)
    ] == expected_kinds
