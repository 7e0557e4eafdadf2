"""Name the records of an exported recording, and move each complete file into place."""

import hashlib
import re
from collections.abc import Callable, Iterable
from contextlib import closing
from heapq import merge
from pathlib import Path
from typing import NamedTuple

from monitor.errors import InputError
from monitor.offline.recording_export.formats import WRITERS
from monitor.offline.recording_export.segments import Segment, add_event_annotations, spool_segments
from monitor.offline.recording_export.spool import RecordFiles, Spool, SpooledFile
from monitor.protocol.events import Alarm, Status
from monitor.protocol.recordings import Chunk

_PARTIAL_SUFFIX = ".partial"  # of a file that is being copied into place
_COPY_BLOCK_BYTES = 2**20


class ExportedRecord(NamedTuple):
    paths: list[Path]
    duration_s: float
    beat_count: int


def make_record_name(stream: str) -> str:
    """Return a name for `stream` that WFDB allows and that no other stream or segment has.

    Only this module inserts `__`: before the hash of a stream id that had to be changed, and
    before a segment's number.
    """
    name = re.sub(r"[^-\w]", "_", stream, flags=re.ASCII)
    if name == stream and "__" not in name:
        return name
    return f"{name}__{hashlib.sha256(stream.encode()).hexdigest()[:10]}"


class RecordingExport:
    """Collects the segments of `stream` from any number of archives, and writes them as records."""

    def __init__(self, stream: str, output_directory: Path) -> None:
        output_directory.mkdir(parents=True, exist_ok=True)
        self._stream, self._name = stream, make_record_name(stream)
        self._output_directory = output_directory
        self._sample_spool = Spool(output_directory)
        self._segments: list[Segment] = []

    def add_recording(
        self, chunks: Iterable[Chunk], read_events: Callable[[], Iterable[Alarm | Status]]
    ) -> None:
        """Add the segments in `chunks`, annotated with the events of the same daemon's journal."""
        if segments := spool_segments(self._stream, chunks, self._sample_spool):
            add_event_annotations(segments, read_events())
            # Each archive's order is kept, since a clock may have stepped back.
            self._segments = list(
                merge(self._segments, segments, key=lambda segment: segment.parts[0].started)
            )

    def write_records(self, file_format: str, *, overwrite: bool = False) -> list[ExportedRecord]:
        """Write one record per segment, and return the records.

        The latest segment is named after the stream. Earlier ones get the suffixes __1, __2 and so
        on. `overwrite` replaces all records of an earlier export of this stream and `file_format`.
        """
        exported, contents = [], dict[Path, SpooledFile]()
        with closing(Spool(self._output_directory)) as output_spool:
            for number, segment in enumerate(self._segments, 1):
                name = self._name if number == len(self._segments) else f"{self._name}__{number}"
                WRITERS[file_format](segment, record := RecordFiles(name, output_spool))
                files = {
                    self._output_directory / f"{name}{suffix}": record.files[suffix]
                    for suffix in sorted(record.files)
                }
                contents |= files
                beat_count = sum(bool(annotation.label) for annotation in segment.annotations)
                exported.append(ExportedRecord([*files], segment.length / segment.fs, beat_count))
            self._sample_spool.close()  # frees its disk space
            if exported:
                self._replace_files(contents, self._find_earlier_files(record.files), overwrite)
        return exported

    def close(self) -> None:
        self._sample_spool.close()

    def _find_earlier_files(self, suffixes: Iterable[str]) -> list[Path]:
        # Ten digits are the hash of another stream's id, and not a segment's number.
        pattern = rf"{self._name}(__\d{{1,9}})?({'|'.join(map(re.escape, suffixes))})"
        paths = self._output_directory.iterdir()
        return sorted(path for path in paths if re.fullmatch(pattern, path.name))

    def _replace_files(
        self, contents: dict[Path, SpooledFile], earlier_paths: list[Path], overwrite: bool
    ) -> None:
        """Write `contents` under temporary names, then delete `earlier_paths` and rename."""
        # On a case-insensitive file system, another stream's files may have these names.
        if not overwrite and (conflicts := earlier_paths or [*filter(Path.exists, contents)]):
            raise InputError(
                f"{conflicts[0]} exists already, and may hold another patient; "
                "export to another directory"
            )
        partial_paths = {path: path.with_name(path.name + _PARTIAL_SUFFIX) for path in contents}
        try:
            for path, spooled_file in contents.items():
                with partial_paths[path].open("wb") as file:
                    file.writelines(spooled_file.iterate_blocks(_COPY_BLOCK_BYTES))
            for path in earlier_paths:
                path.unlink()
            for path, partial_path in partial_paths.items():
                partial_path.replace(path)
        finally:
            for partial_path in partial_paths.values():
                partial_path.unlink(missing_ok=True)
