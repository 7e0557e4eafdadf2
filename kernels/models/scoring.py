"""Score each beat with a stream's two PCA models, and then decide whether to learn it."""

import math

from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import FUSION, RR, VENTRICULAR
from kernels.models.autoregression import set_interval
from kernels.models.axis import detect_axis_shift
from kernels.models.control_charts import (
    apply_confidence,
    compute_limit_ratio,
    score_features,
    score_shape,
)
from kernels.models.drift import is_drift_present, reset_baseline, update_drift
from kernels.models.excursion import PRESENT_S
from kernels.models.learning import MAX_LEARNED_RATIO, is_misfit, learn_beat, start_learning
from kernels.models.morphology import (
    CHANGED_FRACTION,
    NORMAL_BEAT_WEIGHT,
    compute_morphology_limit,
    count_changed_beat,
    count_normal_beat,
    score_morphology,
)
from kernels.models.pca import CAPACITY
from kernels.models.prematurity import standardise_rr
from kernels.models.run_rule import apply_run_rule, count_outliers
from kernels.models.second_shape import choose_shape, try_second_shape
from kernels.models.state import (
    DRIFT_COUNT,
    DRIFT_PLATEAU,
    FEATURE_COUNT,
    LASTING_CHANGE,
    LEAD_MODEL,
    MODELS,
    NO_RELEARNING,
    SCORES,
    SECOND_SHAPE,
    SPE,
    T2,
    TREND_SCORES,
    WIDTH,
)
from kernels.models.trend import (
    compute_prediction_error,
    compute_score_slope,
    compute_slope_gain,
    compute_squared_distance,
    update_predictor,
)

__all__ = ["LEAD_MODEL", "MODELS", "SCORES", "score_beat"]

# A beat or a lead of lower quality is scored, but neither learned nor counted as a change.
CLEAN_QUALITY = 0.5
# A lead's weight is its squared quality, with this floor so that a beat is always scored.
MIN_QUALITY = 0.01
# A pause or a gap counts as at most this long.
MAX_INTERVAL_S = 2.0
JITTER_RATE = 1 / 8  # tracks a burst of noise within a few beats
MAX_JITTER_STEP = 2.0  # multiple of the template's norm, so that one artefact has a brief effect
# Mild noise can make a beat of the dominant shape fail to match its template. It is still learned
# up to this multiple of the shape limits.
NON_DOMINANT_RATIO = 1.5


@kernel
def score_beat(
    models: Record,
    leads: Array,
    features: Array,
    patterns: Array,
    lead_quality: Array,
    label: int,
    is_dominant: bool,
    quality: float,
    time_s: float,
    scores: Record,
) -> None:
    """Score one beat into `scores`, and learn from it if it is clean and of the dominant shape.

    `features` has NaN for an absent wave, and `lead_quality` is negative for an unusable lead.
    """
    flags_before, update = _get_flags(models), scores.update
    is_clean = quality >= CLEAN_QUALITY
    is_ectopic = (label == VENTRICULAR) | (label == FUSION)
    interval_s = min(time_s - models.last_s, MAX_INTERVAL_S)

    for j in range(FEATURE_COUNT):
        models.latest[j] = features[j]
    models.latest[RR] = standardise_rr(models.sinus, features[RR], label)
    scores.prediction_error_uv = _store_patterns(
        leads, patterns, lead_quality, math.log(features[RR])
    )
    if models.pca.z != models.options.z:
        apply_confidence(models, leads)
    needs_reset = choose_shape(models, leads, time_s)
    score_features(models, scores.features)
    score_shape(models, leads, scores.shape)
    scores.outlier = (
        max(compute_limit_ratio(scores.shape), compute_limit_ratio(scores.features)) > 1
    )
    count_outliers(models.outlier_counts, scores)

    # A loaded basis scores a beat, but only the patient's own model decides on a change.
    shape_ratio = compute_limit_ratio(scores.shape) if models.is_trained else 0.0
    is_changed = False
    if is_clean and models.is_trained:
        for statistic in (T2, SPE):
            apply_run_rule(models, leads, scores, statistic, time_s)
        is_changed = _chart_morphology(models, leads, scores, is_ectopic, time_s)
    is_outlying = is_changed or shape_ratio > MAX_LEARNED_RATIO

    update.relearning, update.has_axis_shift = NO_RELEARNING, False
    if is_clean and not is_ectopic:
        second_shape, is_usual = models.second_shape, 0 < shape_ratio <= NON_DOMINANT_RATIO
        if is_outlying:
            models.outlying_s += interval_s
            is_candidate = is_changed and not second_shape.accepted
            if is_candidate and try_second_shape(models, leads, time_s, interval_s):
                update.relearning, models.outlying_s = SECOND_SHAPE, 0.0
            needs_reset |= is_dominant and models.outlying_s >= models.options.relearn_after_s
        elif is_dominant and not models.is_trained and is_misfit(leads):
            models.misfit_count += 1
            needs_reset = models.misfit_count > models.pca.count  # it started on the wrong shape
        elif is_dominant or is_usual:
            models.outlying_s = max(0.0, models.outlying_s - NORMAL_BEAT_WEIGHT * interval_s)
            learn_beat(models, leads, scores, features[RR], time_s)
            if (
                models.is_trained
                and not second_shape.in_use
                and update_drift(models, leads, time_s)
            ):
                update.relearning = DRIFT_PLATEAU
                reset_baseline(models.drift, leads, models.drift.finding.variable != WIDTH)
        has_one_shape = models.is_trained and not (needs_reset or second_shape.in_use)
        if has_one_shape and (is_dominant or not is_changed):
            update.has_axis_shift = detect_axis_shift(models, leads, time_s)
    if needs_reset:
        update.relearning = LASTING_CHANGE if models.is_trained else NO_RELEARNING
        start_learning(models, leads)

    if not is_ectopic:
        updates_predictor = is_clean and (is_changed or not is_outlying)
        _update_leads(leads, updates_predictor, time_s, time_s + interval_s)
        if updates_predictor and math.isfinite(scores.prediction_error_uv):
            models.error_power += scores.prediction_error_uv * scores.prediction_error_uv
            models.error_count += 1
    models.last_s = time_s

    scores.has_update = flags_before != _get_flags(models)
    scores.has_update |= update.relearning != NO_RELEARNING or update.has_axis_shift
    if scores.has_update:
        update.learning = not models.is_trained
        update.morphology, update.drift = models.morphology.finding, models.drift.finding
        update.axis_shift = models.axis.shift
        for statistic in (T2, SPE):
            update.runs[statistic] = models.runs[statistic]
        for index, is_present in enumerate(_get_presence(models)):
            update.is_present[index] = is_present
    scores.has_trend = models.is_trained and time_s >= models.next_trend_s
    if scores.has_trend:
        models.next_trend_s = time_s + models.options.trend_interval_s
        _report_trend(models, leads, scores.trend)


@kernel
def _get_flags(models: Record) -> tuple[bool, ...]:
    """Return the state of which every change is reported."""
    findings = models.morphology.finding.active, models.drift.finding.active
    runs = models.runs[T2].active, models.runs[SPE].active
    return (models.is_trained, *findings, *runs, *_get_presence(models))


@kernel
def _get_presence(models: Record) -> tuple[bool, bool, bool, bool]:
    """Return MODEL_UPDATE's `is_present`, at the time of the last scored beat."""
    finding, runs, since_s = models.morphology.finding, models.runs, models.last_s - PRESENT_S
    return (
        finding.active and finding.since_s > since_s,
        is_drift_present(models.drift, models.last_s),
        runs[T2].active and runs[T2].last_s > since_s,
        runs[SPE].active and runs[SPE].last_s > since_s,
    )


@kernel
def _chart_morphology(
    models: Record, leads: Array, scores: Record, is_ectopic: bool, time_s: float
) -> bool:
    """Update the morphology chart with a clean beat. Return whether it must not be learned."""
    state = models.morphology
    ratio = score_morphology(leads, False)[0] / compute_morphology_limit(models.options)
    if ratio > CHANGED_FRACTION:
        is_continued = count_changed_beat(models, leads, scores, is_ectopic, time_s)
        # Once a change is reported no changed beat is learned, since that would absorb it silently.
        return is_continued and (ratio > 1 or state.finding.active)
    if ratio > 0:
        count_normal_beat(state)
        models.second_shape.interrupted |= state.changed_count == 0
    return False


@kernel
def _store_patterns(leads: Array, patterns: Array, lead_quality: Array, log_rr: float) -> float:
    """Store `patterns` as the latest. Return the RMS error of their prediction in µV, or NaN."""
    errors = predicted_count = 0.0
    for index in range(len(leads)):
        lead, quality = leads[index], lead_quality[index]
        power = size = 0.0
        for j in range(CAPACITY):
            value = patterns[index, j]
            power += value * value
            size += lead.pca.centre[j] * lead.pca.centre[j]
            lead.latest[j] = value
        set_interval(lead.predictor.autoregression, log_rr)
        lead.size, lead.weight = size, 0.0
        lead.clean = quality >= CLEAN_QUALITY and math.isfinite(power)
        if quality >= 0 and math.isfinite(power):
            lead.weight = max(quality, MIN_QUALITY) * max(quality, MIN_QUALITY)
            if lead.pca.fitted_count:
                errors += compute_prediction_error(lead.predictor, lead.latest)
                predicted_count += CAPACITY
    return 1000 * math.sqrt(errors / predicted_count)


@kernel
def _update_leads(leads: Array, updates_predictor: bool, time_s: float, next_s: float) -> None:
    """Update each lead's jitter, and optionally its predictor, with a non-ventricular beat."""
    for index in range(len(leads)):
        lead = leads[index]
        if lead.weight == 0:
            continue
        if lead.pca.count > 1:
            step = math.sqrt(compute_squared_distance(lead.latest, lead.last_conducted))
            step = min(step, MAX_JITTER_STEP * math.sqrt(lead.size))
            lead.jitter += JITTER_RATE * (step - lead.jitter)
        for j in range(CAPACITY):
            lead.last_conducted[j] = lead.latest[j]
        if updates_predictor and lead.clean:
            update_predictor(lead.predictor, lead.pca, lead.latest, time_s, next_s)


@kernel
def _report_trend(models: Record, leads: Array, trend: Record) -> None:
    trend.error_uv = math.sqrt(models.error_power / models.error_count)
    models.error_power = models.error_count = 0.0
    for variable in range(DRIFT_COUNT):
        trend.changes[variable] = models.drift.changes[variable]
    gain_per_minute = 60 * compute_slope_gain(models.lines)
    for j in range(FEATURE_COUNT):
        trend.slopes[j] = (
            gain_per_minute * models.lines.covariance[j] * models.drift.feature_gain[j]
        )
    largest_lead = 0
    for index in range(len(leads)):
        if leads[index].size > leads[largest_lead].size:
            largest_lead = index
    model, lines = leads[largest_lead].pca, leads[largest_lead].predictor.lines
    for i in range(TREND_SCORES):
        slope = 60 * compute_score_slope(lines, model, i) if model.components else 0.0
        trend.slopes[FEATURE_COUNT + i] = slope / math.sqrt(model.eigenvalues[i] + model.floor)
