"""Remember which record each output came from, so that another record does not replace it."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from monitor.errors import InputError
from monitor.files.paths import is_file
from monitor.offline.result_cache import METADATA_DIRECTORY
from monitor.output.writing import write_file
from replay.records import locate_record


def compute_record_id(record: str, variable: str | None = None) -> bytes:
    """Return a digest of the location of `record`, and of the `variable` in it.

    A pipe or a device may be on another patient each time, so its id never repeats.
    """
    kind, path = locate_record(record)
    if kind in ("pipe", "lsl"):
        return os.urandom(32).hex().encode()
    location = path.parent.resolve() / path.name if kind in ("wfdb", "file") else path
    return hashlib.sha256(os.fsencode(f"{location}\0{variable or ''}")).hexdigest().encode()


def read_owner(output_path: Path) -> bytes | None:
    """Return the id of the record that `output_path` was written for, or None if there is none.

    The id is empty for the output of `analyze` up to release 0.3.0.
    """
    marker_path = _get_marker_path(output_path)
    return marker_path.read_bytes() if is_file(marker_path) else None


def check_owner(output_path: Path, files: Sequence[Path], record_id: bytes) -> None:
    """Raise `InputError` if any of `files`, which make up `output_path`, has another owner."""
    owner = read_owner(output_path)
    for file in filter(is_file, files):
        if owner not in (record_id, b"") and file.stat().st_size:
            origin = "another record" if owner else "an unknown source"
            raise InputError(f"{file} is from {origin}; write elsewhere, or --force overwrites it")


def write_owner(output_path: Path, record_id: bytes) -> None:
    write_file(_get_marker_path(output_path), record_id)


def _get_marker_path(output_path: Path) -> Path:
    return output_path.parent / METADATA_DIRECTORY / f"{output_path.name}.written"
