"""Every release's snapshots resume with the events that are pinned for them."""

import json

import msgspec
import pytest

from monitor import Analyzer
from tests.released.snapshots import SEQUELS_PATH, compute_sequel, load_released_snapshots

SNAPSHOTS = load_released_snapshots()


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_a_snapshot_restores_its_alarms_and_gives_the_pinned_events(name):
    entry = SNAPSHOTS[name]
    alarms = Analyzer.restore(entry["snapshot"]).alarms.list_active_or_latched()
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(alarms)) == entry["shown"]
    assert compute_sequel(entry) == json.loads(SEQUELS_PATH.read_text())[name]
