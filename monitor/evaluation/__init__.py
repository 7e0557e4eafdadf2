"""Score the live Analyzer against annotated records, by ANSI/AAMI EC57."""

from monitor.evaluation.run import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
