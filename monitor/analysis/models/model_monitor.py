"""The Python side of the PCA models: their settings, and their results as events."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import msgspec
import numpy as np

from kernels.core.jit import Array, Record
from kernels.core.labels import FEATURES, RR
from kernels.core.rows import make_unpacker
from kernels.core.timebase import PATTERN_TIMES_MS
from kernels.models.state import (
    DRIFT_PLATEAU,
    LASTING_CHANGE,
    LEAD_MODEL,
    MODEL_NAMES,
    MODELS,
    SCORES,
    SECOND_SHAPE,
    SLOPES,
    STATISTICS,
)
from monitor.analysis.alarms import KINDS, AlarmSettings
from monitor.analysis.event_headers import EventSequencer
from monitor.analysis.models.basis import load_basis
from monitor.analysis.models.clinical_trends import ClinicalTrendReader, configure_clinical_trends
from monitor.analysis.models.configuration import (
    configure_models,
    create_initial_state,
    set_confidence,
)
from monitor.analysis.models.messages import (
    Finding,
    format_axis_shift,
    format_rate_related_st,
    make_chart_condition,
    make_drift_condition,
    make_lead_names_unique,
    make_morphology_condition,
    make_st_evidence,
)
from monitor.analysis.observations import Condition
from monitor.analysis.settings import ModelSettings
from monitor.analysis.snapshot import StoredArray, load_array, store_array
from monitor.errors import InputError
from monitor.protocol.events import AlarmKind, Beat, Forecast, Status, Trend

SNAPSHOT_VERSION = 2  # in 1, the feature model had RR in ms
_KINDS = KINDS.list_by_source("models")
_CHART_KINDS: tuple[AlarmKind, ...] = ("t2", "spe")  # in the order of STATISTICS
_QRS_KINDS: tuple[AlarmKind, ...] = ("morphology", "drift", *_CHART_KINDS)  # as in `is_present`

# numpy takes 10 µs to turn a row of SCORES into tuples, so rows stay bytes and are read in parts.
_CONTENTS = make_unpacker(SCORES, "has_update", "has_trend", "has_clinical_trends")
_CHANGES = make_unpacker(SCORES, "trend.error_uv", "trend.changes")
_SLOPES = make_unpacker(SCORES, "trend.slopes")

_RELEARNING_REASONS = {
    SECOND_SHAPE: (
        "second_shape",
        "A second QRS comes and goes, and has been learnt as usual too.",
    ),
    LASTING_CHANGE: ("lasting_change", "The QRS has changed for good, and is being learnt anew."),
    DRIFT_PLATEAU: ("settled_drift", "The drift has settled, and is part of the baseline now."),
}


class _Snapshot(msgspec.Struct):
    version: int
    leads: int
    state: StoredArray
    lead_state: StoredArray
    learning: bool
    morphology: Condition | None
    drift: Condition | None
    st: Condition | None = None
    qt: Condition | None = None
    gain_is_guessed: bool = False
    t2: Condition | None = None
    spe: Condition | None = None


class ModelMonitor:
    """Owns the state of `kernels.models.scoring.score_beat`, and converts its scores to events."""

    conditions: dict[AlarmKind, Condition | None]  # a new object whenever one changes
    last_cause_samples: dict[AlarmKind, int]  # of those that end some beats after their cause

    def __init__(
        self,
        settings: ModelSettings,
        leads: Sequence[str],
        sequencer: EventSequencer,
        alarm_settings: AlarmSettings | None = None,
    ) -> None:
        self.state = np.empty(1, MODELS)
        self.lead_state = np.empty(len(leads), LEAD_MODEL)
        self._settings, self._alarm_settings = settings, alarm_settings or AlarmSettings()
        self._clinical_reader = ClinicalTrendReader(leads, sequencer.fs)
        self._leads = tuple(leads)
        self._sequencer = sequencer
        self._basis = None if settings.basis is None else load_basis(settings.basis)
        self._start_learning()

    def process_update(self, beat: Beat, row: bytes) -> Sequence[Trend | Status]:
        """Update the conditions from the `SCORES` `row` of `beat`, and return its other events."""
        has_update, has_trend, has_clinical_trends = _CONTENTS.unpack(row)
        events: list[Trend | Status] = []
        forecasts = self._clinical_reader.read_forecasts(row) if has_clinical_trends else []
        if has_update:
            events += self._apply_update(beat, row, forecasts)
        if has_clinical_trends:
            old = self.conditions
            st, qt = self._clinical_reader.update_conditions(row, old["st"], old["qt"])
            self.conditions = old | {"st": st, "qt": qt}
            if change := self._clinical_reader.read_rate_related_st(row):
                message, detail = format_rate_related_st(change), make_st_evidence(change)
                events.append(self._make_status(beat.sample, "st_follows_rate", message, **detail))
        if has_trend:
            events.append(self._make_trend(beat.sample, row, forecasts))
        return events

    def restart_learning(self, sample: int) -> list[Status]:
        """Reset the models, end their conditions, and return the status event for that."""
        outlier_counts = self.state["outlier_counts"].copy()
        self._start_learning()
        self.state["outlier_counts"] = outlier_counts
        message = "The usual beat is being learnt anew, on request."
        return [self._make_status(sample, "relearning", message, reason="requested")]

    def set_limits(self, alarm_settings: AlarmSettings) -> None:
        """Use the confidence and the limits of `alarm_settings` from the next beat on."""
        self._alarm_settings = alarm_settings
        confidence = alarm_settings.confidence or self._settings.confidence
        set_confidence(self.state, confidence)
        configure_clinical_trends(self.state["options"], alarm_settings, self.gain_is_guessed)

    def count_outliers(self) -> list[tuple[str, str, int]]:
        """Return the beats so far that were above each limit, by model and statistic."""
        counts = self.state["outlier_counts"].ravel().tolist()
        return [
            (*key, count)
            for key, count in zip(product(MODEL_NAMES, STATISTICS), counts, strict=True)
        ]

    @property
    def gain_is_guessed(self) -> bool:
        """Whether the scale to mV is a guess, so that ST limits are relative to the QRS height."""
        return self._clinical_reader.gain_is_guessed

    @gain_is_guessed.setter
    def gain_is_guessed(self, is_guessed: bool) -> None:
        if is_guessed != self.gain_is_guessed:
            self._clinical_reader.gain_is_guessed = is_guessed
            self.set_limits(self._alarm_settings)

    def get_view(self) -> dict[str, Any]:
        """Return the latest, template and predicted QRS in mV, and the features' contributions."""
        return {
            "learning": self.learning,
            "times_ms": PATTERN_TIMES_MS.tolist(),
            "leads": [
                {
                    "name": name,
                    "latest": _round_pattern(lead["latest"], lead["weight"] > 0),
                    "template": _round_pattern(lead["pca"]["mean"], lead["pca"]["count"] > 0),
                    "predicted": _round_pattern(
                        lead["predictor"]["next"], lead["pca"]["fitted_count"]
                    ),
                }
                for name, lead in zip(self._leads, self.lead_state, strict=True)
            ],
            "contributions": {
                "t2": self._compute_feature_contributions("whitened"),
                "spe": self._compute_feature_contributions("residual"),
            },
        }

    def take_snapshot(self) -> bytes:
        arrays = len(self._leads), store_array(self.state), store_array(self.lead_state)
        conditions: dict[Any, Any] = self.conditions
        saved = _Snapshot(
            SNAPSHOT_VERSION,
            *arrays,
            self.learning,
            gain_is_guessed=self.gain_is_guessed,
            **conditions,
        )
        return msgspec.msgpack.encode(saved)

    def restore_snapshot(self, data: bytes) -> None:
        """Restore the snapshot `data`, but keep the current settings."""
        try:
            saved = msgspec.msgpack.decode(data, type=_Snapshot)
        except msgspec.DecodeError as error:
            raise InputError(f"the saved models are damaged: {error}") from error
        if saved.version not in (1, SNAPSHOT_VERSION) or saved.leads != len(self._leads):
            raise InputError(
                f"the saved models have version {saved.version} and {saved.leads} leads, expected "
                f"version 1 to {SNAPSHOT_VERSION} and {len(self._leads)} leads"
            )
        load_array(saved.state, self.state, "state")
        load_array(saved.lead_state, self.lead_state, "lead_state")
        self.learning, self.gain_is_guessed = saved.learning, saved.gain_is_guessed
        self.conditions = {kind: getattr(saved, kind) for kind in _KINDS}
        configure_models(self.state, self.lead_state, self._settings)
        self.set_limits(self._alarm_settings)
        if saved.version == 1:
            _reset_rr_feature(self.state["pca"][0])

    def _start_learning(self) -> None:
        state, lead_state = create_initial_state(self._settings)
        self.state.view(np.uint8)[:] = state
        self.lead_state.view(np.uint8).reshape(len(self._leads), -1)[:] = lead_state
        self.set_limits(self._alarm_settings)
        self.learning = True
        self.conditions, self.last_cause_samples = dict.fromkeys(_KINDS), {}
        if self._basis:
            for name, model in zip(self._leads, self.lead_state["pca"], strict=True):
                self._basis.get_lead_basis(name).initialise_model(model)

    def _apply_update(self, beat: Beat, row: bytes, forecasts: list[Forecast]) -> list[Status]:
        update = np.frombuffer(row, SCORES)["update"].item()
        learning, relearning, morphology, drift, has_axis_shift, axis_shift, runs, presence = update
        leads, fs, old = self._leads, self._sequencer.fs, self.conditions
        self.conditions = new = old | dict.fromkeys(_QRS_KINDS)
        if (finding := Finding(*morphology)).active:
            new["morphology"] = old["morphology"] or make_morphology_condition(finding, leads, fs)
        if (finding := Finding(*drift)).active:
            new["drift"] = old["drift"] or make_drift_condition(finding, beat, leads, fs, forecasts)
        self.last_cause_samples = {"morphology": round(Finding(*morphology).since_s * fs)}
        for statistic, run in zip(_CHART_KINDS, runs, strict=True):
            self.last_cause_samples[statistic] = round(run["last_s"] * fs)
            if run["active"]:
                new[statistic] = old[statistic] or make_chart_condition(statistic, run, leads, fs)
        for kind, is_present in zip(_QRS_KINDS, map(bool, presence), strict=True):
            if condition := new[kind]:
                new[kind] = condition._replace(is_present=is_present)

        events = []
        if relearning:
            reason, message = _RELEARNING_REASONS[relearning]
            events.append(self._make_status(beat.sample, "relearning", message, reason=reason))
        if has_axis_shift:
            events.append(self._make_axis_shift_status(beat.sample, *axis_shift))
        if self.learning and not learning:
            events.append(
                self._make_status(beat.sample, "learnt", "The usual beat has been learnt.")
            )
        self.learning = learning
        return events

    def _make_axis_shift_status(
        self, sample: int, onset_s: float, change: float, lead: int, st_steps_mv: Array
    ) -> Status:
        leads = make_lead_names_unique(self._leads)
        steps_mv = dict(zip(leads, (st_steps_mv.round(2) + 0.0).tolist(), strict=False))
        return self._make_status(
            sample,
            "axis_shift",
            format_axis_shift(steps_mv),
            onset_sample=round(onset_s * self._sequencer.fs),
            change_percent=round(100 * change, 1),
            lead=self._leads[lead],
            st_baseline_change_mv=steps_mv,
        )

    def _make_status(self, sample: int, status: str, message: str, **detail: Any) -> Status:
        header = self._sequencer.make_header("status", sample)
        return Status(**header, status=status, message=message, detail=detail)

    def _make_trend(self, sample: int, row: bytes, forecasts: list[Forecast]) -> Trend:
        error_uv, width, amplitude, shape = _CHANGES.unpack(row)
        return Trend(
            **self._sequencer.make_header("trend", sample),
            slopes=dict(zip(SLOPES, _SLOPES.unpack(row), strict=True)),
            prediction_error_uv=None if math.isnan(error_uv) else error_uv,
            changes_percent={
                "width": 100 * math.expm1(width),
                "amplitude": 100 * math.expm1(amplitude),
                "shape": 100 * shape,
            },
            forecasts=forecasts,
            projections=self._clinical_reader.read_projections(row),
            **self._clinical_reader.read_levels(row),
        )

    def _compute_feature_contributions(self, field: str) -> dict[str, float]:
        """Return each feature's fraction of `field` for the last beat; empty if it had no score."""
        model = self.state["pca"][0]
        squares = model[field][: len(FEATURES)] ** 2
        if not (model["components"] and squares.any()):
            return {}
        return dict(zip(FEATURES, (squares / squares.sum()).round(4).tolist(), strict=True))


def _reset_rr_feature(model: Record) -> None:
    """Reset the RR statistics of the feature `model` to those of a typical beat."""
    for field in ("mean", "alternate_mean", "centre"):
        model[field][RR] = 0
    model["scatter"][RR] = model["scatter"][:, RR] = 0
    model["gain"][RR] = 1


def _round_pattern(pattern: Array, is_available: bool) -> list[float] | None:
    return pattern.round(4).tolist() if is_available else None
