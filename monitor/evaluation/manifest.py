"""Read the manifest of the public records and their roles, and locate their files."""

import tomllib
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import msgspec

from monitor.errors import InputError

ROLES = ("fit", "validate", "report")
_PARENT_DIRECTORIES = ("", "more", "check")  # of a database, relative to the data directory


class Database(msgspec.Struct, forbid_unknown_fields=True):
    """Each role maps a set's name to its space-separated records. A set may span several roles."""

    aliases: list[str] = []
    fit: dict[str, str] = {}
    validate: dict[str, str] = {}
    report: dict[str, str] = {}


@cache
def load_databases() -> dict[str, Database]:
    text = Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")
    return msgspec.convert(tomllib.loads(text)["databases"], dict[str, Database])


def get_record_names(database: str, *set_names: str, roles: Sequence[str] = ROLES) -> list[str]:
    """Return the sorted records of `set_names`, or of all sets, that have one of `roles`."""
    return sorted(
        name
        for role in roles
        for set_name, names in getattr(load_databases()[database], role).items()
        if set_name in set_names or not set_names
        for name in names.split()
    )


def list_database_directories(data_directory: Path, database: str) -> list[Path]:
    names = [database, *load_databases()[database].aliases]
    return [
        data_directory.absolute() / parent / name
        for parent in _PARENT_DIRECTORIES
        for name in names
    ]


@cache
def find_local_records(data_directory: Path, database: str) -> dict[str, Path]:
    """Return the path of each WFDB record by name. The search recurses, as PhysioNet nests some."""
    paths: dict[str, Path] = {}
    for directory in list_database_directories(data_directory, database):
        for header in sorted(directory.rglob("*.hea")):
            paths.setdefault(header.stem, header.with_suffix(""))
    return paths


def find_record(data_directory: Path, database: str, name: str) -> Path:
    """Return the path, without an extension, of the record `name` under `data_directory`."""
    if path := find_local_records(data_directory, database).get(name):
        return path
    raise InputError(
        f"{database}'s record {name} is missing: put it in {data_directory / database}"
    )
