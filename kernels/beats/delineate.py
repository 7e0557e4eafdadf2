"""Delineate a beat's waves. Positions are indices into its window, and NaN for an absent wave.

The QRS boundaries and the P wave are located on the beat's template, on all leads together, and Q,
R and S on one lead of the beat itself. R is the first large deflection of either sign, so an
inverted lead gives the same times.
"""

import numpy as np

from kernels.beats.p_wave import (
    P_WAVE,
    P_WAVE_FIELDS,
    find_template_p_wave,
    match_p_wave,
    to_window_index,
    update_p_rhythm,
    update_p_templates,
)
from kernels.beats.qrs_bounds import find_qrs_bounds
from kernels.beats.templates import ANCHOR, TEMPLATE_COUNT, get_beat_window
from kernels.core.jit import Array, Record, kernel
from kernels.core.timebase import SAMPLE_MS, to_samples
from kernels.core.vectors import interpolate_peak_offset, mean

# A template's boundaries are located anew when its beats have grown by half, and at least as often
# as this. Its average changes little in that time.
MAX_REFRESH_BEATS = 16
MISMATCH_BEATS = 4  # a beat that lacks the template's P wave counts as this many
ISOELECTRIC_SAMPLES = to_samples(16)

MIN_R_FRACTION = 0.5  # of the largest deflection
R_HYSTERESIS = 0.1  # shifts that fraction in favour of the template's previous polarity
R_TOLERANCE = to_samples(16)  # between the template's R and the beat's
MIN_WAVE_MV = 0.015  # of Q or S
MIN_WAVE_FRACTION = 0.02  # of Q or S, relative to R

WAVES = np.dtype(
    [
        *((name, "f8") for name in ("onset", "end", "q", "r", "s", "p_onset", "p")),
        *((name, "f8") for name in ("q_mv", "r_mv", "s_mv", "p_mv")),
        ("has_q", "?"),  # if not, `q` is where the QRS starts and `q_mv` is about zero
        ("has_s", "?"),
    ],
    align=True,
)
# The boundaries of one template's waves.
TEMPLATE_BOUNDS = np.dtype(
    [
        ("qrs_onset", "f8"),
        ("qrs_end", "f8"),
        ("p_wave", P_WAVE),
        ("qrs_beats_left", "i8"),  # until the boundaries are located anew, like the next
        ("p_beats_left", "i8"),
    ],
    align=True,
)
DELINEATION_FIELDS = [("r_sign", "f4", TEMPLATE_COUNT), *P_WAVE_FIELDS]


@kernel
def find_qrs(network: Record, state: Record, leads: Array) -> None:
    """Set the QRS onset and end in `state.waves` to those of the beat's template."""
    index = state.match.template
    bounds, beat_count = state.bounds[index], state.bank.templates[index].beats
    if beat_count == 0:
        bounds.qrs_beats_left = bounds.p_beats_left = bounds.p_wave.beat_count = 0
        bounds.p_wave.rr = 0.0
    if bounds.qrs_beats_left <= 0:
        bounds.qrs_onset, bounds.qrs_end = find_qrs_bounds(network, leads, index)
        bounds.qrs_beats_left = _count_refresh_beats(beat_count)
    bounds.qrs_beats_left -= 1
    state.waves.onset, state.waves.end = bounds.qrs_onset, bounds.qrs_end


@kernel
def _count_refresh_beats(beat_count: int) -> int:
    return min(1 + beat_count // 2, MAX_REFRESH_BEATS)


@kernel
def measure_isoelectric_level(beat: Array, onset: int) -> float:
    return mean(beat, onset - ISOELECTRIC_SAMPLES + 1, onset + 1)


@kernel
def find_extremum(beat: Array, start: int, stop: int, sign: float) -> int:
    """Return the index of the maximum of `sign * beat`, from `start` to `stop` inclusive."""
    best = start
    for i in range(start, stop + 1):
        if sign * beat[i] > sign * beat[best]:
            best = i
    return best


@kernel
def find_template_r(lead: Record, template: int, waves: Record) -> float:
    """Return the R position of `template`, which is robust to noise, and store its sign."""
    shape, onset, end = lead.shapes[template], round(waves.onset), round(waves.end)
    level = measure_isoelectric_level(shape, onset)
    up, down = find_extremum(shape, onset, end, 1.0), find_extremum(shape, onset, end, -1.0)
    first, second, sign = (up, down, 1.0) if up < down else (down, up, -1.0)
    prior_polarity = sign * lead.r_sign[template] if lead.shape_beats[template] > 1 else 0.0
    min_fraction = MIN_R_FRACTION - R_HYSTERESIS * prior_polarity
    if sign * (shape[first] - level) < min_fraction * abs(shape[second] - level):
        first, sign = second, -sign
    lead.r_sign[template] = sign
    return first + interpolate_peak_offset(shape, first)


@kernel
def find_deflections(beat: Array, template_r: float, sign: float, waves: Record) -> None:
    """Find R near `template_r`, and Q and S as the opposite extrema before and after it."""
    onset, end, near = round(waves.onset), round(waves.end), round(template_r)
    level = measure_isoelectric_level(beat, onset)
    r = find_extremum(beat, max(near - R_TOLERANCE, onset), min(near + R_TOLERANCE, end), sign)
    q, s = find_extremum(beat, onset, r, -sign), find_extremum(beat, r, end, -sign)
    waves.q, waves.q_mv = q + interpolate_peak_offset(beat, q), beat[q] - level
    waves.r, waves.r_mv = r + interpolate_peak_offset(beat, r), beat[r] - level
    waves.s, waves.s_mv = s + interpolate_peak_offset(beat, s), beat[s] - level
    waves.onset, waves.end = min(waves.onset, waves.q), max(waves.end, waves.s)
    min_wave_mv = max(MIN_WAVE_MV, MIN_WAVE_FRACTION * abs(waves.r_mv))
    waves.has_q, waves.has_s = -sign * waves.q_mv > min_wave_mv, -sign * waves.s_mv > min_wave_mv


@kernel
def find_p_wave(
    network: Record, state: Record, leads: Array, lead_index: int, start: int, rr: float
) -> None:
    """Set the P wave in `state.waves`, for the beat whose window begins at sample `start`.

    `rr` is the interval before the beat in samples, or NaN.
    """
    template, waves = state.match.template, state.waves
    bounds = state.bounds[template]
    p_wave = bounds.p_wave
    update_p_rhythm(p_wave, rr, state.last_rr_ms / SAMPLE_MS)
    since_last_r = start + waves.r - state.last_r  # unlike `rr`, also across an outage
    update_p_templates(leads, template, p_wave.beat_count, start + ANCHOR, since_last_r)
    if bounds.p_beats_left <= 0:
        find_template_p_wave(network, leads, template, bounds.qrs_onset, p_wave)
        bounds.p_beats_left = _count_refresh_beats(p_wave.beat_count - 1)
    lag = match_p_wave(leads, template, p_wave, bounds.qrs_onset)
    bounds.p_beats_left -= MISMATCH_BEATS if np.isnan(lag) and p_wave.onset >= 0 else 1
    waves.p, waves.p_onset = to_window_index(p_wave.peak + lag), to_window_index(p_wave.onset + lag)
    waves.p_mv = np.nan
    if not np.isnan(lag):
        lead = leads[lead_index]
        beat = get_beat_window(lead, state.match.shift)
        peak, onset = round(p_wave.peak + lag), round(p_wave.onset + lag)
        level = measure_isoelectric_level(beat, round(waves.onset))
        waves.p_mv = lead.p_segment[peak] - 0.5 * (lead.p_segment[onset] + level)
