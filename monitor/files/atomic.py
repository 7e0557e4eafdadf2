"""Atomic file replacement: after a crash, a file has either its old or its new contents."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

TEMPORARY_SUFFIX = ".draft"  # identifies the temporary files that a killed process leaves behind


def replace_file(path: Path, data: bytes | Iterable[bytes], *, sync: bool = False) -> None:
    """Write `data` (bytes or chunks) to `path` with `replace_atomically`, or raise `OSError`."""
    with replace_atomically(path, sync=sync) as temporary_path, temporary_path.open("wb") as file:
        file.writelines([data] if isinstance(data, bytes) else data)


@contextmanager
def replace_atomically(
    path: Path, *, temporary_directory: Path | None = None, sync: bool = False
) -> Iterator[Path]:
    """Yield a temporary path that is renamed to `path` on success, and deleted on an exception.

    It is in `temporary_directory`, which must be on the same file system and defaults to the parent
    of `path`. With `sync`, wait for the disk so that the new file also survives a power failure.
    """
    directory = temporary_directory or path.parent
    temporary_path = directory / f".{secrets.token_hex(8)}{TEMPORARY_SUFFIX}"
    try:
        yield temporary_path
        if sync:
            # Windows syncs only a file that is open for writing.
            _sync_to_disk(temporary_path, os.O_RDWR)
        temporary_path.replace(path)
    except BaseException:
        with suppress(OSError):
            temporary_path.unlink()
        raise
    if sync:
        # Windows cannot open a directory, and some file systems cannot sync one.
        with suppress(OSError):
            _sync_to_disk(path.parent, os.O_RDONLY)


def _sync_to_disk(path: Path, open_flags: int) -> None:
    descriptor = os.open(path, open_flags)
    try:
        os.fsync(descriptor)
        # On macOS `fsync` does not flush the drive's cache.
        with suppress(ImportError, AttributeError, OSError):
            import fcntl

            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined, unused-ignore]
    finally:
        os.close(descriptor)
