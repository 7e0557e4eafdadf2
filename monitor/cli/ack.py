"""`qrsmon ack`."""

import re

import click

from monitor.cli.connection_options import add_daemon_options, query_daemons
from monitor.cli.event_formatting import add_json_lines_option, echo_event
from monitor.client.control import Control
from monitor.client.keys import Keys
from monitor.errors import QrsmonError
from monitor.protocol.events import Alarm
from monitor.protocol.requests import KIND_PATTERN

_ALARM_ID_PATTERN = re.compile(rf"{KIND_PATTERN.pattern}-\d+-\d+")


@click.command()
@click.argument("stream", required=False)
@click.argument("alarm", metavar="[KIND|ID]", required=False)
@click.option("--all", "all_streams", is_flag=True, help="Acknowledge every alarm of every stream.")
@add_daemon_options
@add_json_lines_option
def command(
    stream: str | None,
    alarm: str | None,
    all_streams: bool,
    endpoints: list[str],
    keys: Keys | None,
    as_json: bool,
) -> None:
    """Acknowledge a stream's alarms.

    Give a KIND or an ID to acknowledge only some of them. A latched alarm then leaves the display,
    even if its stream has ended. An active alarm stays until its condition ends, but a lethal one
    ends if its rhythm can no longer be seen.
    """
    if all_streams == (stream is not None):
        raise click.UsageError("give either a STREAM or --all")

    is_kind = bool(alarm and KIND_PATTERN.fullmatch(alarm))  # the daemon knows which kinds exist

    def acknowledge_alarms(control: Control) -> list[Alarm]:
        if stream and not alarm and (alarm_streams := _find_streams_with_alarm(control, stream)):
            return control.acknowledge(alarm_streams[0], id=stream)
        if is_kind:
            return control.acknowledge(stream, kind=alarm)
        return control.acknowledge(stream, id=alarm)

    event_count = 0
    for events in query_daemons(endpoints, keys, acknowledge_alarms, require_all=all_streams):
        event_count += len(events)
        for event in events:
            echo_event(event, as_json)
    if not event_count and alarm and not is_kind:
        raise QrsmonError(
            f"{alarm!r} is neither the id of an alarm that awaits acknowledgement on {stream!r} "
            "nor a kind"
        )
    if not event_count:
        click.echo("No alarm was waiting to be acknowledged.", err=True)


def _find_streams_with_alarm(control: Control, alarm_id: str) -> list[str]:
    """Return the streams, at most one, with the alarm `alarm_id`; none if it is a stream's id."""
    if not _ALARM_ID_PATTERN.fullmatch(alarm_id):
        return []
    status = control.status()
    if any(stream_status.stream == alarm_id for stream_status in status.streams):
        return []
    alarm_streams = [alarm.stream for alarm in status.alarms if alarm.id == alarm_id]
    if len(alarm_streams) > 1:
        raise QrsmonError(
            f"{len(alarm_streams)} streams have an alarm {alarm_id}; give a STREAM before the ID"
        )
    return alarm_streams
