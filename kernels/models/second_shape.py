"""Model a second conducted QRS that alternates, as in an intermittent bundle branch block.

Relearning at every switch would alarm indefinitely. The models instead keep a second mean, and use
whichever is closer to the beat. Both shapes share one covariance.
"""

import math

from kernels.core.jit import Array, Record, kernel
from kernels.models.trend import compute_squared_distance

# A shape that is absent for this long is discarded.
ABSENT_S = 600.0
# A beat belongs to the second shape below this ratio of its squared distances to the two means.
MAX_DISTANCE_RATIO = 0.5
# The memory of the second mean while it is a candidate.
TRIAL_BEATS = 16


@kernel
def _compute_distance_ratio(leads: Array) -> float:
    """Return the latest beat's squared distance to the alternate mean over that to the current."""
    alternate = current = 0.0
    for index in range(len(leads)):
        lead = leads[index]
        if lead.weight > 0 and lead.pca.fitted_count:
            alternate += lead.weight * compute_squared_distance(
                lead.latest, lead.pca.alternate_mean
            )
            current += lead.weight * compute_squared_distance(lead.latest, lead.pca.mean)
    return alternate / current


@kernel
def _swap_means(model: Record) -> None:
    for j in range(model.size):
        model.centre[j], model.alternate_mean[j] = model.alternate_mean[j], model.mean[j]
        model.mean[j] = model.centre[j]


@kernel
def _blend_alternate_mean(model: Record, vector: Array, rate: float, is_first_beat: bool) -> None:
    for j in range(model.size):
        alternate = model.mean[j] if is_first_beat else model.alternate_mean[j]
        step = vector[j] - alternate
        model.alternate_mean[j] = alternate + rate * step if math.isfinite(step) else alternate


@kernel
def choose_shape(models: Record, leads: Array, time_s: float) -> bool:
    """Switch to the closer mean before scoring. Return whether the first shape has disappeared."""
    state = models.second_shape
    if state.accepted and _compute_distance_ratio(leads) < 1:
        state.in_use, state.alternate_last_s = not state.in_use, time_s
        _swap_means(models.pca)
        for index in range(len(leads)):
            _swap_means(leads[index].pca)
    elif time_s - state.alternate_last_s > ABSENT_S:
        state.accepted, state.support_s = False, 0.0
        return state.in_use
    return False


@kernel
def try_second_shape(models: Record, leads: Array, time_s: float, interval_s: float) -> bool:
    """Count a changed, conducted beat towards a second shape. Return whether that is accepted."""
    state = models.second_shape
    is_first_beat = state.support_s <= 0
    if is_first_beat:
        state.beats, state.support_s, state.interrupted = 0, 0.0, False
    elif not _compute_distance_ratio(leads) < MAX_DISTANCE_RATIO:
        state.support_s -= interval_s
        return False
    state.beats += 1
    state.support_s += interval_s
    state.alternate_last_s = time_s
    rate = 1 / min(state.beats, TRIAL_BEATS)
    _blend_alternate_mean(models.pca, models.latest, rate, is_first_beat)
    for index in range(len(leads)):
        lead = leads[index]
        _blend_alternate_mean(lead.pca, lead.latest, rate if lead.clean else 0.0, is_first_beat)
    state.accepted = state.interrupted and state.support_s >= models.options.relearn_after_s
    return state.accepted
