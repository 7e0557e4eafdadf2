"""The set of open streams: registry, scheduler, watchdog and recovery."""
