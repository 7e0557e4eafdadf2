"""Analyse a signal in blocks of one second in your own program, without a daemon.

Usage: python block_by_block.py
"""

import numpy as np
import qrsmon

FS = 250  # sampling rate in Hz

# A synthetic lead in millivolts: a beat every 0.8 s, with an asystole from 20 s to 28 s.
t = np.arange(40 * FS) / FS
signal = np.exp(-0.5 * ((t % 0.8 - 0.4) / 0.012) ** 2) * ((t < 20) | (t > 28))
signal += np.random.default_rng(0).normal(scale=0.005, size=t.size)


def print_alarms(events):
    for event in events:
        if isinstance(event, qrsmon.Alarm):
            print(f"{event.t:4.1f} s  {event.kind} {event.state}: {event.message}")


analyzer = qrsmon.Analyzer(fs=FS, leads=["II"])
for block in signal.reshape(-1, FS, 1):  # each block has the shape (samples, leads)
    print_alarms(analyzer.push(block))
print(f"The heart rate is now {analyzer.heart_rate_bpm:.0f} bpm.")
print_alarms(analyzer.flush())  # the signal has ended, so emit the pending events
