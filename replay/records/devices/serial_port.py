"""Read lines of text from a serial port, and reconnect if the device is unplugged."""

import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import serial

from replay.records.source import RecordError, log
from replay.records.text.lines import read_live_lines

_RETRY_INTERVAL_S = 0.25
_READ_TIMEOUT_S = 5.0  # long enough for a board that resets when its port is opened
_CHECKED_BYTES = 2048  # checked for being text; more than a boot loader's binary output
_TEXT_BYTES = bytes(range(32, 127)) + b"\t\r\n"
# pyserial's errors are OSErrors. But if the device is unplugged while the port is being configured,
# pyserial propagates termios errors, and reports a baud rate that was not set as a ValueError.
_PORT_ERRORS: tuple[type[Exception], ...] = OSError, ValueError
if sys.platform != "win32":
    import termios

    _PORT_ERRORS += (termios.error,)


class SerialPort:
    def __init__(self, path: Path, baud: int) -> None:
        self._path, self._baud = path, baud
        self._initial_bytes = b""
        self._outage_s = 0.0
        self._last_row_time = time.monotonic()
        try:
            self._port = self._open_port()
        except _PORT_ERRORS as error:
            raise RecordError(f"cannot open {path} as a serial port: {error}") from None

    def read_lines(self) -> Iterator[list[str]]:
        """Yield batches of lines indefinitely."""
        while True:
            with suppress(OSError), self._port:
                yield from self._read_complete_lines()
            log.warning("%s: the device is gone; waiting for it", self._path)
            self._reopen_port()

    def pop_outage_s(self) -> float:
        """Return the seconds of disconnection since the previous call, and reset that total."""
        outage_s, self._outage_s = self._outage_s, 0.0
        return outage_s

    def _open_port(self) -> serial.Serial:
        return serial.Serial(str(self._path), self._baud, timeout=_READ_TIMEOUT_S, exclusive=True)

    def _reopen_port(self) -> None:
        while True:
            time.sleep(_RETRY_INTERVAL_S)
            with suppress(*_PORT_ERRORS):
                self._port = self._open_port()
                log.warning("%s: the device is back", self._path)
                return

    def _read_complete_lines(self) -> Iterator[list[str]]:
        """Yield batches of lines. Drop a numeric first line: the port may have opened mid-row."""
        for batch_index, lines in enumerate(read_live_lines(self._path, self._read_bytes)):
            if batch_index == 0:
                self._outage_s += time.monotonic() - self._last_row_time
                lines = lines if any(map(str.isalpha, lines[0])) else lines[1:]
            self._last_row_time = time.monotonic()
            yield lines

    def _read_bytes(self) -> bytes:
        timeout_count = 0
        while not (data := self._port.read(self._port.in_waiting or 1)):
            if (timeout_count := timeout_count + 1) == 1:
                log.warning("%s: nothing has come for %g s", self._path, _READ_TIMEOUT_S)
        if len(self._initial_bytes) < _CHECKED_BYTES:
            self._initial_bytes += data
            non_text_count = len(self._initial_bytes.translate(None, _TEXT_BYTES))
            if (
                len(self._initial_bytes) >= _CHECKED_BYTES
                and non_text_count > len(self._initial_bytes) / 3
            ):
                raise RecordError(f"{self._path} sends no text at {self._baud} baud; check --baud")
        return data.replace(b"\0", b"") or b" "  # NULs from line noise would be detected as UTF-16
