"""A plugin's alarms in a daemon, and across restarts with and without the plugin."""

import shutil

import pytest

from monitor import Analyzer, Control, QrsmonError, Sender, Subscriber
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_sinus,
    normalize_events,
    receive_until,
)
from tests.processes import ROOT, TIMEOUT_S, Daemon, wait_for
from tests.record_files import run_cli

PLUGINS = """
import qrsmon

class Counting(qrsmon.Rule):
    kinds = {"counted": qrsmon.AlarmDefinition(title="Count", headline="30", priorities=("high",))}
    count: int = 0

    def on_beat(self, context, beat, observation):
        self.count += 1
        if self.count == 30:
            window = context.read_waveform(beat.sample - 2000, 0.1, 0.1)
            condition = qrsmon.Condition(beat.sample, "Counted.", {"sum_mv": window.sum()})
            context.alarms.raise_alarm("counted", condition)

class Failing(qrsmon.Rule):
    def on_beat(self, context, beat, observation):
        raise ValueError("a typo")
"""
SETTINGS = "[daemon]\nno_data_s = 3600\n"
PLUGIN_SETTINGS = (
    'plugins = ["mine.py:Counting", "mine.py:Failing", "wide_qrs_rule.py:WideQrs"]\n' + SETTINGS
)


def test_alarms_settings_and_state_across_restarts(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGINS)
    shutil.copy(ROOT / "docs/examples/wide_qrs_rule.py", tmp_path)
    signal = make_sinus(48)
    with (
        Daemon(tmp_path, PLUGIN_SETTINGS) as daemon,
        Control(daemon.events, timeout=TIMEOUT_S) as control,
        Subscriber(daemon.events, ["alarm/", "status/bed/"]) as subscriber,
        Sender(daemon.ingest, timeout=TIMEOUT_S) as sender,
    ):

        def send_until(start_s, stop_s):
            stream.send(signal[start_s * FS : stop_s * FS])
            wait_for(lambda: sender.sleep(0.02) or control.status().streams[0].t == stop_s)

        subscriber.wait_until_joined(TIMEOUT_S)
        stream = sender.open("bed", FS, LEADS)
        send_until(0, 16)
        assert "ValueError: a typo" in receive_until(subscriber, status="plugin_failed")[-1].message
        metrics = daemon.get("/metrics")
        assert 'qrsmon_plugin_failures_total{plugin="Failing"} 1.0' in metrics
        assert 'qrsmon_stream_plugin_failed{stream="bed",plugin="Failing"} 1' in metrics
        assert 'qrsmon_alarms_raised_total{kind="counted",priority="high"} 0.0' in metrics
        assert 'qrsmon_plugin_seconds_total{plugin="Counting"} 0.0\n' not in metrics
        assert '"wide_qrs_ms":"Wide QRS, ms"' in daemon.get("/declarations.js")
        daemon.config.write_text(f"{SETTINGS}[alarms]\nwide_qrs_ms = 150\n")
        result = control.reload()
        assert (result.changed, result.needs_restart) == (["alarms.wide_qrs_ms"], ["plugins"])

        daemon.stop()
        daemon.config.write_text(PLUGIN_SETTINGS)
        daemon.start()
        send_until(16, 32)
        offline = Analyzer(FS, LEADS, stream="bed", plugins=[f"{tmp_path}/mine.py:Counting"])
        expected = normalize_events(filter_by(offline.push(signal), kind="counted"))
        assert normalize_events(receive_until(subscriber, kind="counted")[-1:]) == expected
        control.set_limits("bed", wide_qrs_ms=40, brady_bpm=45, disabled=["wide_qrs", "drift"])

        daemon.kill()  # so that the journal's alarm and change of limits are replayed
        daemon.config.write_text(SETTINGS)
        daemon.start()
        assert [alarm.kind for alarm in control.status().alarms] == ["counted"]
        assert control.set_limits("bed").own == {"brady_bpm": 45, "disabled": ["drift"]}
        send_until(32, 48)
        assert receive_until(subscriber, kind="counted", state="cleared")[-1].latched
        assert "acknowledged" in run_cli("ack", "bed", "counted", "--from", daemon.events).stdout
        states = [alarm.state for alarm in control.history(kind="counted")]
        assert states == ["raised", "cleared", "acknowledged"]
        assert control.changes()[-1].detail["changed"]["wide_qrs_ms"] == [120, 40]
        with pytest.raises(QrsmonError, match="'countd' is not a kind of alarm"):
            control.history(kind="countd")
        assert "qrsmon_analysis_failures_total 0.0" in daemon.get("/metrics")
