"""Scenarios with real LSL outlets. `test_lsl.py` runs each in a separate network namespace."""

import fcntl
import socket
import struct
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylsl
import pytest

from replay.records import RecordError, find_records, make_stream_ids, open_record
from replay.records.devices import lsl
from tests.processes import TIMEOUT_S, parse_json_lines, spawn_qrsmon
from tests.replay.sample_signals import ECG, FS, UV, T

SIOCSIFFLAGS = 0x8914  # the ioctl that sets an interface's flags
IFF_UP = 1


def create_outlet(name, stream_type="ECG", labels=("II",), source_id=""):
    info = pylsl.StreamInfo(name, stream_type, len(labels), FS, "float32", source_id)
    info.set_channel_labels(list(labels))
    info.set_channel_units("microvolts")
    return pylsl.StreamOutlet(info)


def push_rows(outlet, row_indices, start_s=100.0, with_counter=False):
    assert outlet.wait_for_consumers(TIMEOUT_S)
    time.sleep(0.2)
    samples = np.column_stack([row_indices, UV[row_indices]] if with_counter else [UV[row_indices]])
    outlet.push_chunk(samples.astype("f4"), (start_s + T[row_indices]).tolist())


def read_finite_samples(chunks, finite_count):
    samples = np.empty(0)
    while np.isfinite(samples).sum() < finite_count:
        samples = np.append(samples, next(chunks))
    return samples


def check_discovery_and_reconnection():
    strap = create_outlet("Strap 'A'/1", labels=("nSeq", "ECG"))
    other_outlets = [
        create_outlet("Cap", "EEG"),
        create_outlet("Twin", source_id="a"),
        create_outlet("Twin", source_id="b"),
    ]
    names = find_records(["lsl:"])
    assert make_stream_ids(names) == ["Strap 'A'-1", "Twin@a", "Twin@b"]
    with pytest.raises(RecordError, match=r"several streams.*lsl:Twin@a"):
        open_record("lsl:Twin")
    lsl.TIMEOUT_S, original_timeout_s = 0, lsl.TIMEOUT_S
    with pytest.raises(RecordError, match=r"called 'Belt'.*'lsl:Cap' \(EEG\)"):
        open_record("lsl:Belt")
    lsl.TIMEOUT_S = original_timeout_s
    other_outlets.clear()

    pool = ThreadPoolExecutor()
    open_future = pool.submit(open_record, names[0])
    push_rows(strap, np.r_[:1000, 1100:2000], with_counter=True)
    record = open_future.result(TIMEOUT_S)
    assert (record.fs, record.leads) == (FS, ["ECG"])
    chunks, expected = record.read_chunks(), ECG[:2000].copy()
    expected[1000:1100] = np.nan
    np.testing.assert_allclose(read_finite_samples(chunks, 1900), expected, atol=1e-6)

    read_future = pool.submit(read_finite_samples, chunks, 400)
    del strap
    strap = create_outlet("Strap 'A'/1", labels=("nSeq", "ECG"))
    time.sleep(2)  # the new outlet has a different clock, so the gap is measured in wall time
    push_rows(strap, np.r_[:100], start_s=9000, with_counter=True)
    push_rows(strap, np.r_[100:400], start_s=9000, with_counter=True)
    samples_after_outage = read_future.result(TIMEOUT_S)
    np.testing.assert_allclose(samples_after_outage[-400:], ECG[:400], atol=1e-6)
    assert (
        np.isnan(samples_after_outage[:-400]).all()
        and 0 < len(samples_after_outage) - 400 < TIMEOUT_S * FS
    )


def check_demo_reads_all_ecg_streams():
    beds, _idle_outlet = [create_outlet("bed1"), create_outlet("bed2")], create_outlet("bed0")
    with spawn_qrsmon("demo", "lsl:", "--json", stdout=subprocess.PIPE) as demo:
        for bed in beds:
            push_rows(bed, np.arange(len(T)))
        pending_streams = {"bed1", "bed2"}
        while pending_streams:
            (event,) = parse_json_lines(demo.stdout.readline())
            if event["type"] == "beat" and event["t"] > 15:
                pending_streams.discard(event["stream"])
        demo.terminate()
        demo.communicate(timeout=TIMEOUT_S)
    assert demo.returncode == 0


if __name__ == "__main__":
    interfaces = [name for _, name in socket.if_nameindex()]
    with open("/proc/net/route") as routes:  # noqa: PTH123
        assert len(routes.readlines()) <= 1, f"this network is not empty: {interfaces}"
    with socket.socket() as control_socket:
        fcntl.ioctl(control_socket, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
    globals()[sys.argv[1]]()
