"""Track a smoothed per-beat measurement, and detect its excursions from a fixed baseline."""

import numpy as np

from kernels.core.jit import Record, kernel
from kernels.core.vectors import clamp

BASELINE_S = 30.0  # of measured beats, before there is a baseline
# The first beats are the least reliable, so the baseline is refined for longer.
REFINEMENT_S = 120.0
REFINEMENT_FRACTION = 0.6  # of the limit; refinement pauses beyond it
# A level far from zero, such as ST after a wide QRS, varies in proportion to its size.
RETURN_FRACTION = 0.3  # of the baseline: the minimum limit for a change towards zero
CLIP_DEVIATIONS = 2.5  # a beat's value is clipped to this many mean deviations from the level
UNCLIPPED_BEATS = 4  # needed to estimate that deviation
DEVIATION_RATE = 1 / 12
HOLD_FRACTION = 0.9  # of the limit; a started excursion continues above it
RELEASE_FRACTION = 0.6  # of the limit; an excursion ends after RELEASE_S below it
RELEASE_S = 30.0
MARGIN_DEVIATIONS = 0.3  # by which the level must exceed its limit to start an excursion
STALE_S = 60.0  # without a measurement, after which the level is unknown
LATEST_RATE = 1 / 3  # per beat, of the fast average that shows whether an excursion is present
PRESENT_S = 3.0  # a condition is present for this long after a beat that showed it

EXCURSION_RULE = np.dtype(
    [
        ("memory_s", "f8"),
        ("resolution", "f8"),  # a value this close to the level is never clipped
        ("fall", "f8"),  # from the baseline, like the next
        ("rise", "f8"),
        ("absolute_limit", "f8"),  # independent of the baseline
        ("persistence_s", "f8"),
    ],
    align=True,
)
TRACK = np.dtype(
    [
        ("beats", "i8"),
        ("measured_s", "f8"),
        ("last_s", "f8"),
        ("level", "f8"),
        ("deviation", "f8"),
        ("baseline", "f8"),
        ("active", "?"),
        ("onset_s", "f8"),
        ("beyond_s", "f8"),
        ("back_s", "f8"),
        ("latest", "f8"),  # the fast average
        ("last_present_s", "f8"),
        # An episode is an excursion in one direction. It outlasts a gap in the measurements.
        ("direction", "i8"),  # 1 for a rise, -1 for a fall, and 0 once the level is back
        ("episode_onset_s", "f8"),
        ("episode_confirmed_s", "f8"),
    ],
    align=True,
)


@kernel
def is_current(track: Record, time_s: float) -> bool:
    return track.beats > 0 and time_s - track.last_s < STALE_S


@kernel
def get_change(track: Record) -> float:
    """Return the level's change from the baseline, or NaN if there is no baseline yet."""
    return track.level - track.baseline if track.measured_s >= BASELINE_S else np.nan


@kernel
def get_limits(track: Record, rule: Record) -> tuple[float, float]:
    """Return the fall and the rise from the baseline that count as an excursion."""
    min_limit = RETURN_FRACTION * track.baseline
    return max(rule.fall, min_limit), max(rule.rise, -min_limit)


@kernel
def compute_limit_fraction(track: Record, rule: Record, level: float) -> float:
    """Return the distance of `level` from the baseline, as a fraction of its limit."""
    if track.measured_s < BASELINE_S:
        return 0.0
    change, (fall, rise) = level - track.baseline, get_limits(track, rule)
    return max(change / rise, -change / fall, 1 + (level - rule.absolute_limit) / rule.rise)


@kernel
def is_present(track: Record, time_s: float) -> bool:
    """Return whether an excursion is active, and the latest beats still show it."""
    return track.active and track.beyond_s > 0 and time_s - track.last_present_s < PRESENT_S


@kernel
def _get_direction(track: Record, rule: Record) -> int:
    return -1 if track.level < track.baseline and rule.fall < np.inf else 1


@kernel
def confirm_excursion(track: Record, rule: Record) -> bool:
    """Activate the excursion of a level beyond its limit. Return whether it is a new episode."""
    direction = _get_direction(track, rule)
    is_new = direction != track.direction
    if is_new or not track.active:
        track.active, track.back_s, track.last_present_s = True, 0.0, track.last_s
    if is_new:
        track.direction = direction
        track.episode_onset_s, track.episode_confirmed_s = track.onset_s, track.last_s
    return is_new


@kernel
def update_track(
    track: Record, rule: Record, value: float, time_s: float, cycle_s: float, wait_s: float
) -> bool:
    """Update `track` with the `value`, or NaN, of a beat whose cycle lasted `cycle_s`.

    An excursion must persist for `wait_s` longer than `rule` requires. Return whether a new
    episode has been confirmed.
    """
    if not is_current(track, time_s):
        track.beats, track.active, track.beyond_s = 0, False, 0.0
    if np.isnan(value):
        return False
    # In bigeminy only every other beat is measured, and it represents both cycles.
    cycle_s = min(time_s - track.last_s, 2 * cycle_s)
    track.beats += 1
    track.last_s = time_s
    track.latest += max(LATEST_RATE, 1 / track.beats) * (value - track.latest)
    step = value - track.level
    if track.beats > UNCLIPPED_BEATS:
        max_step = CLIP_DEVIATIONS * track.deviation + rule.resolution
        step = clamp(step, -max_step, max_step)
    if track.beats > 1:
        rate = max(DEVIATION_RATE, 1 / (track.beats - 1))
        track.deviation += rate * (abs(step) - track.deviation)
    value = track.level + step
    track.level += min(max(cycle_s / rule.memory_s, 1 / track.beats), 1.0) * step
    has_baseline = track.measured_s >= BASELINE_S
    if track.measured_s < REFINEMENT_S:
        track.measured_s += cycle_s
        if (
            not has_baseline
            or compute_limit_fraction(track, rule, track.level) < REFINEMENT_FRACTION
        ):
            track.baseline += cycle_s / track.measured_s * (value - track.baseline)
    return has_baseline and _update_excursion(track, rule, cycle_s, wait_s)


@kernel
def _update_excursion(track: Record, rule: Record, cycle_s: float, wait_s: float) -> bool:
    fraction = compute_limit_fraction(track, rule, track.level)
    is_same_direction = _get_direction(track, rule) == track.direction
    is_back = fraction < RELEASE_FRACTION or not is_same_direction
    track.back_s = track.back_s + cycle_s if is_back else 0.0
    if track.back_s >= RELEASE_S:
        track.active, track.direction = False, 0
    if fraction < (HOLD_FRACTION if track.beyond_s > 0 else 1.0):
        track.beyond_s = 0.0
        return False
    if track.beyond_s == 0 and not (track.active and is_same_direction):
        track.onset_s = track.last_s
    track.beyond_s += cycle_s
    if is_same_direction and compute_limit_fraction(track, rule, track.latest) >= HOLD_FRACTION:
        track.last_present_s = track.last_s
    is_clear = fraction >= 1 + MARGIN_DEVIATIONS * track.deviation / rule.rise
    has_persisted = track.beyond_s >= rule.persistence_s + wait_s
    return is_clear and has_persisted and confirm_excursion(track, rule)
