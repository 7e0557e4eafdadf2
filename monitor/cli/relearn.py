"""`qrsmon relearn`."""

import click

from monitor.cli.connection_options import add_daemon_options, query_daemons
from monitor.cli.event_formatting import escape_unprintable
from monitor.client.keys import Keys


@click.command()
@click.argument("stream")
@add_daemon_options
def command(stream: str, endpoints: list[str], keys: Keys | None) -> None:
    """Make a stream learn its patient again, as after moving the electrodes."""
    for _ in query_daemons(endpoints, keys, lambda daemon: daemon.relearn(stream)):
        click.echo(f"{escape_unprintable(stream)} is relearning.")
