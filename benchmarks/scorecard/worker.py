"""Analyse signals with whichever qrsmon is on `sys.path`, through its public API alone.

As a script it reads pickled requests on stdin, and writes pickled responses on stdout. It must work
with every release, so it imports nothing else from the project.
"""

import gc
import pickle
import sys
import time
import timeit
from typing import Any

import msgspec
import numpy as np

import monitor

BEAT_COLUMNS = (
    "sample",
    "decided_sample",
    "heart_rate_bpm",
    "paced",
    "outlier",
    "p_onset_sample",
    "qrs_onset_sample",
    "qrs_end_sample",
    "prediction_error_uv",
)
TIMING_REPEATS = 5


def analyse_signal(
    signal: np.ndarray, fs: float, leads: list[str], settings: dict[str, Any], polls_rate: bool
) -> dict[str, Any]:
    """Return the beats as columns, the other events, and with `polls_rate` each second's rate."""
    analyzer = monitor.Analyzer(fs, leads, settings=msgspec.convert(settings, monitor.Settings))
    events, rates, block_length = [], [], round(fs) if polls_rate else len(signal)
    for start in range(0, len(signal), block_length):
        events += analyzer.push(signal[start : start + block_length])
        rates.append(analyzer.heart_rate_bpm)
    events += analyzer.flush()
    return {
        "beats": tabulate_beats([event for event in events if event.type == "beat"]),
        "events": msgspec.msgpack.encode([event for event in events if event.type != "beat"]),
        "rates_bpm": np.array(rates, float),
    }


def tabulate_beats(beats: list[Any]) -> dict[str, np.ndarray]:
    """Return BEAT_COLUMNS, NaN where absent, and each beat's revised label and T end."""
    columns = {
        name: np.array([getattr(beat, name, None) for beat in beats], float)
        for name in BEAT_COLUMNS
    }
    revisions = [getattr(beat, "previous", None) for beat in [*beats, None][1:]]
    labels = [(revision or beat).label for beat, revision in zip(beats, revisions, strict=True)]
    t_ends = [revision and revision.t_end_sample for revision in revisions]
    return columns | {"label": np.array(labels, "U1"), "t_end_sample": np.array(t_ends, float)}


def time_analysis(signal: np.ndarray, fs: float, leads: list[str]) -> dict[str, Any]:
    """Return the CPU time of the Analyzer on all leads, and of sleepecg on the first."""
    import sleepecg

    first_lead = np.nan_to_num(signal[:, 0]).astype(float)
    jobs = (
        lambda: monitor.Analyzer(fs, leads).push(signal),
        lambda: sleepecg.detect_heartbeats(first_lead, fs),
    )
    times_s = [
        [timeit.timeit(job, gc.enable, time.process_time, 1) for job in jobs]
        for _ in range(TIMING_REPEATS)
    ]
    return {"cpu_times_s": tuple(np.min(times_s, axis=0))}


if __name__ == "__main__":
    while sys.stdin.buffer.peek(1):
        function_name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(globals()[function_name](*arguments), sys.stdout.buffer)
        sys.stdout.buffer.flush()
