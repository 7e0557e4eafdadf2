"""`qrsmon replay`."""

import signal
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from monitor.cli.connection_options import add_key_options
from monitor.cli.options import RECORD_HELP, add_baud_option, add_record_options, add_speed_option
from monitor.client.connection import DEFAULT_INGEST
from monitor.client.keys import Keys

if TYPE_CHECKING:
    from replay.player import Track


@click.command(epilog=RECORD_HELP)
@click.argument("record_names", metavar="RECORD...", nargs=-1, required=True)
@click.option(
    "--to",
    "endpoint",
    metavar="EP",
    default=DEFAULT_INGEST,
    envvar="QRSMON_TO",
    show_default=True,
    show_envvar=True,
    help="The daemon's ingest endpoint.",
)
@add_speed_option
@click.option("--stream", metavar="ID", help="The stream's id.  [default: the record's base name]")
@click.option(
    "--copies",
    type=click.IntRange(min=1),
    default=1,
    metavar="N",
    help="Play each record as N streams, named ID-1 to ID-N.",
)
@click.option("--loop", is_flag=True, help="Start again at the end, until interrupted.")
@add_record_options
@add_baud_option
@add_key_options
def command(
    record_names: Sequence[str],
    endpoint: str,
    speed: float | None,
    stream: str | None,
    copies: int,
    loop: bool,
    read_options: dict[str, Any],
    keys: Keys | None,
) -> None:
    """Play records to a daemon, as if they were live.

    All the records play at once, and the command returns when the daemon has analysed every sample.
    A pipe or a device is forwarded as it arrives, unless you give --speed. Ctrl-C ends the streams
    cleanly.
    """
    from monitor.client.sender import Sender
    from monitor.output.progress import create_signal_progress_bar
    from replay.player import play_tracks

    # A shell script's background job starts with SIGINT ignored.
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        tracks = open_tracks(record_names, read_options, stream=stream, copies=copies)
        records = [track.record for track in tracks]
        if loop and any(record.is_live for record in records):
            raise click.UsageError(
                "a pipe or a device cannot be played again, so --loop does not apply"
            )
        durations_s = [record.length / record.fs for record in records if record.length]
        total_s = sum(durations_s) if len(durations_s) == len(records) and not loop else None
        with (
            Sender(endpoint, keys=keys) as sender,
            create_signal_progress_bar("Playing", total_s) as bar,
        ):
            play_tracks(tracks, sender, speed=speed, loop=loop, on_progress=bar.update)


def open_tracks(
    record_names: Sequence[str],
    read_options: dict[str, Any],
    *,
    stream: str | None = None,
    copies: int = 1,
) -> list[Track]:
    """Return a track for each record. All are opened first, so an error precedes any playback."""
    from replay.player import Track
    from replay.records import find_records, make_stream_ids, open_record

    records = find_records(record_names)
    ids = make_stream_ids(records)
    if stream is not None:
        ids = [stream] if len(records) == 1 else [f"{stream}-{record_id}" for record_id in ids]
    return [
        Track(
            open_record(record, **read_options),
            [id] if copies == 1 else [f"{id}-{copy}" for copy in range(1, copies + 1)],
        )
        for record, id in zip(records, ids, strict=True)
    ]
