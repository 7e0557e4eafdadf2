"""WAV files, read in chunks through soundfile. They have a rate, but no channel names or gain."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import soundfile

from replay.records.source import CHUNK_VALUES, Array, Channel, Source

_BITS_BY_SUBTYPE = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}


class WavSource(Source):
    max_fs = 192_000.0  # the highest rate of a sound card

    def __init__(self, path: Path, fs: float | None) -> None:
        super().__init__(path)
        info = soundfile.info(path)
        self._frame_count = info.frames
        # soundfile normalises to ±1; this factor restores the file's integer counts.
        self._full_scale = 2.0 ** (_BITS_BY_SUBTYPE.get(info.subtype, 1) - 1)
        self.channels = [Channel("", "a.u.", float(info.samplerate))] * info.channels
        if "(should be" in info.extra_info.partition("\ndata")[2].partition("\n")[0]:
            self.add_note("is truncated, or was never closed; what it holds is read")

    def get_length(self, channel: int) -> int:
        return self._frame_count

    def read(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        chunk_length = max(CHUNK_VALUES // len(self.channels), 1)
        try:
            for block in soundfile.blocks(self.path, chunk_length, always_2d=True):
                yield [block[:, channel] * self._full_scale for channel in channel_indices]
        except RuntimeError as error:
            raise self.make_error(f"is damaged: {error}") from None
