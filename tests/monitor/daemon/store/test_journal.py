import os
import shutil
import sqlite3
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from monitor.daemon.common.counters import Counters
from monitor.daemon.store import journal as journal_module
from monitor.daemon.store import supervisor
from monitor.daemon.store.backup import back_up_state
from monitor.daemon.store.journal import Journal
from monitor.daemon.store.journal_database import (
    AlarmEntry,
    JournalDatabase,
    LimitsEntry,
    StreamClosed,
    StreamOpened,
)
from monitor.daemon.store.state_dir import StateDir
from monitor.errors import QrsmonError
from monitor.protocol.events import Alarm
from monitor.protocol.frames import Announce
from monitor.protocol.requests import PAGE_SIZE, GetHistory
from tests.processes import wait_for

DAY_S = 86_400


@contextmanager
def open_test_journal(directory):
    with StateDir(directory) as state_dir, closing(Journal(state_dir, 30, Counters())) as journal:
        yield journal


def write_alarms(journal, count=1, **overrides):
    fields = {"stream": "bed", "seq": 0, "sample": 0, "t": 0.0, "wall_time": time.time()}
    fields |= {"id": "a", "kind": "pause", "state": "raised", "priority": "medium"}
    fields |= {"active": True, "latched": False, "silenced": False, "onset_sample": 0}
    fields |= {"evidence": {}, "message": "m", **overrides}
    alarms = [Alarm(**fields, cursor=journal.last_cursor + 1 + n) for n in range(count)]
    journal.write([AlarmEntry(alarm, None) for alarm in alarms]).result()
    return alarms


def read_history(journal, **filters):
    return journal.read_history(GetHistory(**filters)).result()


def test_paging_continues_across_a_restart(tmp_path):
    with open_test_journal(tmp_path) as journal:
        written = write_alarms(journal, PAGE_SIZE + 1)
    with open_test_journal(tmp_path) as journal:
        written += write_alarms(journal)
        first = journal.read_page_after(0).result()
        second = journal.read_page_after(first.cursor).result()
    assert (first.more, second.more) == (True, False)
    assert first.alarms + second.alarms == written
    assert second.cursor == written[-1].cursor


def test_history_filters_and_treats_names_as_literals(tmp_path):
    name = "x' OR '1'='1"
    with open_test_journal(tmp_path) as journal:
        old = write_alarms(journal, wall_time=time.time() - 100)
        named = write_alarms(journal, stream=name)
        high = write_alarms(journal, kind="vfib", priority="high")
        assert read_history(journal, stream=name) == named
        assert read_history(journal, kind="vfib") == read_history(journal, priority="high") == high
        assert read_history(journal, until=time.time() - 50) == old
        assert read_history(journal, since=time.time() - 50) == named + high
        assert read_history(journal, limit=1, before=high[0].cursor) == named


def test_numpy_values_in_the_evidence_are_saved(tmp_path):
    with open_test_journal(tmp_path) as journal:
        write_alarms(journal, evidence={"rr_ms": np.arange(2), "limit": np.float32(0.5)})
        assert read_history(journal)[0].evidence == {"rr_ms": [0, 1], "limit": 0.5}


def test_retention_keeps_active_alarms_and_flags_expired_pages(tmp_path):
    with open_test_journal(tmp_path) as journal:
        old = write_alarms(journal, wall_time=time.time() - 31 * DAY_S)
    with open_test_journal(tmp_path) as journal:
        new = write_alarms(journal, stream="other")
        assert read_history(journal) == new
        assert journal.read_page_after(old[0].cursor - 1).result().expired
        assert not journal.read_page_after(old[0].cursor).result().expired
    with open_test_journal(tmp_path) as journal:
        assert journal.recovered_state.latest == old + new


def test_an_ended_stream_leaves_only_its_latched_alarms(tmp_path):
    streams = [
        StreamOpened(Announce(stream=name, fs=250, leads=["I"]), 1.0) for name in ("bed", "open")
    ]
    with open_test_journal(tmp_path) as journal:
        journal.write(streams)
        write_alarms(journal, state="cleared", active=False)
        latched = write_alarms(journal, kind="vfib", state="cleared", active=False, latched=True)
        journal.write([StreamClosed("bed")])
    with open_test_journal(tmp_path) as journal:
        assert (journal.recovered_state.open_streams, journal.recovered_state.latest) == (
            streams[1:],
            latched,
        )


def test_damaged_journal_is_quarantined_and_cursors_still_increase(tmp_path, caplog):
    with open_test_journal(tmp_path) as journal:
        before = write_alarms(journal)
    (tmp_path / JournalDatabase.NAME).write_bytes(b"not a database" * 100)
    with open_test_journal(tmp_path) as journal:
        assert write_alarms(journal)[0].cursor > before[0].cursor
        assert journal.write_error is None
    assert (tmp_path / f"{JournalDatabase.NAME}.damaged").exists()
    assert "set aside" in caplog.text


def test_newer_schema_is_rejected_and_not_modified(tmp_path):
    with closing(sqlite3.connect(tmp_path / JournalDatabase.NAME)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(QrsmonError, match="schema version 99"), open_test_journal(tmp_path):
        pass
    assert [path.name for path in tmp_path.iterdir()] == [JournalDatabase.NAME]


def test_unsaved_entries_are_served_from_memory_and_saved_later(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "_RETRY_S", 0)
    monkeypatch.setattr(journal_module, "MAX_UNSAVED", 3)
    directory = tmp_path / "state"
    directory.write_text("a file is in the way")
    with open_test_journal(directory) as journal:
        written = [write_alarms(journal)[0] for _ in range(5)]
        assert "cannot write the journal" in journal.write_error
        page = journal.read_page_after(0).result()
        assert (page.alarms[-3:], page.expired) == (written[-3:], True)
        directory.unlink()
        written += write_alarms(journal)
        assert journal.write_error is None
    with open_test_journal(directory) as journal:
        assert read_history(journal) == written[-4:]


def test_deleted_journal_is_restored_completely(tmp_path):
    with open_test_journal(tmp_path / "state") as journal:
        written = write_alarms(journal)
        shutil.rmtree(tmp_path / "state")
        written += write_alarms(journal) + write_alarms(journal) + write_alarms(journal)
        assert [loss.is_restored for loss in journal.losses] == [True]
    with open_test_journal(tmp_path / "state") as journal:
        assert read_history(journal) == written


def test_damage_detected_on_write_is_quarantined_and_salvaged(tmp_path, monkeypatch):
    monkeypatch.setattr(journal_module, "_MAX_CHECKED_BYTES", 0)
    monkeypatch.setattr(supervisor, "_RETRY_S", 0)
    with open_test_journal(tmp_path) as journal:
        written = write_alarms(journal)
    with closing(sqlite3.connect(tmp_path / JournalDatabase.NAME)) as database:
        query = "SELECT rootpage FROM sqlite_master WHERE name = 'alarms_by_kind'"
        page, size = (database.execute(q).fetchone()[0] for q in (query, "PRAGMA page_size"))
    with (tmp_path / JournalDatabase.NAME).open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    (tmp_path / f"{JournalDatabase.NAME}.damaged").write_text("an earlier one")
    with open_test_journal(tmp_path) as journal:
        written += write_alarms(journal) + write_alarms(journal)
        assert (read_history(journal), journal.write_error) == (written, None)
    assert (tmp_path / f"{JournalDatabase.NAME}.damaged").read_text() == "an earlier one"
    assert (tmp_path / f"{JournalDatabase.NAME}.1.damaged").exists()


@pytest.mark.parametrize("damage", ["half", "last bytes", "hole", "while open"])
def test_damaged_journal_keeps_its_readable_events_and_its_state(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(supervisor, "_RETRY_S", 0)
    monkeypatch.setattr(journal_module, "_WAL_CHECKPOINT_INTERVAL_S", 0)
    path = tmp_path / JournalDatabase.NAME
    with open_test_journal(tmp_path) as journal:
        journal.write([LimitsEntry("bed", {"brady_bpm": 90})])
        written = write_alarms(journal, 400, state="cleared", active=False)
        written += write_alarms(journal, kind="vfib", state="cleared", active=False, latched=True)
        file_bytes = path.stat().st_size
        if damage == "while open":
            os.truncate(path, file_bytes // 8192 * 4096)
            wait_for(lambda: journal.write([]).result() or journal.losses)
    if damage == "hole":
        with path.open("r+b") as file:
            file.seek(file_bytes // 8192 * 4096)
            file.write(bytes(2 * 4096))
    elif damage != "while open":
        os.truncate(path, file_bytes // 8192 * 4096 if damage == "half" else file_bytes - 100)
    with open_test_journal(tmp_path) as reopened:
        [loss] = journal.losses or reopened.losses
        history = read_history(reopened)
        assert not loss.is_restored and f"salvaged: {len(history)}" in loss.description
        assert reopened.recovered_state.latest == written[-1:]
        assert reopened.recovered_state.limit_overrides == {"bed": {"brady_bpm": 90}}
    assert all(alarm in written for alarm in history)
    assert len(history) > (350 if damage in ("hole", "last bytes") else 100)


def test_a_journal_from_a_backup_is_not_taken_for_deleted(tmp_path):
    with open_test_journal(tmp_path / "state") as journal:
        written = write_alarms(journal)
        back_up_state(tmp_path / "state", tmp_path / "copy")
    with open_test_journal(tmp_path / "copy") as journal:
        written += write_alarms(journal) + write_alarms(journal)
        assert (read_history(journal), list(journal.losses)) == (written, [])


@pytest.mark.parametrize("kept_bytes", [0, 8192, -100])
def test_backup_of_a_truncated_journal_fails_and_can_be_retried(tmp_path, kept_bytes):
    with open_test_journal(tmp_path / "state") as journal:
        write_alarms(journal)
    path, destination = tmp_path / "state" / JournalDatabase.NAME, tmp_path / "copy"
    contents = path.read_bytes()
    path.write_bytes(contents[:kept_bytes])
    with pytest.raises(QrsmonError, match=r"empty|malformed|truncated"):
        back_up_state(path.parent, destination)
    assert not destination.exists()
    path.write_bytes(contents)
    (destination / "incomplete-backup/checkpoints").mkdir(parents=True)  # left by a killed backup
    back_up_state(path.parent, destination)
    assert {item.name for item in destination.iterdir()} == {"checkpoints", JournalDatabase.NAME}
