"""Analyse a record, and select the events that the tests of the models check."""

import numpy as np

from benchmarks.signal_changes import START_S, add_sudden_change
from monitor import Analyzer
from monitor.analysis.alarms import KINDS

MODEL_KINDS = KINDS.list_by_source("models")
SUDDEN_S = 20  # in which `morphology` must come


def list_events(record):
    analyzer = Analyzer(record.fs, record.leads)
    return analyzer.push(record.signal) + analyzer.flush()


def filter_beats(events):
    return [event for event in events if event.type == "beat"]


def filter_trends(events):
    return [event for event in events if event.type == "trend"]


def filter_statuses(events, *names):
    return [event for event in events if event.type == "status" and event.status in names]


def filter_raised(events, *kinds):
    return [e for e in events if e.type == "alarm" and e.state == "raised" and e.kind in kinds]


def measure_morphology_delay(record, change):
    alarms = filter_raised(list_events(add_sudden_change(record, change)), "morphology")
    return min((alarm.t - START_S for alarm in alarms if alarm.t > START_S), default=np.inf)
