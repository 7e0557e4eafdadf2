"""Train the models on an admitted beat, and reset them."""

import math

from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import RR
from kernels.models.axis import reset_axis
from kernels.models.drift import reset_baseline
from kernels.models.limits import update_calibration
from kernels.models.pca import cross_validate, learn_vector, refit_model, reset_model
from kernels.models.state import FEATURE_COUNT
from kernels.models.trend import compute_squared_distance, update_lines

# Beats are learned up to this multiple of the limits. A gate at the limits themselves would
# truncate the tails, and the model would shrink at every refit.
MAX_LEARNED_RATIO = 4.0
# A feature is clipped to this many standard deviations for learning, since delineation can jump.
CLIP_DEVIATIONS = 4.0
# An eigendecomposition costs as much as scoring a hundred beats. Between fits only the mean moves.
REFIT_BEATS = 150
# Before there are limits, a beat this far from the mean, relative to its norm, has another shape.
MISFIT_FRACTION = 0.8


@kernel
def start_learning(models: Record, leads: Array) -> None:
    """Reset the QRS models and end their conditions. The limits' calibration is retained."""
    models.is_trained = models.morphology.finding.active = False
    models.morphology.changed_count = models.outlying_s = models.lines.weight = 0.0
    models.misfit_count, models.second_shape.support_s = 0, 0.0
    models.second_shape.accepted = models.second_shape.in_use = False
    for run in models.runs:
        run.active, run.cusum, run.beats = False, 0.0, 0
    reset_model(models.pca)
    reset_axis(models.axis, leads)
    reset_baseline(models.drift, leads, False)
    for index in range(len(leads)):
        reset_model(leads[index].pca)
        leads[index].predictor.lines.weight = 0.0


@kernel
def is_misfit(leads: Array) -> bool:
    """Return whether the latest beat clearly differs from those learned so far."""
    distance = size = 0.0
    for index in range(len(leads)):
        lead = leads[index]
        if lead.clean and lead.pca.count:
            distance += lead.weight * compute_squared_distance(lead.latest, lead.pca.mean)
            size += lead.weight * (lead.size + lead.jitter * lead.jitter)
    return distance > MISFIT_FRACTION * MISFIT_FRACTION * size


@kernel
def _calibrate_chart(calibration: Record, limit_ratio: float, z: float, retention: float) -> None:
    if math.isfinite(limit_ratio):
        update_calibration(
            calibration, min(limit_ratio, MAX_LEARNED_RATIO) * calibration.widening, z, retention
        )


@kernel
def _learn_and_refit(model: Record, vector: Array, learning_beats: int) -> None:
    """Learn `vector`, and refit if due: at doubling intervals, and then every REFIT_BEATS."""
    cross_validate(model)
    learn_vector(model, vector)
    fitted = model.fitted_count
    if model.count >= max(learning_beats, fitted + min(fitted, REFIT_BEATS)):
        refit_model(model)


@kernel
def learn_beat(models: Record, leads: Array, scores: Record, rr_ms: float, time_s: float) -> None:
    """Update the models and their calibration with the latest beat, which has been scored."""
    options, model = models.options, models.pca
    is_early = models.sinus.last_was_early  # prematurity is never learned, however frequent
    if options.calibrated and models.is_trained:
        z, retention = options.calibration_z, model.retention
        features, shape = scores.features, scores.shape
        if not is_early:
            _calibrate_chart(models.feature_t2, features.t2 / features.t2_limit, z, retention)
            _calibrate_chart(models.feature_spe, features.spe / features.spe_limit, z, retention)
        _calibrate_chart(models.shape_t2, shape.t2 / shape.t2_limit, z, retention)
        _calibrate_chart(models.shape_spe, shape.spe / shape.spe_limit, z, retention)
    for j in range(FEATURE_COUNT):
        value = models.latest[j]
        if model.components and abs(model.centred[j]) > CLIP_DEVIATIONS:
            clipped = math.copysign(CLIP_DEVIATIONS, model.centred[j])
            value = model.centre[j] + clipped / model.gain[j]
        models.clipped_features[j] = value
    if is_early:
        models.clipped_features[RR] = math.nan
    _learn_and_refit(model, models.clipped_features, options.learning_beats)
    models.clipped_features[RR] = rr_ms  # so that RR's trend is that of the heart rate
    update_lines(models.lines, models.clipped_features, time_s)
    for index in range(len(leads)):
        lead = leads[index]
        if lead.clean:
            _learn_and_refit(lead.pca, lead.latest, options.learning_beats)
            models.is_trained |= lead.pca.fitted_count > 0
