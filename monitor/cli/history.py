"""`qrsmon history`."""

from pathlib import Path
from typing import Any

import click
import msgspec

from monitor.cli.connection_options import (
    add_daemon_options,
    add_state_dir_option,
    parse_time_option,
    query_daemons,
)
from monitor.cli.event_formatting import add_json_lines_option, echo_event
from monitor.client.control import Control, read_history
from monitor.client.keys import Keys
from monitor.errors import QrsmonError
from monitor.protocol import requests
from monitor.protocol.events import Alarm, Status


@click.command()
@click.argument("stream_argument", metavar="[STREAM]", required=False)
@click.option("--stream", metavar="ID", help="The same as STREAM.")
@click.option("--kind", metavar="KIND", help="List only this kind of alarm.")
@click.option(
    "--priority", type=click.Choice(["high", "medium", "low"]), help="List only this priority."
)
@click.option(
    "--since",
    metavar="WHEN",
    callback=parse_time_option,
    help="Begin at this time or age, such as 2h.",
)
@click.option(
    "--until", metavar="WHEN", callback=parse_time_option, help="End at this time or age."
)
@click.option("--limit", type=click.IntRange(min=1), help="List only the newest N events.")
@click.option(
    "--changes/--no-changes",
    "include_changes",
    default=None,
    help="List discharges and changes of limits too.  [default: yes, unless you give --json, "
    "--kind or --priority]",
)
@click.option(
    "--strip",
    "strip_cursor",
    metavar="CURSOR",
    type=click.IntRange(0, 2**53),
    help="Print the ECG strip of the event with this cursor, as JSON.",
)
@add_state_dir_option("journal")
@add_daemon_options
@add_json_lines_option
def command(
    stream_argument: str | None,
    stream: str | None,
    limit: int | None,
    include_changes: bool | None,
    strip_cursor: int | None,
    state_dir: Path | None,
    endpoints: list[str],
    keys: Keys | None,
    as_json: bool,
    **filters: Any,
) -> None:
    """List past alarms and acknowledgements, oldest first."""
    from monitor.daemon.store.offline import open_journal

    if strip_cursor is not None:
        _print_strip(strip_cursor, state_dir, endpoints, keys)
        return
    filters["stream"] = stream or stream_argument
    change_filters = {name: filters[name] for name in ("stream", "since", "until")}
    if include_changes is None:
        include_changes = not (as_json or filters["kind"] or filters["priority"])
    events: list[Alarm | Status] = []

    def fetch_events(daemon: Control) -> None:
        events.extend(daemon.history(**filters, limit=limit))
        if include_changes:
            events.extend(daemon.changes(**change_filters))

    try:
        if state_dir:
            with open_journal(state_dir) as journal:
                query = requests.build_request(requests.GetHistory, **filters)
                if not journal.read_history(requests.GetHistory(kind=query.kind, limit=1)):
                    requests.check_kind(query.kind, requests.ALARM_KINDS)
                events += read_history(journal.read_history, query, limit)
                if include_changes:
                    events += journal.read_changes(requests.GetChanges(**change_filters))
        else:
            list(query_daemons(endpoints, keys, fetch_events, require_all=True))
    finally:  # print the other daemons' events even if one is unreachable
        if include_changes or len(endpoints) > 1:
            events.sort(key=lambda event: event.wall_time or 0)
        for event in events[-limit if limit else 0 :]:
            echo_event(event, as_json, include_date=True)
    if not events:
        click.echo("No alarm in the journal matches.", err=True)


def _print_strip(
    cursor: int, state_dir: Path | None, endpoints: list[str], keys: Keys | None
) -> None:
    from monitor.daemon.store.offline import open_journal

    if state_dir:
        with open_journal(state_dir) as journal:
            strip = journal.read_strip(cursor)
    else:
        strips = query_daemons(endpoints, keys, lambda daemon: daemon.strip(cursor))
        strip = next(filter(None, strips), None)
    if strip is None:
        raise QrsmonError(f"the journal has no strip for the cursor {cursor}")
    click.echo(msgspec.json.encode(strip))
