"""Measure the QRS for the models, with each wave keeping its identity from beat to beat.

A beat's R is its first large deflection, so it moves to another wave when a small r grows, and all
features and the pattern would jump with it. The models instead track the wave that was R when the
template was created. A template that resembles the dominant one inherits its wave.
"""

import numpy as np

from kernels.beats.delineate import R_TOLERANCE, find_extremum, measure_isoelectric_level
from kernels.beats.measure import WARMUP_BEATS
from kernels.beats.templates import ANCHOR, BEAT_SAMPLES, TEMPLATE_COUNT, get_beat_window
from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import PQ, QA, QR, QS, RA, SA
from kernels.core.timebase import SAMPLE_MS
from kernels.core.vectors import EPSILON, clamp, interpolate_peak_offset

SIMILAR_CORRELATION = 0.8  # with the dominant template, from which a beat has the same waves
MAX_CENTRE_STEP = 0.15  # samples per beat by which the pattern's centre follows the peak
MAX_PEAK_STEP = 2.0  # samples; a larger jump means a flat or merged peak, and is not followed
END_MARGIN = 3  # samples; the QRS end may lie on the last flank, where the level is unsteady
TROUGH_FRACTION = (
    0.05  # the lowest part of the descent from R, over which Q's or S's time is averaged
)

# Positions are indices into a template's window.
LANDMARK = np.dtype(
    [
        ("lead", "i8"),
        ("sign", "f8"),  # of the wave that is treated as R; 0 until there is one
        ("peak", "f8"),  # of that wave
        ("centre", "f8"),  # of the pattern
        ("lag", "f8"),  # of the centre behind the peak
    ],
    align=True,
)
LANDMARKS = np.dtype([("templates", LANDMARK, TEMPLATE_COUNT)], align=True)


@kernel
def update_landmark(landmarks: Record, state: Record, leads: Array, lead_index: int) -> Record:
    """Update and return the landmark of the beat that was just measured on lead `lead_index`."""
    match, bank = state.match, state.bank
    landmark, dominant = landmarks.templates[match.template], landmarks.templates[bank.dominant]
    template, primary = bank.templates[match.template], leads[state.primary_lead]
    r, sign = ANCHOR + template.r_offset, leads[lead_index].r_sign[match.template]
    if (
        match.template != bank.dominant
        and match.dominant_correlation >= SIMILAR_CORRELATION
        and dominant.sign
    ):
        offset = match.dominant_shift - match.shift
        landmark.lead, landmark.sign, landmark.lag = dominant.lead, dominant.sign, dominant.lag
        landmark.peak, landmark.centre = dominant.peak + offset, dominant.centre + offset
    elif template.beats <= WARMUP_BEATS or not landmark.sign:
        landmark.lead, landmark.sign, landmark.peak, landmark.centre, landmark.lag = (
            lead_index,
            sign,
            r,
            r,
            0.0,
        )
    elif lead_index == state.primary_lead and landmark.lead != lead_index:
        landmark.lead, landmark.sign, landmark.peak, landmark.lag = (
            lead_index,
            sign,
            r,
            landmark.centre - r,
        )
    elif lead_index == state.primary_lead:
        shape = primary.shapes[match.template]
        near = round(clamp(landmark.peak, state.waves.onset, state.waves.end))
        peak_index = find_extremum(
            shape, max(near - 1, 0), min(near + 1, BEAT_SAMPLES - 1), landmark.sign
        )
        landmark.peak = peak_index + interpolate_peak_offset(shape, peak_index)
        step = landmark.peak + landmark.lag - landmark.centre
        if abs(step) > MAX_PEAK_STEP:
            landmark.lag -= step
        else:
            landmark.centre += clamp(step, -MAX_CENTRE_STEP, MAX_CENTRE_STEP)
    return landmark


@kernel
def measure_qrs(lead: Record, shift: float, waves: Record, landmark: Record, out: Array) -> None:
    """Fill in the five QRS features, and PQ up to Q, since the onset jumps when a Q appears."""
    beat, sign = get_beat_window(lead, shift), landmark.sign
    onset, end = round(waves.onset), round(waves.end) + END_MARGIN
    peak = clamp(landmark.peak + shift - round(shift), onset, end)
    near, level = round(peak), measure_isoelectric_level(beat, onset)
    r = find_extremum(beat, max(near - R_TOLERANCE, onset), min(near + R_TOLERANCE, end), sign)
    q, s = find_extremum(beat, onset, r, -sign), find_extremum(beat, r, end, -sign)
    out[QA], out[RA], out[SA] = beat[q] - level, beat[r] - level, beat[s] - level
    q_time, s_time = _locate_trough(beat, r, q, sign), _locate_trough(beat, r, s, sign)
    out[QS], out[QR] = (s_time - q_time) * SAMPLE_MS, max(peak - q_time, 0.0) * SAMPLE_MS
    out[PQ] = (q_time - waves.p_onset) * SAMPLE_MS


@kernel
def _locate_trough(beat: Array, r: int, trough: int, sign: float) -> float:
    """Return the mean time at which the flank from `r` first crosses each level near `trough`.

    The minimum itself would jump along a flat segment, or between two dips.
    """
    step = 1 if trough > r else -1
    trough_depth = TROUGH_FRACTION * sign * (beat[r] - beat[trough]) + EPSILON
    lowest, length = 1.0, 0.5
    for i in range(r + step, trough, step):
        lowest = min(lowest, sign * (beat[i] - beat[trough]) / trough_depth)
        length += lowest
    return r + step * length
