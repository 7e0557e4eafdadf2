"""Open an array, Series, DataFrame, MNE `Raw`, or wfdb `RecordData` or `Record` as a record."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from replay.records.arrays import ArraySource
from replay.records.data_frames import extract_columns
from replay.records.labels import is_rate_name
from replay.records.mne_raw import RawSource
from replay.records.recording import Recording
from replay.records.source import Channel, Source
from replay.records.stored_array import parse_rates
from replay.records.table import ColumnTitle
from replay.records.table_source import TableSource
from replay.records.text.cells import parse_numeric_column
from replay.records.text.header import resolve_stated_rate, split_title

DEFAULT_NAME = "ecg"
_HEADER_ONLY_MESSAGE = "is a header with no samples; read it with wfdb.read_record"


def open_array(
    samples: Any,
    *,
    fs: float | None = None,
    units: str | None = None,
    leads: Sequence[str] | str | None = None,
) -> Recording:
    """Open `samples`, with the options of `open_record`.

    Each column of a plain array is a lead, and `leads` may give names to all of them.
    """
    requested_leads = leads.split(",") if isinstance(leads, str) else list(map(str, leads or ()))
    source: Source = (arrays := ArraySource(Path(DEFAULT_NAME)))
    arrays.is_one_patient, name = True, None
    if _is_instance(samples, "mne.io", "BaseRaw"):
        source = RawSource(source.path, samples)
    elif _is_instance(samples, "wfdb", "RecordData"):
        _add_record_data(arrays, samples)
        name = samples.metadata.record_name
    elif any(_is_instance(samples, "wfdb", f"{kind}SegmentHeader") for kind in ("Single", "Multi")):
        raise source.make_error(_HEADER_ONLY_MESSAGE)
    elif _is_instance(samples, "wfdb", "Record"):
        _add_wfdb_signals(arrays, samples)
        name = samples.record_name
    else:
        source = _open_table(samples, fs, requested_leads)
        # The caller passed these as an ECG, so they are selected whatever their names.
        if not requested_leads and (
            len(source.channels) == 1 or not isinstance(samples, pd.DataFrame)
        ):
            requested_leads = [str(index + 1) for index in range(len(source.channels))]
    return Recording(source, name or DEFAULT_NAME, fs=fs, unit=units, leads=requested_leads)


def _open_table(samples: Any, fs: float | None, leads: list[str]) -> Source:
    source, rates = TableSource(Path(DEFAULT_NAME), fs), []
    source.is_in_memory = True
    if isinstance(samples, pd.Series):
        samples = samples.to_frame(samples.name if isinstance(samples.name, str) else "ECG")
    if isinstance(samples, pd.DataFrame):
        pairs = list(extract_columns(samples))
        rates = parse_rates({name: values for name, values in pairs if is_rate_name(name)})
        columns = [
            (split_title(name, ""), values)
            for name, values in pairs
            if values.ndim and not is_rate_name(name)
        ]
        if samples.size and all(values.dtype == object for _, values in columns):
            raise source.make_error(
                f"has no numeric column; its first value is {samples.iat[0, 0]!r:.40}"
            )
    else:
        rows = _convert_to_lead_rows(source, samples)
        is_named = len(leads) == len(rows) and not any(map(str.isdecimal, leads))
        names = leads if is_named else ["ECG" if len(rows) == 1 else ""] * len(rows)
        kind = "ECG" if is_named else ""
        columns = [
            (ColumnTitle(name, kind=kind), row) for name, row in zip(names, rows, strict=True)
        ]
    if not columns or not len(columns[0][1]):
        raise source.make_error("has no samples")
    if fs is None and len(columns) == 1 and not rates:
        raise source.make_error("does not state its sampling rate; give it as fs, in Hz")
    titles, values = zip(*columns, strict=True)
    source.load_columns(titles, values, resolve_stated_rate(source, rates, fs))
    return source


def _is_instance(value: Any, module: str, name: str) -> bool:
    """Return whether `value` is a `module.name`, without importing `module`.

    If such a value exists, its module has already been imported.
    """
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _add_record_data(source: ArraySource, record: Any) -> None:
    """Add the channels of a `wfdb.RecordData` of either kind and either layout."""
    try:
        signals = (record if record.signals.kind == "physical" else record.to_physical()).signals
    except ValueError as error:
        raise source.make_error(f"its digital values have no calibration: {error}") from None
    is_expanded = _is_instance(signals, "wfdb", "ExpandedSignals")
    is_multi_segment = len(record.source_segments) > 1
    for index, values in enumerate(signals.values if is_expanded else signals.values.T):
        signal = record.metadata.signals[index]
        rate = float(record.metadata.fs * (signals.samples_per_frame[index] if is_expanded else 1))
        # In a merged record, wfdb also omits a gain or unit on which the segments disagree.
        is_gain_assumed = signal.adc_gain is None and not is_multi_segment
        channel = Channel(
            signal.name or "", signal.units or "", rate, is_gain_assumed=is_gain_assumed
        )
        source.add_channel(channel, values)
    if is_multi_segment:
        source.add_note(
            "wfdb.read_record merges segments without converting their units; "
            "if the units differ, pass the record's path instead"
        )


def _add_wfdb_signals(source: ArraySource, record: Any) -> None:
    """Add the channels of a `wfdb.Record`, physical or digital, uniform or expanded."""
    is_expanded = record.e_p_signal is not None or record.e_d_signal is not None
    signals = record.e_p_signal if is_expanded else record.p_signal
    if signals is None and not is_expanded and record.d_signal is None:
        raise source.make_error(_HEADER_ONLY_MESSAGE)
    signals = record.dac(expanded=is_expanded) if signals is None else signals
    for index, values in enumerate(signals if is_expanded else np.transpose(signals)):
        name, unit = (
            texts[index] or "" if texts else "" for texts in (record.sig_name, record.units)
        )
        rate = record.fs * (record.samps_per_frame[index] if is_expanded else 1)
        source.add_channel(Channel(name, unit, float(rate)), values)


def _convert_to_lead_rows(source: Source, samples: Any) -> np.ndarray:
    """Return `samples` with the shape (leads, samples), taking the longer axis as time."""
    try:
        if np.iscomplexobj(samples):
            raise TypeError("they are complex")
        if np.ndim(samples) == 1 and len(samples) and isinstance(samples[0], str):
            samples = (parse_numeric_column(list(map(str, samples))) or [samples])[0]
        array: np.ndarray = np.ma.filled(np.ma.asarray(samples, float), np.nan)
    except (TypeError, ValueError) as error:
        raise source.make_error(f"the samples are not an array of numbers: {error}") from None
    if array.ndim not in (1, 2):
        raise source.make_error(
            f"the samples have shape {array.shape}, not (samples,) or (samples, leads)"
        )
    return np.atleast_2d(array.T if array.shape[0] >= array.shape[-1] else array)
