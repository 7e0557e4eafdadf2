"""Search the start of a record for a segment that shows whether its channels are an ECG."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from replay.records.heartbeats import (
    Heartbeats,
    are_synchronous,
    detect_heartbeats,
    is_pulse_wave,
    may_be_ecg,
)
from replay.records.source import Array

# (the length of a segment, and of the whole search), in seconds
_FILE_SEARCH_S = 120.0, 1800.0
_LIVE_SEARCH_S = 6.0, 60.0  # shorter, because the search waits for the samples to arrive


class EcgSegment(NamedTuple):
    """A segment of several channels, and the detection results for each."""

    columns: Sequence[Array] = ()
    beats: Sequence[Heartbeats | None] = ()  # from strict detection
    is_ecg: Sequence[bool] = ()  # from strict or lenient detection
    has_pulse_wave: bool = False


def find_ecg_segment(
    chunks: Iterable[Sequence[Array]], fs: float, *, is_live: bool, are_known_leads: bool = False
) -> EcgSegment:
    """Return the first segment with heartbeats, else the first that may be an ECG, else the first.

    Very wide complexes resemble a pulse wave, so that test is skipped if `are_known_leads`.
    """
    best = EcgSegment()
    for columns in _split_segments(chunks, fs, *(_LIVE_SEARCH_S if is_live else _FILE_SEARCH_S)):
        beats = [detect_heartbeats(column, fs) for column in columns]
        if any(best.is_ecg) and not any(beats):
            continue
        is_pulse = [
            not are_known_leads and is_pulse_wave(column, fs, has_beats=bool(column_beats))
            for column, column_beats in zip(columns, beats, strict=True)
        ]
        beats = [
            None if pulse else detected for detected, pulse in zip(beats, is_pulse, strict=True)
        ]
        is_ecg = [
            not pulse and bool(detected or may_be_ecg(column, fs, is_known_lead=are_known_leads))
            for column, detected, pulse in zip(columns, beats, is_pulse, strict=True)
        ]
        if any(is_ecg) or not best.columns:
            best = EcgSegment(columns, beats, is_ecg, any(is_pulse))
        if any(beats):
            break
    return best


def _split_segments(
    chunks: Iterable[Sequence[Array]], fs: float, segment_s: float, remaining_s: float
) -> Iterator[list[Array]]:
    """Yield the segments to search. All-NaN chunks between segments do not count as search time."""
    buffered: list[Sequence[Array]] = []
    buffered_s = 0.0
    for columns in chunks:
        if buffered or any(np.isfinite(column).any() for column in columns):
            buffered.append(columns)
            buffered_s += len(columns[0]) / fs
        if buffered_s >= segment_s:
            count = int(buffered_s / segment_s)
            yield from map(list, np.array_split(np.hstack(buffered), count, axis=1))
            if (remaining_s := remaining_s - buffered_s) <= 0:
                return
            buffered, buffered_s = [], 0.0
    if buffered:
        yield list(np.hstack(buffered))


def do_beat_together(segment: EcgSegment, fs: float, *, are_known_leads: bool) -> bool:
    """Return whether the channels can be one heart's leads. A known lead may be off or noisy."""
    reference = next(filter(None, segment.beats), None)
    if are_known_leads or not reference:
        return (are_known_leads or all(segment.is_ecg)) and all(
            are_synchronous(beats, reference) for beats in segment.beats if beats and reference
        )
    return all(segment.is_ecg) and all(
        are_synchronous(beats or detect_heartbeats(column, fs, is_strict=False), reference)
        for column, beats in zip(segment.columns, segment.beats, strict=True)
    )
