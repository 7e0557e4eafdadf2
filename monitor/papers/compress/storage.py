"""A record's compressed QRS complexes, and their file.

A `.qrsh` file has the letters QRSH, a version byte, and a zlib stream of one MessagePack array.
It holds the fields of `CompressedQrs` in their order, and each lead is an array of `CodedLead`'s. A
mask of -1 means that the beat's samples are stored, and -2 that the lead is missing. Each beat
takes as many of the values as it needs, and multiplies them by 2 ** (exponent / 2) mV.
"""

import zlib
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct

from kernels.core.jit import Array
from monitor.errors import InputError
from monitor.output.writing import check_overwrite, write_file
from monitor.papers.compress.codec import CodedLead, count_values, decode_lead

MAGIC = b"QRSH"
FORMAT_VERSION = 1
SAMPLE_BITS = 12  # the assumed size of an uncompressed sample, as in WFDB's format 212
_MAX_HALF_WIDTH = 1000  # samples; half a second at the highest rate
_MAX_BODY_BYTES = 2**30  # far more than a day of 64 leads needs


class CompressedQrs(Struct, frozen=True, array_like=True):
    """Every QRS of a record on every lead, each to within `error` of its own norm."""

    record: str
    fs: Annotated[float, Meta(gt=0)]
    error: float
    half_width: Annotated[int, Meta(gt=0, le=_MAX_HALF_WIDTH)]  # samples on each side of the R peak
    intervals: list[int]  # samples from the record's start, then from one R peak to the next
    labels: str  # one letter per beat
    coded_leads: list[CodedLead]

    def __post_init__(self) -> None:
        lengths = {len(self.intervals), len(self.labels)}
        for lead in self.coded_leads:
            lengths |= {len(lead.level_changes), len(lead.masks), len(lead.exponents)}
            if len(lead.values) != count_values(lead, 2 * self.half_width + 1):
                raise ValueError(
                    f"lead {lead.name!r} has {len(lead.values)} values, "
                    "which does not match its masks"
                )
        if len(lengths) > 1 or not self.coded_leads:
            raise ValueError(
                "expected at least one lead and a single beat count, "
                f"got {len(self.coded_leads)} leads and beat counts {sorted(lengths)}"
            )

    def __repr__(self) -> str:
        return f"<CompressedQrs of {self.record!r}: {len(self.labels)} beats on {self.leads}>"

    @property
    def leads(self) -> list[str]:
        return [lead.name for lead in self.coded_leads]

    @property
    def samples(self) -> Array:
        """The sample numbers of the R peaks in the record."""
        return np.cumsum(self.intervals)

    @property
    def times_ms(self) -> Array:
        """The time of each sample of a complex, relative to its R peak."""
        return np.arange(-self.half_width, self.half_width + 1) * 1000 / self.fs

    @property
    def levels_mv(self) -> Array:
        """The isoelectric levels, shape (beats, leads), from which norms are measured."""
        return np.stack([lead.levels_mv for lead in self.coded_leads], axis=1)

    def waveforms(self) -> Array:
        """Return the complexes in mV, shape (beats, leads, samples); NaN for a missing lead."""
        return np.stack([decode_lead(lead, self.times_ms) for lead in self.coded_leads], axis=1)

    @property
    def coefficient_ratio(self) -> float:
        """The number of samples in the complexes, divided by the number of stored values."""
        return self.sample_count / max(1, self.coefficient_count)

    @property
    def byte_ratio(self) -> float:
        """The size of the complexes at 12 bits per sample, divided by that of the whole file.

        The file also holds the beats' times and labels.
        """
        return self.sample_count * SAMPLE_BITS / 8 / len(self.to_bytes())

    @property
    def sample_count(self) -> int:
        return len(self.times_ms) * sum(lead.complex_count for lead in self.coded_leads)

    @property
    def coefficient_count(self) -> int:
        return sum(len(lead.values) for lead in self.coded_leads)

    def to_bytes(self) -> bytes:
        return MAGIC + bytes([FORMAT_VERSION]) + zlib.compress(msgspec.msgpack.encode(self), 9)

    def save(self, path: str | Path) -> None:
        check_overwrite(path, MAGIC)
        write_file(path, self.to_bytes())

    @classmethod
    def load(cls, path: str | Path) -> CompressedQrs:
        try:
            data = Path(path).read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        if len(data) <= len(MAGIC) or not data.startswith(MAGIC):
            raise InputError(f"{path} is not a file that `qrsmon compress` wrote")
        version, body = data[len(MAGIC)], data[len(MAGIC) + 1 :]
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this qrsmon reads {FORMAT_VERSION}"
            )
        try:
            return msgspec.msgpack.decode(_decompress_body(body), type=cls)
        except (zlib.error, msgspec.DecodeError) as error:
            raise InputError(f"{path} is damaged: {error}") from error


def _decompress_body(body: bytes) -> bytes:
    decompressor = zlib.decompressobj()
    decompressed = decompressor.decompress(body, _MAX_BODY_BYTES)
    if not decompressor.eof:
        raise zlib.error(f"the body is truncated, or exceeds {_MAX_BODY_BYTES} bytes")
    return decompressed
