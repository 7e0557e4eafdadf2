"""Utilities shared by the main loop and the other threads."""
