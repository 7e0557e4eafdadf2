"""`qrsmon status`."""

import click
import msgspec

from monitor.cli.connection_options import add_daemon_options, query_daemons
from monitor.cli.event_formatting import format_alarm_state, format_elapsed, print_table
from monitor.client.keys import Keys
from monitor.errors import QrsmonError
from monitor.protocol.error_messages import format_settings
from monitor.protocol.events import Alarm
from monitor.protocol.requests import DaemonStatus, StreamStatus

_STREAM_HEADERS = ["STREAM", "STATE", "TIME", "BPM", "QUALITY", "BEATS", "GAPS", "SIGNAL"]
_ALARM_HEADERS = ["STREAM", "ALARM", "PRIORITY", "STATE", "ID", "MESSAGE"]


@click.command()
@click.argument("streams", metavar="[STREAM]...", nargs=-1)
@add_daemon_options
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each daemon.")
def command(
    streams: tuple[str, ...], endpoints: list[str], keys: Keys | None, as_json: bool
) -> None:
    """Show a running daemon's streams, and its active and latched alarms."""
    unknown_streams = set(streams)
    responses = query_daemons(
        endpoints, keys, lambda daemon: (daemon.endpoint, daemon.status()), require_all=True
    )
    for endpoint, status in responses:
        if streams:
            status.streams = [stream for stream in status.streams if stream.stream in streams]
            status.alarms = [alarm for alarm in status.alarms if alarm.stream in streams]
            status.ended_limits = {
                bed: overrides for bed, overrides in status.ended_limits.items() if bed in streams
            }
            unknown_streams -= {*status.ended_limits, *(stream.stream for stream in status.streams)}
            unknown_streams -= {alarm.stream for alarm in status.alarms}
        if as_json:
            click.echo(msgspec.json.encode({"endpoint": endpoint} | msgspec.to_builtins(status)))
        else:
            _print_status(endpoint, status)
    if unknown_streams:
        raise QrsmonError(f"there is no stream {', '.join(map(repr, sorted(unknown_streams)))}")


def _print_status(endpoint: str, status: DaemonStatus) -> None:
    click.echo(
        f"{endpoint}  up {format_elapsed(status.uptime_s)[:-2]}  "
        f"streams: {len(status.streams)}  active or latched alarms: {len(status.alarms)}"
    )
    if status.overloaded:
        click.secho("OVERLOADED: analysis is running behind.", fg="red")
    if not status.storage_ok:
        click.secho("STORAGE HAS FAILED: alarms and models are not being saved.", fg="red")
    if status.storage_lost:
        click.secho("PART OF THE JOURNAL WAS LOST: check each bed's alarms and limits.", fg="red")
    if not status.recording_ok:
        click.secho("RECORDING HAS STOPPED: the daemon's log says why.", fg="red")
    limit_rows = [
        [stream.stream, format_settings(stream.limits)]
        for stream in status.streams
        if stream.limits
    ]
    limit_rows += [
        [f"{bed} (no stream)", format_settings(overrides)]
        for bed, overrides in status.ended_limits.items()
    ]
    disabled_rows = [
        [stream.stream, ", ".join(stream.disabled)] for stream in status.streams if stream.disabled
    ]
    for headers, rows in (
        (_STREAM_HEADERS, [_format_stream_row(stream) for stream in status.streams]),
        (["STREAM", "LIMITS SET FOR ITS BED"], limit_rows),
        (["STREAM", "ALARMS SWITCHED OFF"], disabled_rows),
        (_ALARM_HEADERS, [_format_alarm_row(alarm) for alarm in status.alarms]),
    ):
        print_table(headers, rows, leading_blank_line=True)


def _format_stream_row(stream: StreamStatus) -> list[str]:
    return [
        stream.stream,
        stream.state,
        format_elapsed(stream.t)[:-2],
        "-" if stream.heart_rate_bpm is None else f"{stream.heart_rate_bpm:.0f}",
        "-" if stream.quality is None else f"{stream.quality:.2f}",
        str(stream.beats),
        str(stream.gaps),
        f"{stream.fs:g} Hz, {' '.join(stream.leads)}"
        f"{', synthetic' * stream.synthetic}{', recorded' * stream.recording}",
    ]


def _format_alarm_row(alarm: Alarm) -> list[str]:
    state = format_alarm_state(alarm)
    if episodes := alarm.evidence.get("episodes"):
        state += f", {episodes} episodes"
    return [alarm.stream, alarm.kind, alarm.priority, state, alarm.id, alarm.message]
