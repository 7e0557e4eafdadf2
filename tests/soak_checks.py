"""The soak test's comparisons of the journal with the analysis, the archive and the pager."""

import math

import numpy as np

from monitor import Alarm, Analyzer
from monitor.daemon.store.changes import Change
from tests.monitor.daemon.helpers import FS, LEADS, filter_by, normalize_events

WALL_CLOCK_KINDS = "no_data", "overrun"


def check_alarms(name, samples, actions, journalled):
    """Assert that `journalled` equals the alarms of `samples` in a run without faults.

    `actions` has the events of the stream's acknowledgements and discharges, in order.
    """
    analyzer, events = Analyzer(FS, LEADS, stream=name), []
    for action in actions:
        events += analyzer.push(samples[analyzer.next_sample : action.sample])
        if isinstance(action, Alarm):
            events += analyzer.alarms.acknowledge_alarms(action.sample, None, action.id)
        else:
            limits = analyzer.settings.alarms
            events += Change(action, 0.0, limits, limits).apply(analyzer)
    events += analyzer.push(samples[analyzer.next_sample :]) + analyzer.flush()
    actual = normalize_events([alarm for alarm in journalled if alarm.kind not in WALL_CLOCK_KINDS])
    expected = normalize_events(filter_by(events, type="alarm"))
    assert actual == expected, f"{name}'s alarms are {actual}, and not {expected}"
    for kind in WALL_CLOCK_KINDS:
        steps = [(alarm.seq, alarm.state) for alarm in filter_by(journalled, kind=kind)]
        pairs = ["raised", "cleared"] * ((len(steps) + 1) // 2)
        assert steps == list(enumerate(pairs)), f"{name}'s {kind} went {steps}"


def check_recording(name, samples, chunks, full_disk_spans):
    """Assert that `chunks` hold `samples` once, and that only `full_disk_spans` may be missing."""
    assert not any(chunk.paused for chunk in chunks), f"{name}'s backlog was taken for a pause"
    counts = np.zeros(len(samples), int)
    for chunk in chunks:
        recorded = np.frombuffer(chunk.samples, "<f4").reshape(-1, len(LEADS))
        span = slice(chunk.first_sample, chunk.first_sample + len(recorded))
        np.testing.assert_allclose(recorded, samples[span], atol=1e-4, err_msg=name)
        counts[span] += 1
    for span in full_disk_spans:
        counts[span] = counts[span].clip(1)
    wrong = np.flatnonzero(counts != 1)
    assert not len(wrong), f"{name}'s samples {wrong[0]} to {wrong[-1]} are not recorded once"


def check_notifications(journal, alerts_by_alarm, unawaited_cursors):
    """Assert that each high alarm fired, and was resolved only after an acknowledgement.

    An alarm need not fire if a new episode replaced it between two scrapes, or if its cursor is in
    `unawaited_cursors`. Return how many fired, and how many seconds each of the others lasted.
    """
    high = filter_by(journal, priority="high")
    raised = {(alarm.stream, alarm.id): alarm for alarm in filter_by(high, state="raised")}
    assert alerts_by_alarm.keys() <= raised.keys(), "the pager has alarms that the journal lacks"
    unsent_durations_s = []
    for key, alarm in raised.items():
        same_kind = filter_by(high, stream=alarm.stream, kind=alarm.kind)
        later = [e for e in same_kind if e.cursor > alarm.cursor and e.state != "cleared"]
        alerts = alerts_by_alarm.get(key, [])
        statuses = [alert["status"] for alert in alerts]
        if "firing" not in statuses:
            is_replaced = later[0].state == "raised"
            assert is_replaced or alarm.cursor in unawaited_cursors, f"{key} notified nobody"
            unsent_durations_s.append(later[0].wall_time - alarm.wall_time)
        assert statuses == sorted(statuses), f"{key} was resolved, and fired again"
        resolved_times = (alert["time"] for alert in alerts if alert["status"] == "resolved")
        acknowledgement = filter_by(later, state="acknowledged")[0]
        assert min(resolved_times, default=math.inf) > acknowledgement.wall_time, (
            f"{key} was resolved before it was acknowledged"
        )
    return len(raised) - len(unsent_durations_s), unsent_durations_s
