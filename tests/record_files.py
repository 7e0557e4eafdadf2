"""Write synthetic records as WFDB files, and run the command line in this process."""

import numpy as np
import wfdb
from click.testing import CliRunner

from monitor.cli import main


def write_record(path, signal, fs=250, leads=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    lead_count = signal.shape[1]
    wfdb.wrsamp(
        path.name,
        fs,
        ["mV"] * lead_count,
        leads or ["II", "V1"][:lead_count],
        np.asarray(signal, float),
        fmt=["16"] * lead_count,
        adc_gain=[2000] * lead_count,
        baseline=[0] * lead_count,
        write_dir=path.parent,
    )
    return path


def write_annotations(path, samples, symbols, annotator="atr"):
    wfdb.wrann(path.name, annotator, np.array(samples), list(symbols), write_dir=path.parent)


def run_cli(*arguments, expected_status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == expected_status, result.output
    return result
