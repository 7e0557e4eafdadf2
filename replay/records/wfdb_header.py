"""Parse WFDB headers, per header(5) of the WFDB Applications Guide and as PhysioNet writes them.

`wfdb.read_header` rejects a record name with a directory or an extension, and a signal file name
with a directory or a second dot.
"""

import math
import re
from collections import Counter
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from monitor.files.paths import is_file
from replay.records.encoding import decode_text
from replay.records.source import RecordError
from replay.records.units import DEFAULT_GAIN

NULL_NAME = "~"  # the name of a null segment or a null signal file

_DEFAULT_FS = 250.0
_REAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_FORMAT = re.compile(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?")
_GAIN = re.compile(rf"({_REAL})?(?:\(({_REAL})\))?(?:/(.*?)(?:\(({_REAL})\))?)?")
_INTEGER = re.compile(r"[+-]?\d+(\.0*)?")
_SEGMENT = re.compile(r"([^\s.]+)\s+(\d+)")

Key = tuple[str, int]  # a signal's name, and the number of earlier signals with that name


class Signal(NamedTuple):
    file: str
    fmt: str
    samples_per_frame: int
    skew: int  # in frames
    offset: int
    gain: float
    is_gain_assumed: bool
    baseline: int
    unit: str
    first_value: int
    checksum: int  # 0 if omitted; many programs also write 0 to mean none
    name: str


class Header:
    """A `.hea` file: the signals of a record, or else its segments and their lengths."""

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        self.path = path
        try:
            text = decode_text(path.read_bytes() if content is None else content)
        except OSError as error:
            raise RecordError(f"cannot read the header {path}: {error.strerror}") from None
        lines = [line.strip("\x1a\0\ufeff \t") for line in text.splitlines()]
        self.comments = [line.strip("# \t") for line in lines if line.startswith("#")]
        try:
            self._parse_lines([line for line in lines if line and not line.startswith("#")])
        except (ValueError, OverflowError) as error:
            raise RecordError(f"{path} is not a WFDB header: {error}") from None

    def list_signal_keys(self) -> list[Key]:
        occurrences: Counter[str] = Counter()
        keys = []
        for signal in self.signals:
            keys.append((signal.name, occurrences[signal.name]))
            occurrences[signal.name] += 1
        return keys

    def list_signal_files(self) -> list[str]:
        return [
            name
            for name in dict.fromkeys(signal.file for signal in self.signals)
            if name != NULL_NAME
        ]

    def resolve_file(self, name: str) -> Path:
        """Return the path of the file `name`, which is never outside the header's directory.

        If `name` is not a file in or below that directory, use only its last component.
        """
        nested_path = self.path.parent / name
        if is_contained_path(name) and is_file(nested_path):
            return nested_path
        return self.path.parent / PurePosixPath(name.replace("\\", "/")).name

    def read_segment_header(self, name: str) -> Header:
        return Header(self.resolve_file(f"{name}.hea"))

    def _parse_lines(self, lines: list[str]) -> None:
        """Set the attributes from `lines`. The time and date on the record line are ignored."""
        if not lines:
            raise ValueError("it is empty")
        name, count_field, rate_field, length_field = [*lines[0].split(), "", "", ""][:4]
        rate_match = re.fullmatch(rf"({_REAL})?([/(].*)?", rate_field)
        if not count_field.isdecimal() or not rate_match:
            raise ValueError(
                f"its record line is {lines[0][:80]!r}; expected NAME SIGNAL_COUNT [RATE]"
            )
        self.fs = float(rate_match[1] or 0) or _DEFAULT_FS
        self.frame_count = (
            int(float(length_field)) or None if re.fullmatch(_REAL, length_field) else None
        )
        if (self.frame_count or 0) < 0:
            raise ValueError(f"its length must not be negative, got {length_field}")
        # A slash in the name precedes the number of segments, or else follows a directory.
        segment_count_field = name.rpartition("/")[2] if "/" in name else ""
        has_segments = segment_count_field.isdecimal() and all(map(_SEGMENT.fullmatch, lines[1:2]))
        declared_count = int(segment_count_field if has_segments else count_field)
        if len(lines) <= declared_count:
            raise ValueError(
                f"it declares {declared_count} lines after the first but has {len(lines) - 1}"
            )
        body = lines[1 : declared_count + 1]
        self.segments = list(map(_parse_segment_line, body)) if has_segments else []
        self.signals = [] if has_segments else list(map(_parse_signal_line, body))


def _parse_segment_line(line: str) -> tuple[str, int]:
    if not (match := _SEGMENT.match(line)):
        raise ValueError(f"the segment line {line[:80]!r} is invalid; expected NAME LENGTH")
    return match[1], int(match[2])


def _parse_signal_line(line: str) -> Signal:
    file, *fields = line.split()
    if not (storage := _FORMAT.fullmatch(fields.pop(0) if fields else "")):
        raise ValueError(f"the signal line {line[:80]!r} has no valid format field")
    calibration = _GAIN.fullmatch(fields[0] if fields else "")
    if not calibration and re.match(r"[\d.+-]", fields[0]):
        raise ValueError(f"the gain {fields[0]!r} is invalid; expected GAIN[(BASELINE)][/UNIT]")
    gain, baseline, unit, baseline_after_unit = calibration.groups() if calibration else (None,) * 4
    fields = fields[1:] if calibration else fields
    numbers = [int(float(field)) for field in takewhile(_INTEGER.fullmatch, fields[:5])]
    _, zero, first_value, checksum, _ = [*numbers, 0, 0, 0, 0, 0][:5]
    if not math.isfinite(float(gain or 0)):
        raise ValueError(f"the gain must be finite, got {gain!r}")
    samples_per_frame = int(storage[2] or 0) or 1
    return Signal(
        file=file,
        fmt=storage[1],
        samples_per_frame=samples_per_frame,
        # The header gives the skew in samples, which WFDB rounds to the nearest frame.
        skew=int(int(storage[3] or 0) / samples_per_frame + 0.5),
        offset=int(storage[4] or 0),
        gain=float(gain or 0) or DEFAULT_GAIN,
        is_gain_assumed=not float(gain or 0),
        baseline=round(float(baseline or baseline_after_unit or zero)),
        unit=unit or "mV",
        first_value=first_value if len(numbers) > 2 else zero,
        checksum=checksum,
        name=" ".join(fields[len(numbers) :]),
    )


def is_contained_path(name: str) -> bool:
    """Return whether the relative path `name` stays in or below the header's directory."""
    return ".." not in name.split("/") and not re.search(r"^/|[\\:\0]", name)


def get_header_path(base_path: Path) -> Path:
    return base_path.with_name(f"{base_path.name}.hea")


def list_record_paths(base_path: Path) -> list[Path]:
    """Return the paths of all headers and signal files of the record at `base_path`."""
    header = Header(get_header_path(base_path))
    headers = [
        header,
        *(header.read_segment_header(name) for name, _ in header.segments if name != NULL_NAME),
    ]
    return [
        path
        for part in headers
        for path in (part.path, *map(part.resolve_file, part.list_signal_files()))
    ]
