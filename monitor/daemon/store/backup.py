"""Copy a state directory, whether or not a daemon uses it."""

import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from monitor.daemon.common.directories import list_files
from monitor.daemon.store.archive import Archive
from monitor.daemon.store.checkpoints import CHECKPOINT_DIRECTORY, CHECKPOINT_SUFFIX
from monitor.daemon.store.journal_database import JournalDatabase
from monitor.daemon.store.offline import open_archive, open_journal
from monitor.daemon.store.sqlite_file import SqliteFile, check_file_size
from monitor.daemon.store.state_dir import PRIVATE_DIRECTORY_MODE
from monitor.errors import InputError, QrsmonError
from monitor.files.atomic import replace_atomically, replace_file
from monitor.files.paths import is_directory, path_exists

# Inside the destination, which may be a mount point. Only a killed backup leaves it behind.
_STAGING_NAME = "incomplete-backup"


def back_up_state(directory: Path, destination: Path) -> int:
    """Copy the state in `directory` to `destination`, and return the count of checkpoints.

    A daemon can start on the copy. After a failure, `destination` is as it was before.
    """
    staging_directory, is_new = destination / _STAGING_NAME, not path_exists(destination)
    if not (
        is_new or (is_directory(destination) and {*destination.iterdir()} <= {staging_directory})
    ):
        raise InputError(f"{destination} exists already; a backup needs a new or empty directory")
    destination.mkdir(PRIVATE_DIRECTORY_MODE, parents=True, exist_ok=True)
    shutil.rmtree(staging_directory, ignore_errors=True)
    try:
        staging_directory.mkdir(PRIVATE_DIRECTORY_MODE)
        checkpoint_count = _copy_state(directory, staging_directory)
    except BaseException:
        shutil.rmtree(destination if is_new else staging_directory, ignore_errors=True)
        raise
    # The journal goes last, since it makes the directory usable.
    for path in sorted(
        staging_directory.iterdir(), key=lambda path: path.name == JournalDatabase.NAME
    ):
        path.rename(destination / path.name)
    staging_directory.rmdir()
    return checkpoint_count


def _copy_state(directory: Path, output_directory: Path) -> int:
    checkpoint_count, checkpoint_directory = 0, output_directory / CHECKPOINT_DIRECTORY
    with open_journal(directory) as journal:
        checkpoint_directory.mkdir(PRIVATE_DIRECTORY_MODE)
        # Checkpoints first, so that none is newer than the journal.
        for path in list_files(directory / CHECKPOINT_DIRECTORY, CHECKPOINT_SUFFIX):
            with suppress(FileNotFoundError):  # its stream has just ended
                replace_file(checkpoint_directory / path.name, path.read_bytes(), sync=True)
                checkpoint_count += 1
        _copy_store(journal, directory, output_directory)
    if path_exists(directory / Archive.NAME):
        with open_archive(directory) as archive:
            _copy_store(archive, directory, output_directory)
    return checkpoint_count


def _copy_store(store: SqliteFile, directory: Path, output_directory: Path) -> None:
    """Copy and check `store`. SQLite copies pages without looking at their contents."""
    try:
        check_file_size(directory / store.NAME)
        with replace_atomically(output_directory / store.NAME, sync=True) as temporary_path:
            store.copy_to(temporary_path)
            with closing(type(store)(temporary_path, mode="ro")) as copy:
                copy.check_integrity()
    except sqlite3.Error as error:
        raise QrsmonError(
            f"cannot copy {directory / store.NAME} to {output_directory.parent}: {error}"
        ) from None
