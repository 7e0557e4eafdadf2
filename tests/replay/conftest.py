import pytest

from replay.records import open_record
from tests.records import require_directory


@pytest.fixture
def exports_directory(data):
    return require_directory(data, "exports")


@pytest.fixture
def record_factory(tmp_path):
    """A function that writes `content` to the file `name` and opens it as a record."""

    def write_and_open(content, name="ecg.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_record(path, **options)

    return write_and_open
