import pytest
from msgspec.structs import asdict, replace

from monitor.protocol.beat_revisions import FinalBeat, apply_revisions
from monitor.protocol.events import PreviousBeat, Status
from tests.signals import detect_beats, make_gaussian_ecg

STATUS = Status(stream="ecg", seq=0, sample=0, t=0, status="started", message="")


@pytest.fixture(scope="module")
def beats():
    return [
        replace(beat, previous=None) for beat in detect_beats(make_gaussian_ecg(60, 4).signal, 360)
    ]


def to_final_beat(beat, **changes):
    return FinalBeat(**asdict(beat) | changes)


def test_revision_is_applied_and_event_order_is_preserved(beats):
    revision = {"label": "S", "t_end_sample": 300, "qt_ms": 400.0, "st_mv": {"II": 0.1}}
    first, second = beats[0], replace(beats[1], previous=PreviousBeat(beats[0].sample, **revision))
    revised = list(apply_revisions([STATUS, first, STATUS, second, STATUS]))
    assert revised == [
        STATUS,
        to_final_beat(first, **revision),
        STATUS,
        to_final_beat(second),
        STATUS,
    ]
    assert first.label == "N"


def test_a_revision_of_a_beat_that_was_not_received_changes_nothing(beats):
    events = [beats[0], replace(beats[2], previous=PreviousBeat(beats[1].sample, "V"))]
    assert list(apply_revisions(events)) == list(map(to_final_beat, events))


def test_buffered_events_are_yielded_before_a_source_error(beats):
    def generate_beat_then_fail():
        yield beats[0]
        raise OSError("unplugged")

    revised = apply_revisions(generate_beat_then_fail())
    assert next(revised) == to_final_beat(beats[0])
    with pytest.raises(OSError, match="unplugged"):
        next(revised)
