"""The state of one stream, on which the rest of the daemon operates."""
