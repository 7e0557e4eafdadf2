"""Settings, with a default for everything."""
