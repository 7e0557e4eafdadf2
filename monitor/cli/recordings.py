"""`qrsmon recordings`."""

import time
from pathlib import Path

import click
import msgspec

from monitor.cli.connection_options import add_daemon_options, add_state_dir_option, query_daemons
from monitor.cli.event_formatting import format_elapsed, print_table
from monitor.client.keys import Keys
from monitor.protocol import requests
from monitor.protocol.recordings import Segment

_MIN_MISSING_S = 1.0  # of ECG at a segment's start; the resolution of the table


@click.command()
@click.argument("stream", required=False)
@add_state_dir_option("archive")
@add_daemon_options
@click.option("--json", "as_json", is_flag=True, help="Print each segment as one line of JSON.")
def command(
    stream: str | None,
    state_dir: Path | None,
    endpoints: list[str],
    keys: Keys | None,
    as_json: bool,
) -> None:
    """List what the daemon has recorded.

    Each line is a segment. A segment begins when a stream starts or its patient is discharged.
    """
    segments: list[Segment] = []
    try:
        if state_dir:
            from monitor.daemon.store.offline import open_archive

            with open_archive(state_dir) as archive:
                query = requests.build_request(requests.GetSegments, stream=stream)
                segments += archive.list_segments(query)
        else:
            for response in query_daemons(
                endpoints, keys, lambda daemon: daemon.segments(stream), require_all=True
            ):
                segments += response
    finally:  # print the other daemons' segments even if one is unreachable
        segments.sort(key=lambda segment: (segment.stream, segment.start))
        if as_json:
            click.echo(msgspec.json.Encoder().encode_lines(segments), nl=False)
        else:
            print_table(
                ["STREAM", "START", "LENGTH", "KEPT", "SIGNAL"],
                list(map(_format_segment_row, segments)),
            )
    if not segments:
        click.echo("The archive has nothing" + f" of {stream!r}" * bool(stream) + ".", err=True)


def _describe_contents(segment: Segment) -> str:
    if not segment.recorded:
        return "trends"
    missing_s = (segment.recorded_from or segment.start) - segment.start
    if missing_s < _MIN_MISSING_S:
        return "ECG and trends"
    if segment.end is None:
        return f"trends, and ECG after the first {format_elapsed(missing_s)[:-2]}"
    kept_s = segment.end - segment.start - missing_s
    return f"trends, and ECG of the last {format_elapsed(kept_s)[:-2]}"


def _format_segment_row(segment: Segment) -> list[str]:
    return [
        segment.stream,
        time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(segment.start)),
        "open" if segment.end is None else format_elapsed(segment.end - segment.start)[:-2],
        _describe_contents(segment),
        f"{segment.fs:g} Hz, {' '.join(segment.leads)}",
    ]
