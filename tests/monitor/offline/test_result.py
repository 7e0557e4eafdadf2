"""Tests of `monitor.analyze` and its result."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import monitor
from replay.patients import create_patient
from tests.record_files import run_cli

SIGNAL = create_patient("vtach").generate_signal(40)
TIMES = np.arange(len(SIGNAL)) / 250


@pytest.fixture(scope="module")
def result():
    return monitor.analyze(SIGNAL, fs=250, leads=["II", "V1"])


def test_the_beats_are_those_that_the_command_writes(tmp_path):
    run_cli("analyze", "synthetic:vtach", "--out", tmp_path)
    beats = monitor.analyze("synthetic:vtach").beats
    converters = {
        name: lambda cell: tuple(json.loads(cell)) for name in beats if name.endswith("_samples")
    }
    written = pd.read_csv(tmp_path / "synthetic-vtach.beats.csv", converters=converters)
    pd.testing.assert_frame_equal(beats, written.astype(beats.dtypes))


def test_every_beat_field_is_a_column_unless_explicitly_omitted(result):
    omitted = {"v", "seq", "wall_time", "decided_sample", "searched_back", "hermite", "previous"}
    assert set(monitor.Beat.__struct_fields__) - set(result.beats) == {
        *omitted,
        "features",
        "shape",
    }
    assert list(result.beats).index("st_mv_II") == 36  # as released: new columns come last


def test_a_beats_repolarisation_is_in_its_own_row(result):
    row, revision = result.beats.iloc[5], [e for e in result.events if e.type == "beat"][6].previous
    assert (row["sample"], row.t_end_sample, row.qtc_ms) == (
        revision.sample,
        revision.t_end_sample,
        revision.qtc_ms,
    )
    assert {"II": row.st_mv_II, "V1": row.st_mv_V1} == revision.st_mv
    assert row.qrs_end_sample < row.t_peak_sample < row.t_end_sample < result.beats["sample"][6]
    assert result.beats.iloc[-1][["qt_ms", "st_mv_II"]].isna().all()


def test_an_alarm_is_one_row_and_printing_summarises(result):
    assert sorted(result.alarms.kind) == ["spe", "t2", "vtach"]
    (alarm,) = result.alarms.query("kind == 'vtach'").itertuples()
    assert (alarm.kind, alarm.priority) == ("vtach", "high")
    assert 14 < alarm.onset_t < alarm.t < 20 < alarm.end_t < 40
    assert str(result).startswith(f"ecg: 0:40 at 250 Hz, II, V1\n  beats   {len(result.beats)} (")
    assert "1 vtach" in str(result)


@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (SIGNAL[:, 0].tolist(), {"fs": 250}),
        (SIGNAL[:, :1] * 1000, {"fs": 250, "units": "uV"}),
        (SIGNAL.T, {"fs": 250, "leads": [1]}),
        (pd.Series(SIGNAL[:, 0], pd.to_timedelta(TIMES, "s")), {}),
        (pd.DataFrame({"time": TIMES, "ECG (uV)": SIGNAL[:, 0] * 1000, "RSP": np.sin(TIMES)}), {}),
    ],
    ids=["list", "units", "leads in rows", "series", "frame"],
)
def test_samples_are_accepted_in_any_container(samples, options):
    result = monitor.analyze(samples, **options)
    assert (result.fs, result.notes) == (250, [])
    np.testing.assert_allclose(result.signal, SIGNAL[:, :1], atol=1e-6)


def test_tables_with_no_rows_keep_their_columns(result):
    empty = monitor.analyze(np.zeros((100, 2)), fs=250, leads=["II", "V1"])
    assert empty.beats.empty and empty.beats.dtypes.equals(result.beats.dtypes)
    assert empty.alarms.empty and empty.alarms.columns.equals(result.alarms.columns)


def test_a_plot_shows_the_time_span_with_its_beats_and_alarms(result, tmp_path):
    figure = result.plot(12, 18)
    axes = figure.axes[0]
    assert (len(figure.axes), axes.get_xlim()) == (2, (12, 18))
    assert (
        sum(len(line.get_xdata()) for line in axes.lines[1:])
        == result.beats.t.between(12, 18).sum()
    )
    assert [text.get_text() for text in figure.legends[0].texts] == ["N", "V", "vtach", "t2", "spe"]
    plt.close(figure)
    result.plot(path=tmp_path / "a.png")
    assert (tmp_path / "a.png").stat().st_size and not plt.get_fignums()
    with pytest.raises(monitor.QrsmonError, match="from 0 to 40"):
        result.plot(50, 60)


@pytest.mark.parametrize(
    ("samples", "fs", "message"),
    [
        (SIGNAL, None, "sampling rate"),
        (SIGNAL, 5, "not 5"),
        ([], 250, "no samples"),
        (["a", "b"], 250, "not an array of numbers"),
        (np.zeros((9, 9, 9)), 250, "shape"),
        ("no/such file.csv", 250, "no such record"),
    ],
)
def test_error_describes_invalid_input(samples, fs, message):
    with pytest.raises(monitor.QrsmonError, match=message):
        monitor.analyze(samples, fs)
