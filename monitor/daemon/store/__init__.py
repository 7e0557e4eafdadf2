"""The state directory: the journal, the checkpoints and the archive."""
