"""The `[alarms]` table, assembled from the settings types of the rules."""

from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, get_args

import msgspec
from msgspec import UNSET

from monitor.analysis.alarms.definition import AlarmRegistry
from monitor.analysis.alarms.rule import CommonSettings, Profile, ProfileDefaults
from monitor.analysis.alarms.rules import KINDS, RULES
from monitor.errors import InputError

PROFILES: tuple[str, ...] = get_args(Profile)
_SETTINGS_TYPES = list(dict.fromkeys(rule.settings_type for rule in RULES.values()))
_FIELDS = {
    field.name: field
    for settings_type in _SETTINGS_TYPES
    for field in msgspec.structs.fields(settings_type)
}
_PROFILE_DEFAULTS = {
    name: annotation
    for name, field in _FIELDS.items()
    for annotation in get_args(field.type)
    if isinstance(annotation, ProfileDefaults)
}


class _AlarmSettingsBase(CommonSettings, frozen=True, dict=True):
    # A subclass from `plugins.settings` overrides these two.
    plugins: ClassVar[tuple[Any, ...]] = ()
    kinds: ClassVar[AlarmRegistry] = KINDS

    def __post_init__(self) -> None:
        if self.profile not in PROFILES:
            raise InputError(f"profile must be one of {', '.join(PROFILES)}, got {self.profile!r}")
        vars(self)["_defaulted_names"] = [
            name for name in _PROFILE_DEFAULTS if getattr(self, name) is UNSET
        ]
        for name in vars(self)["_defaulted_names"]:
            value = getattr(_PROFILE_DEFAULTS[name], self.profile, None) or _FIELDS[name].default
            msgspec.structs.force_setattr(self, name, value)
        for settings_type in _SETTINGS_TYPES:
            if validate := getattr(settings_type, "__post_init__", None):
                validate(self)

    def get_explicit_values(self) -> dict[str, Any]:
        """Return the values except the profile's defaults, so that the profile can be changed."""
        defaulted_names = vars(self).get("_defaulted_names", ())
        return {
            name: value
            for name, value in msgspec.to_builtins(self).items()
            if name not in defaulted_names
        }

    def __reduce__(self) -> tuple[Any, ...]:
        # By default, a copy would have the profile's defaults as explicit values.
        return partial(type(self), **self.get_explicit_values()), ()


if TYPE_CHECKING:

    class AlarmSettings(_AlarmSettingsBase, frozen=True):
        disabled: tuple[str, ...] = ()

        def __init__(self, **settings: Any) -> None: ...
        def __getattr__(self, name: str) -> Any: ...

else:
    _OptionalKind = Literal[*(kind for kind, definition in KINDS.items() if definition.can_disable)]
    AlarmSettings = msgspec.defstruct(
        "AlarmSettings",
        [
            *(
                (name, field.type, UNSET if name in _PROFILE_DEFAULTS else field.default)
                for name, field in _FIELDS.items()
            ),
            ("disabled", tuple[_OptionalKind, ...], ()),
        ],
        bases=(_AlarmSettingsBase,),
        module=__name__,
        kw_only=True,
        forbid_unknown_fields=True,
    )
