"""The interface that each file format's reader implements, and helpers for its chunks."""

import logging
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from monitor.errors import InputError

log = logging.getLogger("qrsmon")

Array = npt.NDArray[Any]

STDIN = "-"
MAX_GAP_DAYS = 30  # in all; a record with more has a corrupt time, and would take hours to read
CHUNK_VALUES = 2**17  # per read: amortises the cost of a call, and takes only 1 MiB


class RecordError(InputError):
    """A record that cannot be found, read or understood."""


class NoEcgError(RecordError):
    """A record that can be read, but in which nothing looks like an ECG."""


class Channel(NamedTuple):
    name: str
    unit: str  # as spelled in the file; empty if it is not stated
    fs: float
    kind: str = ""  # the signal type, if the file states one separately from the name
    gain: float = 1.0  # stored value = zero + gain × value in `unit`
    zero: float = 0.0
    group: str = ""  # channels in different groups were not recorded simultaneously
    is_gain_assumed: bool = False  # the file states no gain, so the format's default applies


class Source(ABC):
    """All the channels of a record, ECG or not, in the file's units."""

    channels: list[Channel]
    is_synthetic = False
    is_live = False  # the samples arrive over time, and can be read only once
    max_fs = 20_000.0  # in Hz; rates from MAX_FS up to this are decimated
    is_in_memory = False  # the caller passed an array, which is in mV unless that is implausible
    is_container = False  # --variable selects among its arrays
    is_one_patient = False  # by its format; otherwise the leads must beat together
    boundaries_s: Sequence[float] = ()  # the times at which separate parts were concatenated
    rate_guess = ""  # describes any assumption behind the rate, and the flag that overrides it

    def __init__(self, path: Path) -> None:
        self.path = path
        self._display_name = "standard input" if path == Path(STDIN) else path
        self.notes: list[str] = []

    @abstractmethod
    def get_length(self, channel: int) -> int | None:
        """Return the sample count of `channel`, gaps included, or None if it is unbounded."""

    @abstractmethod
    def read(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        """Yield consecutive chunks: an array for each of `channel_indices`, NaN where missing."""

    def preview(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        """Yield chunks like `read`, but without consuming them from a live source."""
        return self.read(channel_indices)

    def check_channels(self, channel_indices: Sequence[int]) -> None:  # noqa: B027 (few formats need it)
        """Raise `RecordError` if it is already known that these channels cannot be fully read."""

    def check_gap_duration(self, duration_s: float) -> None:
        if duration_s > MAX_GAP_DAYS * 86_400:
            raise self.make_error(
                f"its gaps last {duration_s / 86_400:,.0f} days in all, and the limit is "
                f"{MAX_GAP_DAYS}; correct its times, or split it"
            )

    def add_note(self, message: str) -> None:
        """Store and log `message`, once, to report an assumption or an omission to the user."""
        if message not in self.notes:
            self.notes.append(message)
            log.warning("%s: %s", self._display_name, message)

    def make_error(self, message: str, error_type: type[RecordError] = RecordError) -> RecordError:
        return error_type(f"{self._display_name}: {message}")


def import_optional(module: str, extra: str, feature: str) -> Any:
    """Import and return `module`. If it is missing, raise that `feature` needs the `extra`."""
    try:
        return import_module(module)
    except ImportError:
        install_hint = f"pip install 'qrsmon[{extra}]'"
        if module == "h5py" and sys.version_info >= (3, 15):
            install_hint += " under Python 3.14, since h5py 3.16 has no build for Python 3.15"
        raise RecordError(
            f"{feature} needs {module}, from the extra `{extra}`: {install_hint}"
        ) from None


def generate_gap(frame_count: int, samples_per_frame: Sequence[int]) -> Iterator[list[Array]]:
    """Yield `frame_count` frames of NaN in bounded chunks; `samples_per_frame` is per channel."""
    max_frames = max(CHUNK_VALUES // sum(samples_per_frame), 1)
    for start in range(0, frame_count, max_frames):
        yield [
            np.full(min(max_frames, frame_count - start) * count, np.nan)
            for count in samples_per_frame
        ]


def insert_gaps(
    values: Array, gaps: dict[int, int], first_row: int = 0
) -> Iterator[Sequence[Array]]:
    """Yield chunks of the columns of `values`, with `gaps[row]` NaN samples before each row.

    The rows of `values` are numbered from `first_row`.
    """
    gaps = {
        row - first_row: count for row, count in gaps.items() if 0 <= row - first_row < len(values)
    }
    for start, stop in pairwise(sorted({0, *gaps, len(values)})):
        yield from generate_gap(gaps.get(start, 0), [1] * values.shape[1])
        yield list(values[start:stop].T)


def split_into_blocks(chunks: Iterable[Array], block_size: int) -> Iterator[Array]:
    """Yield the samples of `chunks` in blocks of `block_size`; the last may be shorter."""
    if block_size < 1:
        raise ValueError(f"block_size must be at least 1, got {block_size}")
    buffered: list[Array] = []
    buffered_count = 0
    for chunk in chunks:
        buffered.append(chunk)
        buffered_count += len(chunk)
        if buffered_count >= block_size:
            joined = np.concatenate(buffered)
            usable_count = buffered_count - buffered_count % block_size
            for start in range(0, usable_count, block_size):
                yield joined[start : start + block_size]
            buffered, buffered_count = [joined[usable_count:]], buffered_count - usable_count
    if buffered_count:
        yield np.concatenate(buffered)
