import pytest

from monitor.analysis.settings import Settings
from monitor.errors import InputError
from monitor.settings.load import apply_limits, load_config

SETTINGS_TEXT = """# Réglages
[daemon]
no_data_s = 9

[streams."Zoë".alarms]
tachy_bpm = 133
"""


@pytest.fixture
def settings_loader(tmp_path):
    def write_and_load(content):
        path = tmp_path / "qrsmon.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path)

    return write_and_load


def test_no_file_and_an_empty_file_give_the_defaults(settings_loader):
    for config in (load_config(None), settings_loader("")):
        assert config.get_stream_settings("bed1") == apply_limits(Settings(), {"confidence": 0.99})
        assert config.daemon.ingest.startswith("tcp://127.0.0.1:")


def test_overrides_apply_key_by_key_with_the_exact_id_last(settings_loader):
    config = settings_loader(
        """
        [alarms]
        brady_bpm = 45
        [streams.icu1.alarms]
        tachy_bpm = 135
        [streams."icu*".alarms]
        tachy_bpm = 130
        pause_s = 3
        [streams."bed[1]".alarms]
        pause_s = 2.5
        """
    )

    def get_limits(stream):
        alarms = config.get_stream_settings(stream).alarms
        return alarms.brady_bpm, alarms.tachy_bpm, alarms.pause_s

    defaults = Settings().alarms
    assert get_limits("icu1") == (45, 135, 3)
    assert get_limits("icu10") == (45, 130, 3)
    assert get_limits("ICU1") == (45, defaults.tachy_bpm, defaults.pause_s)
    assert get_limits("bed[1]")[2] == 2.5


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ("colour = 1", "unknown setting 'colour'"),
        ("[deamon]", "did you mean 'daemon'"),
        ("[alarms]\nplugins = []", "it goes at the top of the file"),
        ("plugins = 'a.py:A'", "plugins must be a list"),
        ("[daemon]\nCores = 2", "'daemon.Cores'; did you mean 'cores'"),
        ("[alarms]\ntachy = 2", "'alarms.tachy'; did you mean 'tachy_bpm'"),
        ("[streams.a.alarms]\nxyzzy = 2", 'streams."a".alarms.xyzzy'),
        ("[streams.a.daemon]\ncores = 2", 'streams."a".daemon'),
        ("[streams]\na = 2", "overrides go in tables"),
        ("[daemon]\ncores = 0", "daemon.cores = 0"),
        ("[daemon]\ncores = 'two'", "daemon.cores = 'two'"),
        ("[daemon]\nno_data_s = nan", "daemon.no_data_s"),
        ("[daemon]\nno_data_s = inf", "daemon.no_data_s"),
        ("[streams.a.alarms]\nasystole_s = -1", 'streams."a".alarms.asystole_s = -1'),
        ("[alarms]\nbrady_bpm = 130", "brady_bpm"),
        ("[alarms]\ndisabled = ['asystole']", "alarms.disabled"),
        ("[limits]\nmin_fs = 500\nmax_fs = 250", "min_fs (500) must not exceed max_fs (250)"),
        ("[security]\nkey = 'a'", "key and allow"),
        ("[alarms]\npause_s = 2,5", "decimals with a point"),
        ('[daemon]\nstate_dir = "C:\\Users\\me"', "single quotes"),
        ("[daemon]\nhttp = “127.0.0.1:1”", "straight"),
        (SETTINGS_TEXT.encode("cp1252"), "save the file as UTF-8"),
        (SETTINGS_TEXT.encode("utf-16"), "save the file as UTF-8"),
        ("[daemon]".encode("utf-16-le"), "save the file as UTF-8"),
    ],
)
def test_invalid_setting_is_named_in_the_error(settings_loader, text, expected_message):
    with pytest.raises(InputError) as exception_info:
        settings_loader(text)
    assert expected_message in str(exception_info.value)
    assert "qrsmon.toml" in str(exception_info.value)


def test_missing_file_is_named_in_the_error(tmp_path):
    with pytest.raises(InputError, match=r"none\.toml: cannot be read"):
        load_config(tmp_path / "none.toml")


@pytest.mark.parametrize(
    "content",
    [
        SETTINGS_TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        SETTINGS_TEXT.replace("\n", "\r").encode(),
    ],
    ids=["bom", "cr"],
)
def test_byte_order_mark_and_any_line_ending_are_accepted(settings_loader, content):
    config = settings_loader(content)
    assert config.daemon.no_data_s == 9
    assert config.get_stream_settings("Zoë").alarms.tachy_bpm == 133


def test_relative_paths_resolve_against_the_settings_directory(settings_loader, tmp_path):
    config = settings_loader(
        "[daemon]\nstate_dir = 'state'\n[streams.a.models]\nbasis = '/abs/b.json'"
    )
    assert config.daemon.state_dir == str(tmp_path / "state")
    assert config.get_stream_settings("a").models.basis == "/abs/b.json"
