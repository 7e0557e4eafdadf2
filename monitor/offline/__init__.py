"""Offline analysis of complete records."""
