"""Parquet, through pyarrow: a row for each sample, or for each packet."""

from pathlib import Path

import pyarrow
import pyarrow.parquet

from replay.records.data_frames import extract_columns
from replay.records.formats import limits
from replay.records.formats.json_tree import list_variables
from replay.records.inventory import Inventory

_VALUE_BYTES = 8


def read_parquet(path: Path, fs: float | None) -> Inventory:
    with pyarrow.parquet.ParquetFile(path) as file:
        row_groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        chunks = [group.column(index) for group in row_groups for index in range(group.num_columns)]
        size = sum(
            max(chunk.total_uncompressed_size, chunk.num_values * _VALUE_BYTES) for chunk in chunks
        )
        is_nested = any(
            pyarrow.types.is_nested(column_type) for column_type in file.schema_arrow.types
        )
        limits.check_size(path, size, limits.MAX_DOCUMENT_BYTES if is_nested else limits.MAX_BYTES)
        table = file.read()
    metadata = {
        key.decode(): value.decode(errors="replace")[:200]
        for key, value in (table.schema.metadata or {}).items()
        if key.lower() not in (b"pandas", b"pandas_attrs")
    }
    if is_nested:
        return Inventory(list_variables([metadata, *table.to_pylist()], fs))
    # Categoricals store a long string once, even if it is repeated on every row.
    frame = table.to_pandas(strings_to_categorical=True)
    columns = {(name,): values for name, values in extract_columns(frame.rename(columns=str))}
    return Inventory(list_variables(metadata | frame.attrs, fs) | columns)
