"""A plugin's mistakes are reported when it is loaded, and its settings join `[alarms]`."""

import pickle
import re
import sys

import pytest

from monitor.analysis.alarms.plugins.loading import load_plugin
from monitor.analysis.settings import build_settings
from monitor.errors import InputError
from monitor.settings.load import apply_limits, load_config, reload_config

SOURCE = """\
import qrsmon

class Settings(qrsmon.CommonSettings):
    limit_ms: float = 120.0

class Mine(qrsmon.Rule):
    settings_type = Settings
    kinds = {"mine": qrsmon.AlarmDefinition(title="Mine", headline="Mine")}
    count: int = 0

    def on_beat(self, context, beat, observation):
        self.count += 1
"""


@pytest.fixture(autouse=True)
def restore_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])


def write_plugin(directory, old="", new="", name="mine.py"):
    (directory / name).write_text(SOURCE.replace(old, new), encoding="utf-8")
    return f"{directory / name}:Mine"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(qrsmon.Rule):", "(qrsmon.Rule)", "SyntaxError: expected ':' (mine.py, line 6)"),
        ("qrsmon.Rule", "qrsmon.Rul", "Did you mean: 'Rule'? (mine.py, line 6)"),
        ("import qrsmon", "import qrsmon, sys; sys.exit(3)", "SystemExit: 3 (mine.py, line 1)"),
        ("class Mine", "class Mien", "no class Mine; it has Settings, Mien"),
        ("(qrsmon.Rule)", "", "expected a subclass of qrsmon.Rule"),
        ("on_beat", "on_beats", "not a handler (did you mean 'on_beat'?)"),
        ("on_beat", "beat", "must define on_beat or on_signal_status"),
        (", observation", "", "on_beat must take (self, context, beat, observation)"),
        ("kinds =", "kind =", "did you mean `kinds`?"),
        ('"mine":', '"vtach":', "the kind 'vtach' is already used"),
        ('"mine":', '"beat":', "the kind 'beat' is already used"),
        ('"mine":', '"minor":', "the kind 'minor' is already used"),
        ('"mine":', "'a/\"b':", "must be 1 to 40 lower-case ASCII letters"),
        ('"mine":', '"mine\\n":', "must be 1 to 40 lower-case ASCII letters"),
        ('"Mine")', '"Mine", inhibits=("asystole",))', "cannot inhibit or supersede 'asystole'"),
        ('"Mine")', '"Mine", supersedes=("arrest",))', "cannot inhibit or supersede 'arrest'"),
        ('"Mine")', '"Mine", priorities=("high"))', "must be a tuple of low, medium, high"),
        ("limit_ms", "asystole_s", "the setting name 'asystole_s' is already used"),
        ("limit_ms", "clear_s", "the setting name 'clear_s' is already used"),
        ("float = 120.0", "str = 'model.pkl'", "must be an int or a float"),
        ("count: int = 0", "count: int", "the state field count needs a default"),
        ("int = 0", "object = print", "its state cannot be stored"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_plugin(write_plugin(tmp_path, old, new))


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("mine.py", "expected FILE_OR_MODULE:CLASS"),
        ("absent.py:Mine", "absent.py: No such file"),
        ("absent:Mine", "for a file, write absent.py"),
    ],
)
def test_a_mistake_in_the_reference_is_named(reference, message):
    with pytest.raises(InputError, match=message):
        load_plugin(reference)


def test_an_edited_file_is_loaded_again_and_may_import_its_siblings(tmp_path):
    first = load_plugin(write_plugin(tmp_path))
    assert load_plugin(write_plugin(tmp_path)) is first
    write_plugin(tmp_path, "= 0", "= 7", "plugin_sibling.py")
    (tmp_path / "mine.py").write_text("from plugin_sibling import Mine")
    assert load_plugin(f"{tmp_path}/mine.py:Mine").rule_type().count == 7
    assert load_plugin("plugin_sibling:Mine").name == "Mine"


def test_two_plugins_cannot_share_a_kind(tmp_path):
    other = write_plugin(tmp_path, "Mine", "Other", "other.py").replace(":Mine", ":Other")
    with pytest.raises(InputError, match="2 plugins have the kind 'mine'"):
        build_settings(None, [write_plugin(tmp_path), other])


def test_the_settings_file_names_plugins_and_sets_their_keys(tmp_path):
    reference, path = write_plugin(tmp_path), tmp_path / "qrsmon.toml"
    path.write_text(
        'plugins = ["mine.py:Mine"]\n[alarms]\nlimit_ms = 130\n'
        '[streams.b.alarms]\ndisabled = ["mine"]\n'
    )
    config = pickle.loads(pickle.dumps(load_config(path, [reference])))
    settings = config.get_stream_settings("b")
    assert [plugin.name for plugin in settings.alarms.plugins] == ["Mine"]
    assert (settings.alarms.limit_ms, settings.alarms.disabled) == (130, ("mine",))
    assert apply_limits(settings, {"profile": "neonate"}).alarms.tachy_bpm == 200
    with pytest.raises(InputError, match="did you mean 'limit_ms'"):
        apply_limits(settings, {"limit_s": 1})


def test_a_reload_loads_no_code(tmp_path):
    (path := tmp_path / "qrsmon.toml").write_text("")
    running = load_config(path)
    write_plugin(tmp_path, "import qrsmon", "raise SystemExit")
    path.write_text('plugins = ["mine.py:Mine"]')
    assert reload_config(running).plugins == ()
    path.write_text('plugins = ["mine.py:Mine"]\n[alarms]\nlimit_ms = 130')
    with pytest.raises(InputError, match="`plugins` has changed, which needs a restart"):
        reload_config(running)
