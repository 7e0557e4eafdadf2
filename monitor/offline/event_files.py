"""Write a record's events as a WFDB annotation file and two CSV files."""

import csv
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from monitor.errors import InputError
from monitor.files.atomic import replace_atomically
from monitor.files.paths import path_exists
from monitor.offline.annotation_writer import AnnotationWriter
from monitor.offline.beat_rows import get_beat_columns, make_beat_row
from monitor.offline.output_owners import check_owner, write_owner
from monitor.offline.result_cache import METADATA_DIRECTORY
from monitor.output.writing import escape_csv_formula
from monitor.protocol.beat_revisions import FinalBeat
from monitor.protocol.events import Alarm, Event

SUFFIXES = (".qrs", ".beats.csv", ".alarms.csv")

_ALARM_FIELDS = (
    *("stream", "sample", "t", "id", "kind", "state", "priority", "active", "latched"),
    *("onset_sample", "message", "evidence"),
)


def get_output_paths(output_directory: Path, stream: str) -> list[Path]:
    return [output_directory / f"{stream}{suffix}" for suffix in SUFFIXES]


@contextmanager
def open_event_files(
    output_directory: Path,
    stream: str,
    fs: float,
    leads: Sequence[str],
    record_id: bytes,
    *,
    overwrite: bool = False,
) -> Iterator[Callable[[Event], None]]:
    """Yield a function that writes one revised event.

    The files are replaced atomically when the `with` block exits without an exception. Those of
    a record other than `record_id` are replaced only with `overwrite`.
    """
    paths = get_output_paths(output_directory, stream)
    temporary_directory = output_directory / METADATA_DIRECTORY / f"{stream}.drafts"
    try:
        temporary_directory.mkdir(parents=True, exist_ok=True)
        if not overwrite:
            check_owner(output_directory / stream, paths, record_id)
        if not any(
            map(path_exists, paths)
        ):  # so that a run killed among the renames can be repeated
            write_owner(output_directory / stream, record_id)
        with ExitStack() as stack:
            temporary_paths = [
                stack.enter_context(
                    replace_atomically(path, temporary_directory=temporary_directory)
                )
                for path in paths
            ]
            annotations = AnnotationWriter(stack.enter_context(temporary_paths[0].open("wb")), fs)
            beat_writer, alarm_writer = (
                csv.writer(
                    stack.enter_context(temporary_path.open("w", encoding="utf-8", newline=""))
                )
                for temporary_path in temporary_paths[1:]
            )
            beat_writer.writerow(get_beat_columns(leads))
            alarm_writer.writerow(_ALARM_FIELDS)

            def write_event(event: Event) -> None:
                if isinstance(event, FinalBeat):
                    annotations.add_beat(event.sample, event.label)
                    beat_writer.writerow(map(_format_cell, make_beat_row(event, leads)))
                elif isinstance(event, Alarm):
                    alarm_writer.writerow(
                        _format_cell(getattr(event, field)) for field in _ALARM_FIELDS
                    )

            yield write_event
            annotations.write_terminator()
        write_owner(output_directory / stream, record_id)
        # This also removes the temporary files of a killed run.
        shutil.rmtree(temporary_directory, ignore_errors=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"cannot write {stream}'s files in {output_directory}: {error.strerror}"
        ) from None


def _format_cell(value: Any) -> Any:
    if isinstance(value, bool | dict | list | tuple | msgspec.Struct):
        return msgspec.json.encode(value).decode()
    return escape_csv_formula(value) if isinstance(value, str) else value
