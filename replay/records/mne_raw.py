"""Read an MNE `Raw` in chunks, without importing MNE."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from replay.records.labels import is_boundary_name, is_lead_name
from replay.records.source import CHUNK_VALUES, Array, Channel, Source
from replay.records.units import parse_millivolts

_VOLT = 107  # FIFF_UNIT_V
# MNE assigns these types to a channel whose file states none.
_DEFAULT_CHANNEL_TYPES = ("eeg", "misc", "bio")


class RawSource(Source):
    def __init__(self, path: Path, raw: Any) -> None:
        super().__init__(path)
        self._raw, fs = raw, float(raw.info["sfreq"])
        # MNE drops the unit of a "misc" channel, but still returns volts.
        original_units = getattr(raw, "_orig_units", None) or {}
        self.channels = []
        for channel, kind in zip(raw.info["chs"], raw.get_channel_types(), strict=True):
            name = channel["ch_name"]
            is_volts = channel["unit"] == _VOLT or parse_millivolts(original_units.get(name, ""))
            is_untyped = kind in _DEFAULT_CHANNEL_TYPES or is_lead_name(name)
            self.channels.append(
                Channel(name, "V" if is_volts else "", fs, "" if is_untyped else kind)
            )
        is_boundary = list(map(is_boundary_name, raw.annotations.description))
        onsets_s = raw.annotations.onset[is_boundary] - raw.first_time
        self.boundaries_s = [onset_s for onset_s in onsets_s if onset_s * fs >= 1]
        # MNE returns zeros for the spans in which acquisition was paused.
        skips = raw.annotations[raw.annotations.description == "BAD_ACQ_SKIP"]
        starts = (skips.onset - raw.first_time) * fs
        self._pauses = np.rint([starts, starts + skips.duration * fs]).astype(int).T

    def get_length(self, channel: int) -> int:
        return int(self._raw.n_times)

    def read(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        chunk_length = max(CHUNK_VALUES // len(channel_indices), 1)
        for start in range(0, self.get_length(0), chunk_length):
            stop = min(start + chunk_length, self.get_length(0))
            try:
                values = self._raw.get_data(list(channel_indices), start, stop, verbose="error")
            except Exception as error:  # MNE raises arbitrary types on a damaged file
                raise self.make_error(f"is truncated or damaged: {error}") from None
            for pause_start, pause_stop in np.maximum(self._pauses - start, 0):
                values[:, pause_start:pause_stop] = np.nan
            yield list(values)
