"""Conversion of the kernels' rows to objects."""

import math

import msgspec
import numpy as np
import pytest

from kernels.beats.dtypes import BEAT
from kernels.beats.repolarisation import NO_ST
from kernels.models.state import SCORES
from kernels.pipeline import OUTPUT_OFFSETS
from kernels.signal_quality.status import SIGNAL_STATUS
from monitor import Analyzer
from monitor.analysis.observations import BeatObservation, SignalStatus
from monitor.analysis.reports import NO_REPORTS, ReportWriter, unpack_reports
from monitor.protocol.events import Beat, PreviousBeat

WRITER = ReportWriter()


def serialise_rows(kernel_state, scores=None, statuses=(), **fields):
    beats, statuses = np.zeros(1 if fields else 0, BEAT), np.array([*statuses], SIGNAL_STATUS)
    for name, value in {"previous_label": -1, **fields}.items():
        beats[name] = value
    scores = np.zeros(1, SCORES) if scores is None else scores
    rows = beats, scores, statuses, np.array([(0, len(beats), len(statuses))], OUTPUT_OFFSETS)
    return WRITER.write(kernel_state.handle, rows, 1).get(0, NO_REPORTS)


def serialise_and_unpack(kernel_state, **rows):
    """Return the reports for `statuses`, and for a beat with the other keywords as its columns."""
    return unpack_reports(serialise_rows(kernel_state, **rows))


@pytest.fixture
def kernel_state():
    return Analyzer(500, ["II", "II"], first_sample=1000)._kernel_state


def make_status_row(decided, **fields):
    row = np.zeros((), SIGNAL_STATUS)
    for name, value in {"decided": decided, "usable_leads": 2, "quality": 1, **fields}.items():
        row[name] = value
    return row


def test_every_field_is_written_and_no_other(kernel_state):
    scores = np.zeros(1, SCORES)
    scores["has_update"] = True
    data = serialise_rows(kernel_state, scores, [make_status_row(251, quality=0)], previous_label=0)
    observation, status = msgspec.msgpack.decode(data)
    assert set(observation) == {"type", *BeatObservation.__struct_fields__}
    assert set(status) == {"type", *SignalStatus.__struct_fields__}
    assert {"v", "wall_time", "hermite", *observation["beat"]} == set(Beat.__struct_fields__)
    assert tuple(observation["beat"]["previous"]) == PreviousBeat.__struct_fields__


def test_a_value_goes_to_the_field_of_its_name(kernel_state):
    common_names = {*BeatObservation.__struct_fields__, *Beat.__struct_fields__} & set(BEAT.names)
    values = {
        name: index + 0.5 for index, name in enumerate(sorted(common_names)) if BEAT[name] == "f8"
    }
    [observation] = serialise_and_unpack(kernel_state, **values)
    assert values.keys() >= {"ventricular", "qrs_ms"}  # a field of each struct
    assert {
        field: getattr(observation if hasattr(observation, field) else observation.beat, field)
        for field in values
    } == values
    values = {name: index + 1 for index, name in enumerate(SignalStatus.__struct_fields__[1:-1])}
    [status] = serialise_and_unpack(
        kernel_state, statuses=[make_status_row(251, pulse=50, **values)]
    )
    assert status == SignalStatus(
        1500 + kernel_state.handle["filter_lookahead"].item(), pulse_sample=1100, **values
    )


def test_positions_are_source_samples_and_nan_is_none(kernel_state):
    scores = np.zeros(1, SCORES)
    scores["previous"] = 200, 400, 420, math.nan, [120, NO_ST, *[0] * 62]
    waves = {"r": 300.3, "qrs_onset": -2, "previous_r": 100} | dict.fromkeys(
        ("q", "p_onset", "pq_ms"), math.nan
    )
    [observation] = serialise_and_unpack(
        kernel_state, scores=scores, label=2, previous_label=1, **waves
    )
    beat = observation.beat
    assert (beat.sample, beat.t, beat.qrs_onset_sample, beat.label) == (1601, 3.202, 1000, "V")
    assert (
        beat.q_sample
        is beat.p_onset_sample
        is beat.pq_ms
        is beat.outlier
        is observation.model_update
        is None
    )
    assert beat.previous == PreviousBeat(
        1200, "S", 1300, 1400, 420, None, {"II#1": 0.12, "II#2": None}
    )


def test_only_normal_statuses_before_idle_until_and_the_next_beat_are_skipped(kernel_state):
    def list_report_types(*statuses, **beat):
        reports = serialise_and_unpack(kernel_state, statuses=statuses, **beat)
        return "".join("s" if isinstance(report, SignalStatus) else "b" for report in reports)

    kernel_state.handle["idle_until"] = 2200
    assert list_report_types(make_status_row(250), make_status_row(500)) == ""
    assert list_report_types(make_status_row(500), make_status_row(750)) == "s"
    assert list_report_types(make_status_row(250, fibrillation=0.9), make_status_row(500)) == "ss"
    assert list_report_types(make_status_row(250), make_status_row(500), decided=500) == "bs"
