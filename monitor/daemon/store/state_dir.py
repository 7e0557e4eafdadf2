"""The state directory: its location, its lock, and the quarantine of damaged files."""

import errno
import logging
import os
import sqlite3
import threading
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from itertools import count
from pathlib import Path
from typing import Self

import platformdirs

from monitor.errors import QrsmonError
from monitor.files.atomic import replace_file

log = logging.getLogger("qrsmon")

ENDPOINTS_NAME = "endpoints.json"
PRIVATE_DIRECTORY_MODE = 0o700
PRIVATE_UMASK = 0o077
_LOCK_TIMEOUT_S = 2.0  # a daemon that was just killed may not have released the lock yet
_POLL_INTERVAL_S = 0.1  # less than a second daemon's startup time

FileId = tuple[int, int]


def get_default_state_dir() -> Path:
    if systemd_directories := os.environ.get("STATE_DIRECTORY"):
        return Path(systemd_directories.split(":")[0])
    with suppress(RuntimeError):  # there is no home directory
        if (directory := platformdirs.user_state_path("qrsmon")).is_absolute():
            return directory
    return Path("/var/lib/qrsmon")


class StateDir(AbstractContextManager["StateDir"]):
    """Locks the directory against other daemons, and recreates it if it is deleted or moved.

    If it cannot be created, the journal reports the error.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock_resources = ExitStack()
        self._locked: tuple[Path, FileId | None] | None = None
        self._endpoints: bytes | None = None
        self._mutex = threading.Lock()
        self._closing = threading.Event()

    def __enter__(self) -> Self:
        deadline = time.monotonic() + _LOCK_TIMEOUT_S
        while self._is_locked_by_other():
            if time.monotonic() > deadline:
                raise QrsmonError(
                    f"another daemon is already using the state directory {self.path}; "
                    "give this one its own with --state-dir"
                )
            time.sleep(_POLL_INTERVAL_S)
        self._remove_endpoints()
        threading.Thread(target=self._maintain_lock, name="state-dir", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        with self._mutex:
            self._remove_endpoints()
            self._lock_resources.close()

    def ensure_locked(self) -> None:
        """Create and lock the directory, or raise `OSError`. Call this before each write."""
        with self._mutex:
            if self._holds_lock() or self._closing.is_set():
                return
            self._lock_resources.close()
            self._locked = None
            self.path.mkdir(PRIVATE_DIRECTORY_MODE, parents=True, exist_ok=True)
            locked_path = _acquire_lock(self.path, self._lock_resources)
            self._locked = locked_path, try_read_file_id(locked_path)
            self._write_endpoints()

    def publish_endpoints(self, endpoints: bytes) -> None:
        """Keep `endpoints` in a file in the directory for as long as the lock is held."""
        self._endpoints = endpoints
        if self._holds_lock():
            self._write_endpoints()

    def _holds_lock(self) -> bool:
        return self._locked is not None and try_read_file_id(self._locked[0]) == self._locked[1]

    def _is_locked_by_other(self) -> bool:
        try:
            self.ensure_locked()
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _maintain_lock(self) -> None:
        while not self._closing.wait(_POLL_INTERVAL_S):
            self._is_locked_by_other()
            with self._mutex:  # the directory may have been emptied but not deleted
                is_missing = self._holds_lock() and not try_read_file_id(self.path / ENDPOINTS_NAME)
                if is_missing and not self._closing.is_set():
                    self._write_endpoints()

    def _write_endpoints(self) -> None:
        if self._endpoints:
            with suppress(OSError):
                replace_file(self.path / ENDPOINTS_NAME, self._endpoints)

    def _remove_endpoints(self) -> None:
        if self._holds_lock():
            with suppress(OSError):
                (self.path / ENDPOINTS_NAME).unlink()


def _acquire_lock(directory: Path, resources: ExitStack) -> Path:
    """Lock `directory` until `resources` closes, and return the locked path.

    Raises `BlockingIOError` if another process holds the lock.
    """
    try:
        try:
            return _lock_directory(directory, resources)
        except ImportError:
            return _lock_file(directory / "lock", resources)
    except (OSError, sqlite3.Error) as error:
        if isinstance(error, BlockingIOError) or get_sqlite_code(error) == sqlite3.SQLITE_BUSY:
            raise BlockingIOError(errno.EAGAIN, "another daemon has locked its directory") from None
        if isinstance(error, FileNotFoundError):  # already deleted again
            raise
        log.warning("cannot lock %s against other daemons: %s", directory, error)
        return directory


def _lock_directory(directory: Path, resources: ExitStack) -> Path:
    """Lock with flock, which needs neither disk space nor write permission."""
    import fcntl

    descriptor = os.open(directory, os.O_RDONLY)
    resources.callback(os.close, descriptor)
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return directory


def _lock_file(path: Path, resources: ExitStack) -> Path:
    """Lock with SQLite, which works on Windows too and is released when the process exits."""
    lock = resources.enter_context(
        closing(sqlite3.connect(path, timeout=0, check_same_thread=False))
    )
    lock.execute("PRAGMA journal_mode = MEMORY")
    lock.execute("BEGIN EXCLUSIVE")
    return path


def get_sqlite_code(error: Exception) -> int:
    """Return the primary SQLite result code of `error`, or 0 if it has none."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def read_file_id(path: Path) -> FileId | None:
    """Return the device and inode of `path`, or None if it is absent.

    Raises `OSError` if `path` cannot be accessed.
    """
    try:
        status = path.stat()
    except FileNotFoundError, NotADirectoryError:
        return None
    return status.st_dev, status.st_ino


def try_read_file_id(path: Path) -> FileId | None:
    """Like `read_file_id`, but also return None if `path` cannot be accessed."""
    with suppress(OSError):
        return read_file_id(path)
    return None


def quarantine_file(path: Path, cause: object, sidecar_suffixes: Iterable[str] = ()) -> None:
    """Rename `path` and its sidecar files to an unused name that ends in `.damaged`."""
    names = (f"{path.name}.{f'{n}.' if n else ''}damaged" for n in count())
    quarantine_path = path.with_name(
        next(name for name in names if not os.path.lexists(path.parent / name))
    )
    log.warning("%s cannot be used (%s); it is set aside as %s", path, cause, quarantine_path.name)
    for suffix in ("", *sidecar_suffixes):
        with suppress(OSError):
            Path(f"{path}{suffix}").replace(f"{quarantine_path}{suffix}")
