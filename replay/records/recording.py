"""A record's ECG leads, in millivolts and at one rate, whatever the format."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress, islice

import numpy as np

from monitor.protocol.frames import MAX_FS, MIN_FS
from replay.records.channels import format_names, make_selection_error, select_channels
from replay.records.heartbeats import MIN_DURATION_S, detect_heartbeats, is_rate_overestimated
from replay.records.labels import make_lead_names
from replay.records.plausibility import EcgSegment, do_beat_together, find_ecg_segment
from replay.records.scaling import Scaling
from replay.records.source import Array, NoEcgError, Source, split_into_blocks
from replay.records.timing import is_standard_rate
from replay.records.unsigned import restore_signs

_INITIAL_WINDOWS = 60  # two minutes of signal, to check the unit
_LIVE_WINDOWS = 5  # enough to detect heartbeats
_MIN_OVERESTIMATED_FS = 8 * MIN_FS  # a wrong timestamp unit inflates the rate 8-fold or more
_BOUNDARY_GAP_S = 0.08  # masked around a boundary; the analysis bridges gaps of up to 40 ms
_MAX_TRUSTED_LEADS = 15  # more columns named ecg0, ecg1 and so on may be consecutive samples


class Recording:
    """An open record. It is read in chunks, so memory use does not depend on its length.

    `length` is in samples, and None for a live source. `notes` are the assumptions made in reading
    it, which are also logged as warnings.
    """

    def __init__(
        self,
        source: Source,
        name: str,
        *,
        fs: float | None = None,
        unit: str | None = None,
        leads: Sequence[str] | str | None = None,
    ) -> None:
        self.name = name
        self.path, self.notes = source.path, source.notes
        self.is_synthetic, self.is_live = source.is_synthetic, source.is_live
        self._source = source
        self._channel_indices, self._are_known_leads = select_channels(
            source, leads.split(",") if isinstance(leads, str) else leads or ()
        )
        source.check_channels(self._channel_indices)
        names = make_lead_names(source.channels)
        self.leads = [names[index] for index in self._channel_indices]
        self._resolve_rate(fs)
        is_trusted = bool(leads) or (self._are_known_leads and source.is_one_patient)
        self._are_known_leads &= is_trusted or len(self.leads) <= _MAX_TRUSTED_LEADS
        self._must_compare_leads = len(self.leads) > 1 and not is_trusted

        channels = {names[index]: source.channels[index] for index in self._channel_indices}
        self._scaling = Scaling(channels, self.fs, unit, source)
        if self.is_live:
            self._check_live_guesses()
        else:
            self._check_guesses(are_leads_given=bool(leads))
            self._scaling.report_assumed_unit()
        if source.rate_guess and not is_standard_rate(self.fs * self._decimation_factor):
            source.add_note(f"read {source.rate_guess}")

    @property
    def gain_is_guessed(self) -> bool:
        """Whether the record states no unit, or one that had to be overruled."""
        return self._scaling.gain_is_guessed

    @property
    def channel_indices(self) -> list[int]:
        """The index of each lead among the file's channels."""
        return list(self._channel_indices)

    def read_chunks(self) -> Iterator[Array]:
        """Yield the signal in chunks: float32 mV, shape (samples, leads), NaN where missing."""
        for values in self._read_and_calibrate_live() if self.is_live else self._read_raw_chunks():
            yield self._scaling.to_millivolts(values)

    def read_blocks(self, block_size: int) -> Iterator[Array]:
        """Yield the signal in blocks of `block_size` samples; the last may be shorter."""
        return split_into_blocks(self.read_chunks(), block_size)

    def read(self) -> Array:
        """Return the entire signal as one array."""
        return np.concatenate([np.empty((0, len(self.leads)), np.float32), *self.read_chunks()])

    def _resolve_rate(self, fs_override: float | None) -> None:
        """Set `fs` and `length` from `fs_override`, or else from the leads' most common rate.

        In a tie the highest rate wins. A rate above MAX_FS is decimated by averaging.
        """
        source = self._source
        rates = [source.channels[index].fs for index in self._channel_indices]
        rate_counts = Counter(rates)
        native_fs = max(rate_counts, key=lambda rate: (rate >= MIN_FS, rate_counts[rate], rate))
        self._reference_lead = rates.index(native_fs)  # the other leads are resampled to match it
        fs = native_fs if fs_override is None else fs_override
        if not math.isclose(fs, native_fs, rel_tol=0.01):
            source.add_note(f"its own rate is {native_fs:g} Hz, but --fs {fs:g} is used")
        if not MIN_FS <= fs <= source.max_fs:
            raise source.make_error(
                f"the rate must be from {MIN_FS:g} to {source.max_fs:g} Hz, not {fs:g}"
                + ("; if that is not its rate, give --fs" if fs_override is None else "")
            )
        self._decimation_factor = math.ceil(fs / MAX_FS)
        self.fs = fs / self._decimation_factor
        if self._decimation_factor > 1:
            source.add_note(f"averaged down from {fs:g} Hz; sample numbers count at {self.fs:g} Hz")
        length = source.get_length(self._channel_indices[self._reference_lead])
        if length == 0:
            raise source.make_error("has no samples")
        self.length = None if length is None else length // self._decimation_factor

    def _read_raw_chunks(self, *, is_preview: bool = False) -> Iterator[Array]:
        """Yield chunks of shape (samples, leads) at `fs`, in the source's units."""
        source, remainder, start = self._source, np.empty((0, len(self.leads))), 0
        chunks = (source.preview if is_preview else source.read)(self._channel_indices)
        # Masked rather than inserted, so that sample numbers remain those of the file.
        native_fs = source.channels[self._channel_indices[self._reference_lead]].fs
        gaps = np.add.outer(source.boundaries_s, np.array([-0.5, 0.5]) * _BOUNDARY_GAP_S)
        gaps = np.rint(gaps * native_fs).astype(int)
        for columns in restore_signs(chunks, source.add_note):
            length = len(columns[self._reference_lead])
            values = np.array([_resample_column(column, length) for column in columns], float).T
            values[np.isinf(values)] = np.nan
            for first, stop in gaps[(gaps[:, 1] > start) & (gaps[:, 0] < start + length)] - start:
                values[max(first, 0) : stop] = np.nan
            start += length
            if self._decimation_factor > 1:
                values = np.concatenate([remainder, values])
                values, remainder = np.split(
                    values, [len(values) - len(values) % self._decimation_factor]
                )
                values = values.reshape(-1, self._decimation_factor, len(self.leads)).mean(axis=1)
            if len(values):
                yield values

    def _read_initial_samples(self) -> Array:
        """Return the first _INITIAL_WINDOWS windows that are not flat or missing, concatenated."""
        windows = filter(
            self._scaling.has_signal,
            split_into_blocks(self._read_raw_chunks(), self._scaling.window_length),
        )
        return np.concatenate([np.empty((0, len(self.leads))), *islice(windows, _INITIAL_WINDOWS)])

    def _find_ecg_segment(self) -> EcgSegment:
        chunks = (list(chunk.T) for chunk in self._read_raw_chunks(is_preview=True))
        return find_ecg_segment(
            chunks, self.fs, is_live=self.is_live, are_known_leads=self._are_known_leads
        )

    def _check_guesses(self, *, are_leads_given: bool) -> None:
        """Fit a file's scale to its heartbeats. Raise if a guess yields no plausible ECG."""
        source, scaling, initial_samples = self._source, self._scaling, self._read_initial_samples()
        is_suspect = scaling.has_implausible_range(initial_samples)
        has_guess = source.rate_guess or scaling.gain_is_guessed or not self._are_known_leads
        if not (
            has_guess or is_suspect or self._must_compare_leads or scaling.is_flat(initial_samples)
        ):
            return
        segment = self._find_ecg_segment()
        if has_ecg := any(segment.is_ecg):
            scaling.fit_scales(segment.columns, segment.beats)
        else:
            scaling.fit_scales(list(initial_samples.T), [None] * len(self.leads))
        if has_ecg and source.rate_guess and self.fs >= _MIN_OVERESTIMATED_FS:
            has_ecg = not all(is_rate_overestimated(column, self.fs) for column in segment.columns)
        if has_ecg:
            self._compare_leads(segment)
            return
        is_too_short = self.length is not None and self.length < MIN_DURATION_S * self.fs
        is_rate_likely = not source.rate_guess or is_standard_rate(
            self.fs * self._decimation_factor
        )
        if is_too_short and is_rate_likely and (self._are_known_leads or len(self.leads) == 1):
            return
        # A flat line is flat at any rate. A guessed lead must be dead: at most two levels.
        levels = np.unique(initial_samples[np.isfinite(initial_samples)])
        if scaling.is_flat(initial_samples) and (self._are_known_leads or len(levels) <= 2):
            return
        unit_guess = scaling.guess and f"with its values taken as {scaling.guess}: give --units"
        if source.rate_guess or not self._are_known_leads or (unit_guess and not are_leads_given):
            raise self._make_no_ecg_error(segment, unit_guess)
        if unit_guess:
            source.add_note(f"no plausible heart shows {unit_guess}")

    def _check_live_guesses(self) -> None:
        """Wait for heartbeats only if several columns are unnamed, or the rate is implausible."""
        has_unnamed_leads = self._must_compare_leads and not self._are_known_leads
        if has_unnamed_leads or (self._source.rate_guess and self._decimation_factor > 1):
            if not any((segment := self._find_ecg_segment()).is_ecg):
                raise self._make_no_ecg_error(segment, "")
            self._compare_leads(segment)

    def _compare_leads(self, segment: EcgSegment) -> None:
        if self._must_compare_leads and not do_beat_together(
            segment, self.fs, are_known_leads=self._are_known_leads
        ):
            names = format_names(self._source, self._channel_indices)
            raise make_selection_error(
                self._source,
                f"{names} do not beat together, so they are not one patient's leads",
                list(compress(self._channel_indices, segment.beats)),
            )

    def _make_no_ecg_error(self, segment: EcgSegment, unit_guess: str) -> Exception:
        """Return an error that names each assumption, and the flag that settles it."""
        lead_guess = "" if self._are_known_leads else f"in {', '.join(self.leads)}"
        if segment.has_pulse_wave:
            lead_guess += ", which looks like a pulse wave or another slow signal"
        guesses = filter(None, [self._source.rate_guess, unit_guess, lead_guess])
        problem = f"no plausible heart shows {'; and '.join(guesses)}"
        if lead_guess:
            return make_selection_error(self._source, problem)
        return self._source.make_error(problem, NoEcgError)

    def _read_and_calibrate_live(self) -> Iterator[Array]:
        """Yield raw chunks. Fit the scale to the first seconds, and refit until beats are found."""
        scaling, chunks = self._scaling, self._read_raw_chunks()
        buffered = np.empty((0, len(self.leads)))
        required_length = _LIVE_WINDOWS * scaling.window_length
        for values in chunks:
            buffered = np.concatenate([buffered, values])
            if len(buffered) < scaling.window_length:
                continue
            if not scaling.has_signal(buffered):
                yield buffered
                buffered = buffered[:0]
            elif len(buffered) >= required_length or not (
                scaling.is_stated and scaling.has_implausible_range(buffered)
            ):
                break
        self._fit_scale(buffered, is_first_fit=True)
        scaling.report_assumed_unit()
        if len(buffered):
            yield buffered
        buffered = buffered[:0]
        for values in chunks:
            yield values
            buffered = np.concatenate([buffered, values])
            if len(buffered) >= required_length:
                if self._fit_scale(buffered):
                    break
                buffered = buffered[:0]
        yield from chunks

    def _fit_scale(self, values: Array, *, is_first_fit: bool = False) -> bool:
        """Fit the scale to `values`, and return whether they contain heartbeats.

        Without heartbeats, refit only if `values` are too large: a quiet lead is not amplified.
        """
        beats = [detect_heartbeats(lead, self.fs) for lead in values.T]
        has_grown = not self._scaling.is_stated and self._scaling.is_too_large(values)
        if any(beats) or has_grown or is_first_fit:
            self._scaling.fit_scales(list(values.T), beats)
        return any(beats)


def _resample_column(column: Array, length: int) -> Array:
    """Return `column` resampled to `length` samples that cover the same duration."""
    if len(column) == length:
        return column
    if len(column) % length == 0:
        return column.reshape(length, -1).mean(axis=1)
    return np.interp(np.arange(length) * len(column) / length, np.arange(len(column)), column)
