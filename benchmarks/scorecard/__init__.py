"""The paired scorecard. CONTRIBUTING.md describes the workflow, and docs/methods.md the method."""
