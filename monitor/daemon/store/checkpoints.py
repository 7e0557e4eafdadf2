"""Each stream's learned state, in one file per stream, written by a background thread."""

import hashlib
import logging
import os
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from monitor.daemon.common.counters import Counters
from monitor.daemon.common.directories import list_files
from monitor.daemon.store.state_dir import PRIVATE_DIRECTORY_MODE, StateDir, quarantine_file
from monitor.daemon.store.trend_points import TrendAccumulator
from monitor.files.atomic import TEMPORARY_SUFFIX, replace_file
from monitor.protocol.frames import Announce

log = logging.getLogger("qrsmon")

CHECKPOINT_VERSION = 1
_MAGIC = b"qrsmonck"
_HEADER = struct.Struct("<8sII")  # magic, version, CRC-32 of the rest
_RECORDER_TIMEOUT_S = 1.0
CHECKPOINT_DIRECTORY = "checkpoints"
CHECKPOINT_SUFFIX = ".checkpoint"


class Checkpoint(msgspec.Struct):
    announce: Announce
    started: float  # distinguishes this stream from earlier ones with the same id
    analyzer: bytes
    point: TrendAccumulator = msgspec.field(default_factory=TrendAccumulator)
    # Copies of the bed's state, which are used only if the journal has lost it.
    overrides: dict[str, Any] = {}
    patient: str | None = None


class Checkpoints:
    def __init__(self, state_dir: StateDir, counters: Counters) -> None:
        self.write_error: str | None = None
        self.deleted_streams: deque[str] = deque()  # whose file the scan found missing
        self._state_dir = state_dir
        self._directory = state_dir.path / CHECKPOINT_DIRECTORY
        self._streams_by_file: dict[str, str] = {}  # the files that should exist
        self._last_scan: Future[None] | None = None
        self._counters = counters
        self._writer = ThreadPoolExecutor(1, "checkpoints")
        self._last_write: Future[None] | None = None
        self._failed_streams: set[str] = set()  # the streams whose last write failed

    @property
    def is_busy(self) -> bool:
        return self._last_write is not None and not self._last_write.done()

    def save(
        self, checkpoint: Checkpoint, archive_write: Future[None] | None, *, sync: bool
    ) -> None:
        """Save after `archive_write`, since no source resends samples from before a checkpoint."""
        if archive_write:
            self._writer.submit(wait, [archive_write], _RECORDER_TIMEOUT_S)
        self._last_write = self._writer.submit(self._write, checkpoint, sync)

    def list_failed_streams(self) -> list[str]:
        return list(self._failed_streams)

    def wait_for_writes(self) -> None:
        if self._last_write:
            self._last_write.result()

    def delete(self, stream: str) -> None:
        self._writer.submit(self._delete, stream)

    def start_deletion_scan(self) -> None:
        if self._last_scan is None or self._last_scan.done():
            self._last_scan = self._writer.submit(self._scan_for_deletions)

    def load_all(self) -> Iterator[Checkpoint]:
        try:
            temporary_paths = list_files(
                self._directory, TEMPORARY_SUFFIX
            )  # left by a daemon that was killed
            paths = list_files(self._directory, CHECKPOINT_SUFFIX)
        except OSError as error:
            log.error("cannot read checkpoints in %s: %s", self._directory, error.strerror)
            return
        for temporary_path in temporary_paths:
            with suppress(OSError):
                temporary_path.unlink()
        for path in paths:
            try:
                checkpoint = _decode_checkpoint(path.read_bytes())
            except (OSError, ValueError, msgspec.DecodeError) as error:
                quarantine_file(path, error)
            else:
                self._streams_by_file[path.name] = checkpoint.announce.stream
                yield checkpoint

    def quarantine_checkpoint(self, stream: str, cause: object) -> None:
        self._streams_by_file.pop(self._get_path(stream).name, None)
        quarantine_file(self._get_path(stream), cause)

    def close(self) -> None:
        self._writer.shutdown()

    def _get_path(self, stream: str) -> Path:
        # Hashed, because a stream id may be any text and a file name may not.
        return (
            self._directory
            / f"{hashlib.sha256(stream.encode()).hexdigest()[:32]}{CHECKPOINT_SUFFIX}"
        )

    def _write(self, checkpoint: Checkpoint, sync: bool) -> None:
        body = msgspec.msgpack.encode(checkpoint)
        header = _HEADER.pack(_MAGIC, CHECKPOINT_VERSION, zlib.crc32(body))
        path = self._get_path(checkpoint.announce.stream)
        try:
            self._state_dir.ensure_locked()
            self._directory.mkdir(PRIVATE_DIRECTORY_MODE, exist_ok=True)
            replace_file(path, header + body, sync=sync)
        except OSError as error:
            self._counters.storage_errors += 1
            self._failed_streams.add(checkpoint.announce.stream)
            self.write_error = f"cannot write checkpoints in {self._directory}: {error.strerror}"
        else:
            self._counters.checkpoints += 1
            self._streams_by_file[path.name] = checkpoint.announce.stream
            self._failed_streams.discard(checkpoint.announce.stream)
            self.write_error = None

    def _delete(self, stream: str) -> None:
        self._failed_streams.discard(stream)
        if not self._failed_streams:
            self.write_error = None
        self._streams_by_file.pop(self._get_path(stream).name, None)
        with suppress(OSError):
            self._state_dir.ensure_locked()
            self._get_path(stream).unlink()

    def _scan_for_deletions(self) -> None:
        try:
            # Faster than pathlib, which matters for thousands of files every second.
            existing_names = os.listdir(self._directory)  # noqa: PTH208
        except FileNotFoundError:
            existing_names = []
        except OSError:
            return
        self.deleted_streams += [
            self._streams_by_file.pop(name)
            for name in self._streams_by_file.keys() - existing_names
        ]


def _decode_checkpoint(data: bytes) -> Checkpoint:
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise ValueError("it is not a checkpoint")
    _, version, checksum = _HEADER.unpack_from(data)
    if version != CHECKPOINT_VERSION:
        raise ValueError(f"its version is {version}, not {CHECKPOINT_VERSION}")
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise ValueError("its checksum is wrong")
    return msgspec.msgpack.decode(body, type=Checkpoint)
