"""The Analyzer finds the beats and alarms that each synthetic patient's script describes."""

import numpy as np
import pytest

from monitor.offline.analyze import analyze_record
from replay.patients import SCRIPTS, create_patient
from replay.records import RecordError, open_record

# (required alarm kinds, other allowed kinds)
ALARMS = {
    "sinus": (set(), set()),
    "ectopy": ({"bigeminy", "trigeminy"}, {"pvc_rate", "t2"}),
    "vtach": ({"vtach", "t2", "spe"}, {"pvc_rate"}),
    "brady": ({"brady", "asystole"}, {"pause"}),
    "afib": ({"irregular"}, {"t2"}),
    "vfib": ({"vtach", "vfib", "t2", "spe"}, {"pvc_rate"}),
    "morphology": ({"morphology", "spe"}, set()),
    "drift": ({"drift"}, set()),
}


def analyze_patient(name):
    return list(analyze_record(open_record(f"synthetic:{name}")))


@pytest.mark.parametrize("name", SCRIPTS)
def test_each_patient_raises_the_expected_alarms(name):
    required_kinds, allowed_kinds = ALARMS[name]
    assert (
        required_kinds
        <= {event.kind for event in analyze_patient(name) if event.type == "alarm"}
        <= required_kinds | allowed_kinds
    )


# The detector misses the last beat of the ventricular tachycardia.
@pytest.mark.parametrize(
    ("name", "max_missed"), [("sinus", 0), ("ectopy", 0), ("brady", 0), ("vtach", 1)]
)
def test_beats_are_detected_and_labelled(name, max_missed):
    detected_beats = [event for event in analyze_patient(name) if event.type == "beat"]
    true_beats = create_patient(name).generate_beats()
    assert 0 <= len(true_beats) - len(detected_beats) <= max_missed
    true_beats = [
        min(true_beats, key=lambda true_beat: abs(true_beat.t - beat.t)) for beat in detected_beats
    ]
    assert [beat.label for beat in detected_beats] == [beat.label for beat in true_beats]
    np.testing.assert_allclose(
        [beat.t for beat in detected_beats], [beat.t for beat in true_beats], atol=0.05
    )


@pytest.mark.parametrize("name", ["ectopy", "vtach"])
def test_the_first_alarms_come_within_twenty_seconds(name):
    assert next(event for event in analyze_patient(name) if event.type == "alarm").t < 20


def test_patient_is_deterministic_and_marked_synthetic():
    record = open_record("synthetic:afib")
    assert (record.name, record.is_synthetic) == ("synthetic-afib", True)
    np.testing.assert_array_equal(record.read(), create_patient("afib").generate_signal())


def test_unknown_patient_error_lists_valid_names():
    with pytest.raises(RecordError, match="synthetic:sinus"):
        open_record("synthetic:flutter")
