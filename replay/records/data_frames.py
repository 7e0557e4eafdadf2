"""Convert a pandas DataFrame to the columns of a table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from replay.records.labels import is_time_name
from replay.records.source import Array
from replay.records.text.cells import parse_numeric_column
from replay.records.text.rows import drop_summary_rows


def extract_columns(frame: pd.DataFrame) -> Iterator[tuple[str, Array]]:
    """Yield (name, values) for any time index and each column. Times become "NAME (s)"."""
    tail = [",".join(map(str, row)) for row in frame.tail(20).itertuples()]
    frame = frame.iloc[: len(frame) - len(tail) + sum(map(len, drop_summary_rows([tail])))]
    index = frame.index
    has_time_index = index.dtype.kind in "mMf" or is_time_name(str(index.name or ""))
    for label, column in [(index.name or "time", index.to_series())] * has_time_index + [
        *frame.items()
    ]:
        name = label if isinstance(label, str) else ""
        if column.dtype.kind in "mM":
            yield f"{name} (s)", (column - column.min()).dt.total_seconds().to_numpy()
        elif column.dtype.kind in "iuf":
            yield name, column.to_numpy(float, na_value=np.nan)
        else:
            texts = list(map(str, column.astype(object).where(column.notna(), "")))
            values, unit = parse_numeric_column(texts) or (np.array(texts, object), "")
            if values.dtype == object and len(set(texts)) == 1:
                values = np.array(texts[0])  # a constant, such as a unit, is an attribute
            yield f"{name} ({unit})" if unit else name, values
