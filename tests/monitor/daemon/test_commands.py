"""Acknowledging, silencing, relearning and the history, by the client and the command line."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.client import Control, Sender, Subscriber, UnreachableError
from monitor.errors import InputError, QrsmonError
from tests import processes
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
    receive_until,
)
from tests.processes import TIMEOUT_S, parse_json_lines, spawn_qrsmon, wait_for


@pytest.fixture
def run_command(shared_daemon):
    def invoke(*arguments, status=0):
        result = CliRunner().invoke(main, [*map(str, arguments), "--from", shared_daemon.events])
        assert result.exit_code == status, result.output
        return result.output if status else result.stdout

    return invoke


@pytest.fixture
def asystole(sender, subscriber, bed):
    """A stream in asystole, and the alarm."""
    stream = sender.open(bed, FS, LEADS)
    stream.send(np.vstack([make_sinus(20), make_flatline(12)]))
    return stream, receive_until(subscriber, kind="asystole")[-1]


def list_asystole_alarms(control, bed):
    return filter_by(control.status().alarms, stream=bed, kind="asystole")


def test_status_shows_the_stream_and_its_alarm(asystole, run_command, bed):
    _, alarm = asystole
    assert alarm.id in run_command("status", bed)
    status = json.loads(run_command("status", bed, "--json"))
    assert [(item["stream"], item["beats"]) for item in status["streams"]] == [(bed, 25)]
    assert [item["id"] for item in status["alarms"]] == [alarm.id]


def test_acknowledged_alarm_does_not_latch(asystole, run_command, control, subscriber, bed):
    stream, alarm = asystole
    assert "acknowledged" in run_command("ack", bed, alarm.id)
    assert receive_until(subscriber, kind="asystole")[-1].state == "acknowledged"
    assert list_asystole_alarms(control, bed)[0].active
    stream.send(make_sinus(20))
    assert not receive_until(subscriber, kind="asystole", state="cleared")[-1].latched
    assert not list_asystole_alarms(control, bed)


def test_a_latched_alarm_outlives_its_stream(asystole, run_command, control, subscriber, bed):
    stream, alarm = asystole
    stream.close()
    assert list_asystole_alarms(control, bed)[0].latched
    assert parse_json_lines(run_command("ack", bed, "asystole", "--json"))[0]["id"] == alarm.id
    assert not list_asystole_alarms(control, bed)
    events = [alarm, *filter_by(receive_until(subscriber, state="acknowledged"), kind="asystole")]
    assert [event.seq for event in events] == [0, 1, 2]
    assert events[2].t == pytest.approx(events[1].t)
    assert control.history(bed, kind="asystole") == events


def test_new_stream_inherits_the_latched_alarms_of_its_id(asystole, sender, control, bed):
    stream, alarm = asystole
    stream.close()
    sender.open(bed, FS, LEADS)
    assert [event.id for event in control.acknowledge(bed, "asystole")] == [alarm.id]


def test_a_silence_ends_in_signal_time(asystole, run_command, subscriber, bed):
    stream, _ = asystole
    run_command("silence", bed, "--for", "0.5m")
    silenced = receive_until(subscriber, state="silenced")[-1]
    assert run_command("status", bed).count("  silenced  ") == 1
    stream.send(make_flatline(40))
    assert receive_until(subscriber, state="unsilenced")[-1].t - silenced.t == pytest.approx(
        30, abs=1.1
    )


def test_relearn(sender, subscriber, run_command, bed):
    stream = sender.open(bed, FS, LEADS)
    stream.send(make_sinus(60))
    receive_until(subscriber, status="learnt")
    run_command("relearn", bed)
    receive_until(subscriber, status="relearning")
    stream.send(make_sinus(60))
    assert filter_by(receive_until(subscriber, status="learnt"), type="beat")[0].outlier is None


def test_end_notifies_the_source(shared_daemon, subscriber, run_command, bed):
    with pytest.raises(QrsmonError, match="by request"), Sender(shared_daemon.ingest) as sender:
        sender.open(bed, FS, LEADS)
        run_command("end", bed)
    receive_until(subscriber, status="ended")


def test_history_and_strips(shared_daemon, sender, run_command, bed):
    with sender.open(bed, FS, LEADS) as stream:
        stream.send(make_asystole_signal(episode_count=2))
    events = parse_json_lines(
        run_command("history", bed, "--kind", "asystole", "--since", "1h", "--json")
    )
    assert [event["state"] for event in events] == ["raised", "cleared"] * 2
    from_disk = run_command(
        "history", bed, "--kind", "asystole", "--state-dir", shared_daemon.state_dir
    )
    assert from_disk == run_command("history", bed, "--kind", "asystole")
    assert parse_json_lines(
        run_command("history", bed, "--kind", "asystole", "--limit", 1, "--json")
    ) == [events[-1]]
    assert run_command("history", bed, "--until", "2020-01-01") == ""

    strip = json.loads(run_command("history", "--strip", events[1]["cursor"]))
    trace = np.array(strip["values_uv"][0])
    assert strip["start_sample"] == pytest.approx(events[0]["sample"] - 10 * FS, abs=1)
    assert trace[: 5 * FS].max() > 800 and np.abs(trace[-2 * FS :]).max() < 100


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        (["ack", "nobody"], "no stream 'nobody'"),
        (["ack", "\udcff"], "can't encode"),
        (["status", "nobody"], "no stream 'nobody'"),
        (["relearn", "nobody"], "no stream 'nobody'"),
        (["silence", "nobody", "asistole"], "the kinds are asystole"),
        (["silence", "nobody", "--for", "2d"], "86400"),
        (["history", "--strip", "1"], "no strip"),
        (["history", "--state-dir", "/dev/null"], "cannot read the journal"),
    ],
)
def test_invalid_argument_is_named_in_the_error(run_command, arguments, expected_message):
    assert expected_message in run_command(*arguments, status=1)


def test_subscribe_prints_readable_lines_from_the_active_and_latched_alarms(
    shared_daemon, asystole, bed
):
    arguments = "subscribe", f"alarm/{bed}/asystole", "--from", shared_daemon.events
    with spawn_qrsmon(*arguments, stdout=subprocess.PIPE) as process:
        assert "ALARM  asystole (high) raised" in process.stdout.readline()
        process.terminate()
        assert process.wait(TIMEOUT_S) == 0


def test_missing_daemon_and_invalid_addresses_give_clear_errors(tmp_path):
    unbound_endpoint = f"ipc://{tmp_path}/none"
    with (
        pytest.raises(UnreachableError, match="qrsmon run"),
        Control(unbound_endpoint, timeout=0.1) as c,
    ):
        c.status()
    with (
        pytest.raises(UnreachableError, match="qrsmon run"),
        Sender(unbound_endpoint, timeout=0.1) as s,
    ):
        s.open("bed", FS, LEADS)
    with pytest.raises(InputError, match="not an endpoint"):
        Subscriber("no://such")
    with pytest.raises(InputError, match="no topic starts with 'alarms'"):
        Subscriber(unbound_endpoint, ["alarms"])


def test_wrong_endpoint_gives_a_clear_error(shared_daemon):
    def get_error_message():
        with pytest.raises(UnreachableError) as error:
            control.status()
        return str(error.value)

    with Control(shared_daemon.ingest, timeout=0.5) as control:
        wait_for(lambda: "right one" in get_error_message(), description="a failed handshake")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize(
    "arguments",
    [["--help"], ["status"], ["subscribe", "--json"], ["analyze", "synthetic:vtach", "--json"]],
)
def test_full_standard_output_gives_one_error_line(shared_daemon, arguments):
    environment = os.environ | {"QRSMON_FROM": shared_daemon.events}
    with Path("/dev/full").open("w") as full:
        options = {"capture_output": False, "stdout": full, "stderr": subprocess.PIPE}
        result = processes.run_qrsmon(*arguments, env=environment, **options)
    expected_message = "Error: cannot write to standard output: No space left on device\n"
    assert (result.returncode, result.stderr) == (1, expected_message)


def test_invalid_value_error_names_the_field(control):
    with pytest.raises(InputError, match=r"^a silence lasts for at most 86400 s, a day, not 90000"):
        control.silence("bed", 25 * 3600)
    with pytest.raises(InputError, match=r">= 0.0 - at `\$.seconds`"):
        control.silence("bed", -1)
    with pytest.raises(InputError, match=r"'urgent' - at `\$.priority`"):
        control.history(priority="urgent")
    with pytest.raises(InputError, match=r"got `str` - at `\$.since`"):
        control.history(since="today")
