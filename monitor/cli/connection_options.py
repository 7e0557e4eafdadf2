"""The options and helpers with which a command connects to daemons."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import wraps
from pathlib import Path
from typing import Any

import click

from monitor.client.connection import DEFAULT_EVENTS
from monitor.client.control import Control
from monitor.client.keys import DAEMON_KEY_VARIABLE, KEY_VARIABLE, Keys, find_keys
from monitor.errors import QrsmonError, RequestError, UnreachableError

Command = Callable[..., Any]

_SECONDS_PER_UNIT = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


class Duration(click.ParamType):
    """A duration in seconds, given as a number or with a unit: 90s, 5m, 2h or 7d."""

    name = "duration"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        seconds = parse_duration(str(value))
        if seconds is None:
            self.fail(f"{value!r} is not a duration such as 90, 5m, 2h or 7d", param, ctx)
        return seconds


def parse_duration(text: str) -> float | None:
    parts = re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d|)", text.strip().lower())
    return float(parts[1]) * _SECONDS_PER_UNIT[parts[2]] if parts else None


def parse_time_option(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    """Convert `text`, an ISO 8601 time or an age such as 2h, to Unix seconds."""
    if text is None:
        return None
    try:
        return datetime.fromisoformat(text).timestamp()
    except ValueError, OverflowError:
        age_s = parse_duration(text)
    if age_s is None:
        raise click.BadParameter(f"{text!r} is neither a time (2026-03-01T08:00) nor an age (2h)")
    return time.time() - age_s


def add_key_options(command: Command) -> Command:
    """Add --key and --daemon-key, which `command` receives as one argument, `keys`."""

    @click.option("--key", metavar="FILE", help=f"Your .key_secret file.  [env: {KEY_VARIABLE}]")
    @click.option(
        "--daemon-key",
        metavar="FILE",
        help=f"The daemon's .key file.  [env: {DAEMON_KEY_VARIABLE}]",
    )
    @wraps(command)
    def call_with_keys(key: str | None, daemon_key: str | None, **arguments: Any) -> Any:
        return command(keys=find_keys(key, daemon_key), **arguments)

    return call_with_keys


def add_daemon_options(command: Command) -> Command:
    """Add --from and the key options, which `command` receives as `endpoints` and `keys`."""
    return click.option(
        "--from",
        "endpoints",
        metavar="EP",
        multiple=True,
        default=[DEFAULT_EVENTS],
        envvar="QRSMON_FROM",
        show_default=True,
        show_envvar=True,
        callback=_split_endpoints,
        help="A daemon's events endpoint. Repeat it for several daemons.",
    )(add_key_options(command))


def query_daemons[T](
    endpoints: Sequence[str],
    keys: Keys | None,
    send_request: Callable[[Control], T],
    *,
    require_all: bool = False,
) -> Iterator[T]:
    """Yield the result of `send_request` for each of `endpoints`, then raise for any failures.

    A stream exists on only one daemon, so a `RequestError` counts only if every daemon returns one.
    With `require_all`, for results that would be incomplete, each one counts.
    """
    fatal_errors: list[QrsmonError] = []
    request_errors: list[QrsmonError] = []
    for endpoint in endpoints:
        try:
            with Control(endpoint, keys=keys) as control:
                yield send_request(control)
        except UnreachableError as error:
            fatal_errors.append(error)
        except RequestError as error:
            (fatal_errors if require_all else request_errors).append(error)
    if fatal_errors or len(request_errors) == len(endpoints):
        raise QrsmonError("\n".join(dict.fromkeys(map(str, fatal_errors or request_errors))))


def _split_endpoints(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> list[str]:
    return list(dict.fromkeys(part.strip() for value in values for part in value.split(",")))


def add_state_dir_option(store_name: str) -> Callable[[Command], Command]:
    help_text = f"Read the {store_name} in this directory, without a running daemon."
    path_type = click.Path(readable=False, path_type=Path)  # the reader reports the OS error
    return click.option("--state-dir", metavar="DIR", type=path_type, help=help_text)
