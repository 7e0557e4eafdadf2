"""Decide whether a beat is paced.

Most pulses have already been detected and removed. A tape recorder smears a pulse into the QRS,
leaving only a non-physiologically sharp edge, which is an input to the classifier.
"""

import numpy as np

from kernels.conditioning.pacemaker import MAX_DELAY, add_evidence, list_pulses, weigh_pulses
from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import UNKNOWN
from kernels.core.ring import compute_curvature
from kernels.core.timebase import RATE_HZ, to_samples
from kernels.core.vectors import EPSILON, clamp

# The search window for that edge, around the QRS onset.
BEFORE_ONSET = to_samples(48)
AFTER_ONSET = to_samples(32)
CURVATURE_LAG_S = 0.004
VENTRICULAR_DELAY = to_samples(180)  # maximum from a ventricular pulse to R
MAX_PULSE_LAG = to_samples(16)  # a pulse up to this long after R belongs to that beat
SMEARED_PULSE_EVIDENCE = 2.0  # for a pacemaker, of a beat that only the classifier finds paced
MISSING_PULSE_EVIDENCE = 3.0  # against one, of an unpaced beat in the shape of the last paced one


@kernel
def assign_pulses(stream: Record, beat: Record, now: int) -> bool:
    """Fill `beat.pulses`, and return whether one of them triggered `beat`."""
    pacemaker, stop = stream.pacemaker, beat.r + MAX_PULSE_LAG
    is_triggered = weigh_pulses(pacemaker, stream.pulses, stop, beat.r, now)
    start = stream.beats.last_r + MAX_PULSE_LAG if pacemaker.is_established else stop
    return list_pulses(stream.pulses, start, stop, beat.pulses) > 0 and is_triggered


@kernel
def has_ventricular_pulse(beat: Record) -> bool:
    return beat.r - beat.pulses[0] <= VENTRICULAR_DELAY


@kernel
def mark_paced_beat(stream: Record, beat: Record, is_triggered: bool, now: int) -> None:
    """Combine the classifier's `beat.paced` with the pulses. A ventricular paced beat is Q."""
    state, pacemaker = stream.beats, stream.pacemaker
    _weigh_beat(stream, beat, now)
    if state.last_was_paced_ventricle and beat.previous_label >= 0:
        beat.previous_label = UNKNOWN
    state.last_was_paced_ventricle = is_triggered and has_ventricular_pulse(beat)
    if state.last_was_paced_ventricle:
        beat.label = UNKNOWN
    beat.paced = pacemaker.is_established and (
        beat.paced or is_triggered or has_ventricular_pulse(beat)
    )


@kernel
def _weigh_beat(stream: Record, beat: Record, now: int) -> None:
    """Add the evidence of a beat without a pulse: a pacemaker triggers all beats of its shape."""
    state, pacemaker = stream.beats, stream.pacemaker
    has_pulse = pacemaker.last_pulses[0] > max(beat.r - MAX_DELAY, 0)
    if has_pulse or beat.paced:
        state.paced_template = state.match.template
        add_evidence(pacemaker, 0.0 if has_pulse else SMEARED_PULSE_EVIDENCE, now)
    elif state.match.template == state.paced_template and not pacemaker.is_established:
        add_evidence(pacemaker, -clamp(pacemaker.evidence, 0.0, MISSING_PULSE_EVIDENCE), now)


@kernel
def measure_spike_strength(
    source: Record, leads: Array, raw: Array, onset: float, end: float
) -> float:
    """Return the raw signal's peak curvature near `onset`, relative to that from there to `end`.

    The result is from 0 to 1, on the lead where it is highest. Positions are in analysis samples.
    """
    lag = max(1, round(CURVATURE_LAG_S * RATE_HZ * source.step))
    start = round((onset - BEFORE_ONSET) * source.step)
    middle, stop = round((onset + AFTER_ONSET) * source.step), round(end * source.step)
    strongest = 0.0
    for index in range(len(leads)):
        if leads[index].reliability > 0:
            early = _find_max_curvature(raw[index], start, middle, lag)
            late = (
                _find_max_curvature(raw[index], middle + lag, stop, lag) + 0.1 * leads[index].level
            )
            strongest = max(strongest, leads[index].reliability * early / (early + late + EPSILON))
    return strongest


@kernel
def _find_max_curvature(ring: Array, start: int, stop: int, lag: int) -> float:
    max_curvature = np.float32(0)
    for i in range(start, stop):
        curvature = abs(compute_curvature(ring, i, lag))
        if curvature > max_curvature:  # false for NaN
            max_curvature = curvature
    return max_curvature
