"""qrsmon, a real-time ECG monitor for research. It is not a medical device.

The names in `__all__` are the public Python API. Each is imported on first use, so that a
program that only subscribes never loads numba.
"""

from importlib import import_module
from typing import Any

_MODULE_BY_NAME = {
    "Alarm": "monitor.protocol.events",
    "AlarmDefinition": "monitor.analysis.alarms.definition",
    "Analyzer": "monitor.analysis.analyzer",
    "Beat": "monitor.protocol.events",
    "CommonSettings": "monitor.analysis.alarms.rule",
    "CompressedQrs": "monitor.papers.compress",
    "Condition": "monitor.analysis.observations",
    "Control": "monitor.client",
    "Keys": "monitor.client",
    "QrsmonError": "monitor.errors",
    "RefusedError": "monitor.errors",
    "Rule": "monitor.analysis.alarms.rule",
    "Sender": "monitor.client",
    "Settings": "monitor.analysis.settings",
    "Status": "monitor.protocol.events",
    "Subscriber": "monitor.client",
    "Trend": "monitor.protocol.events",
    "UnreachableError": "monitor.errors",
    "analyze": "monitor.offline.result",
    "compare_compression": "monitor.papers.compress",
    "compress_qrs": "monitor.papers.compress",
    "evaluate": "monitor.evaluation",
    "fit_basis": "monitor.papers.basis",
    "make_report": "monitor.report",
    "predict_qrs": "monitor.papers.predict",
}
__all__ = list(_MODULE_BY_NAME)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULE_BY_NAME[name]), name)


def __dir__() -> list[str]:
    return __all__
