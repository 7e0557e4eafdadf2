"""`monitor.analyze` and its result."""

import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from monitor.analysis.alarms.plugins.loading import PluginSource
from monitor.analysis.settings import SettingsSource, build_settings
from monitor.errors import InputError
from monitor.offline.alarm_spans import AlarmSpan, find_alarm_spans
from monitor.offline.analyze import AnalysedRecord, analyse_in_memory
from monitor.offline.beat_rows import get_beat_columns, make_beat_row
from monitor.offline.summary import Summary
from monitor.offline.summary_text import format_summary
from replay.records import open_record
from replay.records.in_memory import open_array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_PLOT_S = 10.0
_ALARM_COLUMNS = ("kind", "priority", "sample", "t", "onset_t", "end_t", "message", "evidence")


class Result:
    """The analysis of one record. `signal` has the shape (samples, leads) and is in mV."""

    def __init__(self, analysed: AnalysedRecord) -> None:
        self._analysed = analysed
        self.fs, self.leads, self.signal = analysed.fs, analysed.leads, analysed.signal
        self.events, self.notes = analysed.events, analysed.notes

    @cached_property
    def summary(self) -> Summary:
        """The record's Holter summary."""
        return self._analysed.summary

    @cached_property
    def _spans(self) -> list[AlarmSpan]:
        return find_alarm_spans(self.events, self._analysed.duration_s)

    @cached_property
    def beats(self) -> pd.DataFrame:
        """A row for each beat, with the columns of `qrsmon analyze --out`."""
        dtypes = get_beat_columns(self.leads)
        rows = (make_beat_row(beat, self.leads) for beat in self._analysed.beats)
        columns = list(zip(*rows, strict=True)) or [()] * len(dtypes)
        typed_columns = zip(dtypes.items(), columns, strict=True)
        return pd.DataFrame(
            {name: _convert_column(values, dtype) for (name, dtype), values in typed_columns}
        )

    @cached_property
    def alarms(self) -> pd.DataFrame:
        """A row for each alarm, with its onset `onset_t`, its raising `t` and its end `end_t`."""
        rows = [
            (
                alarm.kind,
                alarm.priority,
                alarm.sample,
                alarm.t,
                alarm.onset_sample / self.fs,
                end_s,
                alarm.message,
                alarm.evidence,
            )
            for alarm, end_s in ((span.alarm, span.end_s) for span in self._spans)
        ]
        time_dtypes = dict.fromkeys(("t", "onset_t", "end_t"), "float64")
        return pd.DataFrame(rows, columns=_ALARM_COLUMNS).astype({"sample": "int64", **time_dtypes})

    def plot(
        self, start: float = 0.0, stop: float | None = None, *, path: str | Path | None = None
    ) -> "Figure":  # noqa: UP037 (unquoted, inspect.signature would raise NameError)
        """Draw the leads from `start` to `stop` seconds, 10 by default, with beats and alarms.

        Return a pyplot figure. With `path` (.png, .svg or .pdf), save it there without pyplot.
        """
        from monitor.offline.result.trace import plot_trace

        duration_s = self._analysed.duration_s
        stop = min(start + _DEFAULT_PLOT_S if stop is None else stop, duration_s)
        if not 0 <= start < stop:
            raise InputError(
                f"start and stop must be increasing times from 0 to {duration_s:g} s, "
                f"got start={start} and stop={stop}"
            )
        return plot_trace(self._analysed, self._spans, start, stop, path)

    def __repr__(self) -> str:
        notes = (f"  note    {note}" for note in self.notes)
        return "\n".join([*format_summary(self.summary), *notes])


def _convert_column(values: Sequence[Any], dtype: str) -> Any:
    """Return `values` as a column of `dtype`, several times faster than pandas' inference."""
    if dtype in ("str", "object"):
        return pd.Series(values, dtype=dtype)
    numbers = np.array(values, float)  # None becomes NaN; sample numbers are exact in float64
    return pd.array(numbers, dtype) if dtype in ("Int64", "boolean") else numbers.astype(dtype)


def analyze(
    record: Any,
    fs: float | None = None,
    *,
    units: str | None = None,
    leads: Sequence[str] | str | None = None,
    variable: str | None = None,
    settings: SettingsSource = None,
    plugins: Iterable[PluginSource] = (),
) -> Result:
    """Analyse a whole record as the live monitor would.

    Parameters
    ----------
    record
        A file or any other record that the commands take, an MNE `Raw`, a `wfdb.RecordData` or a
        `wfdb.Record`. It may also be the samples: an array of shape (samples,) or
        (samples, leads), a Series or a DataFrame.
    fs
        The sampling rate in Hz, if the record states none or a wrong one.
    units
        What the values are in, such as "uV" or "200/mV". Samples in memory are in mV unless this
        or a column's name says otherwise.
    leads
        The channels to use, or the names of an array's columns.
    variable
        The path of the array or group to read, in a JSON, HDF5, MATLAB, NumPy or Parquet file
        that holds several.
    settings
        The alarms' limits and the models' settings, as `Settings` or as a dict of their tables.
    plugins
        Your own rules. Each is a subclass of `Rule`, or the text FILE_OR_MODULE:CLASS.

    Returns
    -------
    Result
        The `beats` and `alarms` as DataFrames, the `summary`, and a `plot` of any part.

    Examples
    --------
    >>> result = qrsmon.analyze("synthetic:vtach")
    >>> "vtach" in set(result.alarms["kind"])
    True
    """
    settings = build_settings(settings, plugins)
    if isinstance(record, str | os.PathLike):
        recording = open_record(record, fs=fs, units=units, leads=leads, variable=variable)
    elif variable:
        raise InputError(f"variable={variable!r} applies only to a file; use leads instead")
    else:
        recording = open_array(record, fs=fs, units=units, leads=leads)
    return Result(analyse_in_memory(recording, settings))
