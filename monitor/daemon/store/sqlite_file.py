"""The base class of the journal's and the archive's SQLite files."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, ClassVar

import msgspec

from monitor.daemon.store.state_dir import get_sqlite_code
from monitor.errors import QrsmonError

_MIN_PAGE_BYTES = 512  # the size of a SQLite file is a multiple of this


class DamagedFileError(sqlite3.DatabaseError):
    """The file is damaged, although no statement has failed."""


class SqliteFile:
    """Raises `sqlite3.Error` on I/O errors. A `path` of None gives an in-memory database."""

    NAME: ClassVar[str]
    PRAGMAS: ClassVar[str]
    MIGRATIONS: ClassVar[tuple[str, ...]]  # a script per version, which upgrades the previous one

    def __init__(self, path: Path | None, *, mode: str = "rwc") -> None:
        name = f"{path.absolute().as_uri()}?mode={mode}" if path else ":memory:"
        self._db = sqlite3.connect(name, uri=True, timeout=1, check_same_thread=False)
        try:
            version = self._query_scalar("PRAGMA user_version")
            latest_version = len(self.MIGRATIONS)
            if version > latest_version:
                raise QrsmonError(
                    f"{path} has schema version {version}, from a newer qrsmon; "
                    f"this one reads version {latest_version}"
                )
            self.is_new = version == 0
            if mode == "rwc":
                self._db.executescript(self.PRAGMAS)
                if migrations := "".join(self.MIGRATIONS[version:]):
                    self._db.executescript(
                        f"BEGIN; {migrations} PRAGMA user_version={latest_version}; COMMIT;"
                    )
                # A file that has just changed to WAL mode gets its sidecars at the first read.
                self._query_scalar("PRAGMA schema_version")
        except BaseException:
            self._db.close()
            raise

    def copy_to(self, path: Path) -> None:
        """Write a consistent snapshot to the single file `path`."""
        with closing(sqlite3.connect(path)) as copy:
            self._db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")

    def check_integrity(self) -> None:
        """Read the whole file, and raise `sqlite3.DatabaseError` if it is damaged."""
        if (result := self._query_scalar("PRAGMA quick_check(1)")) != "ok":
            raise DamagedFileError(f"it is damaged: {result.splitlines()[-1]}")

    def close(self, *, checkpoint: bool = True) -> None:
        """Close the file. Without `checkpoint`, nothing is written, and the sidecars remain."""
        self._db.setconfig(sqlite3.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, not checkpoint)
        self._db.close()

    def _query_scalar(self, statement: str, *values: object) -> Any:
        row = self._db.execute(statement, values).fetchone()
        return row[0] if row else None


def is_corruption(error: Exception) -> bool:
    """Return whether `error` is due to a file's contents, as opposed to an I/O error."""
    is_malformed = get_sqlite_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    return is_malformed or isinstance(error, DamagedFileError | msgspec.DecodeError)


def check_file_size(path: Path, min_bytes: int = 0) -> int:
    """Return the size of the database at `path`, or raise `DamagedFileError` if it is truncated."""
    file_bytes = path.stat().st_size
    if file_bytes < max(min_bytes, 1) or file_bytes % _MIN_PAGE_BYTES:
        raise DamagedFileError(f"it is truncated to {file_bytes} bytes")
    return file_bytes


def check_readable(path: Path) -> None:
    """Raise `OSError` if the database at `path` or its write-ahead log is unreadable.

    `SQLITE_CANTOPEN` does not include the operating system's error. Call this only while the
    process has no connection to `path`: closing a descriptor releases its POSIX locks on the file.
    """
    for suffix in ("", "-wal"):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").open("rb").close()
