"""Assemble a recording's chunks into one record per segment, spooled to disk."""

import json
import logging
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kernels.core.jit import Array
from monitor.offline.recording_export.spool import Spool, SpooledFile
from monitor.output.writing import format_count
from monitor.protocol.events import Alarm, Status
from monitor.protocol.frames import SAMPLE_BYTES, SAMPLE_TYPE
from monitor.protocol.recordings import Chunk, find_part_containing

log = logging.getLogger("qrsmon")

MAX_MV = 1e6  # a larger value is not an ECG, and the integer formats clip it
_VALUES_PER_BLOCK = 2**20
_NAN_BYTES = np.array(np.nan, SAMPLE_TYPE).tobytes()


class Annotation(NamedTuple):
    """A beat has a `label`, and any other annotation a `text`."""

    sample: int  # from the record's start
    label: str = ""
    text: str = ""


@dataclass
class Segment:
    stream: str
    fs: float
    leads: list[str]
    first_sample: int
    wall_time: float  # of that sample
    samples: SpooledFile
    length: int = 0
    annotations: list[Annotation] = field(default_factory=list)
    parts: list[Chunk] = field(default_factory=list)  # the first chunk, and each after a pause

    def to_record_sample(self, sample: int, part: Chunk) -> int:
        """Convert the source's `sample` in `part` to the record's, in which pauses are gaps."""
        return sample + part.paused - self.first_sample - self.parts[0].paused

    @property
    def origin(self) -> str:
        """The stream id and the first sample in ASCII, for a file header."""
        return f"qrsmon stream {json.dumps(self.stream)} from sample {self.first_sample}"

    def warn_if_clipped(self, clipped_count: int) -> None:
        if clipped_count:
            subject = format_count(clipped_count, "sample lies", "samples lie")
            log.warning("%r: %s far outside the ECG, and will be clipped", self.stream, subject)

    def iter_blocks(self) -> Iterator[Array]:
        """Yield the signal in mV, as arrays of shape (samples, leads) with NaN where missing."""
        value_count = _VALUES_PER_BLOCK // len(self.leads) * len(self.leads)
        for block in self.samples.iterate_blocks(value_count * SAMPLE_BYTES):
            values = np.frombuffer(block, SAMPLE_TYPE)
            yield np.where(np.isfinite(values), values, np.nan).reshape(-1, len(self.leads))


def spool_segments(stream: str, chunks: Iterable[Chunk], spool: Spool) -> list[Segment]:
    """Write `chunks` to `spool`. Return the non-empty segments, oldest first."""
    segments = (
        _spool_segment(stream, segment_chunks, spool)
        for _, segment_chunks in groupby(chunks, lambda chunk: chunk.started)
    )
    return [segment for segment in segments if segment.length]


def add_event_annotations(segments: Sequence[Segment], events: Iterable[Alarm | Status]) -> None:
    """Annotate `segments` with the `events` within them. Events at one sample keep their order."""
    for event in events:
        for segment in segments:
            if part := find_part_containing(event, segment.parts):
                sample = segment.to_record_sample(event.sample, part)
                if 0 <= sample <= segment.length:
                    segment.annotations.append(
                        Annotation(min(sample, segment.length - 1), text=_describe_event(event))
                    )
    for segment in segments:
        segment.annotations.sort(key=lambda annotation: annotation.sample)


def _describe_event(event: Alarm | Status) -> str:
    if isinstance(event, Alarm):
        return f"alarm {event.kind} {event.state} ({event.priority})"
    return event.message


def _spool_segment(stream: str, chunks: Iterator[Chunk], spool: Spool) -> Segment:
    segment, labels = None, dict[int, str]()
    with spool.append_file() as (file, samples):
        for chunk in chunks:
            row_bytes = SAMPLE_BYTES * len(chunk.leads)
            sample_count = len(chunk.samples) // row_bytes
            if segment is None:
                start_time = max(
                    chunk.wall_time - sample_count / chunk.fs, min(chunk.started, chunk.wall_time)
                )
                segment = Segment(
                    stream, chunk.fs, chunk.leads, chunk.first_sample, start_time, samples
                )
            if not segment.parts or chunk.paused != segment.parts[-1].paused:
                segment.parts.append(chunk)
            gap_length = segment.to_record_sample(chunk.first_sample, chunk) - segment.length
            for remaining in range(gap_length * len(chunk.leads), 0, -_VALUES_PER_BLOCK):
                file.write(_NAN_BYTES * min(remaining, _VALUES_PER_BLOCK))
            file.write(chunk.samples[max(-gap_length, 0) * row_bytes :])
            segment.length += max(gap_length + sample_count, 0)
            labels.update(chunk.beats)
    assert segment
    part_starts = [part.first_sample for part in segment.parts]
    for sample, label in labels.items():
        record_sample = segment.to_record_sample(
            sample, segment.parts[max(bisect_right(part_starts, sample) - 1, 0)]
        )
        segment.annotations += [Annotation(record_sample, label)] * (
            0 <= record_sample < segment.length
        )
    return segment
