from pathlib import Path

import pytest

from monitor.errors import InputError
from monitor.output.writing import format_table, format_time, write_file


def test_a_failed_write_leaves_the_old_file_and_no_temporary_file(tmp_path, monkeypatch):
    file = write_file(tmp_path / "new" / "file", b"old")

    def raise_disk_full(self, mode):
        self.touch()
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(Path, "open", raise_disk_full)
        write_file(file, b"new")
    assert [path.read_bytes() for path in file.parent.iterdir()] == [b"old"]


def test_error_names_a_file_or_directory_conflict(tmp_path):
    with pytest.raises(InputError, match="it is a directory"):
        write_file(tmp_path, b"")
    with pytest.raises(InputError, match="Not a directory"):
        write_file(write_file(tmp_path / "file", b"") / "below", b"")


def test_a_table_is_aligned_and_escapes_control_characters():
    assert format_table([["name", "n"], ["\x1b", "100"]]).splitlines() == [
        "name    n",
        r"\x1b  100",
    ]


def test_time_rounding_carries_into_minutes():
    assert [format_time(7), format_time(59.96, 1), format_time(3725.25, 2)] == [
        "0:07",
        "1:00.0",
        "1:02:05.25",
    ]
