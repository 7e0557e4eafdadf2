"""Size limits for the formats that are loaded into memory at once."""

import zipfile
from pathlib import Path

from replay.records.source import RecordError

MAX_BYTES = 2**30  # also applies to the decompressed size of an archive
MAX_DOCUMENT_BYTES = 2**28  # for XML, JSON and the like, whose parse tree is many times larger


def check_size(path: Path, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise RecordError(
            f"{path} holds over {max_bytes >> 20:,} MiB, the limit for its format; "
            "split it, or convert it to EDF or WFDB, which may be of any length"
        )


def check_archive(path: Path, max_bytes: int) -> None:
    """Check the members' declared sizes against `max_bytes`; `zipfile` never reads past them."""
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()), max_bytes)
