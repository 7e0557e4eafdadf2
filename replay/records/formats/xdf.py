"""XDF, in which LabRecorder saves the streams of Lab Streaming Layer, through pyxdf."""

import gzip
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from replay.records.arrays import ArraySource
from replay.records.formats import limits
from replay.records.lsl_description import build_stream_channels
from replay.records.timing import TimingEstimator, report_timing

_CHUNK_BYTES = 2**20


def _add_stream(
    source: ArraySource, stream: Any, fs: float | None, *, is_only_stream: bool
) -> None:
    info, timing = stream["info"], TimingEstimator(1.0)
    gaps = timing.convert_gaps_to_samples(timing.add_timestamps(stream["time_stamps"]))
    stated_fs = float(_get_text(info, "nominal_srate") or 0) or None
    if not (rate := stated_fs or timing.fs or fs):
        return
    group, values = str(info["stream_id"]), stream["time_series"]
    source.on_group_selected[group] = partial(
        report_timing, source, timing, gaps, None if fs else stated_fs
    )
    elements = _get_child(_get_child(info, "desc"), "channels").get("channel", [])
    descriptions = [{key: _get_text(element, key) for key in element or {}} for element in elements]
    channels = build_stream_channels(
        _get_text(info, "type"),
        values.shape[1],
        descriptions,
        rate,
        is_integer=values.dtype.kind == "i",
    )
    for index, channel in enumerate(channels):
        if not channel.name and not is_only_stream:
            channel = channel._replace(name=f"{_get_text(info, 'name')} {index + 1}")
        source.add_channel(channel._replace(group=group), values[:, index], gaps)


def read_xdf(path: Path, fs: float | None) -> ArraySource:
    if path.suffix.lower() == ".xdfz":
        with gzip.open(path) as file:
            while file.read(_CHUNK_BYTES):
                limits.check_size(path, file.tell(), limits.MAX_BYTES)
    # Keep the raw timestamps: dejittering would hide the gaps.
    streams, _ = pyxdf.load_xdf(path, synchronize_clocks=False, dejitter_timestamps=False)
    numeric_streams = [
        candidate
        for candidate in streams
        if isinstance(candidate["time_series"], np.ndarray) and len(candidate["time_series"])
    ]
    source = ArraySource(path)
    for stream in numeric_streams:
        _add_stream(source, stream, fs, is_only_stream=len(numeric_streams) == 1)
    return source


def _get_child(element: Any, key: str) -> Any:
    return (element.get(key) or [None])[0] or {}


def _get_text(element: Any, key: str) -> str:
    return text if isinstance(text := _get_child(element, key), str) else ""
