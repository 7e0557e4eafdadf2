"""`set`, `discharge` and `reload` on a real daemon, and their persistence across a kill."""

import json
import signal
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner

from monitor import Control, Sender, Subscriber
from monitor.cli import main
from monitor.errors import QrsmonError
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    RR_S,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
    normalize_events,
    receive_until,
)
from tests.processes import TIMEOUT_S, Daemon, parse_json_lines, run_qrsmon, spawn_qrsmon, wait_for

SETTINGS = "[daemon]\nno_data_s = 3600\ncheckpoint_s = 3600\n"


class Ward:
    def __init__(self, daemon, sender, control):
        self.daemon, self.sender, self.control = daemon, sender, control

    def open(self, name, samples):
        stream = self.sender.open(name, FS, LEADS)
        self.send(stream, samples)
        return stream

    def send(self, stream, samples):
        stream.send(samples)
        wait_for(
            lambda: (
                self.sender.sleep(0.02) or self.get_status(stream.id).t * FS == stream.next_sample
            )
        )

    def get_status(self, name):
        [status] = filter_by(self.control.status().streams, stream=name)
        return status

    def list_alarm_kinds(self, name):
        return [alarm.kind for alarm in filter_by(self.control.status().alarms, stream=name)]

    def run_command(self, *arguments, status=0):
        result = CliRunner().invoke(
            main, [*arguments, "--from", self.daemon.events], catch_exceptions=False
        )
        assert result.exit_code == status, result.output
        return result.output


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    with (
        Daemon(tmp_path_factory.mktemp("beds"), SETTINGS, ["--record"]) as daemon,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
        Sender(daemon.ingest, outage_timeout=TIMEOUT_S) as sender,
    ):
        yield Ward(daemon, sender, control)
    assert "Traceback" not in daemon.read_log()


@pytest.fixture
def write_settings(ward):
    yield lambda text: ward.daemon.config.write_text(SETTINGS + text)
    ward.daemon.config.write_text(SETTINGS)
    ward.control.reload()


def test_a_limit_applies_at_once_to_one_bed_and_can_be_reset(ward, bed):
    stream, other = ward.open(bed, make_sinus(20)), ward.open("neighbour", make_sinus(20))
    assert (
        ward.run_command("set", bed, "brady_bpm=90")
        == "brady_bpm = 90  # set for this bed; else 50\n"
    )
    for item in (stream, other):
        ward.send(item, make_sinus(8))
    assert (ward.list_alarm_kinds(bed), ward.list_alarm_kinds("neighbour")) == (["brady"], [])
    assert "brady_bpm=90" in ward.run_command("status", bed)
    assert "tachy_bpm = 120\n" in ward.run_command("set", bed)
    ward.run_command("set", bed, "--reset")
    ward.send(stream, make_sinus(12))
    assert (ward.list_alarm_kinds(bed), ward.get_status(bed).limits) == ([], {})
    lines = ward.run_command("history", bed).splitlines()
    assert len(lines) == 4 and "brady_bpm from 50 to 90" in lines[0] and "90 to 50" in lines[2]
    assert {
        event["type"] for event in parse_json_lines(ward.run_command("history", bed, "--json"))
    } == {"alarm"}


def test_a_limit_of_the_models_applies_too(ward, bed):
    stream = ward.open(bed, make_sinus(80))
    ward.control.set_limits(bed, st_mv=0.05, st_s=10)
    phase = np.arange(40 * FS)[:, None] / FS % RR_S
    ward.send(stream, make_sinus(40) + 0.08 * np.exp(-(((phase - 0.55) / 0.1) ** 8)))
    assert "st" in ward.list_alarm_kinds(bed)


def test_confidence_can_be_set_on_a_live_bed(ward, bed):
    stream = ward.open(bed, make_sinus(80))
    output = ward.run_command("set", bed, "confidence=0.9")
    assert output == "confidence = 0.9  # set for this bed; else 0.99\n"
    ward.send(stream, 1.5 * make_sinus(56))
    assert "morphology" in ward.list_alarm_kinds(bed)


def test_disabling_a_kind_clears_its_alarm(ward, bed):
    stream = ward.open(bed, make_sinus(8))
    ward.control.set_limits(bed, brady_bpm=np.float32(90))
    ward.send(stream, make_sinus(12))
    assert ward.list_alarm_kinds(bed) == ["brady"]
    ward.run_command("set", bed, "disabled=brady,drift")
    assert ward.list_alarm_kinds(bed) == []
    overrides = json.loads(ward.run_command("set", bed, "brady_bpm=default", "--json"))["own"]
    assert overrides == {"disabled": ["brady", "drift"]}


@pytest.mark.parametrize(
    ("argument", "expected_message"),
    [
        ("brady_bpm=5", "brady_bpm = 5: must be a number from 10 to"),
        ("brady_bpm=130", "must not be above tachy_bpm"),
        ("brady_bpm=nan", "must be a finite number"),
        ("brady_bpm=low", "brady_bpm = 'low'"),
        ("bradi_bpm=45", "did you mean 'brady_bpm'"),
        ("bradi_bpm=default", "did you mean 'brady_bpm'"),
        ("disabled=asystole", "asystole"),
    ],
)
def test_invalid_limit_rejects_the_whole_request(ward, bed, argument, expected_message):
    ward.open(bed, make_sinus(1))
    assert expected_message in ward.run_command("set", bed, "pause_s=3", argument, status=1)
    assert ward.control.set_limits(bed).in_force["pause_s"] == 2
    assert ward.control.changes(bed) == []


def test_profile_that_conflicts_with_an_override_suggests_a_reset(ward, bed):
    ward.open(bed, make_sinus(1))
    ward.run_command("set", bed, "brady_bpm=45")
    assert "own brady_bpm, which a reset (--reset)" in ward.run_command(
        "set", bed, "profile=child", status=1
    )
    assert "--reset" not in ward.run_command("set", bed, "brady_bpm=130", status=1)
    ward.run_command("set", bed, "profile=child", "--reset")
    assert ward.control.set_limits(bed).in_force["brady_bpm"] == 75


def test_limits_persist_when_the_source_restarts(ward, bed):
    stream = ward.open(bed, make_sinus(1))
    ward.control.set_limits(bed, brady_bpm=90)
    stream.close()
    ward.open(bed, make_sinus(20))
    assert ward.list_alarm_kinds(bed) == ["brady"]


def test_next_stream_reports_inherited_limits_unless_the_bed_was_discharged(ward, bed):
    stream = ward.open(bed, make_asystole_signal(episode_count=1))
    warning = "Warning: Bradycardia is switched off, and with it its high-priority alarm."
    assert warning in ward.run_command("set", bed, "disabled=brady,drift")
    assert "Warning" not in ward.run_command("set", bed, "disabled=brady,qt")
    assert ward.get_status(bed).disabled == ["brady", "qt"]
    assert (
        ward.run_command("status", bed)
        .split("ALARMS SWITCHED OFF\n")[1]
        .startswith(f"{bed}  brady, qt")
    )
    metric = f'qrsmon_stream_alarm_disabled{{stream="{bed}",kind="brady"}} 1'
    assert metric in ward.daemon.get("/metrics")
    stream.close()
    ward.open("never alarmed", make_sinus(1)).close()
    ward.daemon.kill()
    ward.daemon.start()
    assert ward.control.set_limits("never alarmed", pause_s=3).own == {"pause_s": 3}
    ward.run_command("set", bed, "disabled=brady")
    assert f'{bed} (no stream)  disabled=["brady"]' in ward.run_command("status", bed)
    slow = np.vstack([make_sinus(RR_S), make_flatline(RR_S)] * 20)  # 37 bpm
    with Subscriber(ward.daemon.events, f"status/{bed}/") as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        ward.open(bed, slow).close()
        started = receive_until(subscriber, status="started")[-1]
        assert started.message.endswith("""It inherits the bed's limits: disabled=["brady"].""")
        assert (started.detail["limits"], ward.list_alarm_kinds(bed)) == (
            {"disabled": ["brady"]},
            ["asystole"],
        )
        ward.run_command("discharge", bed)
        assert ward.list_alarm_kinds(bed) == [] and bed not in ward.control.status().ended_limits
        ward.open(bed, slow)
        events = receive_until(subscriber, status="started")
    assert (events[-2].status, events[-1].detail["limits"]) == ("discharged", {})
    assert filter_by(ward.control.status().alarms, stream=bed, kind="brady", priority="high")
    assert ward.control.changes(bed)[-1].detail["changed"] == {"disabled": [["brady"], []]}


@pytest.mark.parametrize("argument", ["reset=true", "self=1", "stream=1", "pause_s=2026-01-01"])
def test_no_name_or_value_gives_a_traceback(ward, argument):
    ward.sender.open(argument, FS, LEADS)
    output = ward.run_command(
        "set", argument, argument, status=2 if argument == "reset=true" else 1
    )
    assert "Error: " in output and argument.partition("=")[0] in output


def test_an_active_alarm_counts_its_episodes(ward, bed):
    pause = np.vstack([make_flatline(2.4), make_sinus(32)])
    stream, counts = ward.open(bed, make_sinus(24)), []
    for _ in range(5):
        ward.send(stream, pause)
        counts += [
            a.evidence.get("episodes") for a in filter_by(ward.control.status().alarms, stream=bed)
        ]
    assert counts[-2:] == [4, 5]
    assert "5 episodes" in ward.run_command("status", bed)
    ward.control.set_limits(bed, pause_s=3.5)
    assert ward.list_alarm_kinds(bed) == []


def test_discharge_resets_the_bed_and_preserves_its_history(ward, bed):
    stream = ward.open(bed, make_asystole_signal(episode_count=1))
    ward.control.set_limits(bed, brady_bpm=90)
    ward.control.silence(bed, 600)
    ward.send(stream, make_sinus(8))
    assert sorted(ward.list_alarm_kinds(bed)) == ["asystole", "brady"]
    ward.run_command("discharge", bed)
    status = ward.get_status(bed)
    assert (ward.list_alarm_kinds(bed), status.limits, status.state, status.beats) == (
        [],
        {},
        "learning",
        0,
    )
    ward.send(stream, -0.5 * make_sinus(40))
    assert (ward.list_alarm_kinds(bed), ward.get_status(bed).state) == ([], "monitoring")
    ward.send(stream, make_asystole_signal(episode_count=1)[20 * FS :] * -0.5)
    first, *_, last = filter_by(ward.control.history(bed, kind="asystole"), state="raised")
    assert first.id != last.id and not last.silenced
    discharge = ward.control.changes(bed)[-1]
    assert (discharge.status, discharge.sample) == ("discharged", 60 * FS)
    recorded = sum(len(chunk.samples) for chunk in ward.control.recording(bed))
    assert recorded == stream.next_sample * 8
    for command in ("discharge", "set"):
        assert "no stream 'nobody'" in ward.run_command(command, "nobody", status=1)


def test_a_kill_after_changes_alters_no_alarm(ward):
    """Each bed is at another step at the kill; some are changed before their source resumes."""
    scenario = [
        (
            make_asystole_signal(episode_count=1),
            lambda bed: ward.control.set_limits(bed, brady_bpm=90),
        ),
        (make_sinus(12), ward.control.discharge),
        (-0.5 * make_sinus(12), lambda bed: ward.control.set_limits(bed, tachy_bpm=60)),
        (-0.5 * make_sinus(12), lambda bed: ward.control.set_limits(bed, tachy_bpm=100)),
        (-0.5 * make_asystole_signal(episode_count=1), lambda bed: None),
    ]
    steps = [step for samples, action in scenario for step in (samples, action)]
    streams = [ward.open(f"killed{n}", make_sinus(0.8)) for n in range(1, len(steps) + 1)]

    def run_steps(stream, selected_steps):
        for step in selected_steps:
            step(stream.id) if callable(step) else ward.send(stream, step)

    for step_count, stream in enumerate(streams, 1):
        run_steps(stream, steps[:step_count])
    ward.daemon.kill()
    ward.daemon.start()
    for step_count, stream in enumerate(streams, 1):
        run_steps(stream, [step for step in steps[step_count : step_count + 1] if callable(step)])
    for step_count, stream in enumerate(streams, 1):
        run_steps(stream, steps[step_count + step_count % 2 :])

    def read_outcome(name):
        alarms = [alarm | {"stream": ""} for alarm in normalize_events(ward.control.history(name))]
        changes = [(change.sample, change.message) for change in ward.control.changes(name)]
        return alarms, changes, ward.get_status(name).limits

    *restarted, uninterrupted = (read_outcome(stream.id) for stream in streams)
    assert {alarm["kind"] for alarm in uninterrupted[0]} >= {"asystole", "brady", "tachy"}
    assert (len(uninterrupted[1]), uninterrupted[2]) == (4, {"tachy_bpm": 100})
    for item in restarted:
        assert item == uninterrupted


def test_reload_applies_reloadable_settings_and_lists_the_rest(ward, bed, write_settings):
    stream = ward.open(bed, make_sinus(20))
    ward.control.set_limits(bed, pause_s=3)
    write_settings(f"""
        cores = 2
        record = false
        record_days = 2
        [streams.{bed}]
        record = false
        alarms = {{brady_bpm = 90, pause_s = 5}}
        models = {{confidence = 0.95, memory_beats = 100}}
    """)
    output = ward.run_command("reload")
    assert f'Changed: daemon.record_days, streams."{bed}".' in output  # --record has precedence
    assert "need a restart: daemon.cores, models.memory_beats." in output
    ward.send(stream, make_sinus(8))
    assert (ward.list_alarm_kinds(bed), ward.control.set_limits(bed).in_force["pause_s"]) == (
        ["brady"],
        3,
    )
    assert sum(len(chunk.samples) for chunk in ward.control.recording(bed)) == 20 * FS * 8
    assert "Nothing has changed. These need a restart: daemon.cores" in ward.run_command("reload")


@pytest.mark.parametrize(
    ("invalid_text", "reason"),
    [
        ("tachy_bpm = ", "line 6"),
        ("tachy = 100", "unknown setting 'alarms.tachy'"),
        ("extreme_brady_bpm = 48", "with the brady_bpm set for it"),
        ("[models]\nbasis = 'absent.json'", "absent.json"),
        ("[streams.x]\nrecord = 'yes'", 'streams."x".record'),
    ],
)
def test_a_bad_file_changes_nothing(ward, bed, write_settings, invalid_text, reason):
    ward.open(bed, make_sinus(1))
    ward.control.set_limits(bed, brady_bpm=45)
    write_settings(f"[alarms]\npause_s = 3\n{invalid_text}\n")
    assert reason in ward.run_command("reload", status=1)
    assert ward.control.set_limits(bed, reset=True).in_force["pause_s"] == 2


def test_sighup_reloads_and_publishes_the_result(ward, bed, write_settings):
    ward.open(bed, make_sinus(1))
    with Subscriber(ward.daemon.events, "status/_daemon/") as subscriber:
        subscriber.wait_until_joined(TIMEOUT_S)
        for value, status in ((0, "reload_refused"), (3, "reloaded")):
            write_settings(f"[alarms]\npause_s = {value}")
            ward.daemon.process.send_signal(signal.SIGHUP)
            assert "alarms.pause_s" in receive_until(subscriber, status=status)[-1].message
    assert ward.control.set_limits(bed).in_force["pause_s"] == 3


def test_every_line_of_a_json_log_is_json(tmp_path):
    arguments = ["run", "--log-format", "json", "--state-dir", tmp_path / "state"]
    arguments += [f"--{name}=127.0.0.1:0" for name in ("ingest", "events", "http")]
    with (tmp_path / "log").open("w") as log, spawn_qrsmon(*arguments, stderr=log) as process:
        wait_for((tmp_path / "state/endpoints.json").exists)
        events = json.loads((tmp_path / "state/endpoints.json").read_text())["events"]
        with Control(events) as control, pytest.raises(QrsmonError, match="without --config"):
            control.reload()
        process.terminate()
        process.wait()
    entries = parse_json_lines((tmp_path / "log").read_text())[-3:]
    assert [entry["level"] for entry in entries] == ["info", "error", "info"]
    assert entries[0]["message"].startswith("ready: ") and entries[0]["time"].endswith("+00:00")
    failed = run_qrsmon(*arguments, "--config", tmp_path / "absent.toml")
    assert failed.returncode == 1 and "absent.toml" in json.loads(failed.stderr)["message"]


def test_a_request_for_an_earlier_patient_is_refused_even_after_a_kill(ward, bed):
    stream = ward.open(bed, make_sinus(4))
    earlier = ward.get_status(bed).patient
    ward.control.discharge(bed, patient=earlier)
    current = ward.get_status(bed).patient
    ward.daemon.kill()
    ward.daemon.start()
    assert earlier != current == ward.get_status(bed).patient
    control = ward.control
    for action in (
        *(control.acknowledge, control.relearn, control.discharge, control.end_stream),
        partial(control.silence, seconds=60),
        partial(control.set_limits, brady_bpm=30),
    ):
        with pytest.raises(QrsmonError, match="earlier patient"):
            action(bed, patient=earlier)
    with pytest.raises(QrsmonError, match="without the stream"):
        control.acknowledge(patient=current)
    assert control.set_limits(bed, patient=current, tachy_bpm=130).own == {"tachy_bpm": 130}
    stream.close()
    control.discharge(bed, patient=current)
    with pytest.raises(QrsmonError, match="earlier patient"):
        control.set_limits(bed, patient=current, brady_bpm=30)


def test_a_bed_can_be_prepared_before_its_first_stream(ward, bed):
    assert "--new" in ward.run_command("set", bed, "profile=neonate", status=1)
    assert "slash" in ward.run_command("set", "a/b", "profile=neonate", "--new", status=1)
    ward.run_command("set", bed, "profile=neonate", "--new")
    assert 'profile="neonate"' in ward.run_command("status", bed)
    ward.open(bed, make_sinus(20))
    assert ward.list_alarm_kinds(bed) == ["brady"]
