"""Compare the peak memory of `qrsmon analyze --out` on a 24-hour and on a 30-minute record.

    python benchmarks/memory.py [--hours 24] [wfdb] [edf] [csv]

The records are synthetic, with two leads at 360 Hz, and are written to a temporary directory. The
longest takes 700 MB as CSV.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import edfio
import numpy as np

from monitor.analysis.batch import compile_kernels
from replay.patients import SCRIPTS
from replay.synthetic import LEADS, Patient

FS = 360
GAIN = 200  # ADC counts per mV
SHORT_RECORD_S = 1800
# A child inherits its parent's peak RSS, so a small intermediate process starts the command.
MEASURE_SCRIPT = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024), usage.ru_utime)
"""


def write_wfdb(base_path: Path, adc_counts: np.ndarray, repeat_count: int) -> Path:
    lines = [f"{base_path.name} {len(LEADS)} {FS} {len(adc_counts) * repeat_count}"]
    lines += [f"{base_path.name}.dat 16 {GAIN}/mV 16 0 0 0 0 {lead}" for lead in LEADS]
    base_path.with_suffix(".hea").write_text("\n".join(lines) + "\n")
    np.tile(adc_counts, (repeat_count, 1)).tofile(base_path.with_suffix(".dat"))
    return base_path


def write_edf(base_path: Path, adc_counts: np.ndarray, repeat_count: int) -> Path:
    signals = [
        edfio.EdfSignal(
            np.tile(column / GAIN, repeat_count), FS, label=lead, physical_dimension="mV"
        )
        for lead, column in zip(LEADS, adc_counts.T, strict=True)
    ]
    edfio.Edf(signals).write(base_path.with_suffix(".edf"))
    return base_path.with_suffix(".edf")


def write_csv(base_path: Path, adc_counts: np.ndarray, repeat_count: int) -> Path:
    row_suffixes = [f",{first},{second}\n" for first, second in (adc_counts / GAIN).tolist()]
    with base_path.with_suffix(".csv").open("w") as file:
        file.write(f"time,{','.join(LEADS)}\n")
        for start in range(0, repeat_count * len(row_suffixes), len(row_suffixes)):
            file.writelines(
                f"{n / FS:.3f}{row_suffix}" for n, row_suffix in enumerate(row_suffixes, start)
            )
    return base_path.with_suffix(".csv")


WRITERS = {"wfdb": write_wfdb, "edf": write_edf, "csv": write_csv}


def measure_usage(
    file_format: str, adc_counts: np.ndarray, repeat_count: int
) -> tuple[float, float]:
    """Return the peak RSS in MB and the CPU time in seconds of analysing one record."""
    with tempfile.TemporaryDirectory() as directory:
        record = WRITERS[file_format](Path(directory, "holter"), adc_counts, repeat_count)
        command = [
            sys.executable,
            "-m",
            "monitor",
            "analyze",
            os.fspath(record),
            "--out",
            directory,
        ]
        peak_mb, cpu_s = subprocess.check_output(
            [sys.executable, "-c", MEASURE_SCRIPT, *command]
        ).split()
    return float(peak_mb), float(cpu_s)


@click.command(help=__doc__)
@click.argument("formats", type=click.Choice(list(WRITERS)), nargs=-1)
@click.option("--hours", type=click.IntRange(min=1), default=24)
def main(formats: tuple[str, ...], hours: int) -> None:
    compile_kernels()
    signal_mv = Patient(SCRIPTS["ectopy"], fs=FS).generate_signal(SHORT_RECORD_S)
    adc_counts = np.rint(signal_mv * GAIN).astype("<i2")
    print(f"format  30 min, MB  {hours:2} h, MB  ratio  {hours:2} h, CPU s")
    for file_format in formats or WRITERS:
        short_mb, _ = measure_usage(file_format, adc_counts, 1)
        long_mb, cpu_s = measure_usage(file_format, adc_counts, hours * 3600 // SHORT_RECORD_S)
        ratio = long_mb / short_mb
        print(f"{file_format:6}  {short_mb:10.0f}  {long_mb:8.0f}  {ratio:5.2f}  {cpu_s:11.0f}")


if __name__ == "__main__":
    main()
