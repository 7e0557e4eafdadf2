from concurrent.futures import Future
from types import SimpleNamespace

import pytest

from monitor.daemon.common.counters import Counters
from monitor.daemon.delivery import outbox as module
from monitor.daemon.delivery.outputs import Outputs
from monitor.daemon.store.journal_database import RecoveredState


@pytest.mark.parametrize(
    ("flush_times_s", "is_stalled"),
    [([0, 20, 20.1], False), ([0, 1, 2, 3, 4], True), ([0, 9, 18, 27], True)],
)
def test_disk_timeout_excludes_time_when_the_daemon_was_suspended(
    monkeypatch, flush_times_s, is_stalled
):
    journal = SimpleNamespace(
        recovered_state=RecoveredState(), last_cursor=0, write=lambda _: Future()
    )
    publisher = SimpleNamespace(send_messages=list)
    outbox = Outputs(journal, None, publisher, None, Counters(), None).outbox
    published = []
    outbox.call_after_publish(lambda: published.append(True))
    for now in flush_times_s:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda now=now: now))
        outbox.flush()
    assert outbox.is_stalled == bool(published) == is_stalled
