"""A directory listing that reports errors, which `Path.glob` suppresses."""

from pathlib import Path


def list_files(directory: Path, suffix: str) -> list[Path]:
    """Return the sorted entries of `directory` whose names end in `suffix`.

    An absent directory has no entries. Raises `OSError` if `directory` cannot be read.
    """
    try:
        return sorted(path for path in directory.iterdir() if path.name.endswith(suffix))
    except FileNotFoundError, NotADirectoryError:
        return []
