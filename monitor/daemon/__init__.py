"""The long-running process: sockets, streams, journal, metrics and web."""
