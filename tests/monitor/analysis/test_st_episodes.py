"""ST episodes by lead and direction, and the models' alarms that were held back."""

import numpy as np
import pytest

from benchmarks.records import make_steady_record
from benchmarks.signal_changes import add_st_shift, compute_progress, delay_t_waves
from monitor import Analyzer, Settings
from monitor.analysis.alarms import AlarmSettings
from tests.model_events import MODEL_KINDS, filter_raised, filter_statuses, list_events

FS = 250


@pytest.fixture(scope="module")
def steady_record():
    return make_steady_record(seconds=720)


def add_episodes(record, *episodes, ramp_s=1):
    """Return `record` with `episodes`, each a lead index, a shift in mV, a start and an end."""
    signal, times_s = record.signal.copy(), record.beat_times_s
    flat_record = record._replace(signal=np.zeros_like(signal))
    for lead_index, mv, start_s, end_s in episodes:
        shifts_mv = mv * compute_progress(times_s, start_s, ramp_s) * (times_s < end_s)
        signal[:, lead_index] += add_st_shift(flat_record, shifts_mv).signal[:, 0]
    return record._replace(signal=signal)


def remove_signal(record, *spans_s):
    signal = record.signal.copy()
    for start_s, end_s in spans_s:
        signal[start_s * FS : end_s * FS] = np.nan
    return record._replace(signal=signal)


def list_named_leads(events):
    return [
        [f"{item['lead']} {item['direction']}" for item in alarm.evidence["leads"]]
        for alarm in filter_raised(events, "st")
    ]


def test_a_further_lead_raises_an_acknowledged_alarm_anew(steady_record):
    signal = add_episodes(steady_record, (1, -0.16, 150, 600), (0, 0.4, 300, 450)).signal
    analyzer = Analyzer(FS, steady_record.leads)
    events = analyzer.push(signal[: 250 * FS])
    analyzer.alarms.acknowledge_alarms(analyzer.next_sample)
    for chunk in np.array_split(signal[250 * FS :], 9):
        analyzer = Analyzer.restore(analyzer.snapshot())
        events += analyzer.push(chunk)
    assert list_named_leads(events) == [["V1 depression"], ["II elevation", "V1 depression"]]
    alarms = [event for event in events if event.type == "alarm" and event.kind == "st"]
    assert [alarm.state for alarm in alarms] == ["raised", "cleared"] * 2
    _, replaced, second, cleared = alarms
    assert replaced.sample == second.sample
    assert (second.evidence["lead"], second.evidence["direction"]) == ("II", "elevation")
    assert second.evidence["change_mv"] == pytest.approx(0.4, abs=0.03)
    assert second.onset_sample / FS == pytest.approx(305, abs=5)
    assert second.message.endswith("Also depression of 0.16 mV in V1.")
    assert 600 < cleared.t < 650


@pytest.mark.parametrize(
    ("episodes", "expected"),
    [
        ([(0, -0.2, 150, 300), (0, 0.2, 300, 450)], [["II depression"], ["II elevation"]]),
        ([(0, 0.5, start, start + 80) for start in (130, 270, 410, 550)], [["II elevation"]] * 4),
        ([(0, 0.2, 150, 250), (0, 0.2, 275, 400)], [["II elevation"]]),
        ([(0, -0.15, 150, 400), (1, 0.3, 150, 400)], [["V1 elevation", "II depression"]]),
    ],
    ids=["other direction", "normal for a minute", "normal for 25 s", "leads together"],
)
def test_each_episode_raises_one_alarm(steady_record, episodes, expected):
    events = list_events(add_episodes(steady_record, *episodes, ramp_s=20))
    assert list_named_leads(events) == expected
    assert not filter_statuses(events, "recurrence")


def test_an_episode_that_lead_off_interrupts_is_a_recurrence(steady_record):
    record = add_episodes(steady_record, (0, 0.2, 130, 720))
    events = list_events(remove_signal(record, (200, 230), (300, 380), (500, 530)))
    assert len(filter_raised(events, "st")) == 2
    assert len(filter_statuses(events, "recurrence")) == 2


def test_a_further_lead_that_noise_held_back_is_raised_afterwards(steady_record):
    signal = add_episodes(steady_record, (1, -0.16, 150, 720), (0, 0.4, 300, 720)).signal
    noise = np.random.default_rng(0).normal(0, 2, (40 * FS, 2))
    signal[325 * FS : 365 * FS] += noise
    events = list_events(steady_record._replace(signal=signal))
    assert filter_raised(events, "noise")
    assert list_named_leads(events)[-1] == ["II elevation", "V1 depression"]


def change_record(record, kind, end_s):
    """Return `record` with a change that raises `kind` by 380 s, and that ends at `end_s`."""
    if kind == "st":
        return add_episodes(record, (0, 0.5, 200, end_s))
    if kind == "qt":
        return delay_t_waves(
            record, 100 * ((record.beat_times_s > 150) & (record.beat_times_s < end_s))
        )
    times_s = record.sample_times_s[:, None]
    start_s, ramp_s, change = (80, 120, -0.35) if kind == "drift" else (365, 1, -0.6)
    gains = 1 + change * compute_progress(times_s, start_s, ramp_s) * (times_s < end_s)
    return record._replace(signal=record.signal * gains)


@pytest.mark.parametrize("kind", ["st", "qt", "drift", "morphology", "t2"])
@pytest.mark.parametrize(("end_s", "expected_count"), [(390, 0), (720, 1)])
def test_a_held_back_alarm_is_raised_only_if_its_change_lasts(
    steady_record, kind, end_s, expected_count
):
    record = remove_signal(change_record(steady_record, kind, end_s), (380, 400)).cut(0, 500)
    times_s = [alarm.t for alarm in filter_raised(list_events(record), kind)]
    assert times_s[0] < 380
    assert len(times_s[1:]) == expected_count


def test_an_alarm_that_is_enabled_later_has_current_evidence(steady_record):
    signal = add_episodes(steady_record, (0, 0.15, 130, 250), (0, 0.4, 250, 720)).signal
    settings = Settings(alarms=AlarmSettings(disabled=tuple(MODEL_KINDS)))
    analyzer = Analyzer(FS, steady_record.leads, settings=settings)
    analyzer.push(signal[: 350 * FS])
    analyzer.alarms.apply_settings(AlarmSettings(), analyzer.next_sample)
    [alarm] = filter_raised(analyzer.push(signal[350 * FS : 360 * FS]), "st")
    assert alarm.evidence["change_mv"] == pytest.approx(0.4, abs=0.03)
