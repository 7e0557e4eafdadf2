"""The Holter summary of constructed beats, of synthetic patients, and of mitdb records."""

import re
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

import monitor
from monitor.evaluation.beat_scoring import read_reference
from monitor.evaluation.episodes.reference import ATRIAL_FIBRILLATION, read_ground_truth
from monitor.offline.analyze import summarise_record
from monitor.offline.summary import Pause, Run, Summariser
from monitor.offline.summary_text import format_summary
from replay.records import open_record
from replay.synthetic import Episode, Patient

FS = 250


@pytest.fixture(scope="module")
def summarise_beats():
    template_beat = next(
        e for e in monitor.analyze(Patient().generate_signal(5), FS).events if e.type == "beat"
    )

    def summarise_beats(times, labels, duration_s, **overrides):
        """Summarise beats at `times`. `overrides` maps a field to its values by beat index."""
        record = SimpleNamespace(name="r", fs=FS, leads=["II"], is_synthetic=False, notes=[])
        summariser = Summariser(record, pause_s=2)
        for index, (t, label) in enumerate(zip(map(float, times), labels, strict=True)):
            rr_ms = float(1000 * (t - times[index - 1])) if index else None
            fields = {"rr_ms": rr_ms, "heart_rate_bpm": rr_ms and 60_000 / rr_ms, "quality": 1.0}
            fields |= {name: values[index] for name, values in overrides.items() if index in values}
            summariser.add_event(replace(template_beat, t=t, label=str(label), **fields))
        summariser.summary.samples = round(duration_s * FS)
        return summariser.finish_summary()

    return summarise_beats


def get_ectopy_counts(ectopy):
    return ectopy.singles, ectopy.couplets, ectopy.runs


def count_annotated_runs(labels, label):
    lengths = [min(len(run), 3) for run in re.findall(f"{label}+", "".join(labels))]
    return tuple(map(lengths.count, (1, 2, 3)))


def test_singles_couplets_and_runs_are_counted(summarise_beats):
    labels = "NVNVVNSVVVVNSSNVVV"
    times = np.cumsum([1.0] * 16 + [0.25] * 2)
    summary = summarise_beats(times, labels, 17)
    assert (
        get_ectopy_counts(summary.ventricular),
        get_ectopy_counts(summary.supraventricular),
    ) == ((1, 1, 2), (1, 1, 0))
    assert summary.ventricular.longest == Run(t=8, beats=4, seconds=3)
    assert (summary.ventricular.fastest.t, summary.ventricular.fastest.bpm) == (16, 240)
    assert summary.supraventricular.longest is None


def test_a_gap_ends_a_run_and_is_no_pause(summarise_beats):
    summary = summarise_beats([1, 2, 12, 13, 16], "VVVVN", 16.5, rr_ms={2: None})
    assert get_ectopy_counts(summary.ventricular) == (0, 2, 0)
    assert (summary.pauses, summary.longest_pause, summary.unreadable_s) == (1, Pause(13, 3), 10)


def test_noisy_beats_are_excluded_from_the_extremes(summarise_beats):
    times = np.cumsum([1.0] * 20 + [0.25, 3] + [1.0] * 20)
    summary = summarise_beats(times, "N" * 42, 44, quality={20: 0.1}, heart_rate_bpm={22: 45})
    assert (summary.lowest_bpm, summary.mean_bpm, summary.highest_bpm) == (60, 60, 60)
    assert (summary.pauses, summary.unreadable_s) == (0, 3.25)


def test_statistics_are_split_by_hour_and_no_beats_are_retained(summarise_beats):
    times = np.concatenate([np.arange(1, 5400.5), np.arange(11_000, 11_500, 0.5)])
    labels = np.where((times > 3598) & (times < 3603), "V", "N")
    paced = dict.fromkeys(range(3500, 3800), True)
    summary = summarise_beats(times, labels, 11_500, rr_ms={5400: None}, paced=paced)
    hours = summary.hours
    assert [hour.duration_s for hour in hours] == [3600, 3600, 3600, 700]
    assert [hour.mean_bpm for hour in hours] == [60, 60, None, 120]
    assert [hour.unreadable_s for hour in hours] == [0, 1800, 3600, 200]
    assert [hour.paced_s for hour in hours] == [100, 200, 0, 0]
    assert [hour.ventricular.runs for hour in hours] == [1, 0, 0, 0]
    assert sum(sum(hour.beats.values()) for hour in hours) == len(times)
    assert (summary.highest_bpm, summary.highest_t) == (120, 11_004)
    assert summary.shares["paced"] == pytest.approx(300 / 11_500)
    assert len(msgspec.json.encode(summary)) < 4000
    assert re.search(
        r"\n +2:00:00 +0( +-){3}( +0){7} +0.0 +0.0 +100.0\n", "\n".join(format_summary(summary))
    )


def make_signal(*script):
    return Patient([Episode(*arguments) for arguments in script]).generate_signal()


@pytest.mark.parametrize("after_s", [0, 20])
def test_an_asystole_is_one_pause_even_if_it_never_ends(after_s):
    script = [("sinus", 30, 60), ("asystole", 45), *[("sinus", after_s, 60)] * bool(after_s)]
    summary = monitor.analyze(make_signal(*script), FS).summary
    assert summary.pauses == 1
    assert (summary.longest_pause.t, summary.longest_pause.seconds) == pytest.approx(
        (30, 45), abs=2
    )
    assert summary.unreadable_s == 0


def test_fibrillation_is_neither_a_pause_nor_unreadable():
    signal = make_signal(("sinus", 30, 60), ("vfib", 30, 300), ("sinus", 30, 60))
    summary = monitor.analyze(signal, FS).summary
    assert summary.alarms["vfib"] == 1
    assert summary.pauses == 0
    assert summary.unreadable_s < 3


@pytest.mark.parametrize("fault", ["missing", "railed", "noise"])
def test_lost_signal_is_unreadable_and_no_pause(fault):
    signal = make_signal(("sinus", 90, 60))
    noise = np.random.default_rng(0).normal(0, 3, (30 * FS, 2))
    signal[30 * FS : 60 * FS] = {"missing": np.nan, "railed": 10, "noise": noise}[fault]
    summary = monitor.analyze(signal, FS).summary
    assert 29 < summary.unreadable_s < 40
    assert summary.pauses == 0
    assert 55 < summary.lowest_bpm < summary.highest_bpm < 65


def test_reference_beats_are_counted_exactly(data, summarise_beats):
    for name in ("203", "209", "223"):
        beats = read_reference(data / "mitdb" / name, 360)
        summary = summarise_beats(beats.samples / 360, beats.labels, 1805)
        for label, ectopy in summary.ectopy.items():
            assert get_ectopy_counts(ectopy) == count_annotated_runs(beats.labels, label)


def test_the_counts_are_near_those_of_mitdbs_annotations(data):
    actual, expected = np.zeros((2, 8))
    for name in ("106", "201", "203", "205", "209", "220", "223"):
        path = data / "mitdb" / name
        summary = summarise_record(open_record(path))
        truth = read_ground_truth(path, 360, 650_000)
        labels, intervals_s = truth.beats.labels, np.diff(truth.beats.samples) / 360
        assert summary.mean_bpm == pytest.approx(60 / intervals_s.mean(), abs=1)
        ectopy_counts = [
            count
            for label_ectopy in summary.ectopy.values()
            for count in get_ectopy_counts(label_ectopy)
        ]
        actual += [*ectopy_counts, summary.pauses, summary.irregular_s]
        ectopy_counts = [count for label in "VS" for count in count_annotated_runs(labels, label)]
        fibrillation_s = np.diff(truth.find_rhythm_spans(*ATRIAL_FIBRILLATION)).sum()
        expected += [*ectopy_counts, np.sum(intervals_s >= 2), fibrillation_s]
    np.testing.assert_allclose(actual, expected, rtol=0.3)


def test_irregular_time_does_not_depend_on_recurrence_s(data):
    signal = open_record(data / "mitdb" / "201").read()
    signal = np.vstack([signal[:40_000], signal[200_000:260_000]] * 3)
    with_recurrence, without_recurrence = (
        monitor.analyze(
            signal, 360, settings=msgspec.convert({"alarms": alarm_settings}, monitor.Settings)
        )
        for alarm_settings in ({}, {"recurrence_s": 0})
    )
    episodes = without_recurrence.alarms[without_recurrence.alarms.kind == "irregular"]
    assert with_recurrence.summary.alarms["irregular"] < len(episodes)
    episode_duration_s = (episodes.end_t - episodes.onset_t).sum()
    assert with_recurrence.summary.irregular_s == pytest.approx(episode_duration_s, rel=0.03)
