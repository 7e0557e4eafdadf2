"""`qrsmon end`."""

import click

from monitor.cli.connection_options import add_daemon_options, query_daemons
from monitor.cli.event_formatting import escape_unprintable
from monitor.client.keys import Keys


@click.command()
@click.argument("stream")
@add_daemon_options
def command(stream: str, endpoints: list[str], keys: Keys | None) -> None:
    """End a stream whose source has stopped permanently.

    This clears the stream's no_data alarm.
    """
    for _ in query_daemons(endpoints, keys, lambda daemon: daemon.end_stream(stream)):
        click.echo(f"{escape_unprintable(stream)} has ended.")
