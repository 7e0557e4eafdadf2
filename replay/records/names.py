"""Resolve record names to locations and stream ids."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from monitor.errors import InputError
from monitor.files.paths import is_directory, is_file, path_exists
from replay.records.formats import PHYSIO_ENDINGS, SUFFIXES, find_main_file
from replay.records.labels import sanitize_name
from replay.records.source import STDIN, RecordError, log
from replay.records.wfdb_header import Header

RecordName = str | os.PathLike[str]

SYNTHETIC_PREFIX = "synthetic:"
LSL_PREFIX = "lsl:"
_WINDOWS_PORT = re.compile(r"(\\\\\.\\)?COM\d+", re.I)
_EDF_SUFFIXES = (".edf", ".bdf", ".rec")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_OFFICE_SUFFIXES = (".xlsx", ".xml")  # in a directory with tables, these are usually metadata
_EEG_ENDINGS = (".vhdr", ".set", ".fif", ".fif.gz")
# In a directory with any other record, these are usually its metadata or audio.
_LOWEST_PRIORITY_SUFFIXES = (".json", ".wav")
_WFDB_SUFFIXES = (".hea", ".dat", ".mat", ".atr")
_NON_RECORD_NAME = re.compile(  # documentation, and the output of `analyze --out`
    r"(readme|licen[cs]e|sha\d+sums|md5sums|changes|notes)\b.*|.*\.(beats|alarms)\.csv", re.I
)
_PHYSIONET = re.compile(r"[a-z][a-z\d-]*(/\w[\w.-]*)*/[\w-]+", re.ASCII)


class RecordLocation(NamedTuple):
    kind: Literal["wfdb", "file", "pipe", "physionet", "synthetic", "lsl"]
    path: Path  # for WFDB, without an extension


def locate_record(name: RecordName) -> RecordLocation:
    """Return the location of the record `name`, without opening or downloading it."""
    text = os.fspath(name)
    if text == STDIN:
        return RecordLocation("pipe", Path(STDIN))
    if text.startswith(SYNTHETIC_PREFIX):
        return RecordLocation("synthetic", Path(text))
    if text.startswith(LSL_PREFIX):
        return RecordLocation("lsl", Path(text))
    if _WINDOWS_PORT.fullmatch(text) and os.name == "nt":
        return RecordLocation("pipe", Path(text))
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (never raises)
    try:
        if location := _locate_on_disk(path):
            return location
        remote_name = text.removesuffix(".hea").removesuffix(".dat")
        if _PHYSIONET.fullmatch(remote_name) and not path_exists(Path(path.parts[0])):
            return RecordLocation("physionet", Path(remote_name))
    except InputError as error:
        raise RecordError(str(error)) from None
    raise RecordError(f"{text}: no such record or file")


def _locate_on_disk(path: Path) -> RecordLocation | None:
    if path.name and is_file(Path(f"{path}.hea")):
        return RecordLocation("wfdb", path)
    if is_directory(path):
        raise RecordError(
            f"{path} is a directory with no records in it, or one record is needed here"
        )
    suffix = path.suffix.lower()
    is_standalone_format = suffix in (*_EDF_SUFFIXES, *_TABLE_SUFFIXES, *SUFFIXES, ".gz")
    may_be_wfdb_file = suffix in _WFDB_SUFFIXES or (is_file(path) and not is_standalone_format)
    if may_be_wfdb_file and is_file(path.with_suffix(".hea")):
        return RecordLocation("wfdb", path.with_suffix(""))
    if path_exists(path):
        return (
            RecordLocation("file", find_main_file(path))
            if is_file(path)
            else RecordLocation("pipe", path)
        )
    if is_file(Path(f"{path}.dat")):
        raise RecordError(f"the header {path}.hea is missing; {path.name}.dat needs it")
    return None


def find_records(names: Iterable[RecordName]) -> list[str]:
    """Return `names` without duplicates, expanding each directory and `lsl:` to its records."""
    records_by_absolute_name: dict[object, str] = {}
    for name in [os.fspath(path) for path in names]:
        is_record_directory = os.path.isdir(name) and not os.path.isfile(f"{name}.hea")  # noqa: PTH112, PTH113
        records = (
            _find_records_in_directory(Path(name))
            if is_record_directory
            else _find_lsl_records()
            if name == LSL_PREFIX
            else []
        )
        for record in records or [name]:
            records_by_absolute_name.setdefault(get_absolute_name(record), record)
    return list(records_by_absolute_name.values())


def _find_lsl_records() -> list[str]:
    from replay.records.devices.lsl import find_ecg_streams

    return [LSL_PREFIX + name for name in find_ecg_streams()]


def _find_records_in_directory(directory: Path) -> list[str]:
    """Return the records under `directory`. If any has a biosignal format, return only those."""

    def report_error(error: OSError) -> None:
        message = f"cannot list {error.filename}: {error.strerror}"
        if Path(error.filename) == directory:
            raise RecordError(message)
        log.warning("%s; its records are left out", message)

    signal_files, tables, other_files = [], [], []
    for parent, subdirectories, files in os.walk(directory, onerror=report_error):
        subdirectories[:] = sorted(name for name in subdirectories if not name.startswith("."))
        paths = [Path(parent, name) for name in sorted(files) if not name.startswith(".")]
        headers = [path for path in paths if path.suffix == ".hea"]
        segments = {name for header in headers for name in _read_segment_names(header)}
        signal_files += [path.with_suffix("") for path in headers if path.stem not in segments]
        signal_files += [path for path in paths if path.suffix.lower() in _EDF_SUFFIXES]
        signal_files += [
            path for path in paths if path.name.endswith(PHYSIO_ENDINGS + _EEG_ENDINGS)
        ]
        other_files += [path for path in paths if path.suffix.lower() in SUFFIXES]
        tables += [
            path
            for path in paths
            if path.name.lower().removesuffix(".gz").endswith(_TABLE_SUFFIXES)
            and not _NON_RECORD_NAME.fullmatch(path.name)
        ]
    if tables:
        other_files = [path for path in other_files if path.suffix.lower() not in _OFFICE_SUFFIXES]
    likely_records = [
        path for path in other_files if path.suffix.lower() not in _LOWEST_PRIORITY_SUFFIXES
    ]
    return list(map(str, signal_files or sorted([*tables, *likely_records]) or other_files))


def _read_segment_names(header: Path) -> list[str]:
    with suppress(RecordError):
        return [name for name, _ in Header(header).segments]
    return []


def get_absolute_name(name: RecordName) -> str:
    """Return a name for the same record that does not depend on the working directory."""
    with suppress(RecordError):
        kind, path = locate_record(name)
        if kind != "lsl":
            return str(path.absolute() if kind in ("wfdb", "file") else path)
    return os.fspath(name)


def get_base_name(name: RecordName) -> str:
    """Return the default stream id of the record `name`."""
    try:
        kind, path = locate_record(name)
    except RecordError:
        kind, path = "file", Path(name)
    if kind == "synthetic":
        return sanitize_name(path.name.replace(":", "-"))
    if kind == "lsl":
        return sanitize_name(os.fspath(name).removeprefix(LSL_PREFIX).replace("/", "-")) or "lsl"
    if path == Path(STDIN):
        return "stdin"
    stem = Path(path.name.removesuffix(".gz")).stem if kind == "file" else path.name
    return sanitize_name(stem) or "record"


def make_stream_ids(names: Sequence[RecordName]) -> list[str]:
    """Return the base names of `names`, disambiguated by directory, extension or number."""
    ids = [get_base_name(name) for name in names]
    paths = [Path(get_absolute_name(name)) for name in names]
    for affixes in (
        [(f"{sanitize_name(path.parent.name)}-", "") for path in paths],
        [("", path.suffix.replace(".", "-")) for path in paths],
        [("", f"-{number}") for number in range(1, len(paths) + 1)],
    ):
        # The ids become file names, possibly on a case-insensitive file system.
        keys = [stream_id.casefold() for stream_id in ids]
        affix_counts = Counter(key for key, _ in set(zip(keys, affixes, strict=True)))
        ids = [
            f"{prefix}{stream_id}{suffix}" if affix_counts[key] > 1 else stream_id
            for stream_id, key, (prefix, suffix) in zip(ids, keys, affixes, strict=True)
        ]
    return ids
