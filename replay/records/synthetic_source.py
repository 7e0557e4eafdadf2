"""A named synthetic patient as a record."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from monitor.protocol.frames import MAX_FS, MIN_FS
from replay.patients import SCRIPTS, create_patient
from replay.records.names import SYNTHETIC_PREFIX
from replay.records.source import Array, Channel, RecordError, Source
from replay.synthetic import LEADS


class SyntheticSource(Source):
    """Plays the patient's script once or, if `endless`, repeatedly."""

    is_synthetic = is_one_patient = True

    def __init__(self, name: str, fs: float | None = None, *, endless: bool = False) -> None:
        super().__init__(Path(SYNTHETIC_PREFIX + name))
        if name not in SCRIPTS:
            valid_names = ", ".join(SYNTHETIC_PREFIX + script_name for script_name in SCRIPTS)
            raise RecordError(f"there is no synthetic patient {name!r}; choose from {valid_names}")
        if fs is not None and not MIN_FS <= fs <= MAX_FS:
            raise RecordError(f"--fs must be from {MIN_FS:g} to {MAX_FS:g} Hz, not {fs:g}")
        self._patient = patient = create_patient(name, fs)
        self.channels = [Channel(lead, "mV", patient.fs) for lead in LEADS]
        self._length = None if endless else round(patient.duration_s * patient.fs)

    def get_length(self, channel: int) -> int | None:
        return self._length

    def read(self, channel_indices: Sequence[int]) -> Iterator[Sequence[Array]]:
        remaining_count = self._length
        for chunk in self._patient.generate_chunks():
            yield [chunk[:remaining_count, channel] for channel in channel_indices]
            if (
                remaining_count is not None
                and (remaining_count := remaining_count - len(chunk)) <= 0
            ):
                return
