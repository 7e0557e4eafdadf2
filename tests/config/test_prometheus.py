"""Two daemons, replays, Prometheus, Alertmanager and a webhook, all real, set up from config/."""

import json
import re
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from monitor import Control, Sender
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    make_asystole_signal,
    make_fading_sinus,
    make_flatline,
    make_sinus,
)
from tests.pager import CONFIG, run_pager
from tests.processes import TIMEOUT_S, Daemon, spawn_qrsmon, wait_for

VARIABLES = {"$instance": ".+", "$__rate_interval": "20s"}


def spawn_replay(record, daemon, *options):
    return spawn_qrsmon("replay", record, "--to", daemon.ingest, "--loop", *options)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """`steady` plays to the first daemon, and `arrest`, which has an asystole, to the second."""
    directory = tmp_path_factory.mktemp("site")
    signals = {
        "steady": make_sinus(80),
        "arrest": np.vstack([make_sinus(20), make_flatline(12), make_sinus(8)]),
    }
    plugin_arguments = "--plugin", "docs/examples/wide_qrs_rule.py:WideQrs"  # for its series
    with ExitStack() as stack:
        enter = stack.enter_context
        daemons = [enter(Daemon(directory / name, arguments=plugin_arguments)) for name in signals]
        pager = enter(run_pager(directory, daemons, pace=5))
        for (name, signal), daemon in zip(signals.items(), daemons, strict=True):
            path = directory / f"{name}.csv"
            np.savetxt(path, signal, "%.3f", ",", header=",".join(LEADS), comments="")
            enter(spawn_replay(path, daemon, "--fs", FS, "--units", "mV", "--speed", 10))
        yield SimpleNamespace(daemons=daemons, alerts=pager.alerts, query=pager.query, pager=pager)


def test_one_prometheus_scrapes_the_streams_of_two_daemons(site):
    wait_for(lambda: len(site.query("qrsmon_stream_info")) == 2)
    instances = {
        labels["stream"]: labels["instance"] for labels, _ in site.query("qrsmon_stream_info")
    }
    assert instances == {"steady": site.daemons[0].http, "arrest": site.daemons[1].http}
    [(_, rate)] = wait_for(lambda: site.query('qrsmon_stream_heart_rate_bpm{stream="steady"}'))
    assert rate == pytest.approx(75, abs=1)


def test_a_replayed_asystole_reaches_the_webhook(site):
    [alert, *_] = wait_for(
        lambda: [a for a in site.alerts if a["labels"].get("kind") == "asystole"]
    )
    assert alert["status"] == "firing"
    assert alert["annotations"] == {"summary": "asystole on arrest"}
    assert alert["labels"] == {
        "alertname": "PatientAlarmHigh",
        "severity": "critical",
        "job": "qrsmon",
        "instance": site.daemons[1].http,
        "stream": "arrest",
        "kind": "asystole",
        "priority": "high",
        "id": alert["labels"]["id"],
    }


def test_each_replay_notifies_and_only_an_acknowledgement_resolves(site):
    def list_firing_ids():
        return {alarm_id for stream, alarm_id in site.pager.list_firing() if stream == "again"}

    daemon, raised_ids = site.daemons[0], set()
    with Control(daemon.events, timeout=TIMEOUT_S) as control:
        for _ in range(2):
            with Sender(daemon.ingest) as sender:
                sender.open("again", FS, LEADS).send(make_asystole_signal(episode_count=1))
            raised_ids.add(control.history("again", kind="asystole")[-1].id)
            wait_for(lambda: list_firing_ids() == raised_ids)
        assert len(raised_ids) == 2
        statuses = {a["status"] for a in site.alerts if a["labels"].get("stream") == "again"}
        assert statuses == {"firing"}
        control.acknowledge("again")
    wait_for(lambda: not list_firing_ids())


@pytest.mark.parametrize("name", ["ward", "stream", "daemon"])
def test_every_dashboard_query_has_data(site, name):
    dashboard = json.loads((CONFIG / f"grafana/dashboards/{name}.json").read_text())
    for variable in dashboard["templating"]["list"]:
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        assert label in wait_for(lambda series=series: site.query(series))[0][0]
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    assert len(queries) > 10
    with Sender(site.daemons[0].ingest) as sender:
        sender.open("fading", FS, LEADS).send(np.vstack([make_sinus(80), make_fading_sinus(160)]))
        for query in sorted(queries, key=lambda query: "forecast" not in query):  # before no_data
            stream = "arrest" if "alarm" in query else "fading" if "forecast" in query else "steady"
            for variable, value in (VARIABLES | {"${stream:raw}": stream}).items():
                query = query.replace(variable, value)
            wait_for(
                lambda q=query: any(np.isfinite(v) for _, v in site.query(q)), description=query
            )


def test_a_dashboard_finds_an_id_with_quotes_and_backslashes(site):
    """Grafana's own escaping leaves double quotes alone, and doubly escapes single ones."""
    name = r"""Ann's "bed" \n"""
    panels = json.loads((CONFIG / "grafana/dashboards/stream.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    assert all("{stream=`${stream:raw}`" in query for query in queries)
    [query] = [query for query in queries if "learning" in query]
    with Sender(site.daemons[0].ingest) as sender:
        sender.open(name, FS, LEADS)
        [(labels, _)] = wait_for(lambda: site.query(query.replace("${stream:raw}", name)))
    assert labels["stream"] == name


def test_every_rule_reads_series_that_exist(site):
    names = set(re.findall(r"\bqrsmon_\w+", (CONFIG / "prometheus/rules.yml").read_text()))
    assert len(names) > 10
    for name in names:
        wait_for(lambda name=name: site.query(name), description=name)


def test_a_real_record_has_a_heart_rate_until_its_replay_ends(site, data):
    query = 'qrsmon_stream_heart_rate_bpm{stream="100"}'
    with spawn_replay(data / "mitdb/100", site.daemons[0], "--speed", 5) as player:
        [(_, rate)] = wait_for(lambda: site.query(query))
        assert 65 < rate < 90
        player.terminate()
        wait_for(lambda: not site.query('{stream="100"}'), description="its series to go")
