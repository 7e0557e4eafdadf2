"""The output of /metrics, parsed by prometheus_client and linted by promtool."""

import gzip
import re
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec import structs
from prometheus_client.parser import text_string_to_metric_families

from monitor import Analyzer, Rule, Sender, Settings
from monitor.daemon.common.counters import Counters
from monitor.daemon.metrics import render_metrics
from monitor.daemon.stream_state.stream import Stream
from monitor.protocol.frames import Announce
from monitor.settings.load import apply_limits
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    make_asystole_signal,
    make_fading_sinus,
    make_sinus,
)
from tests.processes import ROOT, Daemon, wait_for
from tests.servers import find_program, send_http_request

SPECIAL_CHARACTER_ID = 'bed "1" \\n {é},#'


def parse_values(text, name, **labels):
    return [
        sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if sample.name == f"qrsmon_{name}" and labels.items() <= sample.labels.items()
    ]


class FailingRule(Rule):
    def on_beat(self, context, beat, observation):
        raise ValueError


@pytest.fixture(scope="module")
def patient():
    """An analyzer that has learnt, with a latched asystole, a forecast and a failed plugin."""
    settings = apply_limits(Settings(), {"disabled": ["bigeminy"]})
    analyzer = Analyzer(
        FS, LEADS, stream=SPECIAL_CHARACTER_ID, settings=settings, plugins=[FailingRule]
    )
    analyzer.push(
        np.vstack([make_asystole_signal(episode_count=1), make_sinus(80), make_fading_sinus(160)])
    )
    assert analyzer.forecasts
    return analyzer


def make_view(analyzer, names=(SPECIAL_CHARACTER_ID,)):
    streams = [Stream(Announce(stream=name, fs=FS, leads=LEADS), analyzer) for name in names]
    return SimpleNamespace(
        counters=Counters(),
        is_ready=True,
        is_healthy=True,
        list_streams=lambda: streams,
        list_current_alarms=analyzer.alarms.list_active_or_latched,
        yield_to_loop=lambda: None,
    )


def scrape_metrics(view, per_stream=True):
    return render_metrics(view, Counter(), per_stream).decode()


def test_a_stream_has_its_measurements_in_base_units(patient):
    text, beat, trend = scrape_metrics(make_view(patient)), patient.last_beat, patient.last_trend
    [rate] = [item for item in trend.projections if item.variable == "heart_rate"]
    outlier_counts = {tuple(key): count for *key, count in patient.models.count_outliers()}
    expected = [
        ("heart_rate_bpm", {}, patient.heart_rate_bpm),
        ("beats_total", {"label": "N"}, patient.beat_counts["N"]),
        ("t2_limit_ratio", {"model": "shape"}, beat.shape.t2 / beat.shape.t2_limit),
        ("spe_limit_ratio", {"model": "features"}, beat.features.spe / beat.features.spe_limit),
        ("trend_slope_per_second", {"variable": "PC1"}, trend.slopes["PC1"] / 60),
        ("prediction_error_volts", {}, trend.prediction_error_uv / 1e6),
        ("st_volts", {"lead": "V1"}, trend.st_mv["V1"] / 1000),
        ("st_change_volts", {"lead": "II"}, trend.st_change_mv["II"] / 1000),
        ("qtc_seconds", {}, trend.qtc_ms / 1000),
        ("hrv_sdnn_seconds", {}, trend.hrv.sdnn_ms / 1000),
        ("hrv_rmssd_seconds", {}, trend.hrv.rmssd_ms / 1000),
        ("hrv_pnn50_ratio", {}, trend.hrv.pnn50_percent / 100),
        ("forecast_seconds", {"variable": "amplitude"}, trend.forecasts[0].minutes * 60),
        ("projection", {"variable": "heart_rate", "bound": "value"}, round(rate.value, 2)),
        ("projection", {"variable": "heart_rate", "bound": "upper"}, round(rate.upper, 2)),
        ("outliers_total", {"model": "shape", "statistic": "t2"}, outlier_counts["shape", "t2"]),
        ("alarm", {"kind": "asystole", "priority": "high", "state": "latched"}, 1),
    ]
    assert parse_values(text, "stream_forecast_probability_ratio", variable="amplitude") == [
        pytest.approx(trend.forecasts[0].probability, abs=0.001)
    ]
    for name, labels, value in expected:
        actual = parse_values(text, f"stream_{name}", stream=SPECIAL_CHARACTER_ID, **labels)
        assert actual == [pytest.approx(value, rel=1e-4)], name


def test_promtool_reports_no_problems(patient):
    command = [find_program("promtool"), "check", "metrics"]
    result = subprocess.run(
        command, input=scrape_metrics(make_view(patient)).encode(), capture_output=True
    )
    assert (result.returncode, result.stdout + result.stderr) == (0, b"")


def test_the_manual_lists_every_metric_and_no_other(patient):
    served = set(re.findall(r"# TYPE (qrsmon_\w+)", scrape_metrics(make_view(patient))))
    tables = re.findall(r"^\| `qrsmon_.*", (ROOT / "docs/metrics.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"qrsmon_\w+", "".join(tables))) == served


def test_a_silent_source_has_no_vital_signs(patient):
    view = make_view(patient)
    view.list_streams()[0].mark_no_data()
    text = scrape_metrics(view)
    assert parse_values(text, "stream_receiving") == [0]
    assert not re.search("heart_rate|quality|limit_ratio|slope|_st_|qtc|hrv|forecast", text)


def test_a_scrape_that_overlaps_the_start_has_every_alarm_and_is_not_ready(patient):
    view = make_view(patient)
    view.is_ready = False
    view.list_streams = lambda: setattr(view, "is_ready", True) or []
    text = scrape_metrics(view)
    assert parse_values(text, "ready") == [0]
    for name in ("stream_alarm", "alarm_unanswered"):
        assert parse_values(text, name, stream=SPECIAL_CHARACTER_ID, kind="asystole") == [1]


@pytest.mark.parametrize("changes", [{"state": "acknowledged"}, {"silenced": True}])
def test_an_acknowledged_or_silenced_alarm_is_not_unanswered(patient, changes):
    view = make_view(patient)
    alarms = [structs.replace(alarm, **changes) for alarm in view.list_current_alarms()]
    view.list_current_alarms = lambda: alarms
    text = scrape_metrics(view)
    assert parse_values(text, "stream_alarm") and not parse_values(text, "alarm_unanswered")


def test_latency_buckets_are_cumulative(patient):
    view = make_view(patient)
    view.counters.latency_counts[0], view.counters.latency_counts[-1] = 3, 2
    text = scrape_metrics(view)
    assert parse_values(text, "block_latency_seconds_bucket") == [3] * 12 + [5]
    assert parse_values(text, "block_latency_seconds_count") == [5]


def test_large_scrape_yields_to_the_loop_regularly(patient):
    view, yields = make_view(patient, [f"bed{number}" for number in range(2000)]), []
    view.yield_to_loop = lambda: yields.append(1)
    assert scrape_metrics(view).count("qrsmon_stream_heart_rate_bpm{") == 2000
    assert len(yields) >= 2000 / 50


def test_stream_series_are_removed_at_its_end_and_totals_remain(
    shared_daemon, sender, control, bed
):
    def read_values(name, **labels):
        return parse_values(shared_daemon.get("/metrics"), name, **labels)

    [beats_before] = read_values("beats_total", label="N")
    with sender.open(bed, FS, LEADS) as stream:
        stream.send(make_asystole_signal(episode_count=1))
        stream.skip(FS)
        stream.send(make_sinus(8))
        wait_for(lambda: read_values("stream_samples_total", stream=bed) == [60 * FS])
        assert read_values("stream_gaps_total", stream=bed) == [1]
        assert read_values("stream_missing_samples_total", stream=bed) == [FS]
        wait_for(lambda: read_values("stream_alarm", stream=bed, kind="asystole", state="latched"))
    wait_for(lambda: not read_values("stream_info", stream=bed))
    assert (
        read_values("stream_alarm", stream=bed)
        == read_values("alarm_unanswered", stream=bed)
        == [1]
    )
    assert read_values("beats_total", label="N")[0] >= beats_before + 55
    [latched] = read_values("alarms", kind="asystole", state="latched")
    control.acknowledge(bed)
    assert bed not in shared_daemon.get("/metrics")
    assert sum(read_values("alarms", kind="asystole", state="latched")) == latched - 1


def test_the_standard_series_are_served_and_compressed_on_request(shared_daemon):
    url = f"{shared_daemon.url}/metrics"
    compressed = send_http_request(url, headers={"Accept-Encoding": "gzip"})
    uncompressed = send_http_request(url)
    assert (compressed.headers["Content-Encoding"], uncompressed.headers["Content-Encoding"]) == (
        "gzip",
        None,
    )
    assert len(compressed.body) < len(uncompressed.body) / 3
    families = text_string_to_metric_families(gzip.decompress(compressed.body).decode())
    names = {family.name for family in families}
    assert {"qrsmon_ready", "python_gc_collections", "python_info"} <= names
    assert {"process_cpu_seconds", "process_open_fds"} <= names or sys.platform != "linux"


def test_per_stream_series_can_be_switched_off(tmp_path):
    with (
        Daemon(tmp_path, "[daemon]\nper_stream_metrics = false") as daemon,
        Sender(daemon.ingest) as sender,
    ):
        sender.open("bed", FS, LEADS).send(make_asystole_signal(episode_count=1))
        wait_for(lambda: parse_values(daemon.get("/metrics"), "alarms", state="latched") == [1])
        assert "qrsmon_stream_" not in daemon.get("/metrics")
        assert parse_values(daemon.get("/metrics"), "alarm_unanswered", stream="bed") == [1]
