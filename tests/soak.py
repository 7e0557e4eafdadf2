"""A ward that is frozen, killed, restored and short of disk at random, and must lose no alarm.

Its alarms are acknowledged, its beds discharged, and a real pager is compared with its journal.

Run it with `make soak`. A seed fixes the patients and the faults, but not their exact timing.
"""

import logging
import math
import random
import shutil
import signal
import tempfile
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path

import click
import numpy as np
import psutil

from monitor import Control, Sender, Subscriber
from monitor.client.control import read_history
from monitor.daemon.store.backup import back_up_state
from monitor.daemon.store.offline import open_journal
from monitor.protocol.requests import GetHistory
from replay.patients import create_patient
from tests.monitor.daemon.helpers import FS, LEADS, filter_by
from tests.pager import run_pager
from tests.processes import COMMAND, TIMEOUT_S, Daemon, wait_for
from tests.soak_checks import WALL_CLOCK_KINDS, check_alarms, check_notifications, check_recording

SETTINGS = "[daemon]\nrecord = true\ncheckpoint_s = 5\nsubscriber_queue = 100\n"
PATIENTS = "vtach", "brady", "vfib", "ectopy", "afib"
GATEWAYS = 2  # connections, each with its own thread
BEDS_PER_GATEWAY = 4
BLOCK_LENGTH = 10  # samples
STREAM_DURATION_RANGE_S = 30, 400  # of signal, after which a bed's stream ends and another begins
PAGER_TIMEOUT_S = 100  # less than the interval at which Alertmanager repeats a notification
# The log goes through a pipe, to which the daemon's file-size limit does not apply.
PIPED_LOG_COMMAND = "bash", "-c", 'exec "$@" 2> >(cat >&2)', "bash", *COMMAND


@cache
def load_signal(name):
    return create_patient(name, FS).generate_signal().astype(np.float32)


def read_looped(name, start, stop):
    return load_signal(name).take(range(start, stop), axis=0, mode="wrap")


class Soak:
    """`pace` is the factor by which every wait is shortened and the signal is sped up."""

    def __init__(self, daemon, control, pager, seed, pace):
        self.daemon, self.control, self.pager = daemon, control, pager
        self.seed, self.pace = seed, pace
        self.closing_lock = threading.Lock()  # no stream is closed while an action holds this
        self.actions = defaultdict(list)  # by stream id: the events of those made while it was open
        self.cursors_after_end = set()  # of the acknowledgements on ended streams
        self.unawaited_cursors = set()  # of alarms that a discharge may have ended before a scrape
        self.full_disk_spans = defaultdict(list)  # by stream id
        self.streams = {}  # by id: the patient's name and the stream
        self.faults = Counter()
        self.resets = defaultdict(threading.Event)  # by gateway
        self.stop_event = threading.Event()
        self.last_cursor = None
        self.peak_bytes = 0

    def run_gateway(self, gateway):
        rng, numbers = random.Random(f"{self.seed} {gateway}"), count()

        def open_stream():
            name = rng.choice(PATIENTS)
            stream = sender.open(f"bed{gateway}-{next(numbers)}", FS, LEADS, wait=False)
            self.streams[stream.id] = name, stream
            return name, stream, rng.randrange(*STREAM_DURATION_RANGE_S) * FS

        with Sender(self.daemon.ingest, outage_timeout=TIMEOUT_S) as sender:
            beds, due = [open_stream() for _ in range(BEDS_PER_GATEWAY)], time.monotonic()
            while not self.stop_event.is_set():
                for index, (name, stream, end) in enumerate(beds):
                    stream.send(
                        read_looped(name, stream.next_sample, stream.next_sample + BLOCK_LENGTH)
                    )
                    if stream.next_sample >= end and self.closing_lock.acquire(blocking=False):
                        stream.close(wait=False)
                        self.closing_lock.release()
                        beds[index] = open_stream()
                if self.resets[gateway].is_set():
                    self.resets[gateway].clear()
                    sender._ingest.connection.reconnect()
                due += BLOCK_LENGTH / FS / self.pace
                sender.sleep(due - time.monotonic())
            sender.close(TIMEOUT_S)

    def collect_alarms(self, mode):
        """Return the alarms that a subscriber receives. `mode` is prompt, slow or restarted."""
        rng = random.Random(f"{self.seed} {mode}")
        alarms = []
        resume_path = self.get_resume_path(mode)
        deadline = None
        while True:
            with Subscriber(self.daemon.events, resume=resume_path) as subscriber:
                while mode != "restarted" or rng.random() > 0.01:
                    alarms += filter_by([subscriber.receive(0.1)], type="alarm")
                    if self.last_cursor:
                        deadline = deadline or time.monotonic() + TIMEOUT_S
                        if filter_by(alarms[-1:], cursor=self.last_cursor) or (
                            time.monotonic() > deadline
                        ):
                            return alarms
                    elif mode == "slow" and rng.random() < 0.01:
                        self.wait(rng.uniform(0, 20))
            self.wait(rng.uniform(0, 10))

    def get_resume_path(self, mode):
        return self.daemon.directory / f"{mode}.json"

    def wait(self, seconds):
        self.stop_event.wait(seconds / self.pace)

    def inject_faults(self, seconds, workers):
        rng, deadline = random.Random(self.seed), time.monotonic() + seconds
        faults = [self.freeze, self.reset, self.reset_while_frozen, self.kill, self.restart]
        faults += [self.restore_backup, self.fill_disk, self.acknowledge, self.discharge]
        while time.monotonic() < deadline and not any(worker.done() for worker in workers):
            for fault in rng.sample(faults, len(faults)):
                self.wait(rng.uniform(0, 20))
                assert self.daemon.process.poll() is None, "the daemon has died"
                memory = psutil.Process(self.daemon.process.pid).memory_info()
                self.peak_bytes = max(self.peak_bytes, memory.rss)
                self.faults[fault.__name__] += 1
                fault(rng)

    def freeze(self, rng, while_frozen=lambda rng: None):
        self.daemon.process.send_signal(signal.SIGSTOP)
        self.wait(rng.uniform(0, 25))
        while_frozen(rng)
        self.wait(rng.uniform(0, 5))
        self.daemon.process.send_signal(signal.SIGCONT)

    def reset(self, rng):
        for gateway in rng.sample(range(GATEWAYS), rng.randint(1, GATEWAYS)):
            self.resets[gateway].set()

    def reset_while_frozen(self, rng):
        self.freeze(rng, self.reset)

    def kill(self, rng):
        self.daemon.kill()
        self.wait(rng.uniform(0, 10))
        self.daemon.start()

    def restart(self, _):
        assert self.daemon.stop() == 0
        self.daemon.start()

    def restore_backup(self, _):
        """Check a backup of the running daemon, and restart it from a backup made after a kill."""
        state_dir, copy = self.daemon.state_dir, self.daemon.directory / "backup"
        before = self.control.history()
        back_up_state(state_dir, copy)
        with open_journal(copy) as journal:
            assert read_history(journal.read_history, GetHistory(), None)[: len(before)] == before
        shutil.rmtree(copy)
        self.daemon.kill()
        back_up_state(state_dir, copy)
        shutil.rmtree(state_dir)
        copy.rename(state_dir)
        self.daemon.start()

    def fill_disk(self, rng):
        """Make every write fail with a file-size limit, and acknowledge alarms meanwhile."""
        control, process = self.control, psutil.Process(self.daemon.process.pid)
        unended = [
            name for name, (_, stream) in list(self.streams.items()) if not stream._has_ended
        ]
        known_names = set(self.streams)
        first_samples = {status.stream: round(status.t * FS) for status in control.status().streams}
        for name in unended:
            control.segments(name)  # which saves the samples that are analysed
        limits = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (0, limits[1]))
        wait_for(lambda: self.get_storage_health() == (False, False))
        self.wait(rng.uniform(0, 15))
        self.acknowledge(rng)
        process.rlimit(psutil.RLIMIT_FSIZE, limits)
        recovery_time = time.time()
        wait_for(lambda: self.get_storage_health() == (True, True))
        for name in {*unended, *(set(self.streams) - known_names)}:
            span = slice(first_samples.get(name, 0), self.streams[name][1].next_sample)
            self.full_disk_spans[name].append(span)
        # A kill loses nothing only while the source can resend everything since the checkpoint.
        wait_for(lambda: self.get_oldest_checkpoint_time() > recovery_time)

    def get_storage_health(self):
        status = self.control.status()
        return status.storage_ok, status.recording_ok

    def get_oldest_checkpoint_time(self):
        paths = self.daemon.state_dir.glob("checkpoints/*.checkpoint")
        with suppress(FileNotFoundError):  # a stream has just ended
            return min((path.stat().st_mtime for path in paths), default=math.inf)
        return 0

    def acknowledge(self, rng):
        alarms = self.wait_until_paged()
        with self.closing_lock:
            for alarm in alarms:
                stream = self.streams[alarm.stream][1]
                is_open = not stream._is_closing
                if (is_open or stream._has_ended) and rng.random() < 0.5:
                    events = self.control.acknowledge(alarm.stream, id=alarm.id)
                    if is_open:
                        self.actions[alarm.stream] += events
                    else:
                        self.cursors_after_end.update(event.cursor for event in events)

    def discharge(self, rng):
        start_time = time.time()
        paged = {(alarm.stream, alarm.id) for alarm in self.wait_until_paged()}
        with self.closing_lock:
            statuses = self.control.status().streams
            statuses = [item for item in statuses if not self.streams[item.stream][1]._is_closing]
            for status in rng.sample(statuses, min(2, len(statuses))):
                self.control.discharge(name := status.stream, patient=status.patient)
                self.actions[name].append(self.control.changes(name)[-1])
                events = self.control.history(name, priority="high", since=start_time)
                acknowledged = {event.id for event in filter_by(events, state="acknowledged")}
                self.unawaited_cursors.update(
                    event.cursor
                    for event in events
                    if event.id in acknowledged and (name, event.id) not in paged
                )

    def wait_until_paged(self):
        """Wait until every unanswered high alarm is firing. Return the unanswered alarms."""
        alarms = []

        def is_paged():
            alarms[:] = [
                alarm
                for alarm in self.control.status().alarms
                if alarm.state != "acknowledged" and alarm.kind not in WALL_CLOCK_KINDS
            ]
            firing = self.pager.list_firing()
            return all((a.stream, a.id) in firing for a in filter_by(alarms, priority="high"))

        wait_for(is_paged, PAGER_TIMEOUT_S, "the pager to have every high alarm")
        return alarms

    def run(self, seconds):
        modes = "prompt", "slow", "restarted"
        for mode in modes:  # so that each has a cursor before the first alarm
            with Subscriber(self.daemon.events, resume=self.get_resume_path(mode)) as subscriber:
                subscriber.wait_until_joined(TIMEOUT_S)
                subscriber.receive(0.1)
        with ThreadPoolExecutor(GATEWAYS + len(modes)) as threads:
            collectors = [threads.submit(self.collect_alarms, mode) for mode in modes]
            gateways = [threads.submit(self.run_gateway, gateway) for gateway in range(GATEWAYS)]
            try:
                self.inject_faults(seconds, [*collectors, *gateways])
                self.stop_event.set()
                for gateway in gateways:
                    gateway.result()
                self.wait_until_paged()
                self.cursors_after_end.update(event.cursor for event in self.control.acknowledge())
                journal = self.control.history()
                self.last_cursor = journal[-1].cursor
                status = self.control.status()
                assert (status.streams, status.alarms) == ([], [])
                for name in self.streams:
                    self.check_stream(name, filter_by(journal, stream=name))
            finally:
                self.stop_event.set()
                self.last_cursor = self.last_cursor or -1
        for mode, collector in zip(modes, collectors, strict=True):
            assert collector.result() == journal, f"the {mode} subscriber's alarms differ"
        wait_for(lambda: not self.pager.list_firing(), PAGER_TIMEOUT_S, "every alert to resolve")
        log = self.daemon.read_log()
        assert "Traceback" not in log and "The journal" not in log
        return journal

    def check_stream(self, name, journalled):
        script, stream = self.streams[name]
        samples = read_looped(script, 0, stream.next_sample)
        alarms = [alarm for alarm in journalled if alarm.cursor not in self.cursors_after_end]
        check_alarms(name, samples, self.actions[name], alarms)
        check_recording(name, samples, [*self.control.recording(name)], self.full_disk_spans[name])


def run_soak(directory, seconds, seed, pace):
    """Run the soak test and return a summary. Raises if a check fails."""
    with (
        Daemon(directory, SETTINGS, command=PIPED_LOG_COMMAND) as daemon,
        run_pager(directory, [daemon], pace) as pager,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
    ):
        soak_test = Soak(daemon, control, pager, seed, pace)
        journal = soak_test.run(seconds)
    fired_count, unsent_durations_s = check_notifications(
        journal, pager.list_high_alerts(), soak_test.unawaited_cursors
    )
    faults = ", ".join(
        f"{fault_count} {name}" for name, fault_count in sorted(soak_test.faults.items())
    )
    return (
        f"{len(soak_test.streams)} streams and {len(journal)} alarm events came through {faults}. "
        f"The pager was notified of {fired_count} high alarms. Another {len(unsent_durations_s)} "
        f"were replaced or discharged first, within {max(unsent_durations_s, default=0):.1f} s. "
        f"The daemon took at most {soak_test.peak_bytes / 1e6:.0f} MB."
    )


@click.command(help=__doc__)
@click.option("--minutes", type=click.FloatRange(0, min_open=True), default=30, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--pace", type=click.FloatRange(1), default=1, help="Times real time.")
def main(minutes, seed, pace):
    logging.getLogger("qrsmon").setLevel(logging.ERROR)  # or each outage is logged
    directory = Path(tempfile.mkdtemp(prefix="qrsmon-soak-"))
    click.echo(f"The daemon's log and state are in {directory}.")
    click.echo(run_soak(directory, minutes * 60, seed, pace))


if __name__ == "__main__":
    main()
