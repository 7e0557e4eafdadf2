import os
import sys
from types import SimpleNamespace

import pytest

from monitor.files.atomic import replace_atomically, replace_file


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("data", [b"new", [b"n", b"ew"]])
def test_file_with_maximum_name_length_is_replaced(tmp_path, data, sync):
    path = tmp_path / ("x" * 255)
    path.write_bytes(b"old")
    replace_file(path, data, sync=sync)
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"new")]


def test_interrupted_write_leaves_the_old_file_and_no_temporary_file(tmp_path):
    def generate_chunks():
        yield b"ne"
        raise KeyboardInterrupt

    path = tmp_path / "file"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        replace_file(path, generate_chunks())
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"old")]


def test_concurrent_writers_use_distinct_files_in_the_temporary_directory(tmp_path):
    path, temporary_directory = tmp_path / "file", tmp_path / "temporary"
    temporary_directory.mkdir()
    with (
        replace_atomically(path, temporary_directory=temporary_directory) as last,
        replace_atomically(path, temporary_directory=temporary_directory) as first,
    ):
        last.write_bytes(b"last")
        first.write_bytes(b"first")
        assert len(list(temporary_directory.iterdir())) == 2
    assert path.read_bytes() == b"last"


def test_sync_uses_full_fsync_on_macos(tmp_path, monkeypatch):
    flushed_inodes = []
    fcntl = SimpleNamespace(
        F_FULLFSYNC=51, fcntl=lambda fd, _: flushed_inodes.append(os.fstat(fd).st_ino)
    )
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    replace_file(tmp_path / "file", b"new", sync=True)
    assert flushed_inodes == [(tmp_path / "file").stat().st_ino, tmp_path.stat().st_ino]
