"""The Analyzer and its alarm rules."""
