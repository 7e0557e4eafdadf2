"""The Python side of the PCA models."""

from monitor.analysis.models.model_monitor import ModelMonitor

__all__ = ["ModelMonitor"]
