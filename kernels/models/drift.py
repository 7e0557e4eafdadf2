"""Detect slow drift against a fixed baseline, which the adaptive models would absorb.

The QRS's width, amplitude and shape each have a chart of their level, and the first two a chart of
their steady rise. A healthy QRS varies by a fifth or more, so only the rise has a lower limit.
"""

import math

from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import QA, QS, RA, RR, SA
from kernels.core.stack import allocate_on_stack
from kernels.models.extent import compare_extents
from kernels.models.pca import CAPACITY, ROUNDING_FLOOR
from kernels.models.state import (
    AMPLITUDE,
    DRIFT_COUNT,
    DRIFT_HISTORY_SPANS,
    FEATURE_COUNT,
    SHAPE,
    WIDTH,
)

# Noise inflates the width, so noisy beats are downweighted.
NOISY_JITTER = 0.35  # fraction of the template's norm at which a beat has half weight
SPAN_S = 20.0  # over which beats are averaged
SPAN_BEATS = 8  # a span is prolonged until it has this total weight
RR_DEVIATION_MS = 60.0  # the unit of RR's slope, since the model's RR is a standardised prematurity
# The baseline is the mean of the first minute.
BASELINE_SPANS = 3
# A change must stay beyond its limit for two minutes.
PERSISTENCE_SPANS = 6
# A change is steady if a line fits it well, and a single step does not fit it much better.
STEADY_SPANS = 18  # the minimum length of that line: six minutes
STEADY_FIT = 0.5  # the minimum fraction of variance that the line explains
STEP_FIT = 0.6  # the minimum ratio of the step's residual to the line's
# These are fractions of the limit.
STEADY_FRACTION = 0.75  # the minimum size of a steady change, in per cent in either direction
AWAY_FRACTION = 0.4  # its minimum distance from the baseline, since a return is no drift
RELEASE_FRACTION = 0.25  # the condition ends when the change is back within this
RELEASE_SPANS = 3  # for one minute
PLATEAU_FRACTION = 0.25  # a drift has reached a plateau when it moves by less than this
PLATEAU_S = 300.0  # for this long
MAX_GAP_S = 10.0  # between learned beats; after a longer one, the last span may be out of date
# The multiple of an active condition's progress at which each variable replaces it.
# Width does so most easily, since it matters most and affects the other two.
TAKEOVER_RATIOS = (0.8, 1.6, 1.6)


@kernel
def _measure_changes(drift: Record, leads: Array) -> None:
    """Set `drift.changes` from each lead's mean beat of the span, and start a new span.

    Width and amplitude are log ratios to the baseline. Shape is the sine of the angle between the
    patterns, which is independent of gain.
    """
    total_weight = width_sum = height_sum = angle_sum = maximum = 0.0
    for index in range(len(leads)):
        lead = leads[index]
        mean, beats = lead.span_sum, lead.span_weight
        lead.span_weight = 0.0
        if beats < SPAN_BEATS / 2:
            continue
        lead.baseline_spans += 1
        rate = 1 / lead.baseline_spans if lead.baseline_spans <= BASELINE_SPANS else 0.0
        old = new = product = 0.0
        for j in range(CAPACITY):
            mean[j] /= beats
            lead.baseline[j] = (1 - rate) * lead.baseline[j] + rate * mean[j]
            old += lead.baseline[j] * lead.baseline[j]
            new += mean[j] * mean[j]
            product += lead.baseline[j] * mean[j]
        weight, height, width = compare_extents(lead.baseline, mean)
        if weight == 0:
            continue
        total_weight += weight
        height_sum, width_sum = height_sum + weight * height, width_sum + weight * width
        angle_sum += weight * (1 - max(product, 0.0) * product / (old * new))
        if old + new - 2 * product > maximum:
            maximum, drift.lead = old + new - 2 * product, index
    if total_weight > 0:
        drift.changes[WIDTH] = drift.carried_width + width_sum / total_weight
        drift.changes[AMPLITUDE] = height_sum / total_weight
        drift.changes[SHAPE] = math.sqrt(max(angle_sum / total_weight, 0.0))


@kernel
def _fit_steady_rise(drift: Record, variable: int, count: int) -> float:
    """Return the rise of a line through the last `count` spans, or 0 if they are not steady."""
    history, first = drift.history, drift.recorded - count
    mean = 0.0
    for i in range(count):
        mean += history[(first + i) % DRIFT_HISTORY_SPANS].changes[variable] / count
    squares = product = partial_sum = step_explained = 0.0
    for i in range(count):
        value = history[(first + i) % DRIFT_HISTORY_SPANS].changes[variable] - mean
        squares += value * value
        product += value * (i - (count - 1) / 2)
        if i:
            step_explained = max(
                step_explained, partial_sum * partial_sum * count / (i * (count - i))
            )
        partial_sum += value
    slope = product / (count * (count * count - 1) / 12)
    line_explained = slope * product
    is_steady = line_explained > STEADY_FIT * squares and squares - step_explained > STEP_FIT * (
        squares - line_explained
    )
    return slope * (count - 1) if is_steady and count >= STEADY_SPANS and variable != SHAPE else 0.0


@kernel
def _get_rise_limit(limit: float) -> float:
    """Return the limit of a steady rise or fall as a fraction, given the level's log ratio."""
    return -STEADY_FRACTION * math.expm1(-limit)


@kernel
def _get_steady_rise(drift: Record, variable: int, limit: float, now: Record) -> float:
    """Return the steady rise if that is beyond its limit and away from the baseline, else 0."""
    rise = _fit_steady_rise(drift, variable, min(drift.recorded, DRIFT_HISTORY_SPANS))
    sign = math.copysign(1.0, rise)
    is_away = (
        max(sign * drift.changes[variable], sign * now.changes[variable]) > AWAY_FRACTION * limit
    )
    return rise if is_away and abs(math.expm1(rise)) > _get_rise_limit(limit) else 0.0


@kernel
def _start_finding(drift: Record, variable: int, limit: float, now: Record) -> None:
    """Start the condition for `variable`, whose chart is out of control at the span `now`."""
    finding, count = drift.finding, min(drift.recorded, DRIFT_HISTORY_SPANS)
    rise = _get_steady_rise(drift, variable, limit, now)
    change = rise or drift.changes[variable]
    before = (
        drift.history[(drift.recorded - count) % DRIFT_HISTORY_SPANS] if rise else drift.baseline
    )
    finding.onset_s = before.time_s if rise else now.time_s - PERSISTENCE_SPANS * SPAN_S
    drift.reference, drift.back_spans = drift.changes[variable] - change, 0
    drift.stale_spans = 0
    drift.plateau_progress, drift.plateau_since_s = abs(change) / limit, now.time_s
    drift.restart_pending, finding.active = finding.active, not finding.active
    finding.variable, finding.lead, finding.since_s = variable, drift.lead, before.time_s
    finding.change = change if variable == SHAPE else math.exp(change) - 1
    finding.statistic, finding.limit = abs(finding.change), limit
    if variable != SHAPE:
        level_limit = abs(math.expm1(math.copysign(limit, change)))
        finding.limit = _get_rise_limit(limit) if rise else level_limit
    finding.feature = -1
    maximum = 0.0
    for j in range(FEATURE_COUNT):
        is_relevant = j == QS if variable == WIDTH else variable == AMPLITUDE and j in (QA, RA, SA)
        agreement = (abs(now.features[j]) - abs(before.features[j])) * change
        if is_relevant and agreement > maximum:
            maximum = agreement
            finding.feature, finding.value, finding.typical = j, now.features[j], before.features[j]


@kernel
def _compute_progress(drift: Record, limits: Array) -> float:
    """Return the size of the reported change as a fraction of its limit."""
    variable = drift.finding.variable
    change = drift.changes[variable] - drift.reference
    return (change if drift.finding.change > 0 else -change) / limits[variable]


@kernel
def _update_finding(drift: Record, limits: Array, now: Record) -> bool:
    """Start, replace or end the condition after a span. Return whether it reached a plateau."""
    finding, scores = drift.finding, allocate_on_stack(DRIFT_COUNT)
    progress = _compute_progress(drift, limits) if finding.active else 0.0
    leading, total = WIDTH, 0.0
    for variable in range(DRIFT_COUNT):
        change, limit = drift.changes[variable], limits[variable]
        beyond_spans = drift.beyond_spans[variable] + 1 if abs(change) > limit else 0
        drift.beyond_spans[variable] = beyond_spans
        change = _get_steady_rise(drift, variable, limit, now) or (
            change if beyond_spans >= PERSISTENCE_SPANS else 0.0
        )
        is_reported = finding.active and variable == finding.variable
        scores[variable] = 0.0 if is_reported else abs(change) / limit / TAKEOVER_RATIOS[variable]
        leading = variable if scores[variable] > scores[leading] else leading
        total += scores[variable] ** 2
    if scores[leading] > max(progress, 0.0):
        for variable in range(DRIFT_COUNT):
            finding.shares[variable] = scores[variable] ** 2 / total
        _start_finding(drift, leading, limits[leading], now)
        return False
    drift.back_spans = drift.back_spans + 1 if progress < RELEASE_FRACTION else 0
    if finding.active and drift.back_spans >= RELEASE_SPANS:
        finding.active = False
    elif abs(progress - drift.plateau_progress) > PLATEAU_FRACTION:
        drift.plateau_progress, drift.plateau_since_s = progress, now.time_s
    return finding.active and now.time_s - drift.plateau_since_s >= PLATEAU_S


@kernel
def is_drift_present(drift: Record, time_s: float) -> bool:
    """Return whether the condition is active, and an up-to-date span shows it."""
    is_up_to_date = drift.stale_spans == 0 and time_s - drift.last_beat_s <= MAX_GAP_S
    return drift.finding.active and drift.back_spans == 0 and is_up_to_date


@kernel
def update_drift(models: Record, leads: Array, time_s: float) -> bool:
    """Process a learned beat. Return whether a drift has reached a plateau."""
    drift = models.drift
    if time_s - drift.last_beat_s > MAX_GAP_S:
        drift.stale_spans = 2  # the current span still has beats from before the gap
    drift.last_beat_s = time_s
    if drift.restart_pending:
        drift.restart_pending, drift.finding.active = False, True
    if drift.spans < BASELINE_SPANS:
        for j in range(FEATURE_COUNT):
            drift.feature_gain[j] = models.pca.gain[j]
        drift.feature_gain[RR] = 1 / RR_DEVIATION_MS
    quiet_size = size = 0.0
    for index in range(len(leads)):
        lead = leads[index]
        size += lead.size if lead.weight > 0 else 0.0
        if lead.clean:
            noise = lead.jitter / (NOISY_JITTER * math.sqrt(lead.size + ROUNDING_FLOOR))
            weight = 1 / (1 + noise * noise * noise * noise)
            for j in range(CAPACITY):
                earlier = lead.span_sum[j] if lead.span_weight > 0 else 0.0
                lead.span_sum[j] = earlier + weight * lead.latest[j]
            lead.span_weight += weight
            quiet_size += weight * lead.size
    drift.span_weight += quiet_size / (size + ROUNDING_FLOOR)
    if time_s < drift.span_end_s or drift.span_weight < SPAN_BEATS:
        return False
    drift.span_end_s = max(drift.span_end_s + SPAN_S, time_s + SPAN_S / 2)
    drift.span_weight, drift.stale_spans = 0.0, max(drift.stale_spans - 1, 0)
    _measure_changes(drift, leads)
    now = drift.history[drift.recorded % DRIFT_HISTORY_SPANS]
    drift.recorded += 1
    drift.spans += 1
    now.time_s = time_s
    for variable in range(DRIFT_COUNT):
        now.changes[variable] = drift.changes[variable] + drift.axis_shift_offsets[variable]
    for j in range(FEATURE_COUNT):
        now.features[j] = models.lines.mean[j]
    if drift.spans <= BASELINE_SPANS:
        drift.baseline = now
    return _update_finding(drift, models.options.drift_limits, now)


@kernel
def move_baseline(drift: Record, leads: Array, offsets: tuple[float, float]) -> None:
    """Account for an axis shift, which has moved the leads' baselines and means.

    `offsets` are the baselines' changes in width and in amplitude. The history excludes them: a
    step is not steady anyway, and a QRS that steps back and forth would otherwise hide its drift.
    """
    if drift.spans <= BASELINE_SPANS:
        reset_baseline(drift, leads, False)
        return
    for index in range(len(leads)):
        lead = leads[index]
        lead.span_weight = SPAN_BEATS if lead.clean else 0.0
        for j in range(CAPACITY):
            lead.span_sum[j] = SPAN_BEATS * lead.pca.mean[j]
    _measure_changes(drift, leads)
    for variable in (WIDTH, AMPLITUDE):
        drift.axis_shift_offsets[variable] += offsets[variable]
    drift.span_weight = 0.0


@kernel
def reset_baseline(drift: Record, leads: Array, keep_width: bool) -> None:
    """End the condition, and learn a new baseline from the following beats.

    With `keep_width`, the accumulated change of width is carried over.
    """
    drift.finding.active = drift.restart_pending = False
    drift.spans, drift.span_weight = 0, 0.0
    drift.carried_width = drift.changes[WIDTH] if keep_width else 0.0
    drift.recorded = drift.recorded if keep_width else 0
    for variable in range(DRIFT_COUNT):
        if variable != WIDTH or not keep_width:
            (
                drift.changes[variable],
                drift.beyond_spans[variable],
                drift.axis_shift_offsets[variable],
            ) = 0.0, 0, 0.0
            for i in range(DRIFT_HISTORY_SPANS):
                drift.history[i].changes[variable] = 0.0
    for index in range(len(leads)):
        leads[index].baseline_spans, leads[index].span_weight = 0, 0.0
