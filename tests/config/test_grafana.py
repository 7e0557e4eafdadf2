"""The dashboards, against the schema in Grafana's foundation SDK. Grafana itself is not run."""

import json
from itertools import product

import pytest
import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.cog.runtime import panelcfg_config
from grafana_foundation_sdk.models.dashboard import Dashboard

from tests.processes import ROOT

GRAFANA = ROOT / "config/grafana"


@pytest.fixture(params=["ward", "stream", "daemon"])
def dashboard(request):
    loaded = json.loads((GRAFANA / f"dashboards/{request.param}.json").read_text())
    assert loaded["uid"] == f"qrsmon-{request.param}"
    return loaded


def collect_leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {(path, value)}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {leaf for key, item in items for leaf in collect_leaves(item, (*path, key))}


def test_sdk_accepts_every_panel_and_field(dashboard):
    register_default_plugins()
    assert all(panelcfg_config(panel["type"]) for panel in dashboard["panels"])
    round_tripped = json.loads(JSONEncoder().encode(Dashboard.from_json(dashboard)))
    assert (
        collect_leaves(dashboard) - collect_leaves(round_tripped) == set()
    )  # the SDK drops unknown fields


def test_panels_use_the_provisioned_source_and_do_not_overlap(dashboard):
    provisioned = yaml.safe_load((GRAFANA / "provisioning/datasources/qrsmon.yml").read_text())
    [source] = provisioned["datasources"]
    cells = []
    for panel in dashboard["panels"]:
        assert panel["datasource"] == {"type": source["type"], "uid": source["uid"]}
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells += product(range(x, x + width), range(y, y + height))
    assert sorted(cells) == list(product(range(24), range(len(cells) // 24)))
