"""Export the recording of one stream as WFDB, EDF+ or CSV, for `qrsmon export`."""

from monitor.offline.recording_export.files import RecordingExport

__all__ = ["RecordingExport"]
