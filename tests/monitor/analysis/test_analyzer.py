import copy
import lzma
from pathlib import Path

import msgspec
import numpy as np
import pytest

from monitor import Analyzer, QrsmonError
from monitor.analysis import snapshot
from monitor.analysis.alarms import AlarmEngine
from monitor.analysis.batch import Batch, analyse_batch
from monitor.analysis.observations import SignalStatus
from monitor.analysis.reports import NO_REPORTS, unpack_reports
from replay.synthetic import Episode, Patient
from tests.signals import analyse_signal, read_excerpt

LEADS = ["lead 0", "lead 1"]
SNAPSHOT_DIRECTORY = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def multi_alarm_ecg():
    script = [("sinus", 35), ("vtach", 5, 170), ("asystole", 6), ("pvcs", 12), ("vfib", 8)]
    signal = Patient([Episode(*episode) for episode in script], fs=360).generate_signal()
    signal[50 * 360 : 53 * 360], signal[900:905, 0], signal[3000:4000, 1] = np.nan, np.nan, 5
    return signal


@pytest.mark.parametrize("block", [1, 7, 36, 100_000])
def test_blocks_of_any_size_give_the_same_events(multi_alarm_ecg, block):
    events = analyse_signal(multi_alarm_ecg, 360, 1001)
    assert {event.kind for event in events if event.type == "alarm"} >= {"vtach", "asystole"}
    assert analyse_signal(multi_alarm_ecg, 360, block) == events


@pytest.mark.parametrize("block", [7, 36, 100_000])
def test_blocks_of_any_size_give_the_same_events_on_a_real_record(data, block):
    signal = read_excerpt(data / "mitdb" / "208", 300).signal
    assert analyse_signal(signal, 360, block) == analyse_signal(signal, 360, 1001)


@pytest.mark.parametrize("fs", [100, 130.7, 2000])
def test_blocks_of_any_size_give_the_same_events_at_other_sampling_rates(fs):
    signal = Patient([Episode("pvcs", 40)], fs=fs).generate_signal()
    assert analyse_signal(signal, fs, 13) == analyse_signal(signal, fs)


def analyse_in_batches(signals):
    """Analyse `signals` as the daemon does. Return their events and the reported status count."""
    analyzers = [Analyzer(360, LEADS[: signal.shape[1]]) for signal in signals]
    events, status_count = [[] for _ in signals], 0
    handles = np.concatenate([analyzer.get_kernel_handle() for analyzer in analyzers])
    for start in range(0, len(signals[0]), 36):
        blocks = [signal[start : start + 36] for signal in signals]
        handles["idle_until"] = [analyzer.alarms.idle_until for analyzer in analyzers]
        lengths = np.array([len(block) for block in blocks])
        samples = np.concatenate(blocks, axis=None, dtype=np.float32)
        reports = analyse_batch(Batch(handles, lengths, samples))
        for index, analyzer in enumerate(analyzers):
            stream_reports = reports.get(index, NO_REPORTS)
            status_count += sum(
                isinstance(report, SignalStatus) for report in unpack_reports(stream_reports)
            )
            events[index] += analyzer.process_reports(stream_reports)
    return [
        stream_events + analyzer.flush()
        for stream_events, analyzer in zip(events, analyzers, strict=True)
    ], status_count


def test_batched_streams_give_the_same_events_as_separate_ones(multi_alarm_ecg):
    signals = [multi_alarm_ecg, multi_alarm_ecg[::-1], multi_alarm_ecg[:, :1]]
    assert analyse_in_batches(signals)[0] == [analyse_signal(signal, 360) for signal in signals]


def test_skipping_idle_statuses_changes_no_event(data, monkeypatch):
    signals = [read_excerpt(data / "mitdb" / n, 900).signal for n in ("106", "119", "201", "207")]
    events, status_count = analyse_in_batches(signals)
    assert status_count < 0.6 * 900 * len(signals)
    monkeypatch.setattr(AlarmEngine, "idle_until", 0.0)
    assert events == [analyse_signal(signal, 360) for signal in signals]


def test_long_and_unencodable_lead_names_are_serialised(multi_alarm_ecg):
    leads = ["é" * 40_000, "\udc80"]
    beat = Analyzer(360, leads).push(multi_alarm_ecg[:12_000])[-1]
    assert list(beat.previous.st_mv) == [leads[0], "?"]


def test_a_sample_number_beyond_64_bits_is_rejected():
    with pytest.raises(QrsmonError, match="first_sample must be at most"):
        Analyzer(360, LEADS, first_sample=2**63)


def test_serialising_the_last_beat_preserves_it(multi_alarm_ecg):
    analyzer = Analyzer(360, LEADS)
    beat = [event for event in analyzer.push(multi_alarm_ecg[:12_000]) if event.type == "beat"][-1]
    saved, rate = analyzer.snapshot(), analyzer.heart_rate_bpm
    analyzer.serialize_last_beat()
    assert (analyzer.last_beat, analyzer.heart_rate_bpm, analyzer.snapshot()) == (beat, rate, saved)


def test_events_are_numbered_by_topic_and_in_the_sources_samples(multi_alarm_ecg):
    events = Analyzer(360, LEADS, stream="bed 1", first_sample=2**40).push(multi_alarm_ecg)
    for topic in {event.topic for event in events}:
        numbers = [event.seq for event in events if event.topic == topic]
        assert numbers == list(range(len(numbers)))
    from_zero = Analyzer(360, LEADS).push(multi_alarm_ecg)
    assert [event.sample - 2**40 for event in events] == [event.sample for event in from_zero]


def test_skipping_is_like_pushing_missing_samples(multi_alarm_ecg):
    skipping, pushing = Analyzer(360, LEADS), Analyzer(360, LEADS)
    assert skipping.push(multi_alarm_ecg[:9000]) == pushing.push(multi_alarm_ecg[:9000])
    assert skipping.skip(5000) == pushing.push(np.full((5000, 2), np.nan))
    skipping.skip(10**12)
    beats = [event for event in skipping.push(multi_alarm_ecg[:3600]) if event.type == "beat"]
    assert len(beats) >= 10
    assert beats[0].sample > 10**12
    assert beats[0].rr_ms is None


@pytest.mark.parametrize("split_sample", [0, 100, 37 * 360, 51 * 360])
def test_a_restored_analyzer_gives_identical_events(multi_alarm_ecg, split_sample):
    analyzer = Analyzer(360, LEADS)
    analyzer.push(multi_alarm_ecg[:split_sample])
    restored, copied = Analyzer.restore(analyzer.snapshot()), copy.deepcopy(analyzer)
    assert (
        restored.push(multi_alarm_ecg[split_sample:])
        == copied.push(multi_alarm_ecg[split_sample:])
        == analyzer.push(multi_alarm_ecg[split_sample:])
    )


def test_a_corrupt_or_newer_snapshot_is_rejected():
    stored = Analyzer(360, LEADS).snapshot()
    for corrupt in (b"", stored[:-1], stored[:999] + bytes([stored[999] ^ 1]) + stored[1000:]):
        with pytest.raises(QrsmonError, match="damaged"):
            Analyzer.restore(corrupt)
    newer = msgspec.structs.replace(snapshot.decode_snapshot(stored), version=99)
    with pytest.raises(QrsmonError, match="version 99"):
        Analyzer.restore(snapshot.encode_snapshot(newer))


def test_a_later_layout_loads_the_common_fields():
    old = np.array(
        [(1, (2.0, 3))], np.dtype([("a", "?"), ("in", [("b", "f8"), ("c", "i4")])], True)
    )
    new = np.full(1, 9, [("new", "f4"), ("in", [("b", "f8")]), ("a", "?")])
    snapshot.load_array(snapshot.store_array(old), new, "state")
    assert new.tolist() == [(9.0, (2.0,), True)]


@pytest.mark.parametrize(
    ("fs", "leads", "message"),
    [
        (99, LEADS, "100 to 2000 Hz, got 99"),
        (float("nan"), LEADS, "got nan"),
        ("360", LEADS, "got '360'"),
        (360, "II", "list of names"),
        (360, [], "1 to 64 names, got 0"),
        (360, map(str, range(65)), "got 65"),
    ],
)
def test_an_invalid_fs_or_lead_list_is_rejected(fs, leads, message):
    with pytest.raises(QrsmonError, match=message):
        Analyzer(fs, leads)


@pytest.mark.parametrize(
    ("block", "message"),
    [(np.zeros((2, 9)), "transpose"), (np.zeros(9), r"\(samples, 2\)"), ([["a", "b"]], "numbers")],
)
def test_an_invalid_block_is_rejected_and_changes_nothing(block, message):
    analyzer = Analyzer(360, LEADS)
    with pytest.raises(ValueError, match=message):
        analyzer.push(block)
    assert analyzer.next_sample == 0


def test_a_flushed_analyzer_rejects_blocks():
    analyzer = Analyzer(360, LEADS)
    assert analyzer.flush() == analyzer.flush() == []
    with pytest.raises(QrsmonError, match="flushed"):
        analyzer.push(np.zeros((1, 2)))


@pytest.mark.parametrize(
    "stored", sorted(SNAPSHOT_DIRECTORY.glob("*.xz")), ids=lambda path: path.stem
)
def test_the_snapshot_of_each_released_version_is_restored(stored):
    """Each snapshot was taken 60 s into the first lead of `patient`."""
    patient = Patient([Episode("sinus", 40), Episode("sinus", 30, 45)])
    analyzer = Analyzer.restore(lzma.decompress(stored.read_bytes()))
    assert [alarm.kind for alarm in analyzer.alarms.list_active_or_latched()] == ["brady"]
    events = analyzer.push(patient.generate_signal()[analyzer.next_sample :, :1])
    beats = [(event.label, event.outlier) for event in events if event.type == "beat"]
    assert beats == [("N", False)] * 7
