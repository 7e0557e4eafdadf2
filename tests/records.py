"""List records by name, since a directory may have a complete database."""

import pytest

from monitor.evaluation.manifest import find_record, get_record_names


def list_record_paths(data, *databases):
    """Return the paths of the core set of each of `databases`."""
    return [
        find_record(data, database, name)
        for database in databases
        for name in get_record_names(database, "core")
    ]


def require_directory(data, name):
    """Return the directory `name` of `data`, or skip the test if there is none."""
    if not (data / name).is_dir():
        pytest.skip(f"{data} has no directory {name!r}")
    return data / name
