"""config/qrsmon.toml and the manual are consistent with the code."""

import re
import tomllib
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import fields

from monitor.analysis.alarms.settings import AlarmSettings
from monitor.analysis.settings import ModelSettings, Settings
from monitor.protocol import events, frames, requests
from monitor.settings.daemon import DaemonSettings, LimitSettings, SecuritySettings
from monitor.settings.load import apply_limits, load_config

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "config" / "qrsmon.toml"
DAEMON_TABLES = {"daemon": DaemonSettings, "limits": LimitSettings, "security": SecuritySettings}
TABLES = DAEMON_TABLES | {"alarms": AlarmSettings, "models": ModelSettings}


def get_field_names(struct):
    return set(struct.__struct_fields__)


def find_code_spans(page):
    return set(re.findall(r"`(\w+)`", (ROOT / "docs" / page).read_text()))


def test_example_has_the_default_values():
    config = load_config(EXAMPLE)
    assert config.get_stream_settings("bed7") == apply_limits(Settings(), {"confidence": 0.99})
    for table, struct in DAEMON_TABLES.items():
        assert getattr(config, table) == struct()


def test_the_example_has_every_setting():
    table = tomllib.loads(re.sub(r"(?m)^# (\w+ = )", r"\1", EXAMPLE.read_text()))
    assert set(table) == get_field_names(Settings) | {*DAEMON_TABLES, "plugins"}
    assert {name: set(table[name]) for name in TABLES} == {
        n: get_field_names(s) for n, s in TABLES.items()
    }


def test_commented_example_settings_are_valid_when_uncommented(tmp_path):
    path = tmp_path / "all.toml"
    path.write_text(re.sub(r"(?m)^#(?: (?=\w+ = )|   (?=\S))", "", EXAMPLE.read_text()))
    assert load_config(path).get_stream_settings("child-1").alarms.tachy_bpm == 160


def test_the_manual_has_every_setting():
    field_names = set().union(*map(get_field_names, (Settings, *TABLES.values())))
    assert field_names - find_code_spans("settings.md") == set()


@pytest.mark.parametrize("struct", DAEMON_TABLES.values())
def test_the_manual_has_the_right_defaults(struct):
    rows = dict(re.findall(r"(?m)^\| `(\w+)` \| (.*?) \|", (ROOT / "docs/settings.md").read_text()))
    for field in fields(struct):
        documented = "null" if rows[field.name] == "none" else rows[field.name].strip("`")
        assert msgspec.json.decode(documented, type=field.type) == field.default


def test_the_protocol_has_every_field_and_reason():
    structs = [events.Beat, events.Alarm, events.Trend, events.Status, events.Score]
    structs += [frames.Announce, *frames.Reply.__args__, *requests.Request.__args__]
    field_names = set(frames.REFUSAL_REASONS).union(*map(get_field_names, structs))
    assert field_names - find_code_spans("protocol.md") == set()
