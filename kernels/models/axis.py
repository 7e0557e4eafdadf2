"""Detect a shift of the heart's electrical axis, as when the patient turns in bed.

Posture changes the QRS and the ST level together, in a step between two steady states. Ischaemia
changes ST over minutes, and mostly the end of the QRS. A shift is therefore a step in the early QRS
that changes a lead's height but not its width. The baselines move by that step only, so drift
before or after it still counts. The Long-Term ST Database annotates such shifts separately from
ischaemic episodes (Jager et al., Med. Biol. Eng. Comput. 41(2), 2003).

Severe ischaemia can also change the QRS in a step. So while any lead has an ST change that the step
does not explain, no ST baseline moves and no shift is reported.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import RR
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import PATTERN_TIMES_MS
from kernels.core.vectors import EPSILON, clamp, fill
from kernels.models.drift import move_baseline
from kernels.models.excursion import BASELINE_S, compute_limit_fraction
from kernels.models.extent import compare_extents, has_fallen, is_resized, measure_extent
from kernels.models.pca import CAPACITY
from kernels.models.st_rate import is_st_alarming
from kernels.models.state import AXIS_SPANS, FEATURE_COUNT

SPAN_S = 10.0  # minimum duration of a span, over which beats are averaged
SPAN_BEATS = 6  # minimum beat count of a span
STEADY_SPANS = 3  # before and after the step; the rest of AXIS_SPANS may lie between
SIDE_SPANS = 2 * STEADY_SPANS
MAX_STEP_S = 75.0  # noise or a gap prolongs a span, and could hide a slow change
EARLY_START = int(np.searchsorted(PATTERN_TIMES_MS, -60))  # pattern indices of the early QRS
EARLY_STOP = int(np.searchsorted(PATTERN_TIMES_MS, 20))
MIN_STEP = 0.12  # fraction of the early QRS's norm
MAX_STEP = 0.7  # a larger step is a different QRS
MIN_HEIGHT_CHANGE = 0.09  # the RMS over the leads of the log ratio of height
MAX_SCATTER = 0.14  # of the steady spans along the step, as a fraction of it; a ramp gives 0.2
MAX_WIDTH_FRACTION = 0.5  # of the step; for a QRS that only widens, this ratio is 1
# Accepted falls in height accumulate, so that a lead cannot halve in two steps without an alarm.
FALL_RETENTION = 1 - SPAN_S / 1800
# An ST step is attributed to the shift only if it is within both of these.
MAX_ST_STEP_MV = 0.25
MAX_ST_FRACTION = 0.35  # of the lead's QRS height
# On either side, ST may move in the step's direction by at most the sum of these.
ST_MOTION_FRACTION = 0.25  # of the step
ST_MOTION_MV = 0.02  # for noise
ST_SPANS = 2  # after a shift, in which to evaluate ST, which stays noisy for longer than the QRS
FEATURE_RATE = 1 / 12


@kernel
def detect_axis_shift(models: Record, leads: Array, time_s: float) -> bool:
    """Process a clean, conducted beat. Return whether it completes `models.axis.shift`."""
    axis, shift = models.axis, models.axis.shift
    for j in range(FEATURE_COUNT):
        step = models.pca.centred[j] / (models.pca.gain[j] + EPSILON)
        axis.feature_offsets[j] += FEATURE_RATE * (step - axis.feature_offsets[j])
    for index in range(len(leads)):
        lead = leads[index]
        if lead.clean:
            lead.axis.beats += 1
            for j in range(CAPACITY):
                lead.axis.mean[j] += (lead.latest[j] - lead.axis.mean[j]) / lead.axis.beats
    axis.beats += 1
    if time_s < axis.span_end_s or axis.beats < SPAN_BEATS:
        return False
    _end_span(axis, leads, time_s)
    if axis.st_spans and _absorb_st_steps(axis, leads, models.options.st):
        axis.is_moving = False
        return True
    before_age, min_scatter, axis.is_moving = 0, MAX_SCATTER, axis.st_spans > 0
    for age in range(STEADY_SPANS + 1, axis.spans - STEADY_SPANS + 1):
        if axis.ends_s[STEADY_SPANS - 1] - axis.ends_s[age] > MAX_STEP_S:
            break
        axis.is_moving |= _has_moved(leads, age)
        step, scatter = _measure_step(leads, age)
        if MIN_STEP < step < MAX_STEP and scatter < min_scatter:
            before_age, min_scatter, shift.change = age, scatter, step
    if before_age and _is_posture(leads, before_age, shift.change):
        shift.onset_s = axis.ends_s[before_age]
        _apply_shift(models, leads, before_age, shift)
    return False


@kernel
def reset_axis(axis: Record, leads: Array) -> None:
    axis.spans, axis.beats, axis.st_spans, axis.is_moving = 0, 0, 0, False
    for index in range(len(leads)):
        leads[index].axis.beats, leads[index].axis.accepted_log_gain = 0, 0.0


@kernel
def accumulate_st(lead_axis: Record, st_mv: float) -> None:
    """Add `st_mv`, unless it is NaN, to the lead's current span."""
    if math.isfinite(st_mv):
        lead_axis.st_beats += 1
        lead_axis.st_sum += st_mv


@kernel
def _end_span(axis: Record, leads: Array, time_s: float) -> None:
    axis.spans, axis.beats, axis.span_end_s = min(axis.spans + 1, AXIS_SPANS), 0, time_s + SPAN_S
    for age in range(AXIS_SPANS - 1, 0, -1):
        axis.ends_s[age] = axis.ends_s[age - 1]
    axis.ends_s[0] = time_s
    for index in range(len(leads)):
        lead_axis, spans = leads[index].axis, leads[index].axis_spans
        for age in range(AXIS_SPANS - 1, 0, -1):
            spans[age] = spans[age - 1]
        for j in range(CAPACITY):
            spans[0].pattern[j] = lead_axis.mean[j] if 2 * lead_axis.beats >= SPAN_BEATS else np.nan
        spans[0].st_mv = lead_axis.st_sum / lead_axis.st_beats
        lead_axis.beats, lead_axis.st_beats, lead_axis.st_sum = 0, 0, 0.0
        lead_axis.accepted_log_gain *= FALL_RETENTION


@kernel
def _compute_steady_means(lead: Record, before_age: int, old: Array, new: Array) -> bool:
    """Fill `old` with the mean pattern from `before_age` back, and `new` with the latest one.

    Return False if either includes an unknown span.
    """
    for j in range(CAPACITY):
        old[j] = new[j] = 0
    for age in range(STEADY_SPANS):
        for j in range(CAPACITY):
            old[j] += lead.axis_spans[before_age + age].pattern[j] / STEADY_SPANS
            new[j] += lead.axis_spans[age].pattern[j] / STEADY_SPANS
    return math.isfinite(old[0] + new[0])


@kernel
def _has_moved(leads: Array, before_age: int) -> bool:
    """Return whether the leads' heights in the last span differ from those at `before_age`."""
    total_weight = square_sum = 0.0
    for index in range(len(leads)):
        spans = leads[index].axis_spans
        weight, height, _ = compare_extents(spans[before_age].pattern, spans[0].pattern)
        total_weight, square_sum = total_weight + weight, square_sum + weight * height * height
    return square_sum > MIN_HEIGHT_CHANGE**2 * total_weight


@kernel
def _measure_step(leads: Array, before_age: int) -> tuple[float, float]:
    """Return the step relative to the QRS's norm, and the scatter along it relative to the step."""
    old, new, projections = (
        allocate_on_stack(CAPACITY),
        allocate_on_stack(CAPACITY),
        allocate_on_stack(SIDE_SPANS),
    )
    fill(projections, 0)
    size = power = scatter = 0.0
    for index in range(len(leads)):
        spans = leads[index].axis_spans
        if _compute_steady_means(leads[index], before_age, old, new):
            for j in range(EARLY_START, EARLY_STOP):
                step = new[j] - old[j]
                size, power = size + old[j] * old[j], power + step * step
                for age in range(STEADY_SPANS):
                    projections[age] += step * (spans[age].pattern[j] - new[j])
                    projections[STEADY_SPANS + age] += step * (
                        spans[before_age + age].pattern[j] - old[j]
                    )
    for value in projections:
        scatter += value * value / (SIDE_SPANS - 2)
    return math.sqrt(power / size), math.sqrt(scatter) / power


@kernel
def _is_posture(leads: Array, before_age: int, step: float) -> bool:
    old, new = allocate_on_stack(CAPACITY), allocate_on_stack(CAPACITY)
    total_weight = height_sum = square_sum = width_sum = 0.0
    for index in range(len(leads)):
        if _compute_steady_means(leads[index], before_age, old, new):
            weight, height, width = compare_extents(old, new)
            if has_fallen(weight, height + min(leads[index].axis.accepted_log_gain, 0.0)):
                return False
            total_weight, square_sum = total_weight + weight, square_sum + weight * height * height
            height_sum, width_sum = height_sum + weight * height, width_sum + weight * width
    if (
        is_resized(total_weight, height_sum, width_sum)
        or abs(width_sum) > MAX_WIDTH_FRACTION * step * total_weight
    ):
        return False
    return square_sum > MIN_HEIGHT_CHANGE**2 * total_weight


@kernel
def _apply_shift(models: Record, leads: Array, before_age: int, shift: Record) -> None:
    """Recentre the models on the new QRS, and move the QRS baselines by the step."""
    old, new, axis = allocate_on_stack(CAPACITY), allocate_on_stack(CAPACITY), models.axis
    max_distance, total_weight, height_sum, width_sum = 0.0, EPSILON, 0.0, 0.0
    for index in range(len(leads)):
        lead = leads[index]
        lead.axis.st_before = lead.axis.st_motion = np.nan
        shift.st_steps_mv[index] = 0.0
        if not _compute_steady_means(lead, before_age, old, new):
            continue
        lead.axis.accepted_log_gain += compare_extents(old, new)[1]
        lower_mv = min(measure_extent(old)[0], measure_extent(new)[0])
        lead.axis.st_allowance = min(MAX_ST_FRACTION * lower_mv, MAX_ST_STEP_MV)
        distance = away = 0.0
        for j in range(CAPACITY):
            distance += (new[j] - old[j]) ** 2
            away += (new[j] - old[j]) * (new[j] - lead.baseline[j])
        if distance > max_distance:
            max_distance, shift.lead = distance, index
        fraction = clamp(away / (distance + EPSILON), 0.0, 1.0)  # 0 for a step back to the baseline
        for j in range(CAPACITY):
            step, old[j] = new[j] - old[j], lead.baseline[j]
            lead.baseline[j] += fraction * step
            lead.pca.mean[j] = lead.pca.centre[j] = new[j]
        weight, height, width = compare_extents(old, lead.baseline)
        total_weight, height_sum, width_sum = (
            total_weight + weight,
            height_sum + weight * height,
            width_sum + weight * width,
        )
        lead.axis.st_before, lead.axis.st_motion = _measure_st_level(lead, before_age)
    for j in range(RR):  # all but RR, which comes last
        models.pca.mean[j] = models.pca.centre[j] = models.pca.mean[j] + axis.feature_offsets[j]
        models.drift.baseline.features[j] += axis.feature_offsets[j]
        axis.feature_offsets[j] = 0.0
    move_baseline(models.drift, leads, (width_sum / total_weight, height_sum / total_weight))
    axis.spans, axis.st_spans, axis.is_moving = STEADY_SPANS, ST_SPANS, True
    models.outlying_s = 0.0


@kernel
def _measure_st_level(lead: Record, age: int) -> tuple[float, float]:
    """Return the mean ST level of the steady spans from `age` back, and its change over them."""
    spans, level = lead.axis_spans, 0.0
    for i in range(age, age + STEADY_SPANS):
        level += spans[i].st_mv / STEADY_SPANS
    return level, spans[age].st_mv - spans[age + STEADY_SPANS - 1].st_mv


@kernel
def _absorb_st_steps(axis: Record, leads: Array, rule: Record) -> bool:
    """Move the ST baselines of all leads, or of none, after a span. Return whether it did."""
    axis.st_spans -= 1
    steps_mv = axis.shift.st_steps_mv
    has_episode = is_pending = is_urgent = False
    for index in range(len(leads)):
        lead, track = leads[index], leads[index].st
        if math.isfinite(lead.axis.st_before):
            steps_mv[index] = _explain_st_step(lead)
        is_beyond = track.beyond_s > 0 and not lead.st_rate.is_rate_related
        remainder = compute_limit_fraction(track, rule, track.level - steps_mv[index])
        has_episode |= is_st_alarming(lead) or (is_beyond and remainder >= 1)
        is_pending |= math.isfinite(lead.axis.st_before)
        is_urgent |= is_beyond  # another span could let it raise the alarm
    if has_episode or (axis.st_spans and is_pending and not is_urgent):
        return False
    axis.st_spans = 0
    for index in range(len(leads)):
        leads[index].st.baseline += steps_mv[index]
    return True


@kernel
def _explain_st_step(lead: Record) -> float:
    """Return by how much the shift moves the ST baseline of `lead`, never away from its level."""
    track, old = lead.st, lead.axis.st_before
    new, motion = _measure_st_level(lead, np.int64(0))
    step, sign = abs(new - old), math.copysign(1.0, new - old)
    onward_motion = max(sign * lead.axis.st_motion, sign * motion)
    is_steady = onward_motion <= ST_MOTION_FRACTION * step + ST_MOTION_MV
    if not (step <= lead.axis.st_allowance and is_steady):
        return 0.0
    lead.axis.st_before = np.nan
    # The slow motion's extrapolation over the transition is not part of the step.
    slow_motion = max(sign * (lead.axis.st_motion + motion) / 2, 0.0) / (STEADY_SPANS - 1)
    step = min(step - slow_motion * SIDE_SPANS, sign * (new - track.baseline))
    # A step within the lead's noise is mostly error, which would stay in the baseline.
    is_measurable = step > track.deviation and track.measured_s >= BASELINE_S
    return sign * step if is_measurable and not track.active else 0.0
