"""Load the settings file, and resolve each stream's settings from it."""

import math
import os
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.inspect import FloatType, IntType, Metadata, type_info
from msgspec.structs import fields

from monitor.analysis.alarms.plugins.loading import (
    Plugin,
    PluginSource,
    load_plugins,
    resolve_reference,
)
from monitor.analysis.alarms.plugins.settings import get_settings_type
from monitor.analysis.settings import Settings
from monitor.errors import InputError
from monitor.settings.daemon import DaemonSettings, LimitSettings, SecuritySettings

Table = dict[str, Any]

_NON_ANALYSIS_TABLES = ("daemon", "limits", "security", "streams", "plugins")
_PATH_KEYS = ("state_dir", "key", "allow", "http_token_file", "basis")


@dataclass(frozen=True)
class Config:
    """The contents of a settings file. `Config()` has the defaults."""

    daemon: DaemonSettings = field(default_factory=DaemonSettings)
    limits: LimitSettings = field(default_factory=LimitSettings)
    security: SecuritySettings = field(default_factory=SecuritySettings)
    analysis: Table = field(default_factory=dict)
    overrides: dict[str, Table] = field(default_factory=dict)  # by stream id or pattern
    path: Path | None = None
    options: dict[str, Table] = field(default_factory=dict)  # from the command line, by table
    plugins: tuple[Plugin, ...] = ()  # of the file and of the command line
    plugin_references: tuple[str, ...] = ()  # the file's `plugins`, with absolute paths
    _settings_cache: dict[tuple[str, ...], Settings] = field(default_factory=dict, compare=False)

    def get_stream_settings(self, stream: str) -> Settings:
        """Merge the defaults, the patterns matching `stream` in file order, and its own table."""
        return self._merge_overrides(self._list_matching_tables(stream))

    def should_record(self, stream: str) -> bool:
        values = [self.overrides[name].get("record") for name in self._list_matching_tables(stream)]
        return next((value for value in reversed(values) if value is not None), self.daemon.record)

    def apply_options(self, **tables: Table) -> Config:
        """Return a copy with command-line overrides of keys in `daemon` or `security`."""
        updated_tables = {
            name: msgspec.structs.replace(getattr(self, name), **table)
            for name, table in tables.items()
        }
        return replace(self, options=_merge_tables(self.options, tables), **updated_tables)

    def apply_profile(self, profile: str) -> Config:
        """Return a copy in which every stream uses the alarm profile `profile`."""
        change = {"alarms": {"profile": profile}}
        overrides = {name: _merge_tables(table, change) for name, table in self.overrides.items()}
        analysis = _merge_tables(self.analysis, change)
        config = replace(self, analysis=analysis, overrides=overrides, _settings_cache={})
        config.list_all_settings()  # validates them
        return config

    def add_plugins(self, sources: Iterable[PluginSource]) -> Config:
        """Return a copy that also has the plugins of `sources`."""
        plugins = load_plugins([*self.plugins, *load_plugins(sources)])
        config = replace(self, plugins=plugins, _settings_cache={})
        config.list_all_settings()  # validates them
        return config

    def list_all_settings(self) -> list[Settings]:
        """Return the default settings, followed by the settings for each table of overrides."""
        return [self._merge_overrides(()), *map(self.get_stream_settings, self.overrides)]

    def _list_matching_tables(self, stream: str) -> tuple[str, ...]:
        patterns = [name for name in self.overrides if name != stream and fnmatchcase(stream, name)]
        return (*patterns, stream) if stream in self.overrides else tuple(patterns)

    def _merge_overrides(self, names: tuple[str, ...]) -> Settings:
        if names not in self._settings_cache:
            table = self.analysis
            for name in names:
                table = _merge_tables(table, self.overrides[name])
            table_path = [f'streams."{names[-1]}"'] if names else []
            if names:  # `record` is a daemon setting, not an analysis setting
                _convert_table({"record": table.pop("record", False)}, DaemonSettings, table_path)
            alarms_type, alarms_path = get_settings_type(self.plugins), [*table_path, "alarms"]
            alarms = _convert_table(table.get("alarms", {}), alarms_type, alarms_path)
            settings = _convert_table(table | {"alarms": {}}, Settings, table_path)
            settings = msgspec.structs.replace(settings, alarms=alarms)
            confidence = settings.alarms.confidence or settings.models.confidence
            self._settings_cache[names] = apply_limits(settings, {"confidence": confidence})
        return self._settings_cache[names]


def load_config(
    path: str | os.PathLike[str] | None, plugins: Iterable[PluginSource] = ()
) -> Config:
    """Read and validate the settings file `path`. Paths in it are relative to its directory.

    The plugins that it names are loaded, followed by `plugins`.
    """
    added_plugins = load_plugins(plugins)
    if path is None:
        return Config().add_plugins(added_plugins)
    try:
        config = _read_config(Path(path))
        return config.add_plugins([*config.plugin_references, *added_plugins])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def reload_config(running: Config) -> Config:
    """Read the file of `running` again. It keeps its plugins, since a request must load no code."""
    if running.path is None:
        raise InputError("the daemon was started without --config, so it has no file to read")
    hint = ""
    try:
        config = _read_config(running.path)
        if config.plugin_references != running.plugin_references:
            hint = "; `plugins` has changed, which needs a restart"
        config = config.add_plugins(running.plugins)
    except InputError as error:
        raise InputError(f"{running.path}: {error}{hint}") from None
    return config.apply_options(**running.options)


def apply_limits(settings: Settings, limits: Table) -> Settings:
    """Return `settings` with the `[alarms]` keys in `limits` changed and validated."""
    if not limits:
        return settings
    table = settings.alarms.get_explicit_values() | limits
    return msgspec.structs.replace(
        settings, alarms=_convert_table(table, type(settings.alarms), ["alarms"])
    )


def list_changed_keys[S: Struct](old: S, new: S) -> list[str]:
    """Return the keys whose values differ between `old` and `new`, nested ones as `table.key`."""
    names = []
    for name in old.__struct_fields__ if old != new else ():
        before, after = getattr(old, name), getattr(new, name)
        if isinstance(before, Struct):
            names += [f"{name}.{key}" for key in list_changed_keys(before, after)]
        elif before != after:
            names.append(name)
    return names


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line_number = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"has another encoding in line {line_number}; save the file as UTF-8"
        ) from None


def _parse_toml(text: str) -> Table:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = text.split("\n")[error.lineno - 1].strip()
        raise InputError(f"{error}: {line!r}{_get_syntax_hint(line)}") from None


def _get_syntax_hint(line: str) -> str:
    if "\\" in line:
        return "; put a Windows path in 'single quotes'"
    if set(line) & set("“”‘’„"):
        return '; use straight "quotes"'
    if "," in line and line.partition("=")[2].strip()[:1].isdigit():
        return "; write decimals with a point"
    if "\0" in line:
        return "; save the file as UTF-8"
    if "\xa0" in line:
        return "; it has a no-break space"
    return ""


def _normalize_values(table: Table, directory: Path, table_path: list[str]) -> None:
    """Resolve the paths in `table` against `directory`, and reject NaN."""
    for key, value in table.items():
        name = ".".join([*table_path, key])
        if isinstance(value, dict):
            _normalize_values(value, directory, [*table_path, key])
        elif isinstance(value, float) and math.isnan(value):
            raise InputError(f"{name} must be a number, got nan")
        elif key in _PATH_KEYS and isinstance(value, str):
            table[key] = str(directory / os.path.expanduser(value))  # noqa: PTH111 (never raises)


def _read_config(path: Path) -> Config:
    """Return the file's tables. Its plugins are not loaded, nor its analysis settings validated."""
    table, directory = _parse_toml(read_text(path)), path.absolute().parent
    _normalize_values(table, directory, [])
    references = table.get("plugins", [])
    if not (isinstance(references, list) and all(isinstance(item, str) for item in references)):
        raise InputError(
            f'plugins must be a list such as ["my_rule.py:MyRule"], got {references!r}'
        )
    overrides = table.get("streams", {})
    if not isinstance(overrides, dict) or not all(
        isinstance(override, dict) for override in overrides.values()
    ):
        raise InputError('streams: overrides go in tables such as [streams."bed1".alarms]')
    return Config(
        daemon=_convert_table(table.get("daemon", {}), DaemonSettings, ["daemon"]),
        limits=_convert_table(table.get("limits", {}), LimitSettings, ["limits"]),
        security=_convert_table(table.get("security", {}), SecuritySettings, ["security"]),
        analysis={key: value for key, value in table.items() if key not in _NON_ANALYSIS_TABLES},
        overrides=overrides,
        path=path.absolute(),
        plugin_references=tuple(resolve_reference(item, directory) for item in references),
    )


def _merge_tables(base: Table, changes: Table) -> Table:
    merged = base | changes
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            merged[key] = _merge_tables(base[key], value)
    return merged


def _convert_table[S: Struct](table: object, struct_type: type[S], table_path: list[str]) -> S:
    try:
        return msgspec.convert(table, struct_type)
    except msgspec.ValidationError as error:
        # Convert each key alone, to name the one at fault.
        types = {info.name: info.type for info in fields(struct_type)}
        for key, value in table.items() if isinstance(table, dict) else ():
            name = ".".join([*table_path, key])
            if key not in types:
                valid_keys = [*types, *(() if table_path else _NON_ANALYSIS_TABLES)]
                raise InputError(
                    f"unknown setting {name!r}; {_suggest_setting(key, valid_keys)}"
                ) from None
            if isinstance(types[key], type) and issubclass(types[key], Struct):
                _convert_table(value, types[key], [*table_path, key])
            try:
                msgspec.convert(value, types[key])
            except msgspec.ValidationError as cause:
                reason = _describe_range(types[key]) or cause
                raise InputError(f"{name} = {value!r}: {reason}") from None
        raise InputError(f"{'.'.join(table_path) or 'settings'}: {error}") from None


def _describe_range(annotation: object) -> str | None:
    """Return the range of a numeric setting in words, since a ward's user reads its errors too."""
    info = type_info(annotation)
    match info.type if isinstance(info, Metadata) else info:
        case FloatType(ge=int() | float() as minimum, le=int() | float() as maximum):
            return f"must be a number from {minimum:g} to {maximum:g}"
        case IntType(ge=int() as minimum, le=int() as maximum):
            return f"must be a whole number from {minimum} to {maximum}"
    return None


def _suggest_setting(key: str, valid_keys: list[str]) -> str:
    if key == "plugins":
        return "it goes at the top of the file, before any table"
    if matches := get_close_matches(key.lower(), valid_keys, n=1):
        return f"did you mean {matches[0]!r}?"
    return f"the settings there are {', '.join(valid_keys)}"
