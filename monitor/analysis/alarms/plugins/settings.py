"""The `[alarms]` table with the plugins' keys and kinds.

Each tuple of plugins has its own subclass of `AlarmSettings`, so the plugins go wherever the
settings go: to a stream's engine, a report or a worker process.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal

import msgspec
from msgspec import structs

from monitor.analysis.alarms.definition import PLUGIN_RANK, AlarmDefinition, AlarmRegistry
from monitor.analysis.alarms.plugins.checks import list_own_settings
from monitor.analysis.alarms.plugins.loading import Plugin
from monitor.analysis.alarms.rule import CommonSettings
from monitor.analysis.alarms.rules import KINDS
from monitor.analysis.alarms.settings import AlarmSettings
from monitor.errors import InputError
from monitor.protocol.error_messages import describe_exception


@lru_cache
def get_settings_type(plugins: tuple[Plugin, ...]) -> type[AlarmSettings]:
    """Return the type of `[alarms]` with `plugins`. Raise `InputError` if two of them conflict."""
    if not plugins:
        return AlarmSettings
    settings_types = dict.fromkeys(plugin.rule_type.settings_type for plugin in plugins)
    fields = {
        (field.name, field.type, field.default): None
        for settings_type in settings_types
        for field in list_own_settings(settings_type)
    }
    _check_unique("class name", (plugin.name for plugin in plugins))
    _check_unique("kind", (kind for plugin in plugins for kind in plugin.rule_type.kinds))
    _check_unique("setting", (name for name, *_ in fields))
    kinds = AlarmRegistry(
        KINDS.definitions
        | {
            kind: _adapt_definition(definition, plugin)
            for plugin in plugins
            for kind, definition in plugin.rule_type.kinds.items()
        }
    )
    optional_kind: Any = Literal[*(kind for kind in kinds if kinds[kind].can_disable)]
    settings_subclass: Any = msgspec.defstruct(
        "AlarmSettings",
        [*fields, ("disabled", tuple[optional_kind, ...], ())],
        bases=(_PluginSettingsBase,),
        namespace={"plugins": plugins, "kinds": kinds},
        kw_only=True,
    )
    return settings_subclass


class _PluginSettingsBase(AlarmSettings, frozen=True):
    def __post_init__(self) -> None:
        super().__post_init__()
        for plugin in self.plugins:
            try:
                select_plugin_settings(self, plugin)  # runs the plugin's own `__post_init__`
            except Exception as error:
                raise InputError(f"plugin {plugin.name}: {describe_exception(error)}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return _create_settings, (self.plugins, self.get_explicit_values())


def _create_settings(plugins: tuple[Plugin, ...], values: dict[str, Any]) -> AlarmSettings:
    return get_settings_type(plugins)(**values)


def select_plugin_settings(settings: AlarmSettings, plugin: Plugin) -> CommonSettings:
    """Return the values of `settings` as an instance of the `settings_type` of `plugin`."""
    settings_type = plugin.rule_type.settings_type
    names = settings_type.__struct_fields__
    return settings_type(**{name: getattr(settings, name) for name in names})


def adapt_stored_values(stored: Mapping[str, Any], base: AlarmSettings) -> dict[str, Any]:
    """Return the `[alarms]` values of `stored` that the plugins of `base` accept.

    `stored` may be from a run with other plugins. Its built-in values are always returned.
    """
    values = {name: value for name, value in stored.items() if name in base.__struct_fields__}
    if "disabled" in values:
        values["disabled"] = [
            kind
            for kind in values["disabled"]
            if base.kinds[kind].can_disable and kind in base.kinds
        ]
    with suppress(msgspec.ValidationError):
        msgspec.convert(base.get_explicit_values() | values, type(base))
        return values
    return {name: values[name] for name in values if name in AlarmSettings.__struct_fields__}


def _adapt_definition(definition: AlarmDefinition, plugin: Plugin) -> AlarmDefinition:
    """Return `definition` ranked after the built-in kinds, and in a family apart from theirs."""
    own_names = tuple(field.name for field in list_own_settings(plugin.rule_type.settings_type))
    return structs.replace(
        definition,
        rank=PLUGIN_RANK + max(definition.rank, 0),
        family=definition.family and f"{plugin.name}.{definition.family}",
        setting_names=definition.setting_names or own_names,
    )


def _check_unique(description: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} plugins have the {description} {name!r}; rename one")
