"""A path that the user may not read is reported as inaccessible, never as missing."""

import subprocess

import numpy as np
import pytest
import wfdb

from tests.processes import COMMAND, ROOT, UNPRIVILEGED


@pytest.mark.parametrize(
    ("record", "protected"),
    [
        ("private/r", "private"),
        ("private/r.csv", "private"),
        ("private", "private"),
        ("private/r", "private/r.hea"),
        ("private/r", "private/r.dat"),
        ("private/r.csv", "private/r.csv"),
    ],
)
def test_analyze_reports_a_permission_error(tmp_path, record, protected):
    directory, samples = tmp_path / "private", np.sin(np.arange(2500.0))[:, None]
    directory.mkdir()
    wfdb.wrsamp("r", 250, ["mV"], ["II"], samples, fmt=["16"], write_dir=str(directory))
    np.savetxt(directory / "r.csv", samples, header="II")
    (tmp_path / protected).chmod(0)
    command = [*UNPRIVILEGED, *COMMAND, "analyze", tmp_path / record]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    (tmp_path / protected).chmod(0o700)
    assert result.returncode == 1
    assert "Permission denied" in result.stderr
    assert "Traceback" not in result.stderr
