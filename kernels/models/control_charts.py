"""Score one beat on the control charts: both models' statistics, limits and top contributors."""

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.models.limits import rescale_calibration
from kernels.models.pca import CAPACITY, ROUNDING_FLOOR, score_vector, set_component_count
from kernels.models.state import SPE, T2

# A shape model's variance along every component has a floor, with these three standard deviations.
TEMPLATE_FLOOR = 0.04  # fraction of the template's norm
SAMPLE_FLOOR_MV = 0.01  # at each sample
# Noise makes successive beats differ, and so widens the limits. A new shape repeats, and does not.
JITTER_FLOOR = 0.3  # fraction of the lead's jitter


@kernel
def compute_limit_ratio(result: Record) -> float:
    """Return the larger of T² and SPE, each divided by its limit; 0 if there is no score."""
    if result.t2_limit == 0:
        return 0.0
    return max(result.t2 / result.t2_limit, result.spe / result.spe_limit)


@kernel
def clear_score(result: Record) -> None:
    result.t2 = result.t2_limit = result.spe = result.spe_limit = 0.0
    _clear_contributors(result)


@kernel
def _clear_contributors(result: Record) -> None:
    result.first.variable = result.second.variable = result.third.variable = 0
    result.first.fraction = result.second.fraction = result.third.fraction = 0.0


@kernel
def is_t2_leading(result: Record) -> bool:
    """Return whether T² is higher than SPE relative to its limit, and so gives the contributors."""
    return result.t2 * result.spe_limit > result.spe * result.t2_limit


@kernel
def _rank_contributors(
    result: Record, model: Record, statistic: int, weights: tuple[float, float], first_variable: int
) -> None:
    """Merge the variables of `model`, numbered from `first_variable`, into the top three."""
    contributions, total, weight = model.residual, result.spe, weights[1]
    if statistic == T2:
        contributions, total, weight = model.whitened, result.t2, weights[0]
    if total <= 0:
        return
    first, second, third = result.first, result.second, result.third
    scale = weight / total
    for j in range(model.size):
        fraction = scale * contributions[j] * contributions[j]
        if fraction <= third.fraction:
            continue
        slot = third
        if fraction > second.fraction:
            third.variable, third.fraction = second.variable, second.fraction
            slot = second
        if fraction > first.fraction:
            second.variable, second.fraction = first.variable, first.fraction
            slot = first
        slot.variable, slot.fraction = first_variable + j, fraction


@kernel
def _compute_spe_limit(model: Record) -> float:
    return model.spe_limit + model.z * model.z * model.floor


@kernel
def apply_confidence(models: Record, leads: Array) -> None:
    """Move every limit to the confidence in `models.options`, which has just been changed."""
    options = models.options
    feature_ratios, t2_sum, spe_sum, count = _move_limits(models.pca, options.z), 0.0, 0.0, 0
    for index in range(len(leads)):
        t2_ratio, spe_ratio = _move_limits(leads[index].pca, options.z)
        if leads[index].pca.components:
            t2_sum, spe_sum, count = t2_sum + t2_ratio, spe_sum + spe_ratio, count + 1
    if options.calibrated:
        rescale_calibration(models.feature_t2, feature_ratios[0], options.calibration_z)
        rescale_calibration(models.feature_spe, feature_ratios[1], options.calibration_z)
        rescale_calibration(models.shape_t2, t2_sum / count, options.calibration_z)
        rescale_calibration(models.shape_spe, spe_sum / count, options.calibration_z)


@kernel
def _move_limits(model: Record, z: float) -> tuple[float, float]:
    """Set the confidence of `model` to `z`. Return its new limits divided by the old ones."""
    t2_limit, spe_limit, model.z = model.t2_limit, _compute_spe_limit(model), z
    if model.components:
        set_component_count(model, model.components)
    return model.t2_limit / t2_limit, _compute_spe_limit(model) / spe_limit


@kernel
def _add_model_score(
    result: Record, model: Record, vector: Array, weights: tuple[float, float]
) -> None:
    """Score `vector`, and add T², SPE and their limits to `result` with the two `weights`."""
    score_vector(model, vector)
    result.t2 += weights[0] * model.t2
    result.spe += weights[1] * model.spe
    result.t2_limit += weights[0] * model.t2_limit
    result.spe_limit += weights[1] * _compute_spe_limit(model)


@kernel
def score_features(models: Record, result: Record) -> None:
    """Score the latest features into `result`."""
    clear_score(result)
    if models.pca.components:
        _add_model_score(result, models.pca, models.latest, (1.0, 1.0))
        result.t2_limit *= models.feature_t2.widening
        result.spe_limit *= models.feature_spe.widening
        rank_feature_contributors(models, T2 if is_t2_leading(result) else SPE, result)


@kernel
def rank_feature_contributors(models: Record, statistic: int, result: Record) -> None:
    """Set the contributors of `result`, the latest features' score, to those of `statistic`."""
    _clear_contributors(result)
    first_variable = np.int64(0)  # a literal 0 would compile the callee twice
    _rank_contributors(result, models.pca, statistic, (1.0, 1.0), first_variable)


@kernel
def _compute_variance_floor(lead: Record) -> float:
    noise = JITTER_FLOOR * lead.jitter
    level = CAPACITY * SAMPLE_FLOOR_MV * SAMPLE_FLOOR_MV
    return TEMPLATE_FLOOR * TEMPLATE_FLOOR * lead.size + level + noise * noise


@kernel
def score_shape(models: Record, leads: Array, result: Record) -> None:
    """Score the latest patterns into `result`, as weighted means over the leads.

    SPE is in mV², so each lead's is divided by its limit, or the largest lead would dominate.
    """
    clear_score(result)
    t2_total = spe_total = 0.0
    for index in range(len(leads)):
        lead = leads[index]
        lead.t2_weight = lead.spe_weight = 0.0
        if lead.weight > 0 and lead.pca.components:
            lead.pca.floor = (
                _compute_variance_floor(lead) if models.options.calibrated else ROUNDING_FLOOR
            )
            lead.t2_weight, lead.spe_weight = (
                lead.weight,
                lead.weight / _compute_spe_limit(lead.pca),
            )
            t2_total, spe_total = t2_total + lead.t2_weight, spe_total + lead.spe_weight
    for index in range(len(leads)):
        lead = leads[index]
        if lead.t2_weight > 0:
            lead.t2_weight, lead.spe_weight = lead.t2_weight / t2_total, lead.spe_weight / spe_total
            _add_model_score(result, lead.pca, lead.latest, (lead.t2_weight, lead.spe_weight))
    result.t2_limit *= models.shape_t2.widening
    result.spe_limit *= models.shape_spe.widening
    rank_shape_contributors(leads, T2 if is_t2_leading(result) else SPE, result)


@kernel
def rank_shape_contributors(leads: Array, statistic: int, result: Record) -> None:
    """Set the contributors of `result`, the latest patterns' score, to those of `statistic`."""
    _clear_contributors(result)
    for index in range(len(leads)):
        lead = leads[index]
        if lead.t2_weight > 0:
            weights = lead.t2_weight, lead.spe_weight
            _rank_contributors(result, lead.pca, statistic, weights, index * CAPACITY)
