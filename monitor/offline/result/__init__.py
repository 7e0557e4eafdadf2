"""Analyse a signal into DataFrames of its beats and alarms."""

from monitor.offline.result.data_frames import Result, analyze

__all__ = ["Result", "analyze"]
