"""EDF, EDF+, BDF and BDF+ files.

edfio loads a whole BDF file and maps a whole EDF file. To bound memory, it is passed a few data
records at a time, each batch prefixed with a copy of the header.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from replay.records.encoding import decode_text
from replay.records.source import CHUNK_VALUES, Array, Channel, Source, generate_gap

_EDF_MAGIC = b"0       "
_BDF_MAGIC = b"\xffBIOSEMI"

_HEADER_BLOCK_BYTES = 256  # the size of the fixed header, and of the header of each signal
# Byte ranges in the fixed header.
_RECORDING_FIELD = slice(88, 168)
_HEADER_SIZE_FIELD = slice(184, 192)
_VARIANT_FIELD = slice(192, 197)  # such as EDF+C or EDF+D
_RECORD_COUNT_FIELD = slice(236, 244)
_DURATION_FIELD = slice(244, 252)  # of a data record, in seconds
_SIGNAL_COUNT_FIELD = slice(252, 256)
# The signal headers are stored field by field. Each is (offset / signal count, width), in bytes.
_LABEL_COLUMN = (0, 16)
_RANGES_COLUMN = (104, 32)  # the physical and digital minima and maxima
_SAMPLE_COUNT_COLUMN = (216, 8)  # per data record
_ONSET = re.compile(rb"[+-]\d+\.?\d*")
_BOUNDARY = re.compile(rb"([+-]\d+\.?\d*)(?:\x15[\d.]*)?\x14(?:BAD |EDGE )?boundary\x14")
# Spans without data, such as the last record's padding: MNE writes BAD_ACQ_SKIP, and qrsmon gap.
_NOT_ACQUIRED = re.compile(rb"([+-]\d+\.?\d*)\x15(\d+\.?\d*)\x14(BAD_ACQ_SKIP|gap)\x14")


def is_edf(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEADER_BLOCK_BYTES)
    has_magic = head.startswith((_EDF_MAGIC, _BDF_MAGIC)) and not set(head) & set(b"\r\n")
    return has_magic or path.suffix.lower() in (".edf", ".bdf")


class EdfSource(Source):
    """Gaps in EDF+D, and spans annotated as not acquired, are read as missing samples.

    In a file exported by qrsmon, so is each sample that equals the digital minimum.
    """

    is_one_patient = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self._read_header()
            signals = self._parse_records(b"").signals
            self._samples_per_record = [signal.samples_per_data_record for signal in signals]
            self.channels = [
                Channel(
                    decode_text(signal.label.encode("latin-1")).strip("\0 "),
                    decode_text(signal.physical_dimension.encode("latin-1")).strip("\0 "),
                    round(signal.sampling_frequency, 6),
                )
                for signal in signals
            ]
            self._record_count = (path.stat().st_size - len(self._header)) // self._record_bytes
            declared_count = int(self._header[_RECORD_COUNT_FIELD])
        except (ValueError, IndexError, ZeroDivisionError, UnboundLocalError) as error:
            raise self.make_error(f"its EDF header is damaged or truncated: {error}") from None
        if declared_count > self._record_count:
            self.add_note(
                f"is truncated: {self._record_count:,} of its {declared_count:,} "
                "data records are there"
            )
        elif declared_count > 0:  # the count is -1 while the file is being recorded
            self._record_count = declared_count
        self._is_export = self._header[_RECORDING_FIELD].split()[4:5] == [b"qrsmon"]
        # All three are measured in data records.
        self._gaps: dict[int, float] = {}  # the gap's length, by the index of the record after it
        self._filler_spans = np.empty((0, 2))  # (start, stop) of values that were not acquired
        self._padding_records = 0.0  # at the end of the file
        self._read_annotations()

    def get_length(self, channel: int) -> int:
        count = self._samples_per_record[channel]
        gaps = sum(round(gap_records * count) for gap_records in self._gaps.values())
        return self._record_count * count + gaps - round(self._padding_records * count)

    def read(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        step = max(2 * CHUNK_VALUES // self._record_bytes, 1)
        boundaries = sorted({*range(0, self._record_count, step), *self._gaps, self._record_count})
        gap_records = 0.0
        with self.path.open("rb") as file:
            file.seek(len(self._header))
            for start, stop in pairwise(boundaries):
                if start in self._gaps:
                    yield from self._generate_gap(self._gaps[start], channel_indices)
                    gap_records += self._gaps[start]
                signals = self._parse_records(
                    file.read((stop - start) * self._record_bytes)
                ).signals
                columns = [
                    self._decode_signal(signals[channel], start + gap_records)
                    for channel in channel_indices
                ]
                acquired_records = self._record_count - self._padding_records - start
                yield [
                    column[: max(round(acquired_records * self._samples_per_record[channel]), 0)]
                    for column, channel in zip(columns, channel_indices, strict=True)
                ]

    def _decode_signal(self, signal: Any, start: float) -> Array:
        """Return the physical values of `signal`, which begins `start` records into the file."""
        with warnings.catch_warnings(action="ignore"):  # the amplitudes are checked later
            values = np.array(signal.data)
        if self._is_export:
            values[signal.digital == signal.digital_min] = np.nan
        rows = np.rint((self._filler_spans - start) * signal.samples_per_data_record).clip(
            0, len(values)
        )
        for first, stop in rows[rows[:, 0] < rows[:, 1]].astype(int):
            values[first:stop] = np.nan
        return values

    def _generate_gap(
        self, gap_records: float, channel_indices: Sequence[int]
    ) -> Iterator[Sequence[Array]]:
        counts = [self._samples_per_record[channel] for channel in channel_indices]
        yield from generate_gap(int(gap_records), counts)
        remainders = [round(gap_records * count) - int(gap_records) * count for count in counts]
        if all(remainders):
            yield from generate_gap(1, remainders)

    def _read_header(self) -> None:
        with self.path.open("rb") as file:
            header = bytearray(file.read(_HEADER_BLOCK_BYTES))
            self._signal_count = int(header[_SIGNAL_COUNT_FIELD].strip(b"\0"))
            header += file.read(_HEADER_BLOCK_BYTES * max(self._signal_count, 0))
        if len(header) != _HEADER_BLOCK_BYTES * (self._signal_count + 1):
            raise ValueError(f"it has {len(header)} bytes for {self._signal_count} signals")
        # Contrary to the standard, some recorders pad with NUL or write decimal commas.
        self._header = header = header.replace(b"\0", b" ")
        for field in (_DURATION_FIELD, *self._get_field_slices(_RANGES_COLUMN)):
            header[field] = header[field].replace(b",", b".")
        header[_HEADER_SIZE_FIELD] = b"%-8d" % len(header)
        self._is_bdf = header.startswith(_BDF_MAGIC)
        sizes = [
            int(header[field]) * (3 if self._is_bdf else 2)
            for field in self._get_field_slices(_SAMPLE_COUNT_COLUMN)
        ]
        self._offsets = [0, *accumulate(sizes)]
        self._record_bytes = self._offsets[-1]

    def _get_field_slices(self, column: tuple[int, int]) -> list[slice]:
        """Return the byte range in the header of the field `column` for each signal."""
        start, width = _HEADER_BLOCK_BYTES + column[0] * self._signal_count, column[1]
        return [
            slice(start + index * width, start + (index + 1) * width)
            for index in range(self._signal_count)
        ]

    def _parse_records(self, record_data: bytes) -> Any:
        header = self._header.copy()
        header[_RECORD_COUNT_FIELD] = b"%-8d" % (len(record_data) // self._record_bytes)
        read_file = edfio.read_bdf if self._is_bdf else edfio.read_edf
        return read_file(bytes(header + record_data), header_encoding="latin-1")

    def _read_annotations(self) -> None:
        """Set `_gaps`, `_filler_spans` and `_padding_records` from the annotation signal."""
        is_discontinuous = self._header[_VARIANT_FIELD].endswith(b"+D")
        labels = [self._header[field].strip() for field in self._get_field_slices(_LABEL_COLUMN)]
        annotation_index = next(
            (index for index, label in enumerate(labels) if label[1:] == b"DF Annotations"), None
        )
        if annotation_index is None and is_discontinuous:
            raise self.make_error(
                "is marked discontinuous, but has no annotations to give the times"
            )
        if annotation_index is None or not self._samples_per_record:
            return
        duration_s = float(self._header[_DURATION_FIELD])
        records_per_sample = 1 / max(1, *self._samples_per_record)
        start_s, expected_onset_s, spans, boundaries = 0.0, None, [], []
        with self.path.open("rb") as file:
            for record in range(self._record_count):
                file.seek(
                    len(self._header)
                    + record * self._record_bytes
                    + self._offsets[annotation_index]
                )
                text = file.read(
                    self._offsets[annotation_index + 1] - self._offsets[annotation_index]
                )
                spans += _NOT_ACQUIRED.findall(text)
                boundaries += _BOUNDARY.findall(text)
                onset = _ONSET.match(text)
                if onset and not record:
                    start_s = float(onset[0])
                if is_discontinuous:
                    delay_s = (
                        float(onset[0]) - expected_onset_s
                        if onset and expected_onset_s is not None
                        else 0.0
                    )
                    if not onset:
                        raise self.make_error(f"data record {record + 1} has no valid start time")
                    if delay_s / duration_s > records_per_sample / 2:
                        self._gaps[record] = delay_s / duration_s
                    expected_onset_s = float(onset[0]) + duration_s
        self.boundaries_s = [float(at) - start_s for at in boundaries if float(at) > start_s]
        self.check_gap_duration(sum(self._gaps.values()) * duration_s)
        end_record, filler_spans = self._record_count + sum(self._gaps.values()), []
        for onset_s, length_s, description in spans:
            first, length = (float(onset_s) - start_s) / duration_s, float(length_s) / duration_s
            if (
                description != b"gap"
                and end_record - 1 < first < end_record <= first + length + records_per_sample
            ):
                self._padding_records = end_record - first
            elif description != b"gap" or self._is_export:
                filler_spans.append((first, first + length))
        self._filler_spans = np.reshape(filler_spans, (-1, 2))
