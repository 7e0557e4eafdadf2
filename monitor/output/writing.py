"""Write result files atomically, and format tables, times and counts."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from monitor.errors import InputError
from monitor.files.atomic import replace_file
from monitor.files.paths import is_directory, is_file, path_exists

IMAGE_SUFFIXES = (".png", ".svg", ".pdf")


def write_file(path: str | Path, data: bytes) -> Path:
    """Write `data` to `path`, creating its directory. On failure the old file is unchanged."""
    path = Path(path)
    if is_directory(path):
        raise InputError(f"cannot write {path}: it is a directory")
    try:
        if path_exists(path) and not is_file(path):  # e.g. /dev/stdout, which must not be replaced
            path.write_bytes(data)
        else:
            _replace_atomically(path.resolve(), data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    return path


def check_overwrite(path: str | Path, signature: bytes) -> None:
    """Raise `InputError` if `path` is a non-empty file that does not start with `signature`."""
    try:
        if not is_file(Path(path)):
            return
        with Path(path).open("rb") as file:
            prefix = file.read(len(signature))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    if prefix and prefix != signature:
        raise InputError(
            f"{path} exists and is another kind of file; remove it, or write elsewhere"
        )


def _replace_atomically(path: Path, data: bytes) -> None:
    with suppress(FileExistsError):  # the parent is a file; the write raises a clearer error
        path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, data)


def format_table(
    rows: Sequence[Sequence[str]],
    groups: Sequence[tuple[str, int]] = (),
    *,
    left_column_count: int = 1,
) -> str:
    """Return `rows` as text. The first `left_column_count` columns are left-aligned.

    The other columns are right-aligned. Each of `groups` is a title and the number of
    right-aligned columns that it spans.
    """
    cells = [[cell if cell.isprintable() else repr(cell)[1:-1] for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    header = " " * (sum(widths[:left_column_count]) + 2 * (left_column_count - 1))
    start = left_column_count
    for title, span in groups:
        group_width = sum(widths[start : start + span]) + 2 * (span - 1)
        widths[start] += max(0, len(title) + 6 - group_width) * bool(title) + 1
        header += "   " + (f" {title} ".center(group_width, "-") if title else "")
        header = header.ljust(sum(widths[: start + span]) + 2 * (start + span - 1))
        start += span
    lines = [header] if groups else []
    for row in cells:
        padded = (
            cell.ljust(width) if column < left_column_count else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        lines.append("  ".join(padded))
    return "\n".join(line.rstrip() for line in lines)


def escape_csv_formula(cell: str) -> str:
    """Return `cell`, prefixed with `'` if a spreadsheet would evaluate it as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def format_time(seconds: float, decimals: int = 0) -> str:
    """Return `seconds` from the start of a record as, for example, 5:07 or 1:05:07."""
    minutes, remainder_s = divmod(round(seconds, decimals), 60)
    hours, minutes = divmod(int(minutes), 60)
    text = f"{remainder_s:0{3 + decimals if decimals else 2}.{decimals}f}"
    return f"{hours}:{minutes:02}:{text}" if hours else f"{minutes}:{text}"


def format_count(count: int, singular: str, plural: str = "") -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"
