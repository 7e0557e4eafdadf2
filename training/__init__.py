"""Fit the weights in `monitor/analysis/weights`. docs/training.md describes the workflow."""
