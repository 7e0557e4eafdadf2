"""The `qrsmon` command, with a module for each subcommand."""

from monitor.cli.group import main

__all__ = ["main"]
