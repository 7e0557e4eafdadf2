"""Alarms on real recordings, in cases whose answer is certain."""

import pytest

from monitor.evaluation.episodes.reference import read_ground_truth
from monitor.offline.alarm_spans import find_alarm_spans
from monitor.offline.analyze import analyze_record
from replay.records import open_record
from tests.records import list_record_paths


def test_sustained_fibrillation_raises_vfib_or_vtach(data):
    """Annotators label some regular monomorphic rhythms as flutter, at rates that give `vtach`."""
    for path in [*list_record_paths(data, "cudb", "vfdb"), data / "mitdb" / "207"]:
        record = open_record(str(path))
        spans = find_alarm_spans(analyze_record(record), record.length / record.fs)
        lethal = [span for span in spans if span.alarm.kind in ("vfib", "vtach")]
        for start, end in read_ground_truth(
            path, record.fs, record.length
        ).find_fibrillation_spans():
            is_raised = any(
                alarm_span.start_s < end + 3 and alarm_span.end_s > start for alarm_span in lethal
            )
            assert is_raised or end - start < 5, (path.name, start)


@pytest.mark.parametrize(
    ("name", "kind", "is_raised"),
    [
        ("v221l", "vtach", True),
        ("v638s", "vtach", True),
        ("a123l", "asystole", False),
        ("a306s", "asystole", False),
    ],
)
def test_bedside_alarms(data, name, kind, is_raised):
    events = analyze_record(open_record(str(data / "more" / "challenge2015" / name)))
    final_kinds = [span.alarm.kind for span in find_alarm_spans(events, 300) if span.end_s > 284]
    assert (kind in final_kinds) == is_raised
