"""The alarms of one stream: the rules that raise them, and their lifecycle."""

from monitor.analysis.alarms.engine import AlarmEngine
from monitor.analysis.alarms.rules import KINDS
from monitor.analysis.alarms.settings import AlarmSettings

get_alarm_sort_key = KINDS.get_sort_key

__all__ = ["KINDS", "AlarmEngine", "AlarmSettings", "get_alarm_sort_key"]
