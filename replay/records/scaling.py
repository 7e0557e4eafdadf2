"""Scale each lead to millivolts. If its unit is unstated or impossible, guess and add a note."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.records.heartbeats import MIN_LEVELS, Heartbeats
from replay.records.source import Array, Channel, Source
from replay.records.units import DEFAULT_GAIN, parse_millivolts, parse_units

WINDOW_S = 2  # contains a beat at any rate above 30 bpm
# An ECG's range in a window stays within these limits, even in heavy noise or asystole. Values in
# volts, microvolts or ADC counts do not.
_MIN_RANGE_MV = 0.008
_MAX_RANGE_MV = 30.0
_MIN_QRS_MV = 0.06  # the analysis treats smaller complexes as asystole
_RANGE_PERCENTILE = 75  # above the windows with a lead off, and below those with artefacts
_MAX_LEAD_RATIO = 200  # between the heights of two leads' heartbeats in one unit
_LOW_QRS_MV = 0.4  # a guessed scale should give at least this QRS height
_HIGH_QRS_MV = 8.0  # and at most this


class Scale(NamedTuple):
    """Millivolts are (value - zero) × factor."""

    factor: float = 1.0
    zero: float = 0.0
    guess: str = ""  # the assumed unit, or "" if none was guessed


class Scaling:
    """The scales of all leads.

    `unit`, from --units, is never overridden. A file's unit is overridden only if it gives the
    detected heartbeats an impossible amplitude.
    """

    def __init__(
        self, channels: dict[str, Channel], fs: float, unit: str | None, source: Source
    ) -> None:
        self._names, self._add_note = list(channels), source.add_note
        self.window_length = round(WINDOW_S * fs)
        self._has_unit_override = unit is not None
        self._stated_factors = [
            parse_units(unit) if unit else (parse_millivolts(channel.unit) or 0.0) / channel.gain
            for channel in channels.values()
        ]  # mV per unit, or 0 where no unit is stated
        self.is_stated = all(self._stated_factors)
        self._assumed_unit = "" if self.is_stated or source.is_in_memory else "mV"
        if not unit and any(channel.is_gain_assumed for channel in channels.values()):
            self._assumed_unit = f"converter counts at {DEFAULT_GAIN:g}/mV"
        self._scales = [
            Scale(factor or 1.0, channel.zero)
            for factor, channel in zip(self._stated_factors, channels.values(), strict=True)
        ]

    @property
    def guess(self) -> str:
        """The guessed units, or "" if none was guessed."""
        return " and ".join(dict.fromkeys(scale.guess for scale in self._scales if scale.guess))

    @property
    def gain_is_guessed(self) -> bool:
        return bool(self.guess or self._assumed_unit)

    def report_assumed_unit(self) -> None:
        """Add a note if no unit is stated, unless `fit_scales` has added one for its guess."""
        if self._assumed_unit and not self.guess:
            self._add_note(
                f"states no unit; taken as {self._assumed_unit}, unless --units says otherwise"
            )

    def to_millivolts(self, values: Array) -> Array:
        scaled = np.empty(values.shape, np.float32)
        with np.errstate(over="ignore"):  # lead by lead, since NumPy is slow along short rows
            for lead, (factor, zero, _) in enumerate(self._scales):
                scaled[:, lead] = (values[:, lead] - zero) * factor
        return scaled

    def has_signal(self, values: Array) -> bool:
        return any(map(self._measure_range, values.T))

    def is_flat(self, values: Array) -> bool:
        """Return whether every lead (column) of `values` is too small to contain beats."""
        return not self.guess and max(self._measure_ranges_mv(values)) < 2 * _MIN_QRS_MV

    def has_implausible_range(self, values: Array) -> bool:
        """Return whether any lead's range is outside that of an ECG; only beats can confirm it."""
        return any(
            range_mv and not _MIN_RANGE_MV <= range_mv <= _MAX_RANGE_MV
            for range_mv in self._measure_ranges_mv(values)
        )

    def is_too_large(self, values: Array) -> bool:
        return max(self._measure_ranges_mv(values)) > _MAX_RANGE_MV

    def fit_scales(self, columns: Sequence[Array], beats: Sequence[Heartbeats | None]) -> None:
        """Rescale the `columns` that are implausible as mV, given their `beats`, and add a note.

        Leads with the same stated unit, or with none, take the scale of the largest with beats.
        """
        amplitudes = [
            lead_beats.height if lead_beats else self._measure_range(values)
            for values, lead_beats in zip(columns, beats, strict=True)
        ]
        # Without a stated unit, far smaller heartbeats than the largest have another unit.
        groups = [
            (
                factor,
                bool(not factor and lead_beats and amplitude * _MAX_LEAD_RATIO < max(amplitudes)),
            )
            for factor, lead_beats, amplitude in zip(
                self._stated_factors, beats, amplitudes, strict=True
            )
        ]
        for group in dict.fromkeys(groups):
            factor, leads = group[0], [lead for lead, other in enumerate(groups) if other == group]
            largest = max(leads, key=lambda lead: (bool(beats[lead]), amplitudes[lead]))
            amplitude, has_beats = amplitudes[largest], bool(beats[largest])
            values = columns[largest][np.isfinite(columns[largest])]
            range_mv = amplitude * self._scales[largest].factor
            min_mv = _MIN_QRS_MV if has_beats else _MIN_RANGE_MV
            is_quantisation_noise = range_mv < min_mv and len(np.unique(values)) < MIN_LEVELS
            if not amplitude or min_mv <= range_mv <= _MAX_RANGE_MV or is_quantisation_noise:
                continue
            # A stated unit stands for a lead whose own heartbeats confirm it.
            leads = [
                lead
                for lead in leads
                if not (beats[lead] and _MIN_QRS_MV <= amplitudes[lead] * factor <= _MAX_RANGE_MV)
            ]
            names = ", ".join(self._names[lead] for lead in leads)
            problem = (
                f"a range of {amplitude * (factor or 1):.4g} in {names} cannot be an ECG in mV"
            )
            is_refuted = has_beats and not _MIN_RANGE_MV <= range_mv <= _MAX_RANGE_MV
            if factor and (self._has_unit_override or not is_refuted):
                self._add_note(f"{problem}; kept as stated, but check --units")
                continue
            scale = _guess_scale(values, amplitude, has_beats)
            self._add_note(f"{problem}; taken as {scale.guess}, unless --units says otherwise")
            for lead in leads:
                self._scales[lead] = scale

    def _measure_ranges_mv(self, values: Array) -> list[float]:
        return [
            self._measure_range(column) * scale.factor
            for column, scale in zip(values.T, self._scales, strict=True)
        ]

    def _measure_range(self, values: Array) -> float:
        """Return the typical peak-to-peak range of `values`, skipping flat and missing windows."""
        window_length = max(min(self.window_length, len(values)), 1)
        windows = values[: len(values) // window_length * window_length].reshape(-1, window_length)
        ranges = np.fmax.reduce(windows, 1) - np.fmin.reduce(windows, 1)
        ranges = ranges[ranges > 0]
        return float(np.percentile(ranges, _RANGE_PERCENTILE)) if len(ranges) else 0.0


def _guess_scale(values: Array, amplitude: float, has_beats: bool) -> Scale:
    """Return the most likely scale. `amplitude` is the QRS height, or else the typical range."""
    level = float(np.median(values))
    if amplitude > _MAX_RANGE_MV and np.array_equal(values, np.rint(values)):
        # An unsigned ADC's baseline is near the middle of its range, a power of two.
        zero = 2.0 ** round(math.log2(level)) if level > 0 and values.min() >= 0 else 0.0
        if amplitude / DEFAULT_GAIN < _HIGH_QRS_MV and (zero or amplitude / 1000 < _LOW_QRS_MV):
            return Scale(1 / DEFAULT_GAIN, zero, f"converter counts at {DEFAULT_GAIN:g}/mV")
    for name, factor in (("mV", 1.0), ("V", 1e3), ("uV", 1e-3), ("nV", 1e-6)):
        if _LOW_QRS_MV / 4 < amplitude * factor < _HIGH_QRS_MV * (1.25 if has_beats else 2):
            return Scale(factor, 0.0, name)
    gain = 10.0 ** math.floor(math.log10(amplitude / _LOW_QRS_MV))
    return Scale(1 / gain, level, f"converter counts at {gain:g}/mV")
