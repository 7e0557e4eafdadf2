"""Silent sources, streams that raise exceptions, and an overloaded daemon."""

import os
import sys
import time
from contextlib import contextmanager

import pytest

from monitor.client import Control, RefusedError, Sender, Subscriber
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_asystole_signal,
    make_sinus,
    receive_until,
    reload_settings,
)
from tests.processes import TIMEOUT_S, Daemon, wait_for

# The real daemon with injected faults: the stream "bad" raises at each beat, analysis is slow while
# the file $BRAKE exists, and journal writes hang while the file $HANG exists.
FAULT_INJECTION_SCRIPT = """
import os, time
from unittest.mock import patch
from monitor.analysis.alarms import AlarmEngine
from monitor.cli import main
from monitor.daemon.store import journal_database
from monitor.daemon.delivery import outbox
from monitor.daemon.streams import scheduler
from monitor.daemon.stream_state import stream

def raise_for_bad_stream(engine, beat, *arguments, on_beat=AlarmEngine.on_beat):
    return 1 / 0 if beat.stream == "bad" else on_beat(engine, beat, *arguments)

def analyse_slowly(batch, analyse_batch=scheduler.analyse_batch):
    if os.path.exists(os.environ["BRAKE"]):
        time.sleep(0.3)
    return analyse_batch(batch)

def write_or_hang(*arguments, write=journal_database.JournalDatabase.write):
    while os.path.exists(os.environ["HANG"]):
        time.sleep(0.05)
    write(*arguments)

# Unlike an assignment, `patch.object` raises if the name does not exist.
patch.object(AlarmEngine, "on_beat", raise_for_bad_stream).start()
patch.object(scheduler, "analyse_batch", analyse_slowly).start()
patch.object(journal_database.JournalDatabase, "write", write_or_hang).start()
patch.object(outbox, "DISK_TIMEOUT_S", 1).start()
patch.object(stream, "BATCH_S", 0.1).start()
main()
"""
# No timeout elapses by default. A test shortens one only while it waits for its effect.
DEFAULT_TIMEOUTS = {"no_data_s": 3600, "overrun_s": 25, "forget_after_s": 86_400}


def format_settings(**timeouts):
    lines = [f"{name} = {seconds}" for name, seconds in (DEFAULT_TIMEOUTS | timeouts).items()]
    return "\n".join(["[limits]", "max_streams = 2", "[daemon]", *lines])


@contextmanager
def override_timeouts(daemon, **timeouts):
    reload_settings(daemon, format_settings(**timeouts))
    try:
        yield
    finally:
        reload_settings(daemon, format_settings())


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    directory = tmp_path_factory.mktemp("faulty")
    environment = os.environ | {"BRAKE": str(directory / "brake"), "HANG": str(directory / "hang")}
    with Daemon(
        directory,
        format_settings(),
        command=(sys.executable, "-c", FAULT_INJECTION_SCRIPT),
        env=environment,
    ) as daemon:
        yield daemon


@pytest.fixture
def shared_daemon(daemon):
    """Points the clients' fixtures at this module's daemon."""
    return daemon


@pytest.fixture
def global_subscriber(daemon):
    with Subscriber(daemon.events) as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        yield subscriber


def test_silent_source_raises_no_data_and_its_stream_eventually_ends(
    daemon, sender, subscriber, control, bed
):
    stream = sender.open(bed, FS, LEADS)
    stream.send(make_sinus(4))
    wait_for(lambda: filter_by(control.status().streams, stream=bed, t=4))
    with override_timeouts(daemon, no_data_s=1):
        receive_until(subscriber, kind="no_data", state="raised")
    assert filter_by(control.status().streams, stream=bed)[0].state == "no_data"
    control.silence(bed, 0.1)
    receive_until(
        subscriber, state="unsilenced"
    )  # by the wall clock, since signal time has stopped
    with override_timeouts(daemon, no_data_s=1, forget_after_s=2):
        assert "nothing has come" in receive_until(subscriber, status="ended")[-1].message
    stream.send(make_sinus(4))
    stream.close()
    assert filter_by(receive_until(subscriber, status="ended"), type="beat")[-1].t > 7


def test_no_data_clears_with_the_next_samples(daemon, sender, subscriber, bed):
    stream = sender.open(bed, FS, LEADS)
    with override_timeouts(daemon, no_data_s=1):
        receive_until(subscriber, kind="no_data", state="raised")
    time.sleep(1)  # the minimum duration of the alarm
    stream.send(make_sinus(1))
    cleared = receive_until(subscriber, kind="no_data", state="cleared")[-1]
    assert "stream ended" not in cleared.message
    assert cleared.evidence["duration_s"] >= 1 + cleared.evidence["silent_s"] - 0.1
    assert f" {cleared.evidence['duration_s']:.0f} s after its onset" in cleared.message


def test_streams_past_the_limit_are_rejected_until_one_ends(sender):
    first, _ = sender.open("one", FS, LEADS), sender.open("two", FS, LEADS)
    with pytest.raises(RefusedError, match="limit of 2 streams"):
        sender.open("three", FS, LEADS)
    first.close()
    sender.open("three", FS, LEADS)


def test_exception_in_one_stream_does_not_affect_another(daemon, global_subscriber):
    with Sender(daemon.ingest) as sender, Control(daemon.events, timeout=TIMEOUT_S) as control:
        good, bad = sender.open("good", FS, LEADS), sender.open("bad", FS, LEADS)
        good.send(make_sinus(20))
        bad.send(make_sinus(20))
        good.close()
        with pytest.raises(RefusedError, match="ZeroDivisionError"):
            bad.close()
        events = receive_until(global_subscriber, stream="good", status="ended")
        control.end_stream("bad")
    events += receive_until(global_subscriber, stream="bad", status="ended")
    assert len(filter_by(events, stream="good", type="beat")) == 25
    assert len(filter_by(events, stream="bad", status="failed")) >= 3
    assert "stream bad failed" in daemon.read_log()


def test_hung_disk_does_not_block_alarms_to_a_new_subscriber(daemon, sender, control, bed):
    (hang := daemon.directory / "hang").touch()
    try:
        with sender.open(bed, FS, LEADS) as stream:
            stream.send(make_asystole_signal(episode_count=1))
        with Subscriber(daemon.events, [f"alarm/{bed}/", "status/"]) as late_subscriber:
            latched = receive_until(late_subscriber, kind="asystole")[-1]
            wait_for(lambda: not control.status().storage_ok)
    finally:
        hang.unlink()
    wait_for(lambda: latched in control.history(bed) and control.status().storage_ok)


@pytest.mark.parametrize("is_suspended", [False, True], ids=["slow", "suspended"])
def test_overload_is_reported_and_clears_without_dropped_samples(
    daemon, sender, global_subscriber, is_suspended
):
    brake, samples = daemon.directory / "brake", make_sinus(400)
    stream, events = sender.open("live", FS, LEADS), []
    start = time.monotonic()

    def send_live_until(status):
        while not filter_by(events, status=status):
            assert time.monotonic() - start < TIMEOUT_S
            stream.send(samples[stream.next_sample : round((time.monotonic() - start) * FS)])
            events.extend(filter(None, [global_subscriber.receive(0.05)]))

    with override_timeouts(daemon, overrun_s=1):
        if is_suspended:
            daemon.suspend()
            time.sleep(4.5)  # the minimum lag
            daemon.resume()
            events += receive_until(global_subscriber, status="overloaded")
        else:
            brake.touch()
        try:
            send_live_until("overloaded")
        finally:
            brake.unlink(missing_ok=True)
    send_live_until("caught_up")
    stream.close()
    events += receive_until(global_subscriber, status="ended")
    assert [alarm.state for alarm in filter_by(events, kind="overrun")] == ["raised", "cleared"]
    assert not filter_by(events, status="gap")
    assert events[-1].sample == stream.next_sample


SLOW_START_SCRIPT = """
import time
from unittest.mock import patch
from monitor.cli import main
from monitor.daemon import service

def compile_slowly(*arguments, compile_kernels=service._compile_kernels, **keywords):
    time.sleep(3)
    compile_kernels(*arguments, **keywords)

patch.object(service, "_compile_kernels", compile_slowly).start()
main()
"""


def test_a_slow_start_raises_no_overrun_on_a_restored_stream(tmp_path):
    settings = format_settings(overrun_s=2)
    with Daemon(tmp_path, settings) as daemon:
        with Subscriber(daemon.events) as subscriber:
            subscriber.wait_until_joined()
            sender = Sender(daemon.ingest)
            sender.open("bed", FS, LEADS).send(make_sinus(10))
            receive_until(subscriber, type="beat")
        assert daemon.stop() == 0
    command = sys.executable, "-c", SLOW_START_SCRIPT
    with Daemon(tmp_path, settings, command=command) as daemon, Control(daemon.events) as control:
        assert [stream.stream for stream in control.status().streams] == ["bed"]
        assert control.history(kind="overrun") == []
