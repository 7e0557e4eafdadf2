"""Time the analysis beside sleepecg's detector, and print the figures as Markdown.

    python benchmarks/analysis.py DATA/mitdb
    python benchmarks/analysis.py mitdb/100 --compile     # also time a first compile

Times are processor time on one core, the minimum of a few repeats. Needs the `bench` extra.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable

import click
import neurokit2
import numpy as np
import sleepecg
from tqdm import tqdm

from monitor import Analyzer, analyze
from monitor.analysis.batch import Batch, run_kernels
from monitor.analysis.kernel_state import KernelState
from monitor.analysis.weights.files import load_networks
from replay.records import Recording, find_records, open_record
from training.detection import find_beats, label_beats

REPEATS = 3
PEER = "sleepecg, one lead"
LEAD_COUNTS = (2, 4, 8, 16, 32, 64)
LEAD_TEST_S = 600  # of signal for each of LEAD_COUNTS
CHUNK_S = 120  # as in `Analyzer.push`


def measure_min_times(jobs: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Return each job's minimum CPU time. Jobs alternate, so that load affects all of them."""
    min_times = dict.fromkeys(jobs, np.inf)
    for _ in range(REPEATS):
        for name, job in jobs.items():
            start = time.process_time()
            job()
            min_times[name] = min(min_times[name], time.process_time() - start)
    return min_times


def push_kernels(signal: np.ndarray, fs: float, leads: list[str]) -> None:
    """Run the compiled part of `Analyzer.push`, which creates no events."""
    models, chunk_length = Analyzer(fs, leads).models, round(CHUNK_S * fs)
    kernel_state = KernelState(fs, leads, models)
    for start in range(0, len(signal), chunk_length):
        run_kernels(Batch.from_block(kernel_state.handle, signal[start : start + chunk_length]))


def measure_stage_times(record: Recording) -> dict[str, float]:
    fs, leads, signal = record.fs, record.leads[:2], np.ascontiguousarray(record.read()[:, :2])
    first_lead, peer_input = signal[:, :1].copy(), np.nan_to_num(signal[:, 0]).astype(float)
    networks = load_networks()
    return measure_min_times(
        {
            PEER: lambda: sleepecg.detect_heartbeats(peer_input, fs),
            "conditioning and detection, one lead": lambda: find_beats(first_lead, fs, networks),
            "the same, two leads": lambda: find_beats(signal, fs, networks),
            "and delineation and labels": lambda: label_beats(signal, fs, networks),
            "and PCA, trend and fibrillation": lambda: push_kernels(signal, fs, leads),
            "and events and alarms: `Analyzer`": lambda: Analyzer(fs, leads).push(signal),
            "and a table: `analyze(...).beats`": lambda: analyze(signal, fs, leads=leads).beats,
            "the same, with unnamed leads": lambda: analyze(signal, fs).beats,
        }
    )


def print_stages(records: list[Recording]) -> None:
    totals: dict[str, float] = defaultdict(float)
    for record in tqdm(records, leave=False, disable=None):
        for stage, seconds in measure_stage_times(record).items():
            totals[stage] += seconds
    signal_s = sum(record.length / record.fs for record in records)
    print(f"| {len(records)} records | ms a half hour | × real time | time over sleepecg's |")
    print("|---|---|---|---|")
    for stage, seconds in totals.items():
        speed, ratio = signal_s / seconds, seconds / totals[PEER]
        print(f"| {stage} | {1.8e6 / speed:.1f} | {round(speed, -2):,.0f} | {ratio:.2f} |")


def print_neurokit(record: Recording) -> None:
    """Compare with NeuroKit2, the common alternative. It is too slow for more than one record."""
    fs, signal = record.fs, record.read()[:, :2]
    lead = np.nan_to_num(signal[:, 0]).astype(float)
    analyze_s = measure_min_times({"": lambda: analyze(signal, fs, leads=record.leads[:2]).beats})[
        ""
    ]
    start = time.process_time()
    neurokit2.ecg_process(lead, sampling_rate=round(fs))
    neurokit_s = time.process_time() - start
    print(
        f"\nNeuroKit2's `ecg_process` takes {neurokit_s:.1f} s for one lead of {record.name}, "
        f"which is {neurokit_s / analyze_s:.0f} times as long as `analyze(...).beats` takes for "
        f"{signal.shape[1]}."
    )


def print_leads(record: Recording) -> None:
    signal, rng = record.read()[: round(LEAD_TEST_S * record.fs)], np.random.default_rng(0)

    def make_job(count: int) -> Callable[[], object]:
        mixed = signal @ rng.uniform(-1, 1, (signal.shape[1], count)).astype(np.float32)
        return lambda: Analyzer(record.fs, map(str, range(count))).push(mixed)

    times = measure_min_times({str(count): make_job(count) for count in LEAD_COUNTS})
    costs = (f"{seconds * record.fs / len(signal) * 1e6:.0f}" for seconds in times.values())
    print(f"\n| leads | {' | '.join(times)} |\n|---|{'---|' * len(times)}")
    print(f"| µs a second of signal | {' | '.join(costs)} |")


def print_compile() -> None:
    program = "from monitor.analysis.batch import compile_kernels; compile_kernels()"
    with tempfile.TemporaryDirectory() as cache_directory:
        start, environment = time.monotonic(), {**os.environ, "NUMBA_CACHE_DIR": cache_directory}
        subprocess.run([sys.executable, "-c", program], check=True, env=environment)
        print(f"\nThe first compile takes {time.monotonic() - start:.0f} s.")


@click.command(help=__doc__)
@click.argument("names", metavar="RECORD...", nargs=-1, required=True)
@click.option("--compile", "with_compile", is_flag=True, help="Also compile into an empty cache.")
def main(names: tuple[str, ...], with_compile: bool) -> None:
    records = [open_record(name) for name in find_records(names)]
    print_stages(records)
    print_neurokit(records[0])
    print_leads(records[0])
    if with_compile:
        print_compile()


if __name__ == "__main__":
    main()
