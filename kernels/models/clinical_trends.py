"""Track ST, QTc and HRV over minutes, and report them with the forecasts."""

import math

import numpy as np

from kernels.beats.repolarisation import NO_ST, correct_qt_fridericia
from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import SUPRAVENTRICULAR
from kernels.core.vectors import clamp
from kernels.models.axis import accumulate_st
from kernels.models.drift import NOISY_JITTER
from kernels.models.excursion import (
    PRESENT_S,
    compute_limit_fraction,
    confirm_excursion,
    get_change,
    get_limits,
    is_current,
    is_present,
    update_track,
)
from kernels.models.extent import measure_extent
from kernels.models.forecast import update_prediction
from kernels.models.hrv import add_beat, measure_hrv
from kernels.models.series import AMPLITUDE_SERIES, HEART_RATE, QTC, ST, STEP_S, WIDTH_SERIES
from kernels.models.st_rate import is_st_alarming, update_rate_correlation
from kernels.models.state import AMPLITUDE, WIDTH

# QT adapts to the rate over about a minute, so it is corrected by the mean RR over that time.
QT_LAG_S = 60.0
ST_LAG_S = 15.0  # ST adapts faster
RATE_MEMORY_S = 10.0  # of the mean heart rate
AXIS_WAIT_S = (
    30.0  # extra persistence while the QRS is moving, so that an axis shift can be confirmed
)
MAX_CYCLE_S = 2.0
QUIET_JITTER_MV = (
    0.35  # never noisy below this, however small the QRS: about 45 µV of noise per sample
)


@kernel
def update_clinical_trends(
    models: Record,
    networks: Record,
    leads: Array,
    beat: Record,
    is_dominant: bool,
    time_s: float,
    scores: Record,
) -> None:
    """Process the previous beat's measurements, and fill `scores.clinical` if a report is due."""
    state, options, previous = models.clinical, models.options, scores.previous
    add_beat(state.intervals, time_s, beat.rr_ms, beat.previous_label)
    cycle_s = beat.rr_ms / 1000
    is_conducted = 0 <= beat.previous_label <= SUPRAVENTRICULAR and state.was_dominant
    state.was_dominant = is_dominant
    if cycle_s > 0:
        cycle_s = min(cycle_s, MAX_CYCLE_S)
        state.timed_s = min(state.timed_s + cycle_s, QT_LAG_S)
        state.mean_rr_ms += cycle_s / state.timed_s * (1000 * cycle_s - state.mean_rr_ms)
        rate = cycle_s / min(state.timed_s, ST_LAG_S) if state.recent_rr_ms else 1.0
        state.recent_rr_ms += rate * (1000 * cycle_s - state.recent_rr_ms)
        rate = max(state.rate_rr_ms / 1000 / RATE_MEMORY_S, cycle_s / state.timed_s)
        state.rate_rr_ms += (rate if state.rate_rr_ms else 1.0) * (beat.rr_ms - state.rate_rr_ms)
    any_measured, has_new_episode = _update_st(
        models, leads, previous, is_conducted, time_s, cycle_s
    )
    qtc_ms = correct_qt_fridericia(previous.qt_ms, state.mean_rr_ms) if any_measured else np.nan
    update_track(state.qtc, options.qtc, qtc_ms, time_s, cycle_s, 0.0)
    if models.is_trained and time_s >= state.next_step_s:
        state.next_step_s = time_s + STEP_S
        _update_predictions(models, networks, leads, time_s)

    rate_related_lead = _find_rate_related_lead(leads, options.st)
    is_newly_rate_related = rate_related_lead >= 0 and not state.st_is_rate_related
    state.st_is_rate_related = rate_related_lead >= 0
    has_changed = _update_reported_flags(state, leads, time_s) or has_new_episode
    scores.has_clinical_trends = (
        has_changed or is_newly_rate_related or scores.has_trend or scores.has_update
    )
    if scores.has_clinical_trends:
        scores.clinical.rate_related_lead = rate_related_lead if is_newly_rate_related else -1
        _report_levels(state, leads, time_s, scores.clinical)
        _report_predictions(state, leads, scores.clinical)
        measure_hrv(state.intervals, scores.clinical.hrv)


@kernel
def _update_st(
    models: Record,
    leads: Array,
    previous: Record,
    is_conducted: bool,
    time_s: float,
    cycle_s: float,
) -> tuple[bool, bool]:
    """Update each lead's ST track.

    Return whether ST was measurable on any lead, and whether an episode that alarms has begun.
    """
    state, rule = models.clinical, models.options.st
    any_measured = has_new_episode = False
    if models.options.st_limit_fraction:
        rule.fall = rule.rise = models.options.st_limit_fraction * (state.qrs_height or np.inf)
    rate_change = math.log(state.baseline_rr_ms / state.recent_rr_ms)
    wait_s = AXIS_WAIT_S if models.axis.is_moving and not state.st_reported else 0.0
    for index in range(len(leads)):
        lead, st_uv = leads[index], previous.st_uv[index]
        is_measured = is_conducted and st_uv != NO_ST and not _is_noisy(lead)
        any_measured |= is_measured
        st_mv = st_uv / 1000 if is_measured else np.nan
        accumulate_st(lead.axis, st_mv)
        is_new = update_track(lead.st, rule, st_mv, time_s, cycle_s, wait_s)
        update_rate_correlation(lead.st_rate, lead.st, rule.rise, rate_change, cycle_s)
        has_new_episode |= is_new and is_st_alarming(lead)
        if models.is_trained and not state.qrs_height and math.isfinite(get_change(lead.st)):
            _store_baseline(state, leads)
    if has_new_episode:
        _confirm_concurrent_leads(leads, rule, time_s)
    return any_measured, has_new_episode


@kernel
def _confirm_concurrent_leads(leads: Array, rule: Record, time_s: float) -> None:
    """Add every lead that is beyond its limit to the episode that begins at `time_s`.

    Otherwise leads that move together would each raise an alarm, seconds apart.
    """
    for index in range(len(leads)):
        lead = leads[index]
        is_beyond = lead.st.beyond_s > 0 and time_s - lead.st.last_s < PRESENT_S
        if is_beyond and not lead.st_rate.is_rate_related and confirm_excursion(lead.st, rule):
            lead.st.episode_confirmed_s = time_s


@kernel
def _update_reported_flags(state: Record, leads: Array, time_s: float) -> bool:
    """Store which of ST and QTc are active and present. Return whether any of that has changed."""
    has_changed = st_active = False
    for index in range(len(leads)):
        lead = leads[index]
        st_active |= is_st_alarming(lead)
        st_is_present = is_st_alarming(lead) and is_present(lead.st, time_s)
        has_changed |= st_is_present != lead.st_was_present
        lead.st_was_present = st_is_present
    flags = st_active, state.qtc.active, is_present(state.qtc, time_s)
    has_changed |= flags != (state.st_reported, state.qtc_reported, state.qtc_was_present)
    state.st_reported, state.qtc_reported, state.qtc_was_present = flags
    return has_changed


@kernel
def _store_baseline(state: Record, leads: Array) -> None:
    """Store the mean RR and the largest QRS height at the time when ST first has a baseline."""
    state.baseline_rr_ms = state.mean_rr_ms
    for index in range(len(leads)):
        state.qrs_height = max(state.qrs_height, measure_extent(leads[index].pca.centre)[0])


@kernel
def _find_rate_related_lead(leads: Array, rule: Record) -> int:
    """Return the lead with the largest active ST excursion that the rate explains, or -1."""
    furthest_lead, max_fraction = -1, -np.inf
    for index in range(len(leads)):
        track = leads[index].st
        fraction = compute_limit_fraction(track, rule, track.level) if track.active else -np.inf
        if leads[index].st_rate.is_rate_related and fraction > max_fraction:
            furthest_lead, max_fraction = index, fraction
    return furthest_lead


@kernel
def _is_noisy(lead: Record) -> bool:
    """Return whether noise would bias the QRS boundaries outwards, which averaging cannot undo."""
    return lead.jitter > max(NOISY_JITTER * math.sqrt(lead.size), QUIET_JITTER_MV)


@kernel
def _to_microvolts(mv: float) -> int:
    return round(clamp(1000 * mv, NO_ST + 1.0, -NO_ST - 1.0)) if math.isfinite(mv) else NO_ST


@kernel
def _report_levels(state: Record, leads: Array, time_s: float, out: Record) -> None:
    out.st_active, out.qt_is_present = state.st_reported, state.qtc_was_present
    out.qrs_height = state.qrs_height
    out.baseline_bpm, out.recent_bpm = 60_000 / state.baseline_rr_ms, 60_000 / state.recent_rr_ms
    out.qt_active, out.qt_onset_s = state.qtc.active, state.qtc.onset_s
    out.heart_rate_bpm = 60_000 / (state.rate_rr_ms or np.nan)
    out.qtc_ms = state.qtc.level if is_current(state.qtc, time_s) else np.nan
    out.qtc_change_ms = _get_current_change(state.qtc, time_s)
    for index in range(len(leads)):
        lead, track, episode = leads[index], leads[index].st, out.st_episodes[index]
        episode.onset_s, episode.confirmed_s = track.episode_onset_s, track.episode_confirmed_s
        episode.is_present, episode.follows_rate = lead.st_was_present, lead.st_rate.follows
        out.st_uv[index] = _to_microvolts(track.level if is_current(track, time_s) else np.nan)
        out.st_change_uv[index] = _to_microvolts(_get_current_change(track, time_s))


@kernel
def _get_current_change(track: Record, time_s: float) -> float:
    return get_change(track) if is_current(track, time_s) else np.nan


@kernel
def _update_predictions(models: Record, networks: Record, leads: Array, time_s: float) -> None:
    """Add each variable's value, in the terms of a trend event, and predict it anew."""
    state, options, qtc = models.clinical, models.options, models.clinical.qtc
    for index in range(ST + len(leads)):
        variable = min(index, ST)
        prediction = leads[index - ST].st_prediction if variable == ST else state.predictions[index]
        is_alarming = False
        if variable == HEART_RATE:
            value = 60_000 / (state.rate_rr_ms or np.nan)
            lower, upper = options.rate_limits_bpm[0], options.rate_limits_bpm[1]
        elif variable in (WIDTH_SERIES, AMPLITUDE_SERIES):
            drift_index = WIDTH if variable == WIDTH_SERIES else AMPLITUDE
            value, limit = models.drift.changes[drift_index], options.drift_limits[drift_index]
            value, lower, upper = _to_percent(value), _to_percent(-limit), _to_percent(limit)
        elif variable == QTC:
            value, is_alarming = _get_current_change(qtc, time_s), qtc.active
            lower, upper = -np.inf, min(options.qtc.rise, options.qtc.absolute_limit - qtc.baseline)
        else:
            track = leads[index - ST].st
            value, is_alarming = _get_current_change(track, time_s), track.active
            fall, upper = get_limits(track, options.st)
            lower = -fall
        update_prediction(prediction, networks, variable, time_s, value, (lower, upper))
        if is_alarming or variable == HEART_RATE:
            prediction.forecast.probability = 0.0


@kernel
def _to_percent(log_ratio: float) -> float:
    return 100 * math.expm1(log_ratio)


@kernel
def _report_predictions(state: Record, leads: Array, out: Record) -> None:
    """Report every projection. One lead's ST forecast is reported until it lapses."""
    for variable in range(ST):
        out.projections[variable] = state.predictions[variable].projection
        out.forecasts[variable] = state.predictions[variable].forecast
    has_lapsed = leads[state.forecast_lead].st_prediction.forecast.probability == 0
    for index in range(len(leads)):
        prediction, best = leads[index].st_prediction, leads[state.forecast_lead].st_prediction
        out.projections[ST + index] = prediction.projection
        if has_lapsed and prediction.forecast.probability > best.forecast.probability:
            state.forecast_lead = index
    out.forecast_lead = state.forecast_lead
    out.forecasts[ST] = leads[state.forecast_lead].st_prediction.forecast
