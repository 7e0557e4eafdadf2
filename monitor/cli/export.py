"""`qrsmon export`."""

import os
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from monitor.cli.connection_options import add_daemon_options, parse_time_option, query_daemons
from monitor.cli.event_formatting import escape_unprintable, format_elapsed
from monitor.client.control import Control, read_history, read_recording
from monitor.client.keys import Keys
from monitor.errors import QrsmonError
from monitor.protocol import requests
from monitor.protocol.events import Alarm, Status


@click.command()
@click.argument("stream")
@click.option(
    "--out",
    "output_directory",
    metavar="DIR",
    required=True,
    type=click.Path(path_type=Path),
    help="The output directory.",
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
@click.option(
    "--format",
    "file_format",
    type=click.Choice(["wfdb", "edf", "csv"], case_sensitive=False),
    default="wfdb",
    show_default=True,
    help="The format of the files.",
)
@click.option(
    "--force",
    is_flag=True,
    help="Replace every record of an earlier export of this stream and format.",
)
@click.option(
    "--state-dir",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Read the archive in this directory, without a running daemon.",
)
@add_daemon_options
def command(
    stream: str,
    output_directory: Path,
    file_format: str,
    force: bool,
    state_dir: Path | None,
    endpoints: list[str],
    keys: Keys | None,
    **time_range: Any,
) -> None:
    """Write a stream's recording to files, with its beats and alarms as annotations.

    Each segment of the recording becomes a record. The latest is DIR/STREAM, and earlier ones are
    STREAM__1, STREAM__2 and so on. The segments of several daemons are numbered together.
    """
    from monitor.daemon.store.offline import open_archive, open_journal
    from monitor.daemon.store.state_dir import PRIVATE_UMASK
    from monitor.offline.recording_export import RecordingExport

    def add_from_daemon(daemon: Control) -> None:
        export.add_recording(
            daemon.recording(stream, **time_range),
            lambda: [*daemon.history(stream), *daemon.changes(stream)],
        )

    def add_from_directory(directory: Path) -> None:
        def read_events() -> list[Alarm | Status]:
            query = requests.build_request(requests.GetHistory, stream=stream)
            with open_journal(directory) as journal:
                changes = journal.read_changes(requests.GetChanges(stream=stream))
                return [*read_history(journal.read_history, query, None), *changes]

        query = requests.build_request(requests.GetRecording, stream=stream, **time_range)
        with open_archive(directory) as archive:
            export.add_recording(read_recording(archive.read_page, query), read_events)

    os.umask(PRIVATE_UMASK)
    with closing(RecordingExport(stream, output_directory)) as export:
        if state_dir:
            add_from_directory(state_dir)
        else:
            list(query_daemons(endpoints, keys, add_from_daemon, require_all=True))
        records = export.write_records(file_format, overwrite=force)
    if not records:
        range_note = " in that time" * any(time_range.values())
        raise QrsmonError(
            f"nothing of the stream {stream!r} is recorded{range_note}; "
            "start the daemon with `qrsmon run --record` to record streams"
        )
    for paths, duration_s, beat_count in records:
        path_list = escape_unprintable(", ".join(map(str, paths)))
        click.echo(f"{path_list}: {format_elapsed(duration_s)} of signal, {beat_count} beats.")
