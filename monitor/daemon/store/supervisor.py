"""Keep a SQLite file open on a background thread, despite errors, corruption and deletion."""

import errno
import os
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import msgspec

from monitor.daemon.common.counters import Counters
from monitor.daemon.store.sqlite_file import SqliteFile, check_readable, is_corruption
from monitor.daemon.store.state_dir import (
    FileId,
    StateDir,
    get_sqlite_code,
    quarantine_file,
    read_file_id,
)
from monitor.errors import QrsmonError

SIDECAR_SUFFIXES = "-wal", "-shm"
STORAGE_ERRORS = sqlite3.Error, OSError, QrsmonError, msgspec.DecodeError
_RETRY_S = 2.0


class Supervisor[Store: SqliteFile]:
    """`write_error` describes the last failed write. Private methods run on the thread."""

    def __init__(self, store_type: type[Store], state_dir: StateDir, counters: Counters) -> None:
        self.write_error: str | None = None
        self._store_type = store_type
        self._state_dir = state_dir
        self._path = state_dir.path / store_type.NAME
        self._counters = counters
        self._store: Store | None = None
        self._file_ids: list[FileId | None] = []  # of the file and its sidecars when last used
        self._corruption: Exception | None = None  # set until the damaged file is replaced
        self._is_read_only = False
        self._retry_time = 0.0
        self._thread = ThreadPoolExecutor(1, self._path.stem)

    def close(self) -> None:
        self._thread.shutdown()
        self._close_store()

    def _submit_query[T](self, query: Callable[[], T]) -> Future[T]:
        def run_query() -> T:
            try:
                return query()
            except STORAGE_ERRORS as error:
                if is_corruption(error):
                    self._corruption = error
                message = f"cannot read the {self._path.stem} {self._path}: {error}"
                raise QrsmonError(message) from None

        return self._thread.submit(run_query)

    def _try_write(self, write: Callable[[Store], None]) -> bool:
        """Call `write` and return whether it succeeded. Skip it for _RETRY_S after a failure."""
        if time.monotonic() < self._retry_time:
            return False
        try:
            write(self._open())
        except STORAGE_ERRORS as error:
            self._handle_error(error)
            return False
        return True

    def _handle_error(self, error: Exception) -> None:
        self._counters.storage_errors += 1
        self._retry_time = time.monotonic() + _RETRY_S
        self._is_read_only = get_sqlite_code(error) == sqlite3.SQLITE_READONLY
        cause = error.strerror if isinstance(error, OSError) else error
        self.write_error = f"cannot write the {self._path.stem} {self._path}: {cause}"
        if is_corruption(error):
            self._corruption = error

    def _open(self) -> Store:
        """Return the open store. Raise if another daemon has locked the directory."""
        self._state_dir.ensure_locked()
        self._close_if_immutable()
        if self._corruption:
            self._close_store(checkpoint=False)
            if read_file_id(self._path):
                self._replace_damaged_file(self._corruption)
            self._corruption = None
        elif self._store and self._has_lost_file():
            self._handle_deletion(self._store)
        elif self._is_read_only:  # SQLite keeps such a connection read-only
            self._close_store()
        if self._store is None:
            try:
                self._store = self._store_type(self._path)
            except sqlite3.OperationalError as error:
                if get_sqlite_code(error) == sqlite3.SQLITE_CANTOPEN:
                    check_readable(self._path)
                raise
            self._file_ids, self._is_read_only = self._read_file_ids(), False
        return self._store

    def _has_lost_file(self) -> bool:
        """Return whether a file was deleted or replaced. A sidecar that appears is no loss."""
        file_ids = self._read_file_ids()
        if any(old not in (None, new) for old, new in zip(self._file_ids, file_ids, strict=True)):
            return True
        self._file_ids = file_ids
        return False

    def _handle_deletion(self, store: Store) -> None:
        """Close `store`, whose file or sidecar was deleted or replaced, so that it is reopened."""
        self._close_store()
        if read_file_id(self._path) is None:
            self._delete_sidecars()

    def _replace_damaged_file(self, cause: Exception) -> None:
        quarantine_file(self._path, cause, SIDECAR_SUFFIXES)

    def _find_index_error(self) -> OSError | None:
        """Return an error if a write to SQLite's memory-mapped `-shm` file would cause SIGBUS.

        That is so once it is immutable or its file system is read-only. The file must not be
        opened here, because closing it would release SQLite's POSIX locks.
        """
        try:
            os.utime(f"{self._path}-shm")
        except OSError as error:
            return error if error.errno in (errno.EPERM, errno.EROFS) else None
        return None

    def _close_if_immutable(self) -> None:
        """Close the store if its `-shm` cannot be written. SQLite reopens that read-only."""
        if self._store and self._find_index_error():
            self._close_store()

    def _read_file_ids(self) -> list[FileId | None]:
        return [read_file_id(Path(f"{self._path}{suffix}")) for suffix in ("", *SIDECAR_SUFFIXES)]

    def _delete_sidecars(self) -> None:
        for suffix in SIDECAR_SUFFIXES:
            Path(f"{self._path}{suffix}").unlink(missing_ok=True)

    def _close_store(self, *, checkpoint: bool = True) -> None:
        if self._store:
            self._store.close(checkpoint=checkpoint and not self._find_index_error())
            self._store = None
