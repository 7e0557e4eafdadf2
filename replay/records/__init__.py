"""ECG records: files, pipes, devices, PhysioNet names and synthetic patients."""

from replay.records.names import find_records, get_absolute_name, locate_record, make_stream_ids
from replay.records.opening import list_record_files, open_record
from replay.records.recording import Recording
from replay.records.source import NoEcgError, RecordError

__all__ = [
    "NoEcgError",
    "RecordError",
    "Recording",
    "find_records",
    "get_absolute_name",
    "list_record_files",
    "locate_record",
    "make_stream_ids",
    "open_record",
]
