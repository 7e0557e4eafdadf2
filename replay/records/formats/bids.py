"""BIDS physiological recordings: a table without a header, described by JSON sidecars."""

import json
from pathlib import Path
from typing import Any

from replay.records.encoding import decode_text
from replay.records.formats import limits
from replay.records.formats.sidecar_files import find_bids_sidecars, find_sibling_file
from replay.records.table import ColumnTitle
from replay.records.text.header import Preamble
from replay.records.text.lines import read_file_lines
from replay.records.text.sources import TextFile


def read_bids(path: Path, fs: float | None) -> TextFile:
    metadata: dict[str, Any] = {}
    for sidecar in find_bids_sidecars(path):
        if not path.is_symlink():  # in a git-annex data set, every file is one
            find_sibling_file(sidecar.with_name(path.name), sidecar.name)  # rejects outward links
        limits.check_size(sidecar, sidecar.stat().st_size, limits.MAX_DOCUMENT_BYTES)
        try:
            metadata |= json.loads(decode_text(sidecar.read_bytes()))
        except (ValueError, TypeError) as error:
            raise ValueError(f"the sidecar {sidecar.name} is not a JSON object: {error}") from None
    names = metadata.get("Columns")
    if not isinstance(names, list):
        raise ValueError(f"Columns in its sidecar must be a list, got {names!r:.40}")
    first_line = next(
        (line for lines in read_file_lines(path) for line in lines if line.strip()), ""
    )
    if first_line and len(cells := first_line.split()) != len(names):
        raise ValueError(f"it has {len(cells)} columns, but its sidecar names {len(names)}")
    titles = [ColumnTitle(str(name), _get_unit(metadata.get(name))) for name in names]
    has_header = first_line.split() == names  # contrary to the standard
    preamble = Preamble(int(has_header), titles, [float(metadata.get("SamplingFrequency", 0))])
    return TextFile(path, fs, lambda: read_file_lines(path), preamble)


def _get_unit(column: Any) -> str:
    return str(column.get("Units", "")) if isinstance(column, dict) else ""
