"""BIOPAC's .acq files, through bioread."""

from pathlib import Path

import bioread

from replay.records.arrays import ArraySource
from replay.records.formats import limits
from replay.records.source import Channel


def read_acq(path: Path, fs: float | None) -> ArraySource:
    source = ArraySource(path)
    headers = bioread.read_headers(str(path))
    if headers is None:
        raise ValueError("its header is damaged")
    size = sum(channel.data_length for channel in headers.channels)  # when decompressed
    limits.check_size(path, size, limits.MAX_BYTES)
    for channel in bioread.read(str(path)).channels:
        rate = round(channel.samples_per_second, 6)
        source.add_channel(Channel(channel.name.strip(), channel.units.strip(), rate), channel.data)
    return source
