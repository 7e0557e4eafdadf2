"""Run a complete record through the same `Analyzer` that the daemon uses."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kernels.core.jit import Array
from monitor.analysis.analyzer import Analyzer
from monitor.analysis.settings import Settings
from monitor.offline.summary import Summariser, Summary
from monitor.protocol.beat_revisions import FinalBeat, apply_revisions
from monitor.protocol.events import Alarm, Event
from replay.records import Recording, open_record


def _do_nothing(_: object) -> None:
    pass


def analyze_record(
    record: Recording,
    settings: Settings | None = None,
    length: int | None = None,
    *,
    on_start: Callable[[Analyzer], object] = _do_nothing,
    on_chunk: Callable[[Array], object] = _do_nothing,
) -> Iterator[Event]:
    """Yield the events of `record`, or of its first `length` samples, as they are decided."""
    analyzer = Analyzer(record.fs, record.leads, stream=record.name, settings=settings)
    on_start(analyzer)
    for chunk in record.read_chunks():
        analyzer.models.gain_is_guessed = record.gain_is_guessed  # unknown before a device is read
        if length is not None:
            chunk = chunk[: length - analyzer.next_sample]
        yield from analyzer.push(chunk)
        on_chunk(chunk)
        if analyzer.next_sample == length:
            break
    yield from analyzer.flush()


def summarise_record(
    record: Recording,
    settings: Settings | None = None,
    *,
    on_chunk: Callable[[Array], object] = _do_nothing,
    on_event: Callable[[Event], object] = _do_nothing,
    on_revised: Callable[[Event], object] = _do_nothing,
) -> Summary:
    """Return the summary of `record`, in bounded memory.

    `on_event` gets each event when it is decided, and `on_revised` gets it again when it is final.
    """
    summariser = Summariser(record, (settings or Settings()).alarms.pause_s)

    def count_samples(chunk: Array) -> None:
        summariser.summary.samples += len(chunk)
        on_chunk(chunk)

    def publish_event(event: Event) -> Event:
        on_event(event)
        return event

    events = analyze_record(
        record, settings, on_start=summariser.attach_analyzer, on_chunk=count_samples
    )
    for event in apply_revisions(map(publish_event, events)):
        summariser.add_event(event)
        on_revised(event)
    return summariser.finish_summary()


@dataclass(frozen=True, repr=False)
class AnalysedRecord:
    """A complete record in memory, with all its events."""

    name: str
    fs: float
    leads: list[str]
    signal: Array  # (samples, leads) in mV; NaN where missing
    events: list[Event]  # each beat includes the next beat's revision
    notes: list[str]  # the reader's warnings
    summariser: Summariser  # was attached during the analysis, but has not received the events

    @cached_property
    def summary(self) -> Summary:
        summariser = copy.deepcopy(self.summariser)
        for event in self.events:
            summariser.add_event(event)
        return summariser.finish_summary()

    @property
    def duration_s(self) -> float:
        return len(self.signal) / self.fs

    @cached_property
    def beats(self) -> list[FinalBeat]:
        return [event for event in self.events if isinstance(event, FinalBeat)]

    def get_column(self, field: str) -> Array:
        """Return the numeric `field` of every beat, with NaN for None."""
        return np.array([getattr(beat, field) for beat in self.beats], float)

    def get_st_column(self, lead_index: int) -> Array:
        return np.array([beat.st_mv.get(self.leads[lead_index]) for beat in self.beats], float)

    @cached_property
    def peaks(self) -> Array:
        return self.get_column("sample").astype(np.int64)

    @cached_property
    def pulses(self) -> Array:
        """The samples of pacemaker pulses. In a standstill, only alarm evidence supplies them."""
        samples = [sample for beat in self.beats for sample in beat.pacing_samples]
        for event in self.events:
            if isinstance(event, Alarm):
                samples += event.evidence.get("pacing_samples", ())
        return np.unique(samples)

    @cached_property
    def labels(self) -> Array:
        return np.array([beat.label for beat in self.beats], "U1")


def analyse_in_memory(
    record: Recording | str | Path, settings: Settings | None = None, **read_options: Any
) -> AnalysedRecord:
    """Analyse `record`, and retain its signal and events. `read_options` go to `open_record`."""
    recording = record if isinstance(record, Recording) else open_record(record, **read_options)
    summariser = Summariser(recording, (settings or Settings()).alarms.pause_s)
    chunks = [np.empty((0, len(recording.leads)), np.float32)]
    unrevised_events = analyze_record(
        recording, settings, on_start=summariser.attach_analyzer, on_chunk=chunks.append
    )
    events = list(apply_revisions(unrevised_events))
    signal = np.concatenate(chunks)
    signal[np.isinf(signal)] = np.nan
    summariser.summary.samples = len(signal)
    return AnalysedRecord(
        recording.name, recording.fs, recording.leads, signal, events, recording.notes, summariser
    )
