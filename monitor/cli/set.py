"""`qrsmon set`."""

import tomllib
from typing import Any

import click
import msgspec

from monitor.cli.connection_options import add_daemon_options, query_daemons
from monitor.cli.event_formatting import escape_unprintable
from monitor.client.keys import Keys
from monitor.protocol.error_messages import format_toml_value

# Parameters of `Control.set_limits` that a NAME would collide with, and what to use instead.
_RESERVED_NAMES = {
    "reset": "--reset to reset every limit",
    "new": "--new to prepare a bed",
    "patient": "`qrsmon discharge` for a new patient",
}


def _parse_limits(
    _: click.Context, __: click.Parameter, assignments: tuple[str, ...]
) -> dict[str, Any]:
    limits: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals):
            raise click.BadParameter(f"{assignment!r} is not NAME=VALUE, such as brady_bpm=45")
        name = name.removeprefix("alarms.").replace("models.confidence", "confidence")
        limits[name] = None if text == "default" else _parse_value(name, text)
    return limits


def _parse_value(name: str, text: str) -> Any:
    """Parse `text` as a TOML value. A list may lack its quotes, which a shell removes."""
    if name == "disabled":
        return [kind for item in text.strip("[]").split(",") if (kind := item.strip("\"' "))]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text  # the daemon rejects it, with a message that names the expected type


@click.command()
@click.argument("stream")
@click.argument("limits", metavar="[NAME=VALUE]...", nargs=-1, callback=_parse_limits)
@click.option(
    "--reset", is_flag=True, help="First reset every limit to its value in the settings file."
)
@click.option("--new", is_flag=True, help="Prepare a bed that has not had a stream yet.")
@add_daemon_options
@click.option("--json", "as_json", is_flag=True, help="Print the limits as one line of JSON.")
def command(
    stream: str,
    limits: dict[str, Any],
    reset: bool,
    new: bool,
    endpoints: list[str],
    keys: Keys | None,
    as_json: bool,
) -> None:
    """Change a bed's alarm limits, or list them.

    A NAME is a key of the [alarms] settings, as in brady_bpm=45 or disabled=irregular,drift, or
    confidence. The VALUE `default` resets that limit. A change applies at once. It stays with the
    bed until a reset or a discharge, even if the stream ends.
    """
    for name in limits.keys() & _RESERVED_NAMES:
        raise click.UsageError(f"{name} is not a limit; use {_RESERVED_NAMES[name]}")
    responses = query_daemons(
        endpoints, keys, lambda daemon: daemon.set_limits(stream, reset=reset, new=new, **limits)
    )
    for bed_limits in responses:
        for warning in bed_limits.warnings:
            click.echo(f"Warning: {warning}", err=True)
        if as_json:
            click.echo(msgspec.json.encode(bed_limits))
            continue
        if reset:
            click.echo(f"{escape_unprintable(stream)}: the limits are reset.")
        for name, value in bed_limits.in_force.items():
            if name in limits or not (limits or reset):
                default = format_toml_value(bed_limits.defaults[name])
                note = f"  # set for this bed; else {default}" if name in bed_limits.own else ""
                click.echo(f"{name} = {format_toml_value(value)}{note}")
