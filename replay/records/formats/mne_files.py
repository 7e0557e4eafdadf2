"""FIF and BrainVision, through MNE."""

import re
from pathlib import Path, PureWindowsPath
from typing import Any

import mne

from monitor.files.paths import is_file
from replay.records.encoding import decode_text
from replay.records.formats import limits
from replay.records.formats.sidecar_files import find_sibling_file
from replay.records.mne_raw import RawSource


def read_fif(path: Path, fs: float | None) -> RawSource:
    visited_names: set[str] = set()

    class SameDirectoryRaw(mne.io.Raw):
        """Each part of a split file names the next, which MNE would open in any directory."""

        def _read_raw_file(self, fname: Any, *arguments: Any, **options: Any) -> Any:
            part = find_sibling_file(path, str(fname))
            if part.name in visited_names:
                raise ValueError(f"its parts form a cycle at {part.name}")
            visited_names.add(part.name)
            return super()._read_raw_file(part, *arguments, **options)

    return RawSource(path, SameDirectoryRaw(path, allow_maxshield="yes", verbose="error"))


def read_brainvision(path: Path, fs: float | None) -> RawSource:
    limits.check_size(path, path.stat().st_size, limits.MAX_DOCUMENT_BYTES)
    header = decode_text(path.read_bytes())
    data_names, marker_names = (
        re.findall(rf"^{key}[ \t]*=[ \t]*(\S.*?)\s*$", header, re.I | re.M)[:1]
        for key in ("DataFile", "MarkerFile")
    )
    # If the files were renamed, the header still has the old names.
    data_path = find_sibling_file(path, *data_names, f"{path.stem}.eeg")
    names = [*marker_names, f"{path.stem}.vmrk"]
    has_markers = any(is_file(path.parent / PureWindowsPath(name).name) for name in names)
    overrides = {
        "data_fname": data_path.absolute(),
        "marker_fname": has_markers and find_sibling_file(path, *names).absolute(),
    }
    source = RawSource(
        path, mne.io.read_raw_brainvision(path, overrides=overrides, verbose="error")
    )
    if marker_names and not has_markers:
        source.add_note("its marker file is missing, so any pause in the recording is unknown")
    return source
