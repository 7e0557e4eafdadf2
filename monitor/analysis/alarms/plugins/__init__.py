"""A user's own rules: loading them, and running them so that they cannot affect built-in alarms."""
