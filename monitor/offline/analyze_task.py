"""The per-record task of `qrsmon analyze`, and the cache of its summaries."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from monitor.analysis.settings import Settings
from monitor.offline.analyze import summarise_record
from monitor.offline.event_files import get_output_paths, open_event_files
from monitor.offline.output_owners import compute_record_id, read_owner
from monitor.offline.result_cache import ResultCache
from monitor.offline.summary import Summary
from monitor.output.progress import create_signal_progress_bar
from monitor.protocol.events import Event
from monitor.settings.load import Config
from replay.records import get_absolute_name, open_record
from replay.records.names import get_base_name

_encode_json = msgspec.json.Encoder().encode


@dataclass(frozen=True)
class AnalyzeTask:
    """Analyses one record when called. It is picklable, so it can run in another process."""

    stream_ids: Mapping[str, str]  # by absolute record name; the default is the base name
    read_options: Mapping[str, Any] = field(default_factory=dict)
    config: Config = field(default_factory=Config)
    output_directory: Path | None = None
    overwrite: bool = False
    pack_events: bool = False
    on_line: Callable[[bytes], object] | None = None  # called with each event's JSON when decided
    show_progress: bool = False

    def get_stream_id(self, name: str) -> str:
        return self.stream_ids.get(get_absolute_name(name)) or get_base_name(name)

    def get_record_id(self, name: str) -> bytes:
        return compute_record_id(name, self.read_options.get("variable"))

    def __call__(self, name: str) -> Summary:
        record = open_record(name, **self.read_options)
        record.name = self.get_stream_id(name)
        compressor, compressed_chunks = zlib.compressobj(level=1), []

        def publish_event(event: Event) -> None:
            """Output `event` unrevised, as the daemon does; the other outputs have final labels."""
            if self.on_line:
                self.on_line(_encode_json(event))
            if self.pack_events and (
                compressed := compressor.compress(_encode_json(event) + b"\n")
            ):
                compressed_chunks.append(compressed)

        duration_s = record.length and record.length / record.fs
        event_files: AbstractContextManager[Callable[[Event], None]] = nullcontext(
            lambda event: None
        )
        if self.output_directory:
            event_files = open_event_files(
                self.output_directory,
                record.name,
                record.fs,
                record.leads,
                self.get_record_id(name),
                overwrite=self.overwrite,
            )
        with (
            event_files as write_event,
            create_signal_progress_bar(record.name, duration_s, enabled=self.show_progress) as bar,
        ):
            summary = summarise_record(
                record,
                self.config.get_stream_settings(record.name),
                on_chunk=lambda chunk: bar.update(len(chunk) / record.fs),
                on_event=publish_event,
                on_revised=write_event,
            )
        summary.packed_events = [*compressed_chunks, compressor.flush()] if self.pack_events else []
        return summary


def unpack_event_lines(summary: Summary) -> Iterator[bytes]:
    """Decompress `summary.packed_events` into chunks of JSON Lines."""
    return map(zlib.decompressobj().decompress, summary.packed_events)


class SummaryCache(ResultCache[Summary]):
    """Summaries of the records in `output_directory`. Without `reuse`, every lookup misses."""

    def __init__(self, task: AnalyzeTask, output_directory: Path, *, reuse: bool) -> None:
        def get_settings(record: str) -> Settings:
            return task.config.get_stream_settings(task.get_stream_id(record))

        super().__init__(
            output_directory,
            "analyze",
            Summary,
            lambda record: [task.get_stream_id(record), task.read_options, get_settings(record)],
            plugins=task.config.plugins,
            list_inputs=lambda record: (
                [Path(basis)] if (basis := get_settings(record).models.basis) else []
            ),
            list_outputs=lambda record: get_output_paths(
                output_directory, task.get_stream_id(record)
            ),
        )
        self._task, self._output_directory, self._reuse = task, output_directory, reuse

    def load_result(self, record: str) -> Summary | None:
        summary = super().load_result(record)
        # A summary stored by 0.2.0 has no hours.
        if not (self._reuse and summary and summary.hours):
            return None
        owner = read_owner(self._output_directory / self._task.get_stream_id(record))
        return summary if owner in (self._task.get_record_id(record), b"") else None

    def store_result(self, record: str, result: Summary) -> None:
        super().store_result(record, msgspec.structs.replace(result, packed_events=[]))
