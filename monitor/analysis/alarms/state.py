"""The state of a stream's alarm engine, and its serialised form."""

from typing import Any

import msgspec
from msgspec import Struct, field

from monitor.analysis.alarms.history import BeatHistory
from monitor.analysis.alarms.lifecycle import LifecycleState
from monitor.analysis.alarms.plugins.stored_state import PluginState
from monitor.analysis.alarms.rules import RULES
from monitor.analysis.observations import Condition
from monitor.analysis.renamed_fields import RENAMED_ALARM_FIELDS
from monitor.analysis.snapshot import decode_versioned
from monitor.protocol.events import AlarmKind

SNAPSHOT_VERSION = 3
# A field for each rule. A rule that is missing from a snapshot gets its initial state.
Rules: Any = msgspec.defstruct(
    "Rules",
    [(name, rule, field(default_factory=rule)) for name, rule in RULES.items()],
    module=__name__,
    forbid_unknown_fields=True,
)


class EngineState(Struct, forbid_unknown_fields=True):
    version: int = SNAPSHOT_VERSION
    rules: Rules = field(default_factory=Rules)
    history: BeatHistory = field(default_factory=BeatHistory)
    lifecycle: LifecycleState = field(default_factory=LifecycleState)
    conditions: dict[AlarmKind, Condition] = {}  # as the models and the daemon last reported them
    inhibited_until: dict[AlarmKind, int] = {}  # for those conditions that were inhibited
    inherited_age_s: int = 0  # of usable signal since alarms were inherited from an earlier run
    plugins: dict[str, PluginState] = {}  # by name; updated only when a snapshot is taken


def decode_state(data: bytes) -> EngineState:
    return decode_versioned(
        data, EngineState, SNAPSHOT_VERSION, "the alarms' snapshot", _upgrade_state
    )


_STATUS_FIELDS_IN_VERSION_1 = (
    *("sample", "usable_leads", "missing_leads", "railed_leads", "constant_leads", "quality"),
    *("amplitude_mv", "fibrillation", "activity", "cycle_bpm", "too_fast_bpm", "active_leads"),
    *("flat_leads", "detached_leads", "tachycardia", "artefact"),
)
# These fields map alarm kinds to records, which RENAMED_ALARM_FIELDS lists under these names.
_RECORD_NAMES_BY_CONTAINER = {
    "active": "alarm",
    "latched": "alarm",
    "retained": "alarm",
    "series": "episode_series",
    "silences": "silence",
}


def _upgrade_state(state: dict[str, Any]) -> None:
    """Convert the decoded `state` of any earlier version to the current one, in place."""
    if state["version"] == 1:
        _upgrade_from_version_1(state)
    _rename_fields(state, "alarms")
    if status := state["rules"]["standstill"].get("last_second"):
        status["type"] = "SignalStatus"  # the msgspec tag, which version 2 stored as "Second"


def _rename_fields(value: Any, record_name: str) -> None:
    """Apply RENAMED_ALARM_FIELDS to `value`, the content of `record_name`, recursively."""
    if isinstance(value, list):
        for item in value:
            _rename_fields(item, record_name)
    elif isinstance(value, dict) and record_name in _RECORD_NAMES_BY_CONTAINER:
        for item in value.values():
            _rename_fields(item, _RECORD_NAMES_BY_CONTAINER[record_name])
    elif isinstance(value, dict):
        for stored_name, name in RENAMED_ALARM_FIELDS.get(record_name, {}).items():
            if stored_name in value:
                value[name] = value.pop(stored_name)
        for name, item in value.items():
            _rename_fields(item, name)


def _upgrade_from_version_1(state: dict[str, Any]) -> None:
    rules = state["rules"]
    state["standing"]["inherited"] = state.pop("carried")
    state["history"]["atrial_fibrillation"] = rules["irregular"].pop("log_odds", 0.0)
    if status := rules["standstill"].get("last_second"):
        rules["standstill"]["last_second"] = dict(
            zip(_STATUS_FIELDS_IN_VERSION_1, status, strict=False)
        )
