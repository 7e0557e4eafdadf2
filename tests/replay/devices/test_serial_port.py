"""A serial device, simulated by a pseudo-terminal behind a symlink that can be removed."""

import os
import select
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import serial

from replay.records import RecordError, open_record
from replay.records.devices import serial_port
from tests.processes import TIMEOUT_S, parse_json_lines, spawn_qrsmon, wait_for
from tests.replay.sample_signals import ECG, FS, format_rows

fcntl = pytest.importorskip("fcntl")
termios = pytest.importorskip("termios")
BAUD = 57_600


class FakeDevice:
    def __init__(self, link):
        self.link = link

    def plug_in(self):
        self._master_fd, self._slave_fd = os.openpty()
        # In packet mode the master reads a status byte when the slave's input is flushed.
        fcntl.ioctl(self._master_fd, termios.TIOCPKT, struct.pack("i", 1))
        self.link.symlink_to(os.ttyname(self._slave_fd))

    def write(self, text):
        """Write `text` once the reader has configured the port, which flushes its input."""
        wait_for(self._is_input_flushed, description="the port to be opened")
        assert termios.tcgetattr(self._slave_fd)[4] == termios.B57600
        data = text if isinstance(text, bytes) else text.encode()
        threading.Thread(target=os.write, args=[self._master_fd, data], daemon=True).start()

    def _is_input_flushed(self):
        is_readable = select.select([self._master_fd], [], [], 0)[0]
        return is_readable and os.read(self._master_fd, 4096)[0] & termios.TIOCPKT_FLUSHREAD

    def unplug(self):
        self.link.unlink()
        os.close(self._master_fd)
        os.close(self._slave_fd)


@pytest.fixture
def device(tmp_path):
    device = FakeDevice(tmp_path / "ttyUSB0")
    device.plug_in()
    yield device
    device.unplug()


def read_finite_samples(chunks, finite_count):
    samples = np.empty(0)
    while np.isfinite(samples).sum() < finite_count:
        samples = np.append(samples, next(chunks))
    return samples


@pytest.mark.parametrize("line_format", ["{1}\r\n", "ECG:{1}\r\n", "{0},{1}\n"])
def test_unplugged_port_reconnects_and_outage_becomes_gap(device, line_format):
    def format_lines(values):
        return "5\n" + "".join(line_format.format(4 * n, x) for n, x in enumerate(values))

    with ThreadPoolExecutor() as pool:
        open_future = pool.submit(open_record, device.link, fs=FS, baud=BAUD)
        device.write(format_lines(ECG[:1000]))
        chunks = open_future.result(TIMEOUT_S).read_chunks()
        np.testing.assert_allclose(read_finite_samples(chunks, 1000), ECG[:1000], atol=1e-6)
        read_future = pool.submit(read_finite_samples, chunks, 1000)
        device.unplug()
        time.sleep(0.4)
        device.plug_in()
        device.write(format_lines(ECG[1000:2000]))
        samples_after_outage = read_future.result(TIMEOUT_S)
    np.testing.assert_allclose(samples_after_outage[-1000:], ECG[1000:2000], atol=1e-6)
    assert (
        np.isnan(samples_after_outage[:-1000]).all()
        and len(samples_after_outage) - 1000 >= 0.4 * FS
    )


@pytest.mark.parametrize(
    "error", [termios.error(5, "Input/output error"), ValueError("no such speed"), OSError(5, "")]
)
def test_errors_during_port_setup_are_retried(monkeypatch, error):
    class FakePort(nullcontext):
        in_waiting = 0

        def __init__(self, *chunks):
            super().__init__()
            self.chunks = list(chunks)

        def read(self, size):
            if not self.chunks:
                raise serial.SerialException("gone")
            return self.chunks.pop(0)

    def patch_serial(*outcomes):
        monkeypatch.setattr(serial, "Serial", Mock(side_effect=outcomes))

    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + 1)
    monkeypatch.setattr(serial_port, "time", clock)
    patch_serial(error)
    with pytest.raises(RecordError, match="cannot open ttyUSB0 as a serial port"):
        serial_port.SerialPort(Path("ttyUSB0"), BAUD)
    patch_serial(FakePort(b"1\n" * 9), error, FakePort(b"half a ro"), error, FakePort(b"2\n" * 9))
    port = serial_port.SerialPort(Path("ttyUSB0"), BAUD)
    assert list(islice(port.read_lines(), 2)) == [["1"] * 8, ["2"] * 8]
    assert port.pop_outage_s() == 4  # counts every attempt, even one without a complete row


def test_wrong_baud_rate_is_reported(device):
    with ThreadPoolExecutor() as pool:
        open_future = pool.submit(open_record, device.link, fs=FS, baud=BAUD)
        device.write(np.random.default_rng(0).bytes(3000))
        with pytest.raises(RecordError, match="no text at 57600 baud; check --baud"):
            open_future.result(TIMEOUT_S)


def test_non_serial_device_is_rejected():
    with pytest.raises(RecordError, match=r"cannot open .* as a serial port"):
        open_record(os.devnull, fs=FS, baud=BAUD)


def test_demo_streams_a_serial_device(device):
    ports = ("--http=127.0.0.1:0", "--ingest=tcp://127.0.0.1:0", "--events=tcp://127.0.0.1:0")
    arguments = ("demo", device.link, "--baud", BAUD, "--fs", FS, "--json", *ports)
    with spawn_qrsmon(*arguments, stdout=-1) as demo:
        device.write(format_rows(ECG))
        events = (event for line in demo.stdout for event in parse_json_lines(line))
        beat = next(event for event in events if event["type"] == "beat" and event["t"] > 15)
        demo.terminate()
        demo.communicate(timeout=TIMEOUT_S)
    assert (beat["stream"], demo.returncode) == ("ttyUSB0", 0)
