"""Write a segment as continuous EDF+, one data record at a time.

EDF+D is not used, because EDFlib rejects it and MNE concatenates across its gaps. edfio is not
used, because it needs the whole signal in memory, and the onsets of its data records have rounding
errors unless their duration is an integer number of seconds.
"""

import logging
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import count
from urllib.parse import quote

import numpy as np

from kernels.core.jit import Array
from monitor.errors import InputError
from monitor.offline.recording_export.segments import MAX_MV, Segment
from monitor.offline.recording_export.spool import RecordFiles
from replay.records.source import split_into_blocks

log = logging.getLogger("qrsmon")

MAX_RECORD_BYTES = 61_440  # the specification's limit; half is reserved for annotations
_MAX_RECORD_S = 5
_DIGITAL_MIN = -32_768  # reserved for a missing sample
_DIGITAL_MAX = 32_767
_MIN_GAP_S = 0.04  # a shorter gap is not annotated: there could be hundreds per second
_WINDOW_S = 2  # long enough to contain a beat
_MIN_HALF_RANGE_MV = 30  # around the baseline; 16 bits then resolve 1 µV
_MAX_BASELINE_DRIFT = 16  # in half-ranges; an electrode's offset is up to 300 mV
_US_PER_S = 1_000_000
_LABEL_LENGTH = 16  # ASCII characters
_ANNOTATIONS_LABEL = "EDF Annotations"


def write_edf(segment: Segment, record: RecordFiles) -> None:
    samples_per_record, duration_us = _choose_record_size(segment.fs, len(segment.leads))
    start_time = datetime.fromtimestamp(segment.wall_time)
    annotations = _encode_annotations(
        segment, samples_per_record, duration_us, start_time.microsecond
    )
    annotation_bytes = 2 * math.ceil(max(map(len, annotations)) / 2)
    if annotation_bytes + 2 * samples_per_record * len(segment.leads) > MAX_RECORD_BYTES:
        raise InputError(
            f"{annotation_bytes} bytes of annotations do not fit in an EDF data record of at most "
            f"{MAX_RECORD_BYTES} bytes with its samples; export as wfdb or csv"
        )
    low, high = _compute_physical_ranges(segment)
    signals: list[Sequence[object]] = [
        (label, "", "mV", *span, _DIGITAL_MIN, _DIGITAL_MAX, "", samples_per_record, "")
        for label, *span in zip(_make_labels(segment), low, high, strict=True)
    ]
    signals.append(
        (
            _ANNOTATIONS_LABEL,
            "",
            "",
            -1,
            1,
            _DIGITAL_MIN,
            _DIGITAL_MAX,
            "",
            annotation_bytes // 2,
            "",
        )
    )
    clipped_count = 0
    with record.open(".edf") as file:
        file.write(
            _encode_header(segment.stream, start_time, len(annotations), duration_us, signals)
        )
        for block, text in zip(
            split_into_blocks(segment.iter_blocks(), samples_per_record), annotations, strict=True
        ):
            clipped_count += int(np.sum((block < low) | (block > high)))
            levels = np.rint(
                (block.astype(float) - low) / (high - low) * (_DIGITAL_MAX - _DIGITAL_MIN)
            )
            digital = np.nan_to_num(
                (levels + _DIGITAL_MIN).clip(_DIGITAL_MIN + 1, _DIGITAL_MAX), nan=_DIGITAL_MIN
            )
            # Pad with the last value: a reader that ignores annotations may take a step for a QRS.
            padded = np.pad(digital, ((0, samples_per_record - len(block)), (0, 0)), "edge")
            file.write(padded.T.astype("<i2").tobytes() + text.ljust(annotation_bytes, b"\0"))
    segment.warn_if_clipped(clipped_count)


def _make_labels(segment: Segment) -> list[str]:
    """Return a distinct, valid EDF label for each lead, and warn about each that is renamed."""
    labels = [_ANNOTATIONS_LABEL]
    for number, lead in enumerate(segment.leads, 1):
        ascii_name = unicodedata.normalize("NFKD", lead).encode("ascii", "ignore").decode()
        label = stem = ascii_name.strip()[:_LABEL_LENGTH].rstrip() or f"lead {number}"
        suffixes = (f"~{suffix_number}" for suffix_number in count(number))
        # A lead whose name is valid keeps it.
        while label in labels or (label != lead and label in segment.leads):
            suffix = next(suffixes)
            label = stem[: _LABEL_LENGTH - len(suffix)] + suffix
        if label != lead:
            log.warning(
                "%r: the lead %r is named %r, since an EDF label has up to %d ASCII characters",
                *(segment.stream, lead, label, _LABEL_LENGTH),
            )
        labels.append(label)
    return labels[1:]


def _choose_record_size(fs: float, lead_count: int) -> tuple[int, int]:
    """Return a data record's sample count and duration in µs.

    They minimise the error in `fs`, and ties go to the duration nearest to 1 s.
    """
    sizes = np.arange(
        1, min(_MAX_RECORD_S * fs, MAX_RECORD_BYTES // 4 // lead_count) + 1, dtype=int
    )
    durations_us = np.rint(sizes * _US_PER_S / fs).astype(int)
    errors = np.abs(sizes * _US_PER_S / durations_us - fs)
    best = np.lexsort([np.abs(durations_us - _US_PER_S), errors.round(7)])[0]
    return int(sizes[best]), int(durations_us[best])


def _compute_physical_ranges(segment: Segment) -> tuple[Array, Array]:
    """Return each lead's limits in integer mV, without outliers, which would cost resolution."""
    windows = split_into_blocks(segment.iter_blocks(), round(_WINDOW_S * segment.fs))
    window_statistics = np.array(
        [list(map(_compute_min_median_max, window.T)) for window in windows]
    )
    ranges = []
    for lead in window_statistics.clip(-MAX_MV, MAX_MV).transpose(1, 0, 2):
        valid = lead[~np.isnan(lead[:, 0])]
        lows, baselines, highs = (valid if len(valid) else np.zeros((1, 3))).T
        half_range_mv = max(_MIN_HALF_RANGE_MV, 4 * np.percentile(highs - lows, 50, method="lower"))
        median_baseline = np.percentile(baselines, 50, method="lower")
        baselines = baselines[
            np.abs(baselines - median_baseline) < _MAX_BASELINE_DRIFT * half_range_mv
        ]
        span = (
            max(lows.min(), baselines.min() - half_range_mv),
            min(highs.max(), baselines.max() + half_range_mv),
        )
        ranges.append((math.floor(span[0]) - 1, math.ceil(span[1]) + 1))
    low, high = np.transpose(ranges)
    return low, high


def _compute_min_median_max(values: Array) -> Array:
    valid = np.sort(values[~np.isnan(values)]).astype(float)
    return valid[[0, len(valid) // 2, -1]] if len(valid) else np.full(3, np.nan)


def _encode_annotations(
    segment: Segment, samples_per_record: int, duration_us: int, start_us: int
) -> list[bytes]:
    """Return each data record's time-stamped annotation lists; the first holds its onset."""

    def format_as_seconds(samples: int, offset_us: int = 0) -> str:
        return _format_seconds(offset_us + round(samples * duration_us / samples_per_record))

    entries = [(0, 0, segment.origin)]
    entries += [
        (annotation.sample, 0, annotation.label or annotation.text)
        for annotation in segment.annotations
    ]
    entries += [(first, stop - first, "gap") for first, stop in _find_gaps(segment)]
    if padding := -segment.length % samples_per_record:
        entries.append((segment.length, padding, "BAD_ACQ_SKIP"))  # MNE's label for padding
    text_by_record: dict[int, str] = defaultdict(str)
    for sample, length, text in sorted(entries, key=lambda entry: entry[0]):
        duration = f"\x15{format_as_seconds(length)}" if length else ""
        printable = re.sub(r"[\0-\x1f]", " ", text)
        text_by_record[sample // samples_per_record] += (
            f"+{format_as_seconds(sample, start_us)}{duration}\x14{printable}\x14\0"
        )
    return [
        f"+{format_as_seconds(first, start_us)}\x14\x14\0{text_by_record.pop(index, '')}".encode()
        for index, first in enumerate(range(0, segment.length, samples_per_record))
    ]


def _find_gaps(segment: Segment) -> Iterator[tuple[int, int]]:
    """Yield the start and stop sample of each span in which every lead is missing."""
    edges, sample_count = list[int](), 0
    for block in segment.iter_blocks():
        changes = np.diff(np.isnan(block).all(axis=1), prepend=len(edges) % 2 == 1)
        edges += (sample_count + np.flatnonzero(changes)).tolist()
        sample_count += len(block)
    for first, stop in zip(edges[::2], [*edges[1::2], sample_count], strict=False):
        if stop - first >= _MIN_GAP_S * segment.fs:
            yield first, stop


def _encode_header(
    stream: str,
    start_time: datetime,
    record_count: int,
    duration_us: int,
    signals: list[Sequence[object]],
) -> bytes:
    date, code = f"{start_time:%d-%b-%Y}".upper(), quote(stream, safe="")[:48]
    fixed = (
        *(0, "X X X X", f"Startdate {date} {code} X qrsmon", f"{start_time:%d.%m.%y}"),
        *(f"{start_time:%H.%M.%S}", 256 * (len(signals) + 1), "EDF+C", record_count),
        *(_format_seconds(duration_us), len(signals)),
    )
    fields = list(zip(fixed, (8, 80, 80, 8, 8, 8, 44, 8, 8, 4), strict=True))
    for field_index, width in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        fields += [(signal[field_index], width) for signal in signals]
    return "".join(f"{value!s:{width}.{width}}" for value, width in fields).encode(
        "ascii", "replace"
    )


def _format_seconds(microseconds: int) -> str:
    return f"{microseconds // _US_PER_S}.{microseconds % _US_PER_S:06}".rstrip("0").rstrip(".")
