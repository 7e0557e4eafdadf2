"""Convert the kernels' results on repolarisation, HRV and forecasts to parts of events."""

import math
import struct
from collections.abc import Sequence
from typing import Any

from kernels.beats.repolarisation import NO_ST
from kernels.core.jit import Record
from kernels.core.rows import get_field_offset, make_unpacker
from kernels.models.forecast import FORECAST, PROJECTION
from kernels.models.series import ST, VARIABLES
from kernels.models.state import SCORES, ST_EPISODE
from monitor.analysis.alarms import AlarmSettings
from monitor.analysis.models.messages import (
    StChange,
    StEpisode,
    format_forecast,
    make_lead_names_unique,
    make_qt_condition,
    make_st_condition,
)
from monitor.analysis.observations import Condition
from monitor.protocol.events import Forecast, Hrv, Projection

ST_TIME_CONSTANT_S = 8.0  # of the running average
ST_RESOLUTION_MV = 0.05  # a value this close to the average is never clipped as noise
QTC_TIME_CONSTANT_S = 20.0  # of the running average
QTC_RESOLUTION_MS = 10.0  # like ST_RESOLUTION_MV
NOMINAL_QRS_MV = 1.0  # with a guessed gain, ST is scaled so that the largest QRS has this height
HORIZON_S = 300.0  # of a projection
UNITS = {"heart_rate": "bpm", "width": "%", "amplitude": "%", "qtc": "ms", "st": "mV"}

_QTC_LEVELS = make_unpacker(SCORES, "clinical.qtc_ms", "clinical.qtc_change_ms")
_HRV = make_unpacker(SCORES, *(f"clinical.hrv.{field}" for field in Hrv.__struct_fields__))
_EXCURSION_FIELDS = "st_active", "qt_active", "qt_is_present", "qt_onset_s"
_EXCURSIONS = make_unpacker(SCORES, *(f"clinical.{name}" for name in _EXCURSION_FIELDS))
_ST_EPISODE = make_unpacker(ST_EPISODE, *ST_EPISODE.names or ())
_ST_EPISODES_OFFSET = get_field_offset(SCORES, "clinical.st_episodes")
_ST_FIELDS = "rate_related_lead", "baseline_bpm", "recent_bpm", "qrs_height"
_ST_CONTEXT = make_unpacker(SCORES, *(f"clinical.{name}" for name in _ST_FIELDS))
_FORECAST = make_unpacker(FORECAST, *FORECAST.names or ())
_RATE_AND_FORECAST_LEAD = make_unpacker(SCORES, "clinical.heart_rate_bpm", "clinical.forecast_lead")
_PROJECTION = make_unpacker(PROJECTION, *PROJECTION.names or ())
_PROJECTIONS_OFFSET = get_field_offset(SCORES, "clinical.projections")
_FORECASTS_OFFSET = get_field_offset(SCORES, "clinical.forecasts")
_ST_OFFSET = get_field_offset(SCORES, "clinical.st_uv")
_ST_CHANGE_OFFSET = get_field_offset(SCORES, "clinical.st_change_uv")


def configure_clinical_trends(
    options: Record, settings: AlarmSettings, gain_is_guessed: bool
) -> None:
    """Write the ST, QTc and heart rate limits of `settings` to `options`."""
    st_limits = settings.st_mv, settings.st_mv, math.inf, settings.st_s
    options["st"] = ST_TIME_CONSTANT_S, ST_RESOLUTION_MV, *st_limits
    options["st_limit_fraction"] = settings.st_mv / NOMINAL_QRS_MV if gain_is_guessed else 0
    qtc_limits = math.inf, settings.qtc_rise_ms, settings.qtc_ms, settings.qt_s
    options["qtc"] = QTC_TIME_CONSTANT_S, QTC_RESOLUTION_MS, *qtc_limits
    options["rate_limits_bpm"] = settings.brady_bpm, settings.tachy_bpm


class ClinicalTrendReader:
    """Decodes the clinical fields of one stream's `SCORES` rows."""

    def __init__(self, leads: Sequence[str], fs: float) -> None:
        self._leads, self._fs = make_lead_names_unique(tuple(leads)), fs
        self._per_lead_int16 = struct.Struct(f"={len(leads)}h")
        self.gain_is_guessed = False
        names = [(name, None) for name in VARIABLES[:ST]] + [("st", lead) for lead in self._leads]
        self._projection_headers = [(name, lead, UNITS[name], HORIZON_S) for name, lead in names]

    def read_levels(self, row: bytes) -> dict[str, Any]:
        """Return the heart rate, ST, QTc and HRV fields of a `Trend`."""
        bpm = _RATE_AND_FORECAST_LEAD.unpack(row)[0]
        qtc_ms, change_ms = _QTC_LEVELS.unpack(row)
        hrv = Hrv(*_HRV.unpack(row))
        return {
            "heart_rate_bpm": None if math.isnan(bpm) else bpm,
            "st_mv": self._read_millivolts(row, _ST_OFFSET),
            "st_change_mv": self._read_millivolts(row, _ST_CHANGE_OFFSET),
            "qtc_ms": None if math.isnan(qtc_ms) else qtc_ms,
            "qtc_change_ms": None if math.isnan(change_ms) else change_ms,
            "hrv": hrv if hrv.intervals else None,
        }

    def read_forecasts(self, row: bytes) -> list[Forecast]:
        """Return the forecasts in `row`, the soonest first."""
        forecasts = []
        rows = _FORECAST.iter_unpack(row[_FORECASTS_OFFSET:_ST_OFFSET])
        for variable, fields in zip(VARIABLES, rows, strict=True):
            probability, seconds, soonest_s, latest_s, change, limit = fields
            if probability:
                lead = (
                    self._leads[_RATE_AND_FORECAST_LEAD.unpack(row)[1]]
                    if variable == "st"
                    else None
                )
                minutes, unit = seconds / 60, UNITS[variable]
                fields = variable, lead, change, limit, (limit - change) / minutes, unit, minutes
                forecast = Forecast(*fields, "", soonest_s / 60, latest_s / 60, probability)
                forecast.message = format_forecast(forecast)
                forecasts.append(forecast)
        return sorted(forecasts, key=lambda item: item.minutes)

    def read_projections(self, row: bytes) -> list[Projection]:
        headers, start = self._projection_headers, _PROJECTIONS_OFFSET
        rows = _PROJECTION.iter_unpack(row[start : start + len(headers) * _PROJECTION.size])
        return [
            Projection(
                *header, value, lower, upper, None if math.isnan(limit) else limit, probability
            )
            for header, (value, lower, upper, limit, probability) in zip(headers, rows, strict=True)
            if math.isfinite(upper - lower + value)
        ]

    def read_rate_related_st(self, row: bytes) -> StChange | None:
        """Return the ST excursion that has just begun, if the heart rate explains it."""
        lead_index = _ST_CONTEXT.unpack(row)[0]
        return self._read_st_change(row, lead_index, True) if lead_index >= 0 else None

    def update_conditions(
        self, row: bytes, st: Condition | None, qt: Condition | None
    ) -> tuple[Condition | None, Condition | None]:
        """Return the new `st` and `qt` conditions, with current values for a held-back alarm."""
        st_active, qt_active, qt_is_present, qt_onset_s = _EXCURSIONS.unpack(row)
        if st_active and (episodes := self._read_st_episodes(row)):
            st = make_st_condition(episodes)
        else:
            st = st._replace(is_present=False) if st and st_active else None
        if qt_is_present:
            qt = make_qt_condition(round(qt_onset_s * self._fs), *_QTC_LEVELS.unpack(row))
        else:
            qt = qt._replace(is_present=False) if qt and qt_active else None
        return st, qt

    def _read_st_episodes(self, row: bytes) -> list[StEpisode]:
        rows = _ST_EPISODE.iter_unpack(
            row[_ST_EPISODES_OFFSET:][: len(self._leads) * _ST_EPISODE.size]
        )
        return [
            StEpisode(
                self._read_st_change(row, index, follows_rate),
                round(onset_s * self._fs),
                confirmed_s,
            )
            for index, (onset_s, confirmed_s, is_present, follows_rate) in enumerate(rows)
            if is_present
        ]

    def _read_st_change(self, row: bytes, lead_index: int, follows_rate: bool) -> StChange:
        _, baseline_bpm, recent_bpm, qrs_height_mv = _ST_CONTEXT.unpack(row)
        lead, levels = self._leads[lead_index], self.read_levels(row)
        return StChange(
            lead,
            levels["st_mv"][lead],
            levels["st_change_mv"][lead],
            (baseline_bpm, recent_bpm) if follows_rate else None,
            qrs_height_mv if self.gain_is_guessed else None,
        )

    def _read_millivolts(self, row: bytes, offset: int) -> dict[str, float | None]:
        microvolts = zip(self._leads, self._per_lead_int16.unpack_from(row, offset), strict=True)
        return {lead: None if uv == NO_ST else uv / 1000 for lead, uv in microvolts}
