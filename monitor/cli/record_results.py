"""Process many records, of which some may fail, for `predict`, `compress` and `report`."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from monitor.files.paths import is_directory, is_file


@contextmanager
def process_records[T](
    task: Callable[[str], T], records: Sequence[str], jobs: int, scheduler: str | None
) -> Iterator[Iterator[tuple[str, T]]]:
    """Yield an iterator of `(record, task(record))` for the `records` that succeed.

    Each failure is printed, and makes the process exit with status 1 after the `with` block.
    """
    from monitor.offline.cohort import run_cohort

    failed_records = []

    def iterate_results() -> Iterator[tuple[str, T]]:
        for outcome in run_cohort(task, records, jobs=jobs, scheduler=scheduler):
            if outcome.result is None:
                failed_records.append(outcome.record)
                click.echo(f"Error: {outcome.error}", err=True)
            else:
                yield outcome.record, outcome.result

    yield iterate_results()
    if failed_records:
        sys.exit(1)


class OutputGuard:
    """Keeps a record's files from replacing those of another, unless `force` is set.

    Each of `path_maps` gives an output file by record. The constructor checks them all.
    """

    def __init__(
        self, *path_maps: Mapping[str, Path], read_options: Mapping[str, Any], force: bool
    ) -> None:
        from monitor.offline.output_owners import check_owner, compute_record_id
        from replay.records import RecordError

        self._path_maps, self._record_ids = path_maps, {}
        for record, path in (item for paths in path_maps for item in paths.items()):
            with suppress(RecordError):  # a missing record is reported when it is read
                self._record_ids[record] = compute_record_id(record, read_options.get("variable"))
                if not force:
                    check_owner(path, [path], self._record_ids[record])

    def mark_written(self, record: str) -> None:
        from monitor.offline.output_owners import write_owner

        for paths in self._path_maps:
            if record in paths and is_file(paths[record]):  # unlike a device such as /dev/stdout
                write_owner(paths[record], self._record_ids[record])


def resolve_output_paths(
    records: Sequence[str], output_path: Path, suffixes: Sequence[str]
) -> dict[str, Path]:
    """Return the output file for each of `records`.

    That is `output_path` itself if it ends in one of `suffixes`. Otherwise `output_path` is a
    directory, and each file in it is named after the record's stream id, with `suffixes[0]`.
    """
    from replay.records import make_stream_ids

    if output_path.suffix.lower() in suffixes and not is_directory(output_path):
        if len(records) > 1:
            raise click.UsageError(
                f"{output_path} is one file, and {len(records)} records need a directory"
            )
        return {records[0]: output_path}
    if is_file(output_path) or (output_path.suffix[1:].isalpha() and not is_directory(output_path)):
        raise click.UsageError(
            f"{output_path} must be a directory, or end in {' or '.join(suffixes)}"
        )
    ids = make_stream_ids(records)
    return {
        record: output_path / f"{id}{suffixes[0]}" for record, id in zip(records, ids, strict=True)
    }
