"""WFDB records, of one segment or many.

`wfdb.read_record` takes only a path, and rejects many published headers and signal file names. It
also merges segments without converting their units, and verifies no checksum. So `Header` parses
the header, and `read_record` decodes each window from an in-memory copy of its bytes under a
generated header. FLAC, which cannot be sliced by byte offset, and format 8 are decoded without it.
"""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO

import fsspec
import numpy as np
import soundfile
import wfdb

from monitor.files.paths import is_file
from replay.records.source import CHUNK_VALUES, Array, Channel, RecordError, Source, generate_gap
from replay.records.units import parse_millivolts
from replay.records.wfdb_header import NULL_NAME, Header, Key, Signal, get_header_path

_NULL_FORMAT = "0"
_DIFFERENCE_FORMAT = "8"
_CHECKSUM_VALUES = 2**16
# A window amortizes the fixed cost of a `read_record` call, about 0.6 ms. Format 16 needs no
# intermediate arrays, so its window can be twice as long for similar peak memory.
_CHUNKS_PER_WINDOW = 4
_CHUNKS_PER_FORMAT_16_WINDOW = 8
_BYTES_PER_SAMPLE = {
    **dict.fromkeys(["8", "80"], Fraction(1)),
    **dict.fromkeys(["16", "61", "160"], Fraction(2)),
    **dict.fromkeys(["310", "311"], Fraction(4, 3)),
    "212": Fraction(3, 2),
    "24": Fraction(3),
    "32": Fraction(4),
}
_FLAC_FORMAT_BITS = {"508": 8, "516": 16, "524": 24}
_FLAC_SUBTYPE_BITS = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}


@contextmanager
def create_memory_directory(files: Mapping[str, bytes]) -> Iterator[str]:
    """Yield the URI of a temporary `memory://` directory that holds `files`, for wfdb to read."""
    filesystem, directory = fsspec.filesystem("memory"), f"memory://qrsmon-{uuid.uuid4().hex}"
    contents = {f"{directory}/{name}": content for name, content in files.items()}
    filesystem.pipe(contents)
    try:
        yield directory
    finally:
        for uri in contents:
            filesystem.rm_file(uri)


@contextmanager
def _open_signal_file(path: Path) -> Iterator[BinaryIO]:
    """Open `path`, and convert I/O and decoding errors in the block to `RecordError`."""
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise RecordError(f"cannot read the signal file {path}: {error.strerror}") from None
    except soundfile.LibsndfileError as error:
        raise _make_damaged_file_error(path, error.error_string) from None
    except ValueError as error:
        raise _make_damaged_file_error(path, str(error)) from None


def _decode_with_wfdb(
    file: BinaryIO, signals: Sequence[Signal], channels: list[int], start: int, stop: int
) -> Sequence[np.ma.MaskedArray]:
    """Return the digital samples of `channels` in frames `start:stop`, with invalid ones masked.

    `signals` are all the signals in `file`.
    """
    storage_format = signals[0].fmt
    frame_size = _BYTES_PER_SAMPLE[storage_format] * sum(
        signal.samples_per_frame for signal in signals
    )
    # Formats 212, 310 and 311 pack samples into blocks, so not every frame starts on a byte.
    alignment = frame_size.denominator
    first_frame = start - start % alignment
    frame_count = stop - first_frame
    file.seek(signals[0].offset + int(first_frame * frame_size))
    content = file.read(int((frame_count + -frame_count % alignment) * frame_size))
    lines = [f"window {len(signals)} 1 {frame_count}"]
    lines += [f"window.dat {storage_format}x{signal.samples_per_frame}" for signal in signals]
    files = {"window.hea": "\n".join(lines).encode(), "window.dat": content}
    with create_memory_directory(files) as directory:
        return wfdb.read_record(
            f"{directory}/window",
            start=start - first_frame,
            channels=channels,
            layout="expanded",
            kind="digital",
            resolution=16 if _BYTES_PER_SAMPLE[storage_format] <= 2 else 32,
        ).signals.values


def _decode_differences(
    file: BinaryIO, signals: Sequence[Signal], channels: list[int], start: int, stop: int
) -> Sequence[np.ma.MaskedArray]:
    """As `_decode_with_wfdb`, for format 8. Each `first_value` is the sample before `start`.

    `wfdb.read_record` takes six times as long for this format.
    """
    bounds = [0, *accumulate(signal.samples_per_frame for signal in signals)]
    file.seek(signals[0].offset + start * bounds[-1])
    content = file.read((stop - start) * bounds[-1])
    differences = np.frombuffer(content, np.int8).reshape(stop - start, bounds[-1])
    decoded = []
    for channel in channels:
        samples = differences[:, bounds[channel] : bounds[channel + 1]].astype(np.int32).ravel()
        samples[:1] += np.int64(signals[channel].first_value)
        decoded.append(np.ma.array(np.cumsum(samples, out=samples)))
    return decoded


def _decode_flac(
    file: BinaryIO, signals: Sequence[Signal], channels: list[int], start: int, stop: int
) -> Sequence[np.ma.MaskedArray]:
    """As `_decode_with_wfdb`, for formats 508, 516 and 524."""
    first_signal = signals[0]
    format_bits = _FLAC_FORMAT_BITS[first_signal.fmt]
    sample_count = (stop - start) * first_signal.samples_per_frame
    if any(signal.samples_per_frame != first_signal.samples_per_frame for signal in signals):
        raise ValueError("the signals of a FLAC file must have equal samples per frame")
    with soundfile.SoundFile(file) as stream:
        stream_bits = _FLAC_SUBTYPE_BITS.get(stream.subtype)
        if stream.format != "FLAC" or not stream_bits or stream_bits > format_bits:
            raise ValueError(
                f"it is {stream.format} {stream.subtype}, not format {first_signal.fmt}"
            )
        if stream.channels != len(signals):
            raise ValueError(f"it has {stream.channels} channels, expected {len(signals)}")
        stream.seek(first_signal.offset + start * first_signal.samples_per_frame)
        samples = stream.read(sample_count, dtype="int32", always_2d=True)
    if len(samples) < sample_count:
        raise ValueError(f"it ends before frame {stop}")
    # soundfile scales the samples to the full range of int32.
    columns = (samples[:, channel] >> (32 - stream_bits) for channel in channels)
    return [np.ma.array(column, mask=column == -(2 ** (format_bits - 1))) for column in columns]


class _SignalFileReader:
    """Reads some signals of one file sequentially, and accumulates their checksums in `sums`."""

    def __init__(self, segment: _Segment, signal_indices: list[int]) -> None:
        self.sums = dict.fromkeys(signal_indices, 0)
        file_name = segment.signals[signal_indices[0]].file
        indices = [i for i, signal in enumerate(segment.signals) if signal.file == file_name]
        self._path = segment.header.resolve_file(file_name)
        self._file_signals = [segment.signals[index] for index in indices]
        # For each selected signal, its index in the header and its index in the file.
        self._channels = {index: indices.index(index) for index in signal_indices}
        self._frame, self._frame_count = 0, segment.frame_count
        self._window: dict[int, np.ma.MaskedArray] = {}
        self._window_start = self._window_stop = 0

    def read_frames(self, frame_count: int) -> dict[int, Array]:
        """Return the next `frame_count` frames by signal index, in physical units, NaN-padded."""
        start, self._frame = self._frame, min(self._frame + frame_count, self._frame_count)
        if self._frame > self._window_stop:
            is_format_16 = self._file_signals[0].fmt == "16"
            chunk_count = _CHUNKS_PER_FORMAT_16_WINDOW if is_format_16 else _CHUNKS_PER_WINDOW
            self._load_window(start, min(start + frame_count * chunk_count, self._frame_count))
        values_by_index = {}
        for index, channel in self._channels.items():
            signal = self._file_signals[channel]
            values = values_by_index[index] = np.empty(frame_count * signal.samples_per_frame)
            sample_count = (self._frame - start) * signal.samples_per_frame
            values[sample_count:] = np.nan
            if sample_count:
                offset = (start - self._window_start) * signal.samples_per_frame
                digital = self._window[index][offset : offset + sample_count]
                physical = values[:sample_count]
                physical[:] = digital.data
                self.sums[index] += int(physical.sum())  # exact: a chunk sums to less than 2**53
                if signal.baseline:
                    physical -= signal.baseline
                physical /= signal.gain
                if digital.mask.any():
                    physical[digital.mask] = np.nan
                # Format 8 stores differences, so the next window continues from the last sample.
                self._file_signals[channel] = signal._replace(first_value=int(digital.data[-1]))
        return values_by_index

    def _load_window(self, start: int, stop: int) -> None:
        storage_format = self._file_signals[0].fmt
        if storage_format in _FLAC_FORMAT_BITS:
            decode = _decode_flac
        elif storage_format == _DIFFERENCE_FORMAT:
            decode = _decode_differences
        else:
            decode = _decode_with_wfdb
        self._window.clear()
        with _open_signal_file(self._path) as file:
            decoded = decode(file, self._file_signals, list(self._channels.values()), start, stop)
        self._window = dict(zip(self._channels, decoded, strict=True))
        self._window_start, self._window_stop = start, stop


class _Segment:
    """A part of a record that has one header and a fixed set of signals."""

    def __init__(self, header: Header, frame_count: int | None) -> None:
        self.header = header
        self.signals = header.signals
        self.indices_by_key = {
            key: index
            for index, key in enumerate(header.list_signal_keys())
            if self.signals[index].fmt != _NULL_FORMAT
        }
        stored_counts = (
            self._count_stored_frames(self.signals[index]) for index in self.indices_by_key.values()
        )
        self.frame_count: int = frame_count or header.frame_count or next(stored_counts, 0)

    def check_signals(self, keys: Sequence[Key]) -> None:
        for signal in (
            self.signals[self.indices_by_key[key]] for key in keys if key in self.indices_by_key
        ):
            if (stored_count := self._count_stored_frames(signal)) < self.frame_count:
                raise RecordError(
                    f"the signal file {self.header.resolve_file(signal.file)} is truncated: "
                    f"it holds {stored_count:,} of the {self.frame_count:,} samples that "
                    f"{self.header.path.name} declares"
                )

    def read(
        self, keys: Sequence[Key], add_note: Callable[[str], None]
    ) -> Iterator[tuple[int, dict[Key, Array]]]:
        """Yield each chunk's frame count, and its values for those of `keys` in this segment."""
        indices_by_key = {
            key: self.indices_by_key[key] for key in keys if key in self.indices_by_key
        }
        indices_by_file_and_skew: dict[tuple[str, int], list[int]] = {}
        for index in indices_by_key.values():
            signal = self.signals[index]
            indices_by_file_and_skew.setdefault((signal.file, signal.skew), []).append(index)
        readers = [
            _SignalFileReader(self, indices) for indices in indices_by_file_and_skew.values()
        ]
        step = max(
            CHUNK_VALUES // max(sum(signal.samples_per_frame for signal in self.signals), 1), 1
        )
        for (_, skew), reader in zip(indices_by_file_and_skew, readers, strict=True):
            for start in range(0, min(skew, self.frame_count), step):
                reader.read_frames(min(step, skew - start))
        for start in range(0, self.frame_count, step):
            frame_count = min(step, self.frame_count - start)
            values_by_index = {
                index: values
                for reader in readers
                for index, values in reader.read_frames(frame_count).items()
            }
            yield (
                frame_count,
                {key: values_by_index[index] for key, index in indices_by_key.items()},
            )
        for index, sample_sum in (item for reader in readers for item in reader.sums.items()):
            signal = self.signals[index]
            has_checksum = signal.checksum and self.header.frame_count == self.frame_count
            if has_checksum and (sample_sum - signal.checksum) % _CHECKSUM_VALUES:
                add_note(
                    f"the checksum of {signal.name or f'signal {index + 1}'} is wrong: "
                    f"{signal.file} is damaged, or not the file that {self.header.path.name} means"
                )

    def _count_stored_frames(self, signal: Signal) -> int:
        file, header_path = self.header.resolve_file(signal.file), self.header.path
        file_signals = [other for other in self.signals if other.file == signal.file]
        if signal.fmt not in _BYTES_PER_SAMPLE and signal.fmt not in _FLAC_FORMAT_BITS:
            raise RecordError(
                f"{header_path} names format {signal.fmt}, which is not a WFDB format"
            )
        if any(other.fmt != signal.fmt for other in file_signals):
            raise RecordError(f"{header_path} names more than one format for {signal.file}")
        if not is_file(file):
            raise RecordError(f"the signal file {file} is missing; {header_path} needs it")
        if signal.fmt in _FLAC_FORMAT_BITS:
            with _open_signal_file(file) as stream:
                return (soundfile.info(stream).frames - signal.offset) // signal.samples_per_frame
        frame_size = _BYTES_PER_SAMPLE[signal.fmt] * sum(
            other.samples_per_frame for other in file_signals
        )
        return math.floor(max(file.stat().st_size - signal.offset, 0) / frame_size)


def _make_damaged_file_error(file: Path, cause: str) -> RecordError:
    return RecordError(f"the signal file {file} is truncated or damaged: {cause}")


class WfdbSource(Source):
    """`path` is the header's path without `.hea`. A signal is NaN in segments that lack it."""

    is_one_patient = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        header = Header(get_header_path(path))
        self._parts: list[_Segment | int] = []  # an int is the frame count of a gap
        layout: list[Key] = []
        for name, frame_count in header.segments:
            if name == NULL_NAME:
                self._parts.append(frame_count)
            elif frame_count:
                self._parts.append(_Segment(header.read_segment_header(name), frame_count))
            else:
                layout += header.read_segment_header(name).list_signal_keys()
        if not header.segments:
            self._parts.append(_Segment(header, None))
        self._segments = [part for part in self._parts if isinstance(part, _Segment)]
        self._frame_count = sum(
            part if isinstance(part, int) else part.frame_count for part in self._parts
        )

        signals_by_key: dict[Key, Signal] = {}
        for segment in self._segments:
            for key, index in segment.indices_by_key.items():
                signals_by_key.setdefault(key, segment.signals[index])
        self._keys = [
            key for key in dict.fromkeys([*layout, *signals_by_key]) if key in signals_by_key
        ]
        self._samples_per_frame = [signals_by_key[key].samples_per_frame for key in self._keys]
        self.channels = [
            Channel(
                key[0],
                signal.unit,
                header.fs * signal.samples_per_frame,
                is_gain_assumed=signal.is_gain_assumed,
            )
            for key, signal in ((key, signals_by_key[key]) for key in self._keys)
        ]

    def get_length(self, channel: int) -> int:
        return self._frame_count * self._samples_per_frame[channel]

    def check_channels(self, channel_indices: Sequence[int]) -> None:
        keys, gap_frames = [self._keys[channel] for channel in channel_indices], self._frame_count
        for segment in self._segments:
            segment.check_signals(keys)
            gap_frames -= segment.frame_count * any(key in segment.indices_by_key for key in keys)
        first = channel_indices[0]
        self.check_gap_duration(
            gap_frames * self._samples_per_frame[first] / self.channels[first].fs
        )

    def read(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        for part in self._parts:
            if isinstance(part, int):
                yield from generate_gap(
                    part, [self._samples_per_frame[channel] for channel in channel_indices]
                )
                continue
            for frame_count, chunk in part.read(
                [self._keys[channel] for channel in channel_indices], self.add_note
            ):
                yield [
                    self._convert_column(channel, part, frame_count, chunk)
                    for channel in channel_indices
                ]

    def _convert_column(
        self, channel: int, segment: _Segment, frame_count: int, chunk: dict[Key, Array]
    ) -> Array:
        """Return `channel` from `chunk`, converted from the segment's unit to the channel's."""
        key, length = self._keys[channel], frame_count * self._samples_per_frame[channel]
        if key not in chunk:
            return np.full(length, np.nan)
        if len(chunk[key]) != length:
            raise self.make_error(f"{key[0]} changes its rate in {segment.header.path.name}")
        segment_factor = parse_millivolts(segment.signals[segment.indices_by_key[key]].unit)
        channel_factor = parse_millivolts(self.channels[channel].unit)
        return (
            chunk[key] * (segment_factor / channel_factor)
            if segment_factor and channel_factor and segment_factor != channel_factor
            else chunk[key]
        )
