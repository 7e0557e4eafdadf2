"""Identify a file's format by its first bytes and its name, and call that format's reader."""

import re
import warnings
import zipfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from replay.records.formats import limits
from replay.records.formats.sidecar_files import find_bids_sidecars
from replay.records.source import RecordError, Source, import_optional

SUFFIXES = (
    *(".mat", ".npy", ".npz", ".h5", ".hdf5", ".nwb", ".parquet", ".json", ".jsonl", ".ndjson"),
    *(".acq", ".xdf", ".xdfz", ".fif", ".vhdr", ".set", ".wav"),
    *(".dcm", ".scp", ".ecg", ".xlsx", ".xml"),
)
_HEAD_LENGTH = 2**16
_XML_PROLOGUE = re.compile(r"\s+|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*(\[.*?\]\s*)?>", re.S | re.I)
_XML_TAG = re.compile(r"<(?:\w+:)?([A-Za-z_][\w.-]*)[\s>/]")
_JSON_START = re.compile(r'\s*((\[\s*)?\{\s*"|\[\s*\[|\[[ \t\r]*\n)')
_FLAT_OBJECT = re.compile(r"\s*\{[^{\n]*\}")
_CLINICAL = "clinical.read_clinical_file", "ecgdatakit"
_XML_FORMATS = {
    "AnnotatedECG": "HL7 aECG",
    "RestingECG": "GE MUSE XML",
    "restingecgdata": "Philips XML",
}
_STREAMED_READERS = ("numpy_files.read_array", "wav.", "mne_files.", "bids.")  # of any size
_UNSUPPORTED_MESSAGES = {
    b"PK\x03\x04": "is a zip archive, or a spreadsheet other than .xlsx; save or unpack it as CSV",
    b"\xd0\xcf\x11\xe0": "is a legacy .xls spreadsheet; save it as .xlsx or CSV",
    b"%PDF": "is a PDF, which holds a picture of the ECG and not its samples",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"),
        "is a pickle, which could run code when read; save the array with numpy.save",
    ),
}

# (name, "module.callable" in this package, optional library). A reader takes (path, fs), and
# returns a `Source` or, for a generic container, an `Inventory`.
Format = tuple[str, str, str]


def open_format(
    path: Path, fs: float | None, variable: str | None, *, has_leads: bool
) -> Source | None:
    """Return a source for `path`, or None if no format matches and it may be a text table."""
    from replay.records.inventory import Inventory, open_inventory

    if not (file_format := _identify_binary_format(path) or _identify_text_format(path)):
        return None
    name, reader, library = file_format
    if library:
        extra = "mne" if library == "mne" else "formats"
        import_optional(library, extra, f"{path} is {name}, and reading it")
    if not reader.startswith(_STREAMED_READERS):
        is_xml = name in _XML_FORMATS.values()
        max_bytes = limits.MAX_DOCUMENT_BYTES if is_xml else limits.MAX_BYTES
        limits.check_size(path, path.stat().st_size, max_bytes)
    module_name, function_name = reader.split(".")
    read_file = getattr(import_module(f"{__package__}.{module_name}"), function_name)
    try:
        with warnings.catch_warnings(action="ignore"):  # about spreadsheet styles, for example
            content = read_file(path, fs)
            if isinstance(content, Inventory):
                return open_inventory(path, content, fs, variable, has_leads=has_leads)
            return content
    except RecordError:
        raise
    except Exception as error:  # the libraries raise arbitrary types on a damaged file
        cause = str(error)[:300] or type(error).__name__
        raise RecordError(f"{path} cannot be read as {name}: {cause}") from None


def _identify_binary_format(path: Path) -> Format | None:
    with path.open("rb") as file:
        head, suffix, members = file.read(1024), path.suffix.lower(), list[str]()
    if head.startswith(b"PK"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    is_archive = members and all(name.endswith(".npy") for name in members)
    is_matlab = head.startswith(b"MATLAB 5.0") or (suffix == ".mat" and 0 in head[:4])
    formats = (
        (head.startswith(b"\x93NUMPY"), "a NumPy array", "numpy_files.read_array", ""),
        (is_archive, "a NumPy archive", "numpy_files.read_archive", ""),
        ("xl/workbook.xml" in members, "an Excel workbook", "excel.read_workbook", "openpyxl"),
        (head.startswith(b"MATLAB 7.3"), "a MATLAB 7.3 file", "hdf5.read_hdf5", "h5py"),
        (is_matlab, "a MATLAB file", "matlab.read_matlab", ""),
        (b"\x89HDF" in (head[:4], head[512:516]), "an HDF5 file", "hdf5.read_hdf5", "h5py"),
        (head.startswith(b"PAR1"), "a Parquet file", "parquet.read_parquet", "pyarrow"),
        (head[8:12] == b"WAVE" or suffix == ".wav", "a WAV file", "wav.WavSource", ""),
        (path.name.endswith((".fif", ".fif.gz")), "a FIF file", "mne_files.read_fif", "mne"),
        (suffix == ".vhdr", "a BrainVision file", "mne_files.read_brainvision", "mne"),
        (find_bids_sidecars(path), "a BIDS recording", "bids.read_bids", ""),
        (head.startswith(b"XDF:") or suffix == ".xdfz", "an XDF file", "xdf.read_xdf", "pyxdf"),
        (suffix == ".acq", "a BIOPAC AcqKnowledge file", "biopac.read_acq", "bioread"),
        (head[128:132] == b"DICM", "a DICOM file", *_CLINICAL),
        (head.startswith(b"ISHNE1.0"), "an ISHNE Holter file", *_CLINICAL),
        (head[16:22] == b"SCPECG" or suffix == ".scp", "an SCP-ECG file", *_CLINICAL),
    )
    for is_match, name, reader, library in formats:
        if is_match:
            return name, reader, library
    for magic, message in _UNSUPPORTED_MESSAGES.items():
        if head.startswith(magic):
            raise RecordError(f"{path} {message}")
    return None


def _identify_text_format(path: Path) -> Format | None:
    """Identify JSON and XML. One flat JSON object on each line is streamed as a table instead."""
    from replay.records.formats.json_files import strip_comments
    from replay.records.text.lines import read_file_text
    from replay.records.text.vendors import recognise_preamble

    head = next(read_file_text(path))[:_HEAD_LENGTH]
    text = strip_comments(head).lstrip()
    if (".json" in path.name.lower() and text.startswith(("[", "{"))) or _JSON_START.match(text):
        is_table = _FLAT_OBJECT.match(text) and recognise_preamble(text.splitlines()[:-1])
        return None if is_table else ("JSON", "json_files.read_json", "")
    start = 0
    while prologue := _XML_PROLOGUE.match(head, start):
        start = prologue.end()
    tag = _XML_TAG.match(head, start)
    if not tag or not (
        head[:start].strip() or path.suffix.lower() == ".xml" or head.count("<") > 50
    ):
        return None  # a table's title may have angle brackets
    if "<!ENTITY" in head[:start]:
        raise RecordError(f"{path} is XML that declares entities, which are not read")
    if tag[1] not in _XML_FORMATS:
        names = ", ".join(_XML_FORMATS.values())
        raise RecordError(f"{path} is XML or HTML (<{tag[1]}>), but none of {names}")
    return _XML_FORMATS[tag[1]], *_CLINICAL
