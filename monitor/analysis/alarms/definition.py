"""The definition of an alarm kind, and the registry of all definitions."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from monitor.protocol.events import Alarm, AlarmKind, Priority

# An inhibition may name a group, so that a new kind needs no change in the other rules.
#   arrest: a lethal rhythm                    rhythm: the rate is too fast or too slow
#   minor: any other finding in the beats      technical: monitoring is impaired
#   chart: a statistic is out of control, whatever the cause
Group = Literal["arrest", "rhythm", "minor", "technical", "chart"]
Source = Literal["rule", "models", "daemon"]
PRIORITY_LEVELS: dict[Priority, int] = {"low": 0, "medium": 1, "high": 2}
PLUGIN_RANK = 1000  # added to a plugin's ranks, so that it never hides a built-in alarm


class AlarmDefinition(Struct, frozen=True, kw_only=True):
    """The properties of an alarm kind that the engine, the daemon and the ward page use.

    Examples
    --------
    >>> qrsmon.AlarmDefinition(title="The wide QRS", headline="Wide QRS").default_priority
    'low'
    """

    title: str  # the subject of a sentence in a message
    headline: str  # short enough for a tile of the ward page
    priorities: tuple[Priority, ...] = ("low",)  # the default first
    rank: int = 0  # among the alarms of one priority, the lowest rank is listed first
    group: Group = "minor"
    setting_names: tuple[str, ...] = ()  # the keys of `[alarms]` that it depends on
    can_disable: bool = True
    is_about_rate: bool = False  # if so, it colours the heart rate on the ward page
    source: Source = "rule"  # the other two sources report through `AlarmEngine.set_condition`
    # Raising it clears these, and they cannot be raised while it is active: it is more specific.
    supersedes: tuple[AlarmKind | Group, ...] = ()
    # These cannot be raised while it is active. One that is already active stays active.
    inhibits: tuple[AlarmKind | Group, ...] = ()
    # These cannot be raised while it is retained between two episodes; see `recurrence`.
    inhibits_while_retained: tuple[AlarmKind | Group, ...] = ()
    # The priorities at which it is retained between episodes. An alarm that reports that the heart
    # is not monitored must be true whenever it is active, so it is never retained.
    retained_priorities: tuple[Priority, ...] = ("low", "medium")
    family: str | None = None  # episodes of the kinds of one family count as recurrences
    # If so, `evidence.leads` lists its episodes, and a new one is never merged as a recurrence.
    has_episodes_by_lead: bool = False

    @property
    def default_priority(self) -> Priority:
        return self.priorities[0]


class AlarmRegistry(dict[AlarmKind, AlarmDefinition]):
    """The definition of every kind, in order of rank, and the inhibitions between the kinds."""

    def __init__(self, definitions: dict[AlarmKind, AlarmDefinition]) -> None:
        super().__init__(sorted(definitions.items(), key=lambda item: item[1].rank))
        self.definitions = definitions  # in order of declaration
        self.superseded = {
            kind: self.expand_groups(definition.supersedes) for kind, definition in self.items()
        }
        self.inhibitors = {
            kind: self._find_referring_kinds(kind, "supersedes", "inhibits") for kind in self
        }
        self.retained_inhibitors = {
            kind: self._find_referring_kinds(kind, "inhibits_while_retained") for kind in self
        }

    def __missing__(self, kind: str) -> AlarmDefinition:
        """Return a definition for `kind`, which a plugin of an earlier run declared."""
        return AlarmDefinition(title=f"The alarm {kind}", headline=kind, rank=PLUGIN_RANK)

    def expand_groups(self, names: Iterable[AlarmKind | Group]) -> list[AlarmKind]:
        """Return the kinds in `names`, with each group replaced by its kinds."""
        items = self.definitions.items()
        return [
            kind for name in names for kind, definition in items if name in (kind, definition.group)
        ]

    def list_by_source(self, *sources: Source) -> list[AlarmKind]:
        return [
            kind for kind, definition in self.definitions.items() if definition.source in sources
        ]

    def list_same_family(self, kind: AlarmKind) -> list[AlarmKind]:
        """Return the other kinds of the family of `kind`."""
        family = self[kind].family
        return [
            other for other in self if family and other != kind and self[other].family == family
        ]

    def get_sort_key(self, alarm: Alarm) -> tuple[int, bool, int]:
        """Return a key that sorts by descending priority, active before latched, and then rank."""
        return -PRIORITY_LEVELS[alarm.priority], not alarm.active, self[alarm.kind].rank

    def _find_referring_kinds(self, kind: AlarmKind, *field_names: str) -> frozenset[AlarmKind]:
        """Return the kinds whose definition lists `kind`, or its group, in any of `field_names`."""
        return frozenset(
            other
            for other, definition in self.items()
            if any(kind in self.expand_groups(getattr(definition, name)) for name in field_names)
        )
