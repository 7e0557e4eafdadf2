"""`qrsmon silence`."""

import click

from monitor.cli.connection_options import Duration, add_daemon_options, query_daemons
from monitor.cli.event_formatting import add_json_lines_option, echo_event, escape_unprintable
from monitor.client.keys import Keys


@click.command()
@click.argument("stream")
@click.argument("kind", required=False)
@click.option(
    "--for",
    "seconds",
    type=Duration(),
    default="2m",
    show_default=True,
    help="The duration, up to a day. 0 ends a silence.",
)
@add_daemon_options
@add_json_lines_option
def command(
    stream: str,
    kind: str | None,
    seconds: float,
    endpoints: list[str],
    keys: Keys | None,
    as_json: bool,
) -> None:
    """Silence a stream's alarms temporarily.

    Give a KIND to silence only that. The alarms are still published, marked as silenced, and an
    alarm of higher priority ends the silence. The duration is measured in signal time, or in wall
    time if the source has stopped.
    """
    responses = query_daemons(endpoints, keys, lambda daemon: daemon.silence(stream, seconds, kind))
    for events in responses:
        for event in events:
            echo_event(event, as_json)
        outcome = f"silenced for {seconds:g} s" if seconds else "no longer silenced"
        click.echo(f"{escape_unprintable(stream)}: {kind or 'alarms'} {outcome}.", err=True)
