"""The archive's sample encoding: int16 microvolts if that is lossless, otherwise float32."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

MISSING = -32_768
MAX_UV = 32_767
_ROUNDING_UV = 0.01  # maximum float32 rounding error of an integer number of microvolts


def pack_samples(chunks: Sequence[bytes]) -> list[tuple[int, bytes | memoryview]]:
    """Encode `chunks` of native float32 millivolts. Return each one's value width and data.

    They are converted together, since a numpy call costs more than a second of samples.
    """
    # One value of padding keeps every edge a valid index for `reduceat`.
    values = np.frombuffer(b"".join([*chunks, bytes(4)]), np.float32)
    edges = [0, *accumulate(len(chunk) // 4 for chunk in chunks)]
    with np.errstate(all="ignore"):
        microvolts = values * np.float32(1000)
        rounded = np.rint(microvolts)
        is_lossy = (np.abs(microvolts - rounded) > _ROUNDING_UV) | (np.abs(rounded) > MAX_UV)
        rounded[np.isnan(rounded)] = MISSING
        int16_data, float32_data = rounded.astype("<i2").data, values.astype("<f4", copy=False).data
    lossy_chunks = np.logical_or.reduceat(is_lossy, edges).tolist()
    return [
        (4, float32_data[start:stop]) if needs_float else (2, int16_data[start:stop])
        for start, stop, needs_float in zip(edges, edges[1:], lossy_chunks, strict=False)
    ]


def unpack_samples(width: int, data: bytes) -> bytes:
    """Decode `data`, with `width` bytes per value, to little-endian float32 millivolts."""
    if width == 4:
        return data
    microvolts = np.frombuffer(data, "<i2")
    return np.where(microvolts == MISSING, np.nan, microvolts / 1000).astype("<f4").tobytes()
