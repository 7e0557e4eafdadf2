"""The output path: from an event to the journal and the subscribers."""
