"""Send a device's samples to a running daemon, as the stream `bed1`.

Usage: python device_source.py tcp://127.0.0.1:5770 SECONDS
"""

import sys
import time

import numpy as np
import qrsmon

FS = 250  # sampling rate in Hz
BLOCK_SAMPLES = 25  # 0.1 s of signal
# The P, R, S and T waves: amplitude in mV, peak time in s and width in s.
WAVES = [(0.15, 0.20, 0.025), (1.2, 0.36, 0.012), (-0.25, 0.39, 0.01), (0.3, 0.62, 0.05)]


def read_device(duration_s):
    """Yield `duration_s` of synthetic ECG at 75 bpm, in mV. Replace this with your driver."""
    for first_sample in range(0, round(duration_s * FS), BLOCK_SAMPLES):
        time.sleep(BLOCK_SAMPLES / FS)
        t = np.arange(first_sample, first_sample + BLOCK_SAMPLES) / FS % 0.8
        yield sum(mv * np.exp(-0.5 * ((t - peak) / width) ** 2) for mv, peak, width in WAVES)


endpoint, duration_s = sys.argv[1], float(sys.argv[2])

with qrsmon.Sender(endpoint) as sender:
    stream = sender.open("bed1", fs=FS, leads=["II"], units="mV", synthetic=True)
    for block in read_device(duration_s):
        stream.send(block)

print(f"The daemon has analysed {duration_s:g} s of bed1.")
