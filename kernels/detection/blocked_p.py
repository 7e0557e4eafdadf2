"""Reject the non-conducted P waves of a heart block, once that is established.

They can be as sharp as a small QRS, and once a few are accepted as beats, the matched filters learn
them as the dominant shape. Each lead therefore learns a template of the small wave that is rejected
between slow beats. A small QRS can be such a wave too, but it is coupled to the large beats. In a
heart block the waves keep a cycle of their own, and the beats fall at any phase of it. Only after
many such beats is a peak that matches the template rejected at any probability.
"""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import to_ticks
from kernels.core.vectors import blend, clamp
from kernels.detection.matched_filters import (
    FILTER_SAMPLES,
    LEARNING_RATE,
    MAX_SHIFT,
    WINDOW_SAMPLES,
    apply_filter,
    read_window,
)
from kernels.detection.peak_features import MAX_P_WAVE_MV, measure_amplitude

SLOW_RR_TICKS = to_ticks(1300)  # P waves are learned only at a longer mean RR interval
AFTER_T_TICKS = to_ticks(700)  # from the last beat, to exclude its T wave
MIN_P_WAVE_MV = 0.08
MIN_CORRELATION = 0.7  # with the template, for a peak to match it
MAX_SIZE = 1.8  # relative to the template; a larger peak does not match
MAX_SUPPORT = 40.0  # bounds the time to unlearn a template
MISMATCH_PENALTY = 0.25  # subtracted from the support

SAME_PHASE = 0.1  # as a fraction of the P waves' cycle
MAX_CYCLES = 3  # between two P waves, for their interval to confirm that cycle
STEADY_FRACTION = 0.5  # of the recent P intervals that must repeat that cycle
COUPLED_EVIDENCE = -1.5  # of a beat at the same phase as the last; one at another phase adds 1
FAST_EVIDENCE = -0.25  # of a beat that ends a shorter interval than SLOW_RR_TICKS
BLOCK_EVIDENCE = 4.0
MAX_EVIDENCE = 16.0

BLOCKED_P_FIELDS = [
    ("p_support", "f4"),
    ("last_p_tick", "i8"),
    ("p_cycle_ticks", "f4"),
    ("p_steadiness", "f4"),
    ("last_p_phase", "f4"),  # at which the last beat fell
    ("block_evidence", "f4"),
    ("p_filter", "f4", FILTER_SAMPLES),
]


@kernel
def may_show_p_wave(detector: Record, tick: int) -> bool:
    """Return whether `tick` is after the T wave of a slow beat."""
    return detector.rr >= SLOW_RR_TICKS and tick - detector.last_beat >= AFTER_T_TICKS


@kernel
def learn_blocked_p_wave(detector: Record, leads: Array, tick: int) -> None:
    """Update each lead's P-wave template and cycle with the rejected peak at `tick`."""
    if not may_show_p_wave(detector, tick):
        return
    window = allocate_on_stack(WINDOW_SAMPLES)
    for index in range(len(leads)):
        lead = leads[index]
        if lead.contributing and MIN_P_WAVE_MV < measure_amplitude(lead, tick) < MAX_P_WAVE_MV:
            read_window(lead, tick, window)
            correlation, _, offset = apply_filter(lead.p_filter, window)
            if lead.p_support < 1:
                blend(lead.p_filter, window, MAX_SHIFT, 1.0)
                lead.p_support, lead.block_evidence = 1, 0
            elif correlation > MIN_CORRELATION:
                lead.p_support = min(lead.p_support + 1, MAX_SUPPORT)
                blend(lead.p_filter, window, offset, max(LEARNING_RATE, 1 / lead.p_support))
                _update_p_cycle(lead, tick, detector.last_beat)
            else:
                lead.p_support -= MISMATCH_PENALTY


@kernel
def _update_p_cycle(lead: Record, tick: int, last_beat: int) -> None:
    """Add the P wave at `tick`. A beat may have hidden those since the last one."""
    interval = tick - lead.last_p_tick
    cycles = interval / max(lead.p_cycle_ticks, 1.0)
    is_adjacent, count = lead.last_p_tick > last_beat, max(np.rint(cycles), 1.0)
    is_steady = abs(cycles - count) < SAME_PHASE * math.sqrt(count) and count <= MAX_CYCLES
    if is_adjacent or count <= MAX_CYCLES:
        lead.p_steadiness += LEARNING_RATE * (is_steady - lead.p_steadiness)
    if is_adjacent or is_steady:
        lead.p_cycle_ticks = interval / count if is_steady else interval
    lead.last_p_tick = tick


@kernel
def weigh_heart_block(leads: Array, tick: int, last_beat: int) -> None:
    """Update each lead's evidence of a heart block with the beat at `tick`."""
    for index in range(len(leads)):
        lead, evidence = leads[index], FAST_EVIDENCE * (tick - last_beat < SLOW_RR_TICKS)
        if lead.last_p_tick > last_beat and lead.p_steadiness > STEADY_FRACTION:
            phase = (tick - lead.last_p_tick) / lead.p_cycle_ticks
            change = phase - lead.last_p_phase
            if abs(change - np.rint(change)) > SAME_PHASE:
                evidence = 1.0
            elif lead.block_evidence < BLOCK_EVIDENCE:  # an established block may conduct at 4:1
                evidence = COUPLED_EVIDENCE
            lead.last_p_phase = phase
        lead.block_evidence = clamp(lead.block_evidence + evidence, 0.0, MAX_EVIDENCE)


@kernel
def is_blocked_p_wave(leads: Array, tick: int) -> bool:
    """Return whether to veto the peak at `tick`, which would otherwise be accepted."""
    window = allocate_on_stack(WINDOW_SAMPLES)
    for index in range(len(leads)):
        lead = leads[index]
        if lead.contributing and lead.block_evidence >= BLOCK_EVIDENCE:
            read_window(lead, tick, window)
            correlation, size, _ = apply_filter(lead.p_filter, window)
            if correlation > MIN_CORRELATION and size < MAX_SIZE:
                return True
    return False
