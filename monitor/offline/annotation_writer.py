"""Write WFDB's MIT annotation format incrementally, which `wfdb.write_annotations` cannot."""

import struct
from typing import BinaryIO

_BEAT_CODES = {"N": 1, "V": 5, "F": 6, "S": 9, "Q": 13}
_NOTE_CODE = 22  # a comment annotation
_SKIP_CODE = 59  # followed by a 32-bit interval
_AUX_CODE = 63  # followed by the text of the previous annotation
_INTERVAL_BITS = 10
_MAX_TEXT_BYTES = 255


class AnnotationWriter:
    def __init__(self, file: BinaryIO, fs: float) -> None:
        self._file, self._last_sample = file, 0
        # The ECG's rate need not be the frame rate in the record's header.
        self._write_annotation(0, _NOTE_CODE, f"## time resolution: {fs:.12g}")

    def add_beat(self, sample: int, label: str) -> None:
        self._write_annotation(sample, _BEAT_CODES[label])

    def add_comment(self, sample: int, text: str) -> None:
        # Readers parse a comment at sample 0 as a definition.
        self._write_annotation(max(sample, 1), _NOTE_CODE, text)

    def write_terminator(self) -> None:
        self._write_word(0, 0)

    def _write_annotation(self, sample: int, code: int, text: str = "") -> None:
        interval, self._last_sample = sample - self._last_sample, sample
        if not 0 <= interval < 1 << _INTERVAL_BITS:
            self._write_word(_SKIP_CODE, 0)
            self._file.write(struct.pack("<hH", interval >> 16, interval & 0xFFFF))
            interval = 0
        self._write_word(code, interval)
        if note := text.encode("ascii", "backslashreplace")[:_MAX_TEXT_BYTES]:
            self._write_word(_AUX_CODE, len(note))
            self._file.write(note + b"\0" * (len(note) % 2))

    def _write_word(self, code: int, value: int) -> None:
        self._file.write(struct.pack("<H", code << _INTERVAL_BITS | value))
