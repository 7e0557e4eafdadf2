"""Cache each record's result, so that a rerun of a command can skip the record."""

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import msgspec

from monitor.analysis.alarms.plugins.loading import Plugin
from monitor.errors import InputError
from monitor.files.atomic import replace_file
from replay.records import RecordError, get_absolute_name, list_record_files, locate_record

CACHE_VERSION = 1
METADATA_DIRECTORY = ".qrsmon"  # within an output directory


class _Entry(msgspec.Struct):
    v: int
    fingerprint: str = ""
    result: msgspec.Raw = msgspec.Raw(b"null")


class ResultCache[T]:
    """Results of type `result_type`, stored as JSON under `directory`/.qrsmon.

    A result is valid while these are unchanged: qrsmon's version, the record's files, the files in
    `list_inputs(record)`, and `get_parameters(record)`, which returns all other dependencies in a
    form that msgspec can encode. The files in `list_outputs(record)` must also keep their sizes.

    A result with `plugins` is never reused, since they may depend on any file, such as a model's.
    """

    def __init__(
        self,
        directory: Path,
        command: str,
        result_type: type[T],
        get_parameters: Callable[[str], object],
        *,
        plugins: Sequence[Plugin] = (),
        list_inputs: Callable[[str], Iterable[Path]] = lambda record: (),
        list_outputs: Callable[[str], Iterable[Path]] = lambda record: (),
    ) -> None:
        self._directory = Path(directory) / METADATA_DIRECTORY
        self._command, self._result_type = command, result_type
        self._get_parameters = get_parameters
        self._has_plugins = bool(plugins)
        self._list_inputs = list_inputs
        self._list_outputs = list_outputs
        self._input_states: dict[str, object] = {}  # by record, captured before it is processed
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write to {directory}: {error.strerror}") from None

    def load_result(self, record: str) -> T | None:
        """Return the cached result of `record`, or None if it is absent or stale."""
        path = self._get_entry_path(record)
        with suppress(OSError, RecordError, msgspec.DecodeError):
            if locate_record(record).kind in ("pipe", "lsl"):
                return None
            file_stats = _stat_files([*list_record_files(record), *self._list_inputs(record)])
            self._input_states[record] = [
                version("qrsmon"),
                self._get_parameters(record),
                file_stats,
            ]
            entry = msgspec.json.decode(path.read_bytes(), type=_Entry)
            if entry.v > CACHE_VERSION:
                raise InputError(
                    f"{path} was written by a newer qrsmon (cache version {entry.v}, "
                    f"supported up to {CACHE_VERSION}); use another directory"
                )
            if not self._has_plugins and entry.fingerprint == self._compute_fingerprint(record):
                return msgspec.json.decode(entry.result, type=self._result_type)
        return None

    def store_result(self, record: str, result: T) -> None:
        """Store `result`. Do nothing unless `load_result` has captured the inputs of `record`."""
        if record not in self._input_states:
            return
        try:
            encoded = msgspec.Raw(msgspec.json.encode(result))
            fingerprint = "" if self._has_plugins else self._compute_fingerprint(record)
            entry = _Entry(CACHE_VERSION, fingerprint, encoded)
            replace_file(self._get_entry_path(record), msgspec.json.encode(entry))
        except OSError as error:
            raise InputError(f"cannot write to {self._directory}: {error.strerror}") from None

    def _compute_fingerprint(self, record: str) -> str:
        sizes = [stat and stat[0] for stat in _stat_files(self._list_outputs(record))]
        dependencies = [self._input_states[record], sizes]
        return hashlib.sha256(msgspec.json.encode(dependencies, order="deterministic")).hexdigest()

    def _get_entry_path(self, record: str) -> Path:
        digest = hashlib.sha256(os.fsencode(get_absolute_name(record))).hexdigest()[:24]
        return self._directory / f"{self._command}-{digest}.json"


def _stat_files(paths: Iterable[Path]) -> list[tuple[int, int] | None]:
    stats = (path.stat() if path.exists() else None for path in paths)
    return [stat and (stat.st_size, stat.st_mtime_ns) for stat in stats]
