"""File type checks that distinguish an absent path from an inaccessible one.

`Path.is_file`, `is_dir` and `exists` return False on every `OSError`, so a permission error would
be reported as a missing file.
"""

import errno
import stat
from pathlib import Path

from monitor.errors import InputError

_ABSENT_ERRNOS = {errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG}


def path_exists(path: Path) -> bool:
    """Return whether `path` exists, or raise `InputError` if it cannot be accessed."""
    return _read_file_mode(path) != 0


def is_file(path: Path) -> bool:
    """Return whether `path` is a regular file, or raise `InputError` if it cannot be accessed."""
    return stat.S_ISREG(_read_file_mode(path))


def is_directory(path: Path) -> bool:
    """Return whether `path` is a directory, or raise `InputError` if it cannot be accessed."""
    return stat.S_ISDIR(_read_file_mode(path))


def _read_file_mode(path: Path) -> int:
    """Return the `st_mode` of `path`, following symbolic links, or 0 if it does not exist."""
    try:
        return path.stat().st_mode
    except ValueError:  # a NUL character, which no file name can contain
        return 0
    except OSError as error:
        if error.errno in _ABSENT_ERRNOS:
            return 0
        raise InputError(f"cannot access {path}: {error.strerror}") from None
