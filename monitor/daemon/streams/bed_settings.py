"""Each stream's settings: those of the file, with its bed's limit overrides."""

import logging
import secrets

import msgspec

from monitor.analysis.alarms import AlarmSettings
from monitor.analysis.alarms.plugins.settings import adapt_stored_values
from monitor.analysis.settings import Settings
from monitor.daemon.delivery.journal_queue import JournalQueue
from monitor.daemon.store.journal_database import MAX_TRACKED_IDS, LimitsEntry, PatientEntry
from monitor.daemon.stream_state.stream import FIRST_PATIENT
from monitor.errors import InputError
from monitor.protocol.error_messages import format_settings
from monitor.protocol.requests import Limits
from monitor.settings.load import Config, Table, apply_limits

log = logging.getLogger("qrsmon")


class BedSettings:
    """`overrides` holds limits by stream id. They last until a reset or a discharge.

    Every id that has had a stream is a bed, and has an entry. `patients` has the patient id of
    each bed that has had a discharge.
    """

    def __init__(self, config: Config, journal_queue: JournalQueue) -> None:
        self.config = config
        self.overrides: dict[str, Table] = {}
        self.patients: dict[str, str] = {}
        self._journal_queue = journal_queue

    def register_bed(self, stream: str) -> None:
        self.overrides[stream] = self.overrides.pop(stream, {})
        if len(self.overrides) > MAX_TRACKED_IDS:
            evictable = (name for name, overrides in self.overrides.items() if not overrides)
            self.overrides.pop(evicted := next(evictable, ""), None)
            self.patients.pop(evicted, None)

    def get_patient(self, bed: str) -> str:
        return self.patients.get(bed, FIRST_PATIENT)

    def replace_patient(self, bed: str) -> str:
        """Give `bed` a new patient id, and return it."""
        patient = self.patients[bed] = secrets.token_hex(8)
        self._journal_queue.add_entry(PatientEntry(bed, patient))
        return patient

    def restore_bed(self, bed: str, overrides: Table, patient: str | None) -> None:
        """Take `overrides` and `patient` from a checkpoint, since the journal has lost `bed`."""
        self.set_overrides(bed, overrides)
        self.remove_stale_plugin_overrides(bed)
        if patient and bed not in self.patients:
            self.patients[bed] = patient
            self._journal_queue.add_entry(PatientEntry(bed, patient))

    def set_overrides(self, stream: str, overrides: Table) -> None:
        if overrides != self.overrides.get(stream, {}):
            self._journal_queue.add_entry(LimitsEntry(stream, overrides))
        self.overrides[stream] = overrides

    def describe_limits(self, bed: str, effective: AlarmSettings) -> Limits:
        """Return the limits of `bed`. A limit's default is its value if it alone were reset."""
        file_settings = self.config.get_stream_settings(bed)
        try:
            defaults = apply_limits(file_settings, {"profile": effective.profile}).alarms
        except InputError:  # this profile is valid only with the bed's overrides
            defaults = file_settings.alarms
        tables = msgspec.to_builtins((effective, defaults))
        return Limits(
            tables[0],
            tables[1] | {"profile": file_settings.alarms.profile},
            self.overrides.get(bed, {}),
        )

    def remove_stale_plugin_overrides(self, bed: str) -> None:
        """Remove the overrides of `bed` that only an earlier run's plugins accepted."""
        if stored := self.overrides.get(bed):
            overrides = adapt_stored_values(stored, self.config.get_stream_settings(bed).alarms)
            if removed := {
                name: stored[name] for name in stored if stored[name] != overrides.get(name)
            }:
                log.warning("stream %s: no plugin accepts its %s", bed, format_settings(removed))
                self.set_overrides(bed, overrides)

    def resolve_settings(self, stream: str) -> Settings:
        settings = self.config.get_stream_settings(stream)
        try:
            return apply_limits(settings, self.overrides.get(stream, {}))
        except InputError as error:  # the file changed while the stream was closed
            log.error("stream %s: the limits that were set for it are dropped: %s", stream, error)
            self.set_overrides(stream, {})
            return settings
