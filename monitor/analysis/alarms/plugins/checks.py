"""Reject a plugin's mistakes when it is loaded, rather than at the first beat of every stream."""

import inspect
from typing import Any, get_args

import msgspec
from msgspec.inspect import FloatType, IntType, Metadata, type_info
from msgspec.structs import FieldInfo, fields

from monitor.analysis.alarms.definition import PRIORITY_LEVELS, AlarmDefinition, Group
from monitor.analysis.alarms.plugins.stored_state import decode_rule, encode_rule
from monitor.analysis.alarms.rule import CommonSettings, Rule
from monitor.analysis.alarms.rules import KINDS
from monitor.analysis.alarms.settings import AlarmSettings
from monitor.errors import InputError
from monitor.protocol.error_messages import format_suggestion
from monitor.protocol.events import EVENT_TYPES
from monitor.protocol.requests import KIND_PATTERN, SetLimits

_GROUPS = get_args(Group)
_HANDLERS = [name for name in vars(Rule) if name.startswith("on_")] + ["get_deadline"]
_MISSPELLINGS = {"kinds": "kind", "settings_type": "settings"}
_RESERVED_KINDS = {*_GROUPS, *EVENT_TYPES}  # an event type shares the kinds' sequence counters


def check_rule_type(rule_type: Any) -> None:
    """Raise `InputError` unless `rule_type` can run as a plugin."""
    if not (isinstance(rule_type, type) and issubclass(rule_type, Rule)):
        raise InputError(f"expected a subclass of qrsmon.Rule, got {rule_type!r}")
    _check_handlers(rule_type)
    for name, misspelling in _MISSPELLINGS.items():
        if name not in vars(rule_type) and misspelling in vars(rule_type):
            raise InputError(f"it defines `{misspelling}`; did you mean `{name}`?")
    _check_settings(rule_type.settings_type)
    if not isinstance(rule_type.kinds, dict):
        raise InputError("`kinds` must be a dict from each alarm kind to its AlarmDefinition")
    for kind, definition in rule_type.kinds.items():
        _check_kind_name(kind)
        _check_definition(kind, definition, rule_type)
    _check_state(rule_type)


def list_own_settings(settings_type: type[CommonSettings]) -> list[FieldInfo]:
    """Return the fields of `settings_type` that it does not inherit from a built-in rule's."""
    inherited = {
        field.name: (field.type, field.default)
        for base in reversed(settings_type.__mro__)
        if base.__module__.startswith("monitor.")
        for field in fields(base)
    }
    return [
        field
        for field in fields(settings_type)
        if inherited.get(field.name) != (field.type, field.default)
    ]


def _check_handlers(rule_type: type[Rule]) -> None:
    for name in dir(rule_type):
        is_unknown = name.startswith("on_") and name not in _HANDLERS
        if is_unknown and callable(getattr(rule_type, name)):
            hint = format_suggestion(name, _HANDLERS)
            raise InputError(f"{name} would never be called, since it is not a handler{hint}")
    overridden = [name for name in _HANDLERS if getattr(rule_type, name) is not getattr(Rule, name)]
    if not {"on_beat", "on_signal_status"} & {*overridden}:
        raise InputError("it must define on_beat or on_signal_status")
    for name in overridden:
        parameters = list(inspect.signature(getattr(Rule, name)).parameters)
        try:
            inspect.signature(getattr(rule_type, name)).bind(*parameters)
        except TypeError:
            raise InputError(f"{name} must take ({', '.join(parameters)})") from None


def _check_settings(settings_type: Any) -> None:
    if not (isinstance(settings_type, type) and issubclass(settings_type, CommonSettings)):
        raise InputError(
            f"settings_type must be a subclass of qrsmon.CommonSettings, got {settings_type!r}"
        )
    for field in list_own_settings(settings_type):
        name, info = field.name, type_info(field.type)
        if hasattr(AlarmSettings, name) or name in SetLimits.__struct_fields__:
            raise InputError(f"the setting name {name!r} is already used by qrsmon")
        # A request can change a setting, so none may be a path or anything else that loads code.
        value_type = info.type if isinstance(info, Metadata) else info
        if not isinstance(value_type, FloatType | IntType) or field.required:
            raise InputError(f"the setting {name} must be an int or a float, with a default")
        try:
            msgspec.convert(field.default, field.type)
        except msgspec.ValidationError as error:
            raise InputError(f"the default {name} = {field.default!r}: {error}") from None


def _check_kind_name(kind: object) -> None:
    if not (isinstance(kind, str) and KIND_PATTERN.fullmatch(kind)):
        raise InputError(
            f"the kind {kind!r} must be 1 to 40 lower-case ASCII letters, digits and underscores, "
            "starting with a letter"
        )
    if kind in KINDS or kind in _RESERVED_KINDS:
        raise InputError(f"the kind {kind!r} is already used by qrsmon")


def _check_definition(kind: str, definition: object, rule_type: type[Rule]) -> None:
    if not isinstance(definition, AlarmDefinition):
        raise InputError(f"kinds[{kind!r}] must be a qrsmon.AlarmDefinition, got {definition!r}")
    if not (isinstance(definition.title, str) and isinstance(definition.headline, str)):
        raise InputError(f"the title and the headline of {kind} must be strings")
    if not (definition.priorities and {*definition.priorities} <= {*PRIORITY_LEVELS}):
        raise InputError(
            f"the priorities of {kind} must be a tuple of {', '.join(PRIORITY_LEVELS)}, "
            f"got {definition.priorities!r}"
        )
    if definition.group not in _GROUPS:
        raise InputError(
            f"the group of {kind} must be one of {', '.join(_GROUPS)}, got {definition.group!r}"
        )
    if definition.source != "rule" or definition.has_episodes_by_lead:
        raise InputError(f"{kind} sets source or has_episodes_by_lead, which a plugin cannot")
    for name in (*definition.supersedes, *definition.inhibits, *definition.inhibits_while_retained):
        if name not in rule_type.kinds:
            raise InputError(
                f"{kind} cannot inhibit or supersede {name!r}; a plugin may name only its own kinds"
            )
    for setting in definition.setting_names:
        if setting not in rule_type.settings_type.__struct_fields__:
            raise InputError(f"setting_names of {kind} has {setting!r}, which settings_type lacks")


def _check_state(rule_type: type[Rule]) -> None:
    if required_names := [field.name for field in fields(rule_type) if field.required]:
        raise InputError(f"the state field {required_names[0]} needs a default")
    rule = rule_type()
    try:
        decode_rule(encode_rule(rule), rule_type)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"its state cannot be stored: {error}. An annotated attribute is state, so keep a "
            "model or a file in a module-level variable"
        ) from None
