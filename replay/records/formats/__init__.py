"""Readers for the formats other than WFDB, EDF and text tables."""

from replay.records.formats.sidecar_files import PHYSIO_ENDINGS, find_main_file, list_sidecar_files
from replay.records.formats.signatures import SUFFIXES, open_format

__all__ = ["PHYSIO_ENDINGS", "SUFFIXES", "find_main_file", "list_sidecar_files", "open_format"]
