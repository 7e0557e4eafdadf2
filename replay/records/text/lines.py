"""Read the lines of a file or a pipe in batches, as they become available."""

import codecs
import gzip
import io
import os
import re
import time
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

from replay.records.encoding import detect_encoding
from replay.records.source import STDIN, RecordError
from replay.records.text.cells import normalise_signs

_CHUNK_BYTES = 2**19
_MIN_ENCODING_BYTES = 16  # enough to detect UTF-16
_MAX_ENCODING_BYTES = 2**16
_NON_ASCII_BYTES = bytes(range(128, 256))
_MAX_LINE_LENGTH = 2**16
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_OPEN_FLAGS = os.O_RDONLY | getattr(os, "O_NOCTTY", 0) | getattr(os, "O_BINARY", 0)
_MAX_LIVE_ROW_BYTES = 4096  # a longer first line of numbers is a sequence of samples
_UNTERMINATED_NUMBERS = re.compile(rb"[\d.,;\t +-]{%d}" % _MAX_LIVE_ROW_BYTES)
_LIVE_BATCH_S = 0.02  # lets a device's rows accumulate, since parsing a batch has a fixed cost
_MIN_LIVE_BATCH_LINES = 50  # a larger batch means a backlog, which is read without waiting


def read_file_text(path: Path) -> Iterator[str]:
    """Yield the text of the file `path` in chunks. It may be compressed with gzip."""
    try:
        with path.open("rb") as file:
            content = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            yield from _decode_chunks(iter(lambda: content.read(_CHUNK_BYTES), b""))
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise RecordError(f"cannot read {path}: {cause}") from None


def read_file_lines(path: Path, *, max_line_length: int = _MAX_LINE_LENGTH) -> Iterator[list[str]]:
    """Yield batches of lines from the file `path`. Raise if it is not text."""
    chunks = read_file_text(path)
    head = next(chunks, "")
    if len(_CONTROL.findall(head.rstrip("\0"))) > len(head) / 50:
        hint = f"; {path.stem}.hea is missing" if path.suffix == ".dat" else ""
        raise RecordError(f"{path} is not text, nor a format that qrsmon reads{hint}")
    return _split_lines(path, chain([head], chunks), max_line_length)


def read_pipe_lines(path: Path) -> Iterator[list[str]]:
    """Yield batches of complete lines from standard input, a named pipe or a serial device."""
    is_stdin = path == Path(STDIN)
    try:
        # Unbuffered, so that a thread blocked here holds no lock when Python exits.
        descriptor = os.dup(0) if is_stdin else os.open(path, _OPEN_FLAGS)
        try:
            yield from read_live_lines(path, lambda: os.read(descriptor, _CHUNK_BYTES))
        finally:
            os.close(descriptor)
    except OSError as error:
        raise RecordError(f"cannot read {path}: {error.strerror}") from None


def read_live_lines(path: Path, read_bytes: Callable[[], bytes]) -> Iterator[list[str]]:
    """Yield lines like `_split_lines`. If numbers arrive without newlines, yield each as a line."""
    head = b""
    while (
        len(head) < _MAX_LIVE_ROW_BYTES
        and not re.search(rb"[\r\n]", head)
        and (data := read_bytes())
    ):
        head += data
    chunks: Iterator[bytes] = chain([head], iter(read_bytes, b""))
    if _UNTERMINATED_NUMBERS.match(head):
        delimiter = next((bytes([byte]) for byte in b";\t," if byte in head), b" ")
        chunks = (chunk.replace(delimiter, b"\n") for chunk in chunks)
    for lines in _split_lines(path, _decode_chunks(chunks), _MAX_LINE_LENGTH):
        yield lines
        if len(lines) < _MIN_LIVE_BATCH_LINES:
            time.sleep(_LIVE_BATCH_S)


def _decode_chunks(chunks: Iterator[bytes]) -> Iterator[str]:
    """Yield `chunks` as text, in which every line ends with a line feed."""
    head = b""
    while len(head) < _MIN_ENCODING_BYTES and (data := next(chunks, b"")):
        head += data
    # The sample must not end inside a character.
    sample = head[: min(len(head) // 4 * 4, _MAX_ENCODING_BYTES)].rstrip(_NON_ASCII_BYTES)
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(detect_encoding(sample))("replace"), translate=True
    )
    yield decoder.decode(head).lstrip("\ufeff")
    yield from map(decoder.decode, chunks)
    yield decoder.decode(b"", final=True)


def _split_lines(path: Path, chunks: Iterator[str], max_line_length: int) -> Iterator[list[str]]:
    fragments: list[str] = []  # of the incomplete last line
    for chunk in chunks:
        *lines, tail = chunk.split("\n")
        if lines:
            lines[0], fragments = "".join([*fragments, lines[0]]), []
            is_ascii = chunk.isascii() and lines[0].isascii()
            yield lines if is_ascii else list(map(normalise_signs, lines))
        fragments.append(tail)
        if sum(map(len, fragments)) > max_line_length:
            raise RecordError(
                f"{path} has a line of over {max_line_length:,} characters; "
                "give each sample its own row"
            )
    # Old editors end a file with Ctrl-Z, and loggers that lose power with NULs.
    if last_line := "".join(fragments).strip("\x1a\0"):
        yield [normalise_signs(last_line)]
