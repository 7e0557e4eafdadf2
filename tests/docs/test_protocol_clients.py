"""Run the clients in docs/protocol.md on much more data than they show."""

import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from monitor import Control, Sender
from tests.monitor.daemon.helpers import FS, LEADS, make_asystole_signal
from tests.processes import ROOT, TIMEOUT_S, Daemon, wait_for

_, RELIABLE_SUBSCRIBER, SOURCE = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/protocol.md").read_text(), re.DOTALL
)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("daemon"), "[daemon]\nsubscriber_queue = 10") as daemon:
        yield daemon


@contextmanager
def start_script(script, daemon, **options):
    script = script.replace("tcp://127.0.0.1:5770", daemon.ingest)
    script = script.replace("tcp://127.0.0.1:5771", daemon.events)
    assert ":577" not in script.replace(daemon.ingest, "").replace(daemon.events, "")
    with subprocess.Popen([sys.executable, "-u", "-c", script], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def test_the_source_loses_no_sample_of_a_long_signal(daemon):
    assert "60 * 250" in SOURCE
    with start_script(SOURCE.replace("60 * 250", "1200 * 250"), daemon) as source:
        assert source.wait(TIMEOUT_S) == 0
    metrics = daemon.get("/metrics")
    assert "qrsmon_samples_total 300000.0" in metrics
    assert "qrsmon_dropped_samples_total 0.0" in metrics


def test_the_reliable_subscriber_prints_each_alarm_event_once(daemon, tmp_path):
    def send_asystoles(episode_count):
        with Sender(daemon.ingest, timeout=TIMEOUT_S) as sender:
            sender.open("bed", FS, LEADS).send(make_asystole_signal(episode_count))

    output_path = tmp_path / "output"
    send_asystoles(1)
    with (
        output_path.open("w") as output,
        start_script(RELIABLE_SUBSCRIBER, daemon, stdout=output) as subscriber,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
    ):
        current = sorted(alarm.cursor for alarm in control.status().alarms)
        last_cursor = control.history()[-1].cursor
        wait_for(output_path.read_text)
        subscriber.send_signal(signal.SIGSTOP)
        send_asystoles(20)
        daemon.kill()
        daemon.start()
        subscriber.send_signal(signal.SIGCONT)
        send_asystoles(1)
        expected = current + [e.cursor for e in control.history() if e.cursor > last_cursor]
        wait_for(lambda: str(expected[-1]) in output_path.read_text())
    assert [int(line.split()[0]) for line in output_path.read_text().splitlines()] == expected
