"""The `qrsmon` command group. Each subcommand is a module in this package, listed in `TASKS`."""

import errno
import io
import os
import sys
from importlib import import_module
from typing import Any

import click

from monitor.errors import QrsmonError

TASKS = {
    "First steps": ("demo", "run", "replay", "subscribe", "status"),
    "Answer alarms": ("ack", "silence", "history"),
    "Manage beds": ("set", "relearn", "discharge", "end", "recordings", "export"),
    "Study records": ("analyze", "report", "evaluate", "basis", "predict", "compress"),
    "Operate a daemon": ("init", "keygen", "reload", "backup"),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in TASKS.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _load_command(cmd_name) if cmd_name in self.list_commands(ctx) else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the commands by task, each with the untruncated first sentence of its help."""
        width = max(map(len, self.list_commands(ctx)))
        for task, names in TASKS.items():
            with formatter.section(task):
                rows = [
                    (name.ljust(width), _load_command(name).get_short_help_str(limit=sys.maxsize))
                    for name in names
                ]
                formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except QrsmonError as error:
            raise click.ClickException(str(error)) from error
        finally:
            if sys.stdout:
                sys.stdout.flush()  # at interpreter exit, a failure could not be reported

    def main(self, *arguments: Any, **options: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a legacy code page lacks most letters
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return super().main(*arguments, **options)
        except OSError as error:
            if not (message := _describe_os_error(error)):
                raise
            click.ClickException(message).show()
            sys.exit(1)


def _describe_os_error(error: OSError) -> str | None:
    """Return a message for `error` if it is a file or output error, otherwise None.

    Unwritable standard output is redirected to the null device, or Python would retry it at exit.
    """
    try:
        sys.stdout.flush()
        os.write(sys.stdout.fileno(), b"")
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return f"cannot write to standard output: {error.strerror}"
    if error.filename:
        return f"{error.filename}: {error.strerror}"
    return error.strerror if error.errno in (errno.ENOSPC, errno.EFBIG) else None


def _load_command(name: str) -> click.Command:
    command: click.Command = import_module(f"{__package__}.{name}").command
    return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="qrsmon")
def main() -> None:
    """A real-time ECG monitor for research. It is not a medical device."""
