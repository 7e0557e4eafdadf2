"""`no_data` and `overrun`. They depend on a clock, so the daemon's watchdog reports them."""

from monitor.analysis.alarms.definition import AlarmDefinition
from monitor.analysis.alarms.rule import Rule


def _define_fault(title: str, headline: str, rank: int) -> AlarmDefinition:
    return AlarmDefinition(
        title=title,
        headline=headline,
        priorities=("medium",),
        rank=rank,
        group="technical",
        can_disable=False,
        source="daemon",
        retained_priorities=(),
    )


class DaemonFaults(Rule):
    kinds = {
        "no_data": _define_fault("Loss of data", "No data", rank=40),
        "overrun": _define_fault("The overrun", "Overrun", rank=110),
    }
