"""Restoring a snapshot ignores unknown field names, so check that no released field is lost."""

import msgspec
import numpy as np
import pytest
from packaging.version import Version

from monitor import Analyzer
from monitor.analysis import snapshot
from monitor.analysis.alarms import state as alarm_state
from tests.released.snapshots import load_released_snapshots

SNAPSHOTS = load_released_snapshots()

# The fields and records that the current version does not read, by the last release that has them.
DROPPED_FIELDS = {
    "0.1.0": [
        "alarms.rules.irregular.last_ms",
        "alarms.rules.irregular.last_p_lead",
        "alarms.rules.irregular.second_last_ms",
        "alarms.rules.irregular.steady_p_waves",
        "alarms.rules.irregular.unevenness",
        "alarms.rules.standstill.doubtful_s",
        "alarms.rules.vtach.run",
        "last_second",  # its quality and usable_leads are moved into stream_state
        "stream_state.beats.activations",
        "stream_state.beats.scratch",
        "stream_state.beats.traits",
        "stream_state.detector.activations",
        "stream_state.detector.doubt.inputs",
        "stream_state.detector.earlier_window",
        "stream_state.detector.peak.inputs",
        "stream_state.detector.scratch",
        "stream_state.fibrillation",
    ],
    "0.2.0": [
        "alarms.rules.standstill.last_second.activity",
        "models.approach",
        "models.lead_state.predictor.departure",
        "models.lead_state.predictor.departure_power",
        "models.lead_state.predictor.departure_product",
        "models.state.drift.returning",
        "stream_state.detector.doubt.evidence",
        "stream_state.detector.doubt.probability",
        "stream_state.detector.doubt.tick",
        "stream_state.detector.peak.evidence",
        "stream_state.source.reach",
        "stream_state.source.spike_samples",
        "stream_state.pending_beat.usual_lead",
        "stream_state.pending_beat.usual_limb",
    ],
    "0.3.0": [  # the working state of the line fits, and of the side rules of `morphology`
        # Each lethal alarm's own progress towards clearing, which `arrest` counts anew.
        "alarms.rules.standstill.resumed_beats",
        "alarms.rules.standstill.resumed_sample",
        "alarms.rules.vfib.absent_s",
        "alarms.rules.vtach.last_cause_sample",
        "alarms.rules.vtach.last_detection_sample",
        "models.lead_state.shift",
        "models.lead_state.st.series",
        "models.lead_state.st.span_beats",
        "models.lead_state.st.span_start_s",
        "models.lead_state.st.span_sum",
        "models.lead_state.st.span_times_s",
        "models.lead_state.step",
        "models.state.axis.onset_s",
        "models.state.clinical.qtc.series",
        "models.state.clinical.qtc.span_beats",
        "models.state.clinical.qtc.span_start_s",
        "models.state.clinical.qtc.span_sum",
        "models.state.clinical.qtc.span_times_s",
        "models.state.drift.series",
        "models.state.drift.span_times_s",
        "stream_state.beats.last_pulse_delay",
        "lead_state.pacing_until",
        "stream_state.beats.waves.profile",  # working memory
    ],
}
# The fields that a restore converts or derives from the settings, by the last release affected.
CONVERTED_FIELDS = {
    "0.1.0": [
        "models.state.pca.centre",
        "models.state.pca.floor",
        "models.state.pca.gain",
        "models.state.pca.mean",
        "models.state.pca.scatter",
        "models.version",
    ],
    "0.2.0": ["models.state.pca.resolution"],
    "0.3.0": ["alarms.version", "models.lead_state.pca.floor"],
}


def flatten_array(array, path):
    for name in array.dtype.names:
        record_name = path.rpartition(".")[2]
        field_path = f"{path}.{snapshot.get_current_field_name(record_name, name)}"
        if array.dtype[name].base.names:
            yield from flatten_array(array[name], field_path)
        elif name:  # padding has no name
            yield field_path, array[name]


def flatten_value(value, path):
    if isinstance(value, dict) and value.keys() == {"layout", "data"}:
        yield from flatten_array(snapshot.decode_array(snapshot.StoredArray(**value)), path)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from flatten_value(item, f"{path}.{name}".lstrip("."))
    else:
        yield path, value


def read_fields(data):
    """Return every value in the snapshot `data`, by its path under the current names."""
    fields = msgspec.msgpack.decode(data[4:])
    fields["models"] = msgspec.msgpack.decode(fields["models"])
    fields["alarms"] = alarms = msgspec.msgpack.decode(fields["alarms"])
    if alarms["version"] < alarm_state.SNAPSHOT_VERSION:
        alarm_state._upgrade_state(alarms)
    return dict(flatten_value(fields, ""))


def is_equal(stored, restored):
    if isinstance(stored, np.ndarray):
        return np.array_equal(stored, restored, equal_nan=stored.dtype.kind == "f")
    if isinstance(stored, list) and restored == [*stored, True]:
        return True  # a `Condition` from before it had `is_present`
    return stored == restored


def is_listed(path, release, paths_by_release):
    """Return whether `path` or a parent of it is listed for `release` or a later release."""
    return any(
        f"{path}.".startswith(f"{listed_path}.")
        for last_release, paths in paths_by_release.items()
        if Version(release) <= Version(last_release)
        for listed_path in paths
    )


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_every_stored_field_is_restored_or_listed(name):
    release, data = name.split()[0], SNAPSHOTS[name]["snapshot"]
    stored, restored = read_fields(data), read_fields(Analyzer.restore(data).snapshot())
    missing = stored.keys() - restored
    changed = {
        path for path in stored.keys() & restored if not is_equal(stored[path], restored[path])
    }
    assert {path for path in missing if not is_listed(path, release, DROPPED_FIELDS)} == set()
    assert {path for path in changed if not is_listed(path, release, CONVERTED_FIELDS)} == set()
