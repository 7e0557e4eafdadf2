"""Run the Analyzer on a bench signal, one second at a time."""

from typing import NamedTuple

import numpy as np

from benchmarks.bench_signals import FS
from benchmarks.scorecard.trials.bench import is_rate_correct
from monitor import Alarm, Analyzer, Beat


class BenchResult(NamedTuple):
    rates: list[float | None]  # at the end of each second
    alarms: list[Alarm]  # the "raised" events
    beats: list[Beat]

    def has_rate(self, bpm, seconds):
        """Return whether the rate was within 10 % or 5 bpm of `bpm` for the last `seconds`."""
        return is_rate_correct(np.array(self.rates[-seconds:], float), bpm).all()

    def find_alarm(self, kind):
        return next((alarm for alarm in self.alarms if alarm.kind == kind), None)


def monitor_signal(signal, fs=FS):
    analyzer, events, rates = Analyzer(fs, ["II"]), [], []
    for start in range(0, len(signal), round(fs)):
        events += analyzer.push(signal[start : start + round(fs)])
        rates.append(analyzer.heart_rate_bpm)
    alarms = [event for event in events if isinstance(event, Alarm) and event.state == "raised"]
    return BenchResult(rates, alarms, [event for event in events if isinstance(event, Beat)])
