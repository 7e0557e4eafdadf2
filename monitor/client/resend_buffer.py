"""A buffer of a stream's last analysed samples, which a restarted daemon needs again."""

import math
import struct

from monitor.protocol.frames import SAMPLE_BYTES, Announce

RESEND_BUFFER_S = 60  # twice the default checkpoint interval
_NAN_BYTES = struct.pack("<f", math.nan)


class ResendBuffer:
    """The samples from `start` to `end` in wire format, with NaN in the gaps."""

    def __init__(self, announce: Announce, duration_s: float = RESEND_BUFFER_S) -> None:
        self.samples = bytearray()
        self.end = 0
        self.row_bytes = SAMPLE_BYTES * max(len(announce.leads), 1)
        self._max_bytes = math.ceil(duration_s * announce.fs) * self.row_bytes

    @property
    def start(self) -> int:
        return self.end - len(self.samples) // self.row_bytes

    def add(self, first_sample: int, samples: bytes) -> None:
        if gap_bytes := (first_sample - self.end) * self.row_bytes:
            if self.samples and 0 < gap_bytes < self._max_bytes:
                self.samples += _NAN_BYTES * (gap_bytes // SAMPLE_BYTES)
            else:
                self.samples.clear()
        self.samples += samples
        del self.samples[: -self._max_bytes]
        self.end = first_sample + len(samples) // self.row_bytes
