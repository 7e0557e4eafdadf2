"""A real Prometheus and Alertmanager, set up from config/, and a webhook that they notify."""

import json
import shutil
import threading
import time
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import yaml

from tests.processes import ROOT
from tests.servers import find_program, run_server, send_http_request

CONFIG = ROOT / "config"


class Pager:
    """`alerts` has every alert of every notification, with the `time` of its arrival."""

    def __init__(self):
        self.alerts = []
        self.prometheus_address = None

    def query(self, expression):
        url = f"http://{self.prometheus_address}/api/v1/query"
        response = send_http_request(url, query=expression)
        assert response.status == 200, response.text
        return [(row["metric"], float(row["value"][1])) for row in response.json["data"]["result"]]

    def list_high_alerts(self):
        """Return the alerts of each high alarm, oldest first, by its stream and id."""
        by_alarm = {}
        for alert in list(self.alerts):
            if (labels := alert["labels"])["alertname"] == "PatientAlarmHigh":
                by_alarm.setdefault((labels["stream"], labels["id"]), []).append(alert)
        return by_alarm

    def list_firing(self):
        """Return the stream and id of each high alarm whose last notification was `firing`."""
        by_alarm = self.list_high_alerts()
        return {key for key, alerts in by_alarm.items() if alerts[-1]["status"] == "firing"}


@contextmanager
def run_pager(directory, daemons, pace):
    """Yield a `Pager` for `daemons`. The shipped intervals are divided by `pace`."""
    pager = Pager()
    with ExitStack() as stack:
        url = stack.enter_context(run_webhook(pager.alerts))
        address = stack.enter_context(run_alertmanager(directory, url, pace))
        pager.prometheus_address = stack.enter_context(
            run_prometheus(directory, daemons, address, pace)
        )
        yield pager


@contextmanager
def run_webhook(alerts):
    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            alerts.extend(alert | {"time": time.time()} for alert in body["alerts"])
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def shorten_intervals(table, names, pace):
    for name in names:
        table[name] = f"{round(int(table[name].removesuffix('s')) * 1000 / pace)}ms"


def run_alertmanager(directory, url, pace):
    config = yaml.safe_load((CONFIG / "alertmanager/alertmanager.yml").read_text())
    config["receivers"][0]["webhook_configs"][0]["url"] = url
    shorten_intervals(config["route"], ["group_interval"], pace)
    (directory / "alertmanager.yml").write_text(yaml.safe_dump(config))
    flags = "--config.file=../alertmanager.yml", "--storage.path=data", "--cluster.listen-address="
    return run_server(
        directory / "am", find_program("prometheus-alertmanager", "alertmanager"), *flags
    )


def run_prometheus(directory, daemons, alertmanager_address, pace):
    config = yaml.safe_load((CONFIG / "prometheus/prometheus.yml").read_text())
    intervals = "scrape_interval", "scrape_timeout", "evaluation_interval"
    shorten_intervals(config["global"], intervals, pace)
    config["scrape_configs"][0]["static_configs"] = [{"targets": [d.http for d in daemons]}]
    config["alerting"]["alertmanagers"][0]["static_configs"] = [{"targets": [alertmanager_address]}]
    (directory / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(CONFIG / "prometheus/rules.yml", directory)
    flags = "--config.file=../prometheus.yml", "--storage.tsdb.path=data"
    return run_server(directory / "prometheus", find_program("prometheus"), *flags)
