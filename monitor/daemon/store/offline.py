"""Read a state directory from another process, whether or not a daemon uses it."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path

from monitor.daemon.store.archive import Archive
from monitor.daemon.store.journal_database import JournalDatabase
from monitor.daemon.store.sqlite_file import SqliteFile, check_readable
from monitor.daemon.store.state_dir import get_sqlite_code
from monitor.errors import InputError, QrsmonError
from monitor.files.paths import is_file, path_exists

_INDEX_ERROR_CODES = sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR


def open_journal(directory: Path) -> AbstractContextManager[JournalDatabase]:
    return _open_read_only(JournalDatabase, directory / JournalDatabase.NAME)


def open_archive(directory: Path) -> AbstractContextManager[Archive]:
    return _open_read_only(Archive, directory / Archive.NAME)


@contextmanager
def _open_read_only[Store: SqliteFile](store_type: type[Store], path: Path) -> Iterator[Store]:
    if not is_file(path):
        raise InputError(f"cannot read the {path.stem} {path}: there is no such file")
    if not path.stat().st_size:  # SQLite would take it for a new database
        raise QrsmonError(f"cannot read the {path.stem} {path}: the file is empty")
    try:
        with ExitStack() as stack:
            yield stack.enter_context(closing(_connect_read_only(store_type, path, stack)))
    except sqlite3.Error as error:
        raise QrsmonError(f"cannot read the {path.stem} {path}: {error}") from None


def _connect_read_only[Store: SqliteFile](
    store_type: type[Store], path: Path, stack: ExitStack
) -> Store:
    try:
        return store_type(path, mode="ro")
    except sqlite3.OperationalError as error:
        if get_sqlite_code(error) not in _INDEX_ERROR_CODES:
            raise
    try:
        check_readable(path)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    # The directory is read-only or full, so SQLite cannot create the write-ahead log's index there.
    if not path_exists(Path(f"{path}-wal")):
        return store_type(path, mode="ro&immutable=1")
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="qrsmon-")), path.name)
    for suffix in ("", "-wal"):
        shutil.copyfile(f"{path}{suffix}", f"{copy}{suffix}")
    return store_type(copy, mode="ro")
