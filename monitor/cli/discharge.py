"""`qrsmon discharge`."""

import click

from monitor.cli.connection_options import add_daemon_options, query_daemons
from monitor.cli.event_formatting import escape_unprintable
from monitor.client.keys import Keys


@click.command()
@click.argument("stream")
@add_daemon_options
def command(stream: str, endpoints: list[str], keys: Keys | None) -> None:
    """Start a new patient on a bed.

    This resets the models, the limits set for the bed, and the patient's active and latched alarms.
    The history is retained, and the recording begins a new segment. It also works after the stream
    has ended.
    """
    for _ in query_daemons(endpoints, keys, lambda daemon: daemon.discharge(stream)):
        click.echo(f"{escape_unprintable(stream)} is discharged, and ready for its next patient.")
