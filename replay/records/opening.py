"""Open a record with the reader that matches its name or its first bytes.

Readers are imported lazily: importing wfdb alone takes a second.
"""

import os
from collections.abc import Sequence
from pathlib import Path

from replay.records.formats import list_sidecar_files, open_format
from replay.records.names import (
    LSL_PREFIX,
    SYNTHETIC_PREFIX,
    RecordName,
    find_records,
    get_base_name,
    locate_record,
)
from replay.records.recording import Recording
from replay.records.source import STDIN, RecordError, Source
from replay.records.wfdb_header import list_record_paths


def open_record(
    name: RecordName,
    *,
    fs: float | None = None,
    units: str | None = None,
    leads: Sequence[str] | str | None = None,
    variable: str | None = None,
    baud: int | None = None,
) -> Recording:
    """Open the ECG of the record `name`. `fs`, `units` and `leads` override the file's values.

    `variable` is the path of an array in a generic container. With `baud`, a device is opened as a
    serial port.
    """
    if name == LSL_PREFIX:
        name, *other_streams = streams = find_records([name])
        if other_streams:
            raise RecordError(
                f"{LSL_PREFIX} matches several streams; choose one of {', '.join(streams)}"
            )
    try:
        source = _open_source(name, fs, baud, variable, bool(leads))
        if variable and not source.is_container:
            raise source.make_error(
                f"has no arrays for --variable {variable!r} to select; use --leads instead"
            )
        return Recording(source, get_base_name(name), fs=fs, unit=units, leads=leads)
    except OSError as error:
        raise RecordError(f"cannot read {error.filename or name}: {error.strerror}") from None


def list_record_files(name: RecordName) -> list[Path]:
    """Return the local files that the samples of the record `name` depend on."""
    kind, path = locate_record(name)
    if kind == "wfdb":
        return list_record_paths(path)
    return [path, *list_sidecar_files(path)] if kind == "file" else []


def _open_source(
    name: RecordName, fs: float | None, baud: int | None, variable: str | None, has_leads: bool
) -> Source:
    kind, path = locate_record(name)
    if kind == "synthetic":
        from replay.records.synthetic_source import SyntheticSource

        return SyntheticSource(str(path).removeprefix(SYNTHETIC_PREFIX), fs)
    if kind == "lsl":
        from replay.records.devices.lsl import LslSource

        return LslSource(path, os.fspath(name).removeprefix(LSL_PREFIX), fs)
    if kind in ("wfdb", "physionet"):
        from replay.records.wfdb_files import WfdbSource

        if kind == "physionet":
            from replay.records.physionet import fetch_record

            path = fetch_record(path.as_posix())
        return WfdbSource(path)
    return (
        _open_file(path, fs, variable, has_leads) if kind == "file" else _open_pipe(path, fs, baud)
    )


def _open_file(path: Path, fs: float | None, variable: str | None, has_leads: bool) -> Source:
    from replay.records.edf_files import EdfSource, is_edf
    from replay.records.text.lines import read_file_lines
    from replay.records.text.sources import TextFile
    from replay.records.text.wide import open_wide_table

    if is_edf(path):
        return EdfSource(path)
    source = open_format(path, fs, variable, has_leads=has_leads) or open_wide_table(path, fs)
    return source or TextFile(path, fs, lambda: read_file_lines(path))


def _open_pipe(path: Path, fs: float | None, baud: int | None) -> Source:
    from replay.records.text.lines import read_pipe_lines
    from replay.records.text.sources import TextPipe

    if baud is None or path == Path(STDIN) or path.is_fifo():
        return TextPipe(path, fs, read_pipe_lines(path))
    from replay.records.devices.serial_port import SerialPort

    port = SerialPort(path, baud)
    return TextPipe(path, fs, port.read_lines(), port.pop_outage_s)
