"""The settings of one stream's analysis."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct, field

from monitor.analysis.alarms.plugins.loading import PluginSource, load_plugins
from monitor.analysis.alarms.plugins.settings import get_settings_type
from monitor.analysis.alarms.rules.models import Confidence
from monitor.analysis.alarms.settings import AlarmSettings
from monitor.errors import InputError

MAX_COMPONENTS = 31  # one of a pattern's 32 is left for SPE

ComponentRule = Literal["variance", "mean_eigenvalue", "press", "xu_kailath"]
Percent = Annotated[float, Meta(gt=0, lt=100)]
Seconds = Annotated[float, Meta(ge=1, le=86_400)]


class ModelSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[models]` table."""

    limits: Literal["calibrated", "textbook"] = "calibrated"
    confidence: Confidence = 0.99
    components: ComponentRule | Annotated[int, Meta(ge=1, le=MAX_COMPONENTS)] = "mean_eigenvalue"
    variance_share: Annotated[float, Meta(gt=0, lt=1)] = 0.97  # for the "variance" rule
    basis: str | None = None  # a file from `qrsmon basis`, which scores beats while learning
    learning_beats: Annotated[int, Meta(ge=20, le=100_000)] = 20
    memory_beats: Annotated[int, Meta(ge=50, le=1_000_000)] = 200
    morphology_beats: Annotated[int, Meta(ge=2, le=1000)] = 8
    relearn_after_s: Seconds = 60.0
    # The limit for a decrease, or for the inverse increase. A steady drift needs 0.75 of it.
    drift_width_percent: Percent = 13.0
    drift_amplitude_percent: Percent = 25.0
    drift_shape_percent: Percent = 50.0
    trend_interval_s: Seconds = 10.0


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Everything that can be set for one stream."""

    alarms: AlarmSettings = field(default_factory=AlarmSettings)
    models: ModelSettings = field(default_factory=ModelSettings)
    # If set, each beat has Hermite coefficients that reconstruct it within this relative error.
    hermite_error: Annotated[float, Meta(ge=0.01, le=0.5)] | None = None


SettingsSource = Settings | Mapping[str, Any] | None  # a mapping has the settings file's tables


def build_settings(source: SettingsSource, plugins: Iterable[PluginSource] = ()) -> Settings:
    """Return the settings in `source`, with `plugins` added to any that it has."""
    source = source or Settings()
    if isinstance(source, Settings):
        if not plugins:
            return source
        plugins = (*source.alarms.plugins, *load_plugins(plugins))
        source = msgspec.to_builtins(source) | {"alarms": source.alarms.get_explicit_values()}
    alarms_type = get_settings_type(load_plugins(plugins))
    try:
        alarms = msgspec.convert(source.get("alarms", {}), alarms_type)
        settings = msgspec.convert({**source, "alarms": {}}, Settings)
    except msgspec.ValidationError as error:
        raise InputError(f"settings: {error}") from None
    return msgspec.structs.replace(settings, alarms=alarms)
