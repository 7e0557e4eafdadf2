"""Measure a real daemon, fed real records over loopback, and print the results as Markdown.

    python benchmarks/daemon.py DATA/mitdb                      # every part; about 20 minutes
    python benchmarks/daemon.py DATA/mitdb --only live --streams 200 --seconds 20
    python benchmarks/daemon.py DATA/mitdb --only record        # a quarter of --streams: 500

The daemon is held to one core, its network and disk threads included. The sources, the subscriber
and the scraper share the others, so this needs Linux, two quiet cores and the `bench` extra.
"""

import os
import resource
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import click
import numpy as np
import sleepecg
from daemon_rig import BLOCK_S, CORES, TIMEOUT_S, Signal, Ward, run_consumers, run_daemon

from monitor import Analyzer, Control, Sender
from replay.records import find_records, open_record

LEARNING_S = 40  # sent at full speed before a short run, so that learning is complete
LADDER = (0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6)  # times --streams
STALL_S = 10
STALL_AT_S = 30  # by then the streams are no longer ahead of real time from learning
BEHIND_MS = 500  # a daemon has caught up after its last beat that was later than this
CHURN_STREAMS = 100  # open at a time
WARMUP_S = 5  # of live sending before the new streams connect
CONNECT_WINDOW_S = 3  # over which the delays are then measured


@dataclass(frozen=True)
class Plan:
    signals: list[Signal]
    streams: int
    seconds: int
    step_seconds: int
    connections: int
    phases: int
    bundles: bool


def run_ward(plan: Plan, learning_s: int = 0, stall_s: int = 0) -> dict[str, str]:
    """Run live once. If that ends overloaded, close 90 % of the streams and time the recovery."""
    with run_daemon() as daemon, run_consumers(daemon, plan.streams) as pipe, ExitStack() as stack:
        idle_mb = daemon.memory_mb
        senders = [stack.enter_context(Sender(daemon.ingest)) for _ in range(plan.connections)]
        control = stack.enter_context(Control(daemon.events, timeout=TIMEOUT_S))
        ward = Ward(senders, plan.signals, plan.streams, plan.phases, plan.bundles)
        ward.send_at_full_speed(learning_s)
        if learning_s:
            daemon.wait_until_analysed(learning_s)
        cpu_s, started, live = daemon.cpu_s, time.monotonic(), ward.send_live()
        source_cpu_s = time.process_time()
        for elapsed in live:
            if stall_s and round((elapsed - STALL_AT_S) / BLOCK_S) == 0:
                daemon.process.suspend()
            if elapsed >= (STALL_AT_S + stall_s if stall_s else plan.seconds):
                break
        cpu_s, wall_s, full_mb = daemon.cpu_s - cpu_s, time.monotonic() - started, daemon.memory_mb
        source_cpu_s = time.process_time() - source_cpu_s
        daemon.process.resume()
        sent, load_drop_time = 0, time.time()
        if is_behind := stall_s or control.status().overloaded:
            sent = ward.discharge(keep=plan.streams if stall_s else plan.streams // 10)
            while next(live) < (elapsed + 2 if stall_s else 2) or control.status().overloaded:
                pass
        sent += ward.discharge(keep=0)
        stack.close()
        results, totals = pipe.recv(), daemon.read_totals()
    beats, delays_ms = ward.compute_delays_ms(results.beats)
    published, received = delays_ms.T
    wall_clock_alarm_count = results.counts["overrun"] + results.counts["no_data"]
    caught_up_at = beats[published > BEHIND_MS, 2].max(initial=load_drop_time)
    return {
        "streams": f"{plan.streams:,}",
        "CPU": f"{cpu_s / wall_s:.0%}",
        "CPU a block": f"{cpu_s / (plan.streams * elapsed / BLOCK_S) * 1e6:.1f} µs",
        "to publishing, ms": format_percentiles(published),
        "to the subscriber, ms": format_percentiles(received),
        "memory a stream": f"{(full_mb - idle_mb) / plan.streams * 1000:.0f} kB",
        "samples lost": f"{sent - totals['samples_total']:,.0f}",
        "beats lost": f"{sum_family(totals, 'beats_total') - len(results.beats):,.0f}",
        "overload": "announced" if results.counts["overloaded"] else "no",
        "caught up in": f"{caught_up_at - load_drop_time:.1f} s" if is_behind else "",
        "beats": f"{len(results.beats):,}",
        "alarms raised": f"{sum_family(totals, 'alarms_raised_total'):,.0f}",
        "of them `overrun` or `no_data`": f"{wall_clock_alarm_count:,}",
        "checkpoints": f"{totals['checkpoints_total']:,.0f}",
        "slowest scrape": f"{max(results.scrapes_s):.2f} s",
        "CPU of the sources": f"{source_cpu_s / wall_s:.0%}",
        "sources at worst late by": f"{ward.max_lateness_s * 1000:,.0f} ms",
    }


def measure_live(plan: Plan) -> None:
    """Live streams, from their first sample"""
    metrics = run_ward(plan)
    metrics["the same blocks through `Analyzer.push`, a block"] = f"{measure_push_us(plan):.1f} µs"
    metrics["as many samples of one lead through sleepecg"] = f"{measure_sleepecg_us(plan):.2f} µs"
    click.echo(
        f"{plan.seconds} s of {len(plan.signals)} records in {BLOCK_S * 1000:.0f} ms blocks, over "
        f"{plan.connections} connection(s). Delays run from the sending of the block that decided "
        "a beat, as median / 99th percentile / worst.\n"
    )
    print_table({"measure": name, "value": value} for name, value in metrics.items())


def measure_ladder(plan: Plan) -> None:
    """More and more streams, up to the breaking point"""

    def run_steps() -> Iterable[dict[str, str]]:
        for factor in LADDER:
            step = replace(plan, streams=round(factor * plan.streams), seconds=plan.step_seconds)
            metrics = run_ward(step, LEARNING_S)
            yield {name: metrics[name] for name in [*list(metrics)[:10], list(metrics)[-1]]}
            if metrics["overload"] != "no":
                return

    click.echo(f"{plan.step_seconds} s each, with the patients learnt.\n")
    print_table(run_steps())


def measure_opening(plan: Plan) -> None:
    """A ward connects at once, beside beds that are running"""
    running, (fs, leads, _) = max(plan.streams // 2, 1), plan.signals[0]
    with run_daemon() as daemon, run_consumers(daemon, running + plan.streams) as pipe:
        with Sender(daemon.ingest) as old, Sender(daemon.ingest) as new:
            ward = Ward([old], plan.signals, running, plan.phases, plan.bundles)
            ward.send_at_full_speed(LEARNING_S)
            daemon.wait_until_analysed(LEARNING_S)
            live = ward.send_live()
            while next(live) < WARMUP_S:
                pass
            connect_time = time.time()
            for bed in range(running, running + plan.streams):
                new.open(str(bed), fs, leads, wait=False)
            while next(live) < WARMUP_S + CONNECT_WINDOW_S + 1:
                pass
        beats, delays_ms = ward.compute_delays_ms(pipe.recv().beats)
    sent_s = beats[:, 2] - delays_ms[:, 0] / 1000 - connect_time
    during = delays_ms[(sent_s >= 0) & (sent_s < CONNECT_WINDOW_S), 0]
    click.echo(
        f"Delays of the running beds' beats, in the {CONNECT_WINDOW_S} s from the opening.\n"
    )
    counts = {"running": f"{running:,}", "opening": f"{plan.streams:,}"}
    print_table([counts | {"to publishing, ms": format_percentiles(during)}])


def measure_stall(plan: Plan) -> None:
    """Recovery from a stall"""
    metrics = run_ward(plan, LEARNING_S, STALL_S)
    columns = "streams", "overload", "caught up in", "samples lost", "beats lost"
    click.echo(f"The daemon is frozen for {STALL_S} s while its sources go on.\n")
    print_table([{n: metrics[n] for n in columns}])


def measure_record(plan: Plan) -> None:
    """Recording"""
    streams = max(plan.streams // 4, 1)
    noise = np.random.default_rng(0)
    finer = [
        source_signal._replace(
            values=source_signal.values
            + noise.uniform(0, 0.001, source_signal.values.shape).astype("f4")
        )
        for source_signal in plan.signals
    ]
    runs = {
        "not recorded": (plan.signals, False),
        "`--record`": (plan.signals, True),
        "`--record`, samples finer than 1 µV": (finer, True),
    }

    def measure_run(signals: list[Signal], record: bool) -> tuple[float, float, float]:
        with (
            run_daemon(record=record) as daemon,
            run_consumers(daemon, streams),
            Sender(daemon.ingest) as sender,
        ):
            ward = Ward([sender], signals, streams, plan.phases, plan.bundles)
            ward.send_at_full_speed(LEARNING_S)
            daemon.wait_until_analysed(LEARNING_S)
            live = ward.send_live()
            while (start_s := next(live)) < 2:  # until the learning signal is archived
                pass
            cpu_s, size = daemon.cpu_s, daemon.archive_bytes
            while (seconds := next(live) - start_s) < 3 * plan.step_seconds:
                pass
            bed_day = (daemon.archive_bytes - size) / streams / seconds * 86_400
            return (daemon.cpu_s - cpu_s) / seconds, bed_day, daemon.read_totals()["recording_ok"]

    click.echo(
        f"{streams:,} live streams for {3 * plan.step_seconds} s, with the patients learnt.\n"
    )
    measured = {name: measure_run(*run) for name, run in runs.items()}
    print_table(
        {
            "run": name,
            "CPU": f"{cpu:.1%}",
            "more CPU": f"{cpu / measured['not recorded'][0] - 1:+.0%}",
            "a bed-day": f"{bed_day / 1e6:,.1f} MB",
            "kept up": "yes" if is_ok else "no",
        }
        for name, (cpu, bed_day, is_ok) in measured.items()
    )


def measure_memory(plan: Plan) -> None:
    """Memory over time"""
    rounds, churn_mb, day_mb = max(5 * plan.streams // CHURN_STREAMS, 10), [], []
    with run_daemon() as daemon, Sender(daemon.ingest) as sender:
        for index in range(rounds):
            streams = []
            for bed in range(index * CHURN_STREAMS, (index + 1) * CHURN_STREAMS):
                fs, leads, values = plan.signals[bed % len(plan.signals)]
                streams.append((sender.open(f"bed{bed}", fs, leads, wait=False), values, fs))
            for stream, values, fs in streams:
                stream.send(values[: round(LEARNING_S * fs)])
                stream.close(wait=False)
            for stream, _, _ in streams:
                stream.close()
            churn_mb.append(daemon.memory_mb)
    with run_daemon() as daemon, Sender(daemon.ingest) as sender:
        stream = sender.open("bed", *plan.signals[0][:2])
        while stream.next_sample < 86_400 * plan.signals[0].fs:
            stream.send(plan.signals[len(day_mb) % len(plan.signals)].values)
            day_mb.append(daemon.memory_mb)
    runs = {
        f"{rounds * CHURN_STREAMS:,} streams that come and go, {CHURN_STREAMS} at a time": churn_mb,
        "24 hours of one stream": day_mb,
    }
    fractions = {"a tenth through": 0.1, "halfway": 0.5, "at the end": 1.0}
    print_table(
        {"resident memory": name}
        | {
            when: f"{mb[round(fraction * len(mb)) - 1]:.1f} MB"
            for when, fraction in fractions.items()
        }
        for name, mb in runs.items()
    )


def measure_start(plan: Plan) -> None:
    """Starting and stopping, with the kernels cached"""
    ready_s, import_s = [], []
    for _ in range(5):
        with run_daemon() as daemon:
            ready_s.append(daemon.ready_s)
        started = time.monotonic()
        subprocess.run([sys.executable, "-c", "import numba"], check=True)
        import_s.append(time.monotonic() - started)
    times = {
        "start to ready (median of 5)": statistics.median(ready_s),
        '`python -c "import numba"`, for scale': statistics.median(import_s),
    }
    with tempfile.TemporaryDirectory(prefix="qrsmon-bench-") as state:
        with run_daemon(state=state) as daemon:
            Ward([Sender(daemon.ingest)], plan.signals, plan.streams, 1).send_at_full_speed(2)
            daemon.wait_until_analysed(2)
            started = time.monotonic()
            daemon.process.send_signal(signal.SIGTERM)
            daemon.process.wait()
            times[f"SIGTERM to exit, saving {plan.streams:,} streams"] = time.monotonic() - started
        with run_daemon(state=state) as daemon:
            times["start to ready, restoring them"] = daemon.ready_s
    print_table({"measure": name, "time": f"{value:.2f} s"} for name, value in times.items())


def measure_cores(plan: Plan) -> None:
    """The setting `cores`"""
    fs, _, values = plan.signals[0]
    twelve_leads = Signal(fs, [f"lead{index}" for index in range(12)], np.tile(values[:, :2], 6))

    def measure_speed(signals: Sequence[Signal], count: int) -> str:
        beds, seconds = 64, max(60 * plan.step_seconds // len(signals[0].leads) // 2 * 2, 2)
        with run_daemon(count) as daemon, Sender(daemon.ingest) as sender:
            ward, started = Ward([sender], signals, beds, 1), time.monotonic()
            ward.send_at_full_speed(seconds)
            sender.close()
            return f"{beds * seconds / (time.monotonic() - started):,.0f}"

    click.echo(
        f"Times real time, for 64 streams at full speed, on a machine of {len(CORES)} cores.\n"
    )
    print_table(
        {"leads": str(len(signals[0].leads))}
        | {
            f"cores = {count}": measure_speed(signals, count)
            for count in (1, 2, 4, 8)
            if count <= len(CORES)
        }
        for signals in (plan.signals, [twelve_leads])
    )


def measure_push_us(plan: Plan) -> float:
    """Return the CPU time per block of a standalone `Analyzer`, as the baseline."""
    fs, leads, values = plan.signals[0]
    blocks = np.array_split(values, len(values) // round(BLOCK_S * fs))
    analyzer = Analyzer(fs, leads)
    analyzer.push(blocks[0])
    started = time.process_time()
    for block in blocks[1:]:
        analyzer.push(block)
    return (time.process_time() - started) / len(blocks) * 1e6


def measure_sleepecg_us(plan: Plan) -> float:
    """Return sleepecg's CPU time for one block's samples, as a measure of this core's speed."""
    cpu_s = samples = 0.0
    for fs, _, values in plan.signals:
        lead, durations_s = np.nan_to_num(values[:, 0]).astype(float), []
        for _ in range(3):
            started = time.process_time()
            sleepecg.detect_heartbeats(lead, fs)
            durations_s.append(time.process_time() - started)
        cpu_s, samples = cpu_s + min(durations_s), samples + len(lead)
    return cpu_s / samples * BLOCK_S * plan.signals[0].fs * 1e6


def format_percentiles(delays_ms: np.ndarray) -> str:
    return " / ".join(f"{value:,.1f}" for value in np.percentile(delays_ms, [50, 99, 100]))


def sum_family(totals: dict[str, float], family: str) -> float:
    return sum(value for name, value in totals.items() if name.startswith(f"{family}{{"))


def print_table(rows: Iterable[dict[str, str]]) -> None:
    for index, row in enumerate(rows):
        if not index:
            click.echo(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        click.echo(f"| {' | '.join(row.values())} |")


# By the value of --only. Each function's docstring is its heading in the output.
PARTS: dict[str, Callable[[Plan], None]] = {
    "live": measure_live,
    "ladder": measure_ladder,
    "opening": measure_opening,
    "stall": measure_stall,
    "record": measure_record,
    "memory": measure_memory,
    "start": measure_start,
    "cores": measure_cores,
}


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("records", nargs=-1, required=True)
@click.option("--only", type=click.Choice(list(PARTS)), multiple=True, help="Run just this part.")
@click.option("--streams", type=click.IntRange(10), default=2000, help="Every part scales with it.")
@click.option("--seconds", type=click.IntRange(5), default=300, help="Of the `live` part.")
@click.option("--step-seconds", type=click.IntRange(5), default=20, help="Of each ladder step.")
@click.option("--connections", type=click.IntRange(1), default=1, help="That the streams share.")
@click.option(
    "--phases",
    type=click.IntRange(1),
    default=20,
    help="Moments in a block's period at which beds send; 1 has them all in step.",
)
@click.option("--bundles", is_flag=True, help="The beds that send at one moment share frames.")
def main(records: Sequence[str], only: Sequence[str], **options: Any) -> None:
    recordings = [open_record(name) for name in find_records(records)]
    signals = [Signal(record.fs, list(record.leads), record.read()) for record in recordings]
    if len({(fs, len(leads)) for fs, leads, _ in signals}) > 1:
        raise click.UsageError("the records must have one rate and one number of leads")
    max_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
    click.echo(f"Load average before starting: {os.getloadavg()[0]:.1f}")
    for name in only or PARTS:
        click.echo(f"\n### {PARTS[name].__doc__}\n")
        PARTS[name](Plan(signals, **options))


if __name__ == "__main__":
    main()
