"""The harness of benchmarks/daemon.py: a daemon, its sources, a subscriber and a scraper."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from monitor import Alarm, Beat, Control, Sender, Status, Subscriber
from monitor.daemon.store.offline import open_archive

BLOCK_S = 0.1
SCRAPE_INTERVAL_S = 5
TIMEOUT_S = 120
CORES = sorted(os.sched_getaffinity(0))


class Signal(NamedTuple):
    fs: float
    leads: list[str]
    values: np.ndarray


class Daemon:
    """A real `qrsmon run`, all of whose threads share the last `cores` cores."""

    def __init__(self, process: subprocess.Popen[bytes], directory: Path, started: float) -> None:
        self.process, self.directory = psutil.Process(process.pid), directory
        while not (endpoints := directory / "endpoints.json").exists():
            if process.poll() is not None:
                raise SystemExit((directory / "log").read_text())
            time.sleep(0.005)
        self.ready_s = time.monotonic() - started
        addresses = json.loads(endpoints.read_text())
        self.ingest, self.events, self.http = (addresses[k] for k in ("ingest", "events", "http"))

    @property
    def cpu_s(self) -> float:
        return sum(self.process.cpu_times()[:2])

    @property
    def memory_mb(self) -> float:
        return self.process.memory_info().rss / 1e6

    @property
    def archive_bytes(self) -> int:
        """The archive's size, including its write-ahead log."""
        with open_archive(self.directory) as archive:
            return archive.get_used_bytes()

    def read_totals(self) -> dict[str, float]:
        lines = scrape_metrics(self.http).decode().splitlines()
        series = (line.rsplit(" ", 1) for line in lines if "stream=" not in line and line[0] != "#")
        return {name.removeprefix("qrsmon_"): float(value) for name, value in series}

    def wait_until_analysed(self, seconds: float) -> None:
        with Control(self.events, timeout=TIMEOUT_S) as control:
            while min(stream.t for stream in control.status().streams) < seconds - 1e-6:
                time.sleep(0.2)


@contextmanager
def run_daemon(cores: int = 1, state: str | None = None, record: bool = False) -> Iterator[Daemon]:
    with tempfile.TemporaryDirectory(prefix="qrsmon-bench-") as temporary_directory:
        directory = Path(state or temporary_directory)
        (directory / "qrsmon.toml").write_text("[limits]\nmax_streams = 100000\n")
        command = [sys.executable, "-m", "monitor", "run", f"--config={directory}/qrsmon.toml"]
        command += ["--ingest=127.0.0.1:0", "--events=127.0.0.1:0", "--http=127.0.0.1:0"]
        command += [f"--state-dir={directory}", f"--cores={cores}", *["--record"] * record]
        os.sched_setaffinity(0, CORES[-cores:])  # the child inherits it
        started = time.monotonic()
        with (directory / "log").open("w") as log, subprocess.Popen(command, stderr=log) as process:
            os.sched_setaffinity(0, CORES[:-cores] or CORES)
            try:
                yield Daemon(process, directory, started)
            finally:
                process.kill()


def scrape_metrics(http: str) -> bytes:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"{http}/metrics", timeout=TIMEOUT_S) as response:
        return response.read()


class Ward:
    """Beds that each play a record from a random offset, and log their send times.

    Each block period has `phases` send times, and each bed uses one of them.
    """

    def __init__(
        self,
        senders: Sequence[Sender],
        signals: Sequence[Signal],
        beds: int,
        phases: int,
        bundles: bool = False,
    ) -> None:
        self.block_length = round(BLOCK_S * signals[0].fs)
        self.max_lateness_s = 0.0  # of the sending itself
        self._senders, self._phases = senders, phases
        self._bundling = senders if bundles else []
        self._sent_at: dict[int, list[float]] = {}  # by block number, for each phase
        self._block_count = 0
        self._beds = []
        rng = np.random.default_rng(0)
        for bed in range(beds):
            fs, leads, values = signals[bed % len(signals)]
            stream = senders[bed % len(senders)].open(str(bed), fs, leads, wait=False)
            blocks = values[: len(values) // self.block_length * self.block_length]
            blocks = blocks.reshape(-1, self.block_length, len(leads))
            self._beds.append((stream, blocks, int(rng.integers(len(blocks) // 2))))

    def send_at_full_speed(self, seconds: int) -> None:
        """Send as fast as the daemon takes it, two seconds of a bed at a time."""
        count = round(2 / BLOCK_S)
        for _ in range(seconds // 2):
            numbers = np.arange(self._block_count, self._block_count + count)
            for stream, blocks, start in self._beds:
                chunk = blocks[(start + numbers) % len(blocks)]
                stream.send(chunk.reshape(-1, chunk.shape[2]))
            self._block_count += count

    def send_live(self) -> Iterator[float]:
        """Send in real time, and yield the elapsed seconds after each block period."""
        start_time, first = time.monotonic(), self._block_count
        while True:
            sent_at = self._sent_at[self._block_count] = []
            for phase in range(self._phases):
                due = start_time + (self._block_count - first + phase / self._phases) * BLOCK_S
                early_s = due - time.monotonic()
                self.max_lateness_s = max(self.max_lateness_s, -early_s)
                time.sleep(max(early_s, 0))
                sent_at.append(time.time())
                with ExitStack() as bundles:
                    for sender in self._bundling:
                        bundles.enter_context(sender.bundle())
                    for stream, blocks, start in self._beds[phase :: self._phases]:
                        stream.send(blocks[(start + self._block_count) % len(blocks)])
            self._block_count += 1
            yield (self._block_count - first) * BLOCK_S

    def discharge(self, keep: int) -> int:
        """Close all but the first `keep` beds, and return how many samples they had sent."""
        leaving, self._beds = self._beds[keep:], self._beds[:keep]
        for stream, _, _ in leaving:
            stream.close(wait=False)
        return sum(stream.next_sample for stream, _, _ in leaving)

    def compute_delays_ms(self, beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the live `beats`, and their delays from sending to publishing and to receipt."""
        first, sent_at = min(self._sent_at), np.array(list(self._sent_at.values()))
        rows = beats[:, 1].astype(int) // self.block_length - first
        is_live = (rows >= 0) & (rows < len(sent_at) - 1)  # a stream's end decides its last beats
        sent = sent_at[rows[is_live], beats[is_live, 0].astype(int) % self._phases]
        return beats[is_live], (beats[is_live, 2:] - sent[:, None]) * 1000


class ConsumerResults(NamedTuple):
    beats: np.ndarray  # bed, decided sample, when published, when received
    counts: Counter[str]  # of statuses, and of raised alarms by kind
    scrapes_s: list[float]


@contextmanager
def run_consumers(daemon: Daemon, streams: int) -> Iterator[Connection]:
    """Run a subscriber and a scraper. The pipe gets `ConsumerResults` once all `streams` end."""
    context = multiprocessing.get_context("spawn")
    parent_pipe, child_pipe = context.Pipe()
    process = context.Process(
        target=_consume_events, args=(daemon.events, daemon.http, streams, child_pipe)
    )
    process.start()
    child_pipe.close()
    try:
        parent_pipe.recv()
        yield parent_pipe
    finally:
        process.kill()
        process.join()


def _consume_events(events: str, http: str, streams: int, pipe: Connection) -> None:
    beats: list[float] = []
    counts: Counter[str] = Counter()
    scrapes_s: list[float] = []

    def scrape_forever() -> None:
        while True:
            started = time.monotonic()
            scrape_metrics(http)
            scrapes_s.append(time.monotonic() - started)
            time.sleep(max(SCRAPE_INTERVAL_S - scrapes_s[-1], 0))

    with Subscriber(events) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        threading.Thread(target=scrape_forever, daemon=True).start()
        pipe.send("joined")
        while counts["ended"] < streams and (event := subscriber.receive(TIMEOUT_S)):
            if isinstance(event, Beat):
                beats += int(event.stream), event.decided_sample, event.wall_time, time.time()
            elif isinstance(event, Status):
                counts[event.status] += 1
            elif isinstance(event, Alarm) and event.state == "raised":
                counts[event.kind] += 1
    pipe.send(ConsumerResults(np.reshape(beats, (-1, 4)), counts, scrapes_s))
