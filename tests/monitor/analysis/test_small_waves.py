"""Small QRSs are beats, and blocked P waves and late T waves are not."""

import numpy as np
import pytest
import wfdb

from kernels.detection.blocked_p import BLOCK_EVIDENCE
from monitor import Analyzer
from tests.monitor.analysis.alarms.scripted_bed import list_raised_kinds


def analyse_missed_record(data, name, leads=slice(None)):
    """Return the events, and whether a heart block is established at the end."""
    record = wfdb.read_record(data / "missed" / name, layout="uniform", resolution=32)
    signal = record.signals.values[:, leads]
    analyzer = Analyzer(record.metadata.fs, [f"ECG{i}" for i in range(signal.shape[1])])
    events = analyzer.push(signal) + analyzer.flush()
    return events, analyzer._kernel_state.leads["block_evidence"].max() >= BLOCK_EVIDENCE


def test_alternate_small_beats_are_no_heart_block(data):
    events, has_block = analyse_missed_record(data, "two_sizes")
    assert not has_block
    assert 173 <= sum(event.type == "beat" for event in events) <= 176
    assert "brady" not in list_raised_kinds(events)


@pytest.mark.parametrize("leads", [[0], [0, 1]])
def test_independent_p_waves_establish_a_heart_block(data, leads):
    events, has_block = analyse_missed_record(data, "b187l", leads)
    assert has_block
    assert np.nanmax([e.heart_rate_bpm or 0 for e in events if e.type == "beat" and e.t > 60]) < 45


def test_a_late_t_wave_is_no_beat(data):
    events, _ = analyse_missed_record(data, "late_t_wave")
    assert [event.label for event in events if event.type == "beat"] == ["N"] * 49
    assert "bigeminy" not in list_raised_kinds(events)
