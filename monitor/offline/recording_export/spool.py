"""Temporary storage for ECG that not even a killed process leaves behind."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO


@dataclass
class SpooledFile:
    """The bytes from `start` to `stop` of a spool."""

    _spool_file: BinaryIO
    start: int
    stop: int

    def iterate_blocks(self, block_bytes: int) -> Iterator[bytes]:
        for offset in range(self.start, self.stop, block_bytes):
            self._spool_file.seek(offset)
            yield self._spool_file.read(min(block_bytes, self.stop - offset))


class Spool:
    """Holds any number of files, one after another, in one unnamed file in `directory`."""

    def __init__(self, directory: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115 (`close` closes it)

    @contextmanager
    def append_file(self) -> Iterator[tuple[BinaryIO, SpooledFile]]:
        """Yield a file to write to, and the handle that reads its contents afterwards."""
        start = self._file.seek(0, os.SEEK_END)
        spooled_file = SpooledFile(self._file, start, start)
        yield self._file, spooled_file
        spooled_file.stop = self._file.tell()

    def close(self) -> None:
        self._file.close()


class RecordFiles:
    """The files of the record `name`, by suffix. Only one may be open at a time."""

    def __init__(self, name: str, spool: Spool) -> None:
        self.name = name
        self.files: dict[str, SpooledFile] = {}
        self._spool = spool

    @contextmanager
    def open(self, suffix: str) -> Iterator[BinaryIO]:
        with self._spool.append_file() as (file, self.files[suffix]):
            yield file
