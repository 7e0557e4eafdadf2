"""The control chart of `morphology`: a T² of the QRS's width, amplitude and shape.

The PCA models' limits follow the patient's beat-to-beat variation, which posture alone exceeds.
This chart has fixed variances instead, wide enough for posture, plus those of each lead's noise.
Its reference is the templates, which do not learn from a beat beyond its limit. Successive changed
beats are averaged if they resemble each other, which noisy beats seldom do, and that is charted.
"""

import math

from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import QA, QR, QS, RA, SA
from kernels.models.control_charts import is_t2_leading
from kernels.models.extent import compare_extents
from kernels.models.limits import compute_chi2_quantile
from kernels.models.pca import CAPACITY, ROUNDING_FLOOR
from kernels.models.state import AMPLITUDE, DRIFT_COUNT, FEATURE_COUNT, SHAPE, WIDTH
from kernels.models.trend import compute_squared_distance

QRS_FEATURES = (QA, RA, SA, QS, QR)
# The standard deviations of the log ratios of width and amplitude, and of the distance between
# patterns of unit norm. At the default confidence, each alone reaches the limit at 3.4 times this.
DEVIATIONS = (0.04, 0.165, 0.2)
POOLED_AMPLITUDE_DEVIATION = 0.125  # posture changes all leads together less than a single one
SMALL_LEAD_DEVIATION = 0.3  # added to the shape's, since posture mixes larger leads into it
NOISE_DEVIATIONS = (0.14, 0.17, 0.28)  # added to each, times the noise over the template's norm
MIN_NOISE_MV = 0.14  # a norm, like the jitter
CHANGED_FRACTION = 0.5  # of the limit, from which a beat counts as changed
MEMORY_BEATS = 8  # of the mean of the changed beats
MAX_DISTANCE_RATIO = 0.6  # of a beat's squared distances to that mean and to the template
MIN_NOISE_FRACTION = 0.1  # of the template's norm, when the leads are weighted for that test
# A changed beat that does not resemble the mean is subtracted from the count: with this weight if
# it is ventricular, so that frequent ectopy does not hide a change of the conducted beats.
ECTOPIC_MISMATCH_WEIGHT = 0.25
# A normal beat cancels this many changed ones, so that bigeminy and couplets never accumulate.
NORMAL_BEAT_WEIGHT = 2.0
# While the condition holds, the count may grow to this multiple of its threshold. Ventricular
# beats do not add to that, so that the condition does not outlast the alarm for their run.
HYSTERESIS = 4.0
# A feature is named only if it has moved by this many standard deviations.
NOTABLE_DEVIATIONS = 2.0


@kernel
def compute_morphology_limit(options: Record) -> float:
    return compute_chi2_quantile(options.z, DRIFT_COUNT)


@kernel
def score_morphology(leads: Array, uses_means: bool) -> tuple[float, int]:
    """Return the statistic and its lead, for the latest beat or for the changed beats' means.

    The statistic is the sum of the squared deviations on the lead where that is largest. Width is
    pooled over the leads, since it is noisy on a small one.
    """
    total_weight = width_sum = height_sum = noise_sum = max_size = 0.0
    for index in range(len(leads)):
        lead, chart = leads[index], leads[index].morphology
        chart.is_scored = lead.clean and lead.pca.fitted_count > 0
        if chart.is_scored:
            pattern = chart.mean if uses_means else lead.latest
            weight, height, width = compare_extents(lead.pca.centre, pattern)
            chart.noise = (lead.jitter**2 + MIN_NOISE_MV**2) / (lead.size + ROUNDING_FLOOR)
            chart.changes[AMPLITUDE], chart.changes[SHAPE] = height, _compare_shapes(lead, pattern)
            total_weight, max_size = total_weight + weight, max(max_size, lead.size)
            width_sum, height_sum = width_sum + weight * width, height_sum + weight * height
            noise_sum += weight * chart.noise
    maximum, worst_lead = 0.0, 0
    for index in range(len(leads)):
        chart = leads[index].morphology
        if not (chart.is_scored and total_weight > 0):
            continue
        chart.changes[WIDTH] = width_sum / total_weight
        smallness = 1 - leads[index].size / max_size
        _set_term(chart, WIDTH, noise_sum / total_weight, 0.0)
        _set_term(chart, AMPLITUDE, chart.noise, 0.0)
        _set_term(chart, SHAPE, chart.noise, SMALL_LEAD_DEVIATION**2 * smallness)
        noise_variance = NOISE_DEVIATIONS[AMPLITUDE] ** 2 * noise_sum / total_weight
        pooled_term = (height_sum / total_weight) ** 2 / (
            POOLED_AMPLITUDE_DEVIATION**2 + noise_variance
        )
        chart.terms[AMPLITUDE] = max(chart.terms[AMPLITUDE], pooled_term)
        statistic = chart.terms[WIDTH] + chart.terms[AMPLITUDE] + chart.terms[SHAPE]
        if statistic > maximum:
            maximum, worst_lead = statistic, index
    return maximum, worst_lead


@kernel
def _set_term(chart: Record, variable: int, noise: float, added_variance: float) -> None:
    variance = DEVIATIONS[variable] ** 2 + NOISE_DEVIATIONS[variable] ** 2 * noise + added_variance
    chart.terms[variable] = chart.changes[variable] ** 2 / variance


@kernel
def _compare_shapes(lead: Record, pattern: Array) -> float:
    """Return the distance between `pattern` and the lead's template, both scaled to unit norm."""
    product = power = 0.0
    for j in range(CAPACITY):
        product += pattern[j] * lead.pca.centre[j]
        power += pattern[j] * pattern[j]
    return math.sqrt(max(2 - 2 * product / math.sqrt(power * lead.size + ROUNDING_FLOOR), 0.0))


@kernel
def count_normal_beat(state: Record) -> None:
    state.changed_count = max(0.0, state.changed_count - NORMAL_BEAT_WEIGHT)
    if state.changed_count == 0:
        state.finding.active = False


@kernel
def count_changed_beat(
    models: Record, leads: Array, scores: Record, is_ectopic: bool, time_s: float
) -> bool:
    """Count a changed beat, and return whether it continues a change.

    The condition starts once there are enough such beats, and their mean is beyond the limit.
    """
    state, model, options = models.morphology, models.pca, models.options
    if state.changed_count > 0 and not _matches_mean(leads):
        weight = ECTOPIC_MISMATCH_WEIGHT if is_ectopic else 1.0
        state.changed_count = max(state.changed_count - weight, 0.0)
        if state.changed_count > 0:
            return False
    if state.changed_count == 0:
        state.finding.active, state.finding.onset_s = False, time_s
        for index in range(len(leads)):
            leads[index].morphology.beats = 0
        for j in range(FEATURE_COUNT):
            state.contributions[j] = state.sums[j] = state.counts[j] = 0.0
    state.finding.since_s = time_s
    if state.changed_count < options.morphology_beats * (1 if is_ectopic else HYSTERESIS):
        state.changed_count += 1
    if state.finding.active:
        return True
    contributions = model.whitened if is_t2_leading(scores.features) else model.residual
    retention = 1 - 1 / MEMORY_BEATS
    for j in range(FEATURE_COUNT):
        if math.isfinite(models.latest[j]):
            state.contributions[j] = retention * state.contributions[j] + contributions[j] ** 2
            state.sums[j] = retention * state.sums[j] + models.latest[j]
            state.counts[j] = retention * state.counts[j] + 1
    _update_means(leads)
    if state.changed_count >= options.morphology_beats:
        statistic, worst_lead = score_morphology(leads, True)
        limit = compute_morphology_limit(options)
        if statistic >= limit:
            state.finding.statistic, state.finding.limit = statistic, limit
            state.finding.lead = worst_lead
            _start_finding(state, model, leads[worst_lead].morphology)
    return state.changed_count > 1


@kernel
def _matches_mean(leads: Array) -> bool:
    """Return whether the latest beat is nearer to the changed beats' mean than to the template."""
    to_mean = to_template = 0.0
    for index in range(len(leads)):
        lead = leads[index]
        if lead.morphology.is_scored and lead.morphology.beats:
            noise = (lead.morphology.noise + MIN_NOISE_FRACTION**2) * (lead.size + ROUNDING_FLOOR)
            to_mean += compute_squared_distance(lead.latest, lead.morphology.mean) / noise
            to_template += compute_squared_distance(lead.latest, lead.pca.centre) / noise
    return to_mean <= MAX_DISTANCE_RATIO * to_template


@kernel
def _update_means(leads: Array) -> None:
    """Add the latest patterns to the changed beats' means."""
    for index in range(len(leads)):
        lead, chart = leads[index], leads[index].morphology
        if lead.clean:
            chart.beats += 1
            rate = 1 / min(chart.beats, MEMORY_BEATS)
            for j in range(CAPACITY):
                chart.mean[j] = (1 - rate) * chart.mean[j] + rate * lead.latest[j]


@kernel
def _start_finding(state: Record, model: Record, chart: Record) -> None:
    finding = state.finding
    finding.active, finding.feature, finding.variable = True, -1, WIDTH
    for variable in range(DRIFT_COUNT):
        finding.shares[variable] = chart.terms[variable] / finding.statistic
        if finding.shares[variable] > finding.shares[finding.variable]:
            finding.variable = variable
    change = chart.changes[finding.variable]
    finding.change = change if finding.variable == SHAPE else math.expm1(change)
    maximum = 0.0
    for j in QRS_FEATURES:
        value = state.sums[j] / state.counts[j]
        is_notable = abs(value - model.mean[j]) * model.gain[j] >= NOTABLE_DEVIATIONS
        if is_notable and state.contributions[j] > maximum:
            maximum = state.contributions[j]
            finding.feature, finding.value, finding.typical = j, value, model.mean[j]
