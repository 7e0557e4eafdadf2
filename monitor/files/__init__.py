"""File utilities that every layer may use."""
