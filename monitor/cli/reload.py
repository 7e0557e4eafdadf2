"""`qrsmon reload`."""

import click

from monitor.cli.connection_options import add_daemon_options, query_daemons
from monitor.cli.event_formatting import escape_unprintable
from monitor.client.control import Control
from monitor.client.keys import Keys
from monitor.errors import QrsmonError, RequestError


@click.command()
@add_daemon_options
def command(endpoints: list[str], keys: Keys | None) -> None:
    """Make the daemon read its settings file again.

    Nothing changes if the file has an error. The output names any changed settings that need a
    restart.
    """
    error_messages = []

    def reload_settings(daemon: Control) -> None:
        prefix = f"{daemon.endpoint}: " * (len(endpoints) > 1)
        try:
            click.echo(prefix + escape_unprintable(daemon.reload().summary))
        except RequestError as error:  # unlike in a request about a stream, every error counts
            error_messages.append(f"{prefix}nothing has changed: {error}")

    try:
        list(query_daemons(endpoints, keys, reload_settings))
    except QrsmonError as error:
        error_messages.append(str(error))
    if error_messages:
        raise QrsmonError("\n".join(error_messages))
