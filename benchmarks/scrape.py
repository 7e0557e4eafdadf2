"""Measure a scrape and a ward page at 2,000 streams, against prometheus_client's renderer.

python -m benchmarks.scrape
"""

import gzip
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from statistics import median
from types import SimpleNamespace
from typing import Any

import numpy as np
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from monitor import Analyzer
from monitor.daemon.common.counters import Counters
from monitor.daemon.metrics import render_metrics
from monitor.daemon.stream_state.stream import Stream
from monitor.daemon.web.live_api import render_ward
from monitor.protocol.frames import Announce
from replay.synthetic import Episode, Patient

STREAMS = 2000  # the size of ward in the documented figures
FS = 360  # Hz, as in mitdb
LEADS = ["II", "V1"]
RUNS = 15


def build_learned_view() -> Any:
    analyzer = Analyzer(FS, LEADS)
    analyzer.push(Patient([Episode("sinus", 90, 70)], fs=FS).generate_signal())
    saved = analyzer.snapshot()
    streams = [
        Stream(Announce(stream=f"bed-{number}", fs=FS, leads=LEADS), Analyzer.restore(saved))
        for number in range(STREAMS)
    ]
    return SimpleNamespace(
        counters=Counters(),
        is_ready=True,
        is_healthy=True,
        list_streams=lambda: streams,
        list_current_alarms=list,
        get_overrides=lambda stream: {},
    )


def measure_job(name: str, view: Any, job: Callable[[], bytes]) -> float:
    """Print the CPU time of `job` and its longest interval between yields. Return the former."""
    totals, max_intervals = [], []
    for _ in range(RUNS):
        yield_times = [time.thread_time()]
        view.yield_to_loop = lambda yield_times=yield_times: yield_times.append(time.thread_time())
        size = len(job())
        view.yield_to_loop()
        totals.append(yield_times[-1] - yield_times[0])
        max_intervals.append(np.diff(yield_times).max())
    total, max_interval = median(totals), median(max_intervals)
    print(f"{name:<28}{total * 1e3:8.1f}{max_interval * 1e3:16.1f}{size / 1e3:8.0f}")
    return total


def main() -> None:
    view = build_learned_view()
    scrape = partial(render_metrics, view, Counter())
    print(f"{f'{STREAMS} streams':<28}  CPU ms  in one go, ms      kB")
    qrsmon_s = measure_job("/metrics", view, partial(scrape, True))
    measure_job("gzip, outside the GIL", view, partial(gzip.compress, scrape(True), 1))
    measure_job("/metrics, totals only", view, partial(scrape, False))
    measure_job("/api/ward", view, partial(render_ward, view))
    families = list(text_string_to_metric_families(scrape(True).decode()))
    collector: Any = SimpleNamespace(collect=lambda: families)
    client_s = measure_job(
        "prometheus_client, text only", view, partial(generate_latest, collector)
    )
    series = sum(len(family.samples) for family in families)
    print(f"{series} series; prometheus_client takes {client_s / qrsmon_s:.1f} times as long")


if __name__ == "__main__":
    main()
