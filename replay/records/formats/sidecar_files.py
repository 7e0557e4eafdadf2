"""Find a record's sidecar files. A path inside a file never leads out of its directory."""

import os
from pathlib import Path, PureWindowsPath

from monitor.files.paths import is_file
from replay.records.source import RecordError

_SIDECAR_SUFFIXES = {  # by the suffix of the main file
    ".vhdr": (".eeg", ".dat", ".vmrk"),
    ".set": (".fdt",),
}
PHYSIO_ENDINGS = ("_physio.tsv.gz", "_physio.tsv")  # of BIDS


def find_sibling_file(path: Path, *names: str) -> Path:
    """Return the first of `names` that exists next to `path`, ignoring directories in the names."""
    for name in names:
        sibling = path.parent / PureWindowsPath(name).name
        # In a git-annex data set every file is a symlink.
        if not (path.is_symlink() or sibling.resolve().is_relative_to(path.parent.resolve())):
            raise RecordError(f"{path} needs {sibling.name}, which links outside its directory")
        if is_file(sibling):
            return sibling
    raise RecordError(
        f"{path} needs {PureWindowsPath(names[0]).name}, which is not in its directory"
    )


def find_main_file(path: Path) -> Path:
    """Return the main file of the record if `path` is a sidecar, and otherwise `path`."""
    candidates = [
        path.with_suffix(main_suffix)
        for main_suffix, suffixes in _SIDECAR_SUFFIXES.items()
        if path.suffix in suffixes
    ]
    if path.name.endswith("_physio.json"):
        candidates = [path.with_suffix(".tsv.gz"), path.with_suffix(".tsv")]
    return next(filter(is_file, candidates), path)


def find_bids_sidecars(path: Path) -> list[Path]:
    """Return the JSON sidecars that apply to the BIDS recording `path`, the most specific last.

    By the inheritance principle, they may be in any directory up to the root of the data set.
    """
    if not path.name.endswith(PHYSIO_ENDINGS):
        return []
    directories = list(Path(os.path.abspath(path)).parents)  # noqa: PTH100 (keeps symlinks)
    is_root = [(directory / "dataset_description.json").exists() for directory in directories]
    entities = set(path.name.split("_"))
    return [
        sidecar
        for directory in directories[is_root.index(True) if any(is_root) else 0 :: -1]
        for sidecar in sorted(directory.glob("*physio.json"), key=lambda file: file.name.count("_"))
        if set(sidecar.name.split("_")[:-1]) <= entities
    ]


def list_sidecar_files(path: Path) -> list[Path]:
    candidates = [path.with_suffix(suffix) for suffix in _SIDECAR_SUFFIXES.get(path.suffix, ())]
    return [*filter(is_file, candidates), *find_bids_sidecars(path)]
