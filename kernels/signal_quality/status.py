"""Combine the states of all leads into one signal status per second, for the alarm rules."""

import numpy as np

from kernels.conditioning.condition import CONSTANT, MISSING, RAILED
from kernels.conditioning.pacemaker import decay_evidence, find_last_pulse, weigh_pulses
from kernels.core.jit import Array, Record, kernel
from kernels.core.timebase import RATE_HZ, RING_MASK, TICK_SAMPLES, to_samples
from kernels.core.vectors import EPSILON, clamp
from kernels.signal_quality.contact import OVERSIZED_S
from kernels.signal_quality.lead_state import (
    ACTIVE,
    DETACHED,
    DISTURBED,
    FLAT,
    classify_lead,
    has_recent_beat,
)
from kernels.signal_quality.waveform import ARTEFACT, BEATS, FIBRILLATION, TACHYCARDIA

# After fibrillation or tachycardia, a baseline excursion may be a defibrillator's shock.
SHOCKABLE_S = 2  # of such a rhythm, to expect a shock
SHOCKABLE_BPM = 150.0
SHOCK_WATCH_S = 120  # for how long a shock is then expected
RECOVERY_SPEEDUP = 6  # that countdown runs this much faster while there are normal beats
MAX_FIBRILLATING_S = 4.0
CAPTURE_DELAY = to_samples(800)  # after a pacemaker pulse, the beat that it triggers is reported
CONFIDENT_PROBABILITY = 0.8

SIGNAL_STATUS = np.dtype(
    [
        ("decided", "i8"),
        *((f"{state}_leads", "i8") for state in ("usable", "missing", "railed", "constant")),
        *((f"{state}_leads", "i8") for state in ("active", "flat", "detached")),
        *((f"{state}_leads", "i8") for state in ("corrupt", "oversized")),
        ("range_mv", "f8"),
        ("pulse", "f8"),
        ("quality", "f8"),
        ("amplitude_mv", "f8"),
        ("fibrillation", "f8"),
        ("tachycardia", "f8"),
        ("artefact", "f8"),
        ("cycle_bpm", "f8"),
        ("too_fast_bpm", "f8"),
    ]
)
SIGNAL_STATE = np.dtype(
    [
        ("fibrillating_s", "f8"),  # accumulated evidence of fibrillation, in seconds
        ("shockable_s", "i8"),  # consecutive seconds of fibrillation or tachycardia
        ("is_only_interference", "?"),  # on every usable lead, in the last second
        ("is_clipped", "?"),  # the same
        ("no_patient_s", "i8"),  # consecutive seconds with no beat and no lead on a patient
        ("shock_watch_s", "i8"),  # counts down
        ("quality", "f8"),  # of the last second, like the next
        ("tachycardia_bpm", "f8"),  # of the waveform, if that is ventricular; else 0
        ("is_corrupt", "?"),  # on every lead that has any signal
        ("has_no_usable_lead", "?"),
    ],
    align=True,
)


@kernel
def compute_signal_status(
    stream: Record, network: Record, leads: Array, raw: Array, now: int, out: Record
) -> None:
    """Fill the SIGNAL_STATUS row `out` for the second before analysis sample `now`."""
    for index in range(len(leads)):
        classify_lead(stream, network, leads[index], raw[index], now)
    out.decided = now
    out.pulse = _update_pacemaker(stream, now)
    _count_leads(leads, now, out)
    _combine_waveform_classes(leads, out)
    state, has_readable_beats = (
        stream.signal_state,
        has_recent_beat(stream.beats, now) and out.quality > 0.5,
    )
    state.no_patient_s = (
        0 if out.active_leads or out.flat_leads or has_readable_beats else state.no_patient_s + 1
    )
    state.quality, state.has_no_usable_lead = out.quality, not out.usable_leads
    state.tachycardia_bpm = out.cycle_bpm if out.tachycardia > CONFIDENT_PROBABILITY else 0.0
    state.is_corrupt = out.corrupt_leads > 0 and not out.usable_leads
    state.is_only_interference = _is_only_interference(leads)
    state.is_clipped = _is_clipped(leads)
    state.fibrillating_s = clamp(
        state.fibrillating_s + _compute_fibrillation_evidence(out), 0.0, MAX_FIBRILLATING_S
    )
    is_fast = out.fibrillation > CONFIDENT_PROBABILITY or out.cycle_bpm > SHOCKABLE_BPM
    is_ventricular = out.fibrillation + out.tachycardia > CONFIDENT_PROBABILITY
    state.shockable_s = state.shockable_s + 1 if is_ventricular and is_fast else 0
    is_shockable = state.shockable_s >= SHOCKABLE_S
    elapsed_s = RECOVERY_SPEEDUP if has_readable_beats and stream.beats.last_was_normal else 1
    state.shock_watch_s = SHOCK_WATCH_S if is_shockable else max(state.shock_watch_s - elapsed_s, 0)


@kernel
def _update_pacemaker(stream: Record, now: int) -> float:
    """Weigh the pulses that no beat has followed. Return the second's last pacemaker pulse."""
    pacemaker, stop = stream.pacemaker, now - CAPTURE_DELAY
    weigh_pulses(pacemaker, stream.pulses, float(stop), np.nan, now)
    decay_evidence(pacemaker, now)
    pulse = find_last_pulse(stream.pulses, stop - RATE_HZ - TICK_SAMPLES, stop)
    return pulse if pacemaker.is_established else np.nan


@kernel
def _is_only_interference(leads: Array) -> bool:
    interfered_count = other_count = 0
    for index in range(len(leads)):
        lead = leads[index]
        is_interference = lead.state == DISTURBED and lead.amplitude_mv < lead.interference_mv
        interfered_count, other_count = (
            interfered_count + (is_interference and lead.contributing),
            other_count + (not is_interference and lead.usable),
        )
    return interfered_count > 0 and other_count == 0


@kernel
def _is_clipped(leads: Array) -> bool:
    clipped_count = usable_count = 0
    for index in range(len(leads)):
        usable_count += leads[index].contributing
        clipped_count += leads[index].contributing and leads[index].is_clipped
    return 0 < clipped_count == usable_count


@kernel
def _compute_fibrillation_evidence(status: Record) -> float:
    """Return the evidence of fibrillation in `status`. Beats or a flat line reset the total."""
    if status.fibrillation + status.tachycardia > 0.5:
        return clamp(3 * (status.fibrillation - 0.3), -0.5, 1.0)
    return -np.inf if status.active_leads or status.flat_leads else -0.25


@kernel
def _count_leads(leads: Array, now: int, out: Record) -> None:
    out.usable_leads = out.missing_leads = out.railed_leads = out.constant_leads = 0
    out.active_leads = out.flat_leads = out.detached_leads = 0
    out.corrupt_leads = out.oversized_leads = 0
    out.quality = out.amplitude_mv = out.range_mv = 0
    flat_witness_count = disturbed_count = 0
    for index in range(len(leads)):
        lead = leads[index]
        if lead.corrupt_s:
            out.corrupt_leads += 1
            continue
        out.oversized_leads += lead.usable and lead.oversized_s >= OVERSIZED_S
        out.range_mv = max(out.range_mv, lead.range_mv)
        status = lead.status[(now - 1) & RING_MASK]
        out.missing_leads += status == MISSING
        out.railed_leads += status == RAILED
        out.constant_leads += status == CONSTANT
        out.usable_leads += lead.usable and lead.state != DETACHED
        out.active_leads += lead.state == ACTIVE
        out.flat_leads += lead.state == FLAT
        out.detached_leads += lead.state == DETACHED
        disturbed_count += lead.state == DISTURBED or lead.state == DETACHED
        flat_witness_count += lead.state == FLAT and lead.has_shown_heart and status != CONSTANT
        if lead.contributing and lead.state != DETACHED:
            out.quality = max(out.quality, lead.recent_quality)
            out.amplitude_mv = max(out.amplitude_mv, lead.amplitude_mv)
    if (
        disturbed_count and not flat_witness_count
    ):  # a lead that was always flat is no evidence of asystole
        out.flat_leads = 0
    if out.constant_leads and out.constant_leads == out.usable_leads:
        out.quality = 1  # no noise could hide a beat


@kernel
def _combine_waveform_classes(leads: Array, out: Record) -> None:
    """Set the waveform probabilities of `out` by a vote of the leads that show a rhythm."""
    fibrillation = tachycardia = beats = max_ventricular = repetition = 0.0
    out.artefact, out.cycle_bpm, too_fast_bpm, is_countable = 0.0, 0.0, 0.0, False
    for index in range(len(leads)):
        lead, probabilities = leads[index], leads[index].probabilities
        fibrillation += probabilities[FIBRILLATION]
        tachycardia += probabilities[TACHYCARDIA]
        beats += probabilities[BEATS]
        max_ventricular = max(
            max_ventricular, probabilities[FIBRILLATION] + probabilities[TACHYCARDIA]
        )
        out.artefact = max(out.artefact, probabilities[ARTEFACT])
        if lead.cycle_bpm and lead.repetition > repetition:
            repetition, out.cycle_bpm = lead.repetition, lead.cycle_bpm
        too_fast_bpm = lead.cycle_bpm if lead.is_too_fast else too_fast_bpm
        is_countable |= probabilities[BEATS] > CONFIDENT_PROBABILITY and not lead.is_too_fast
    out.too_fast_bpm = 0.0 if is_countable else too_fast_bpm
    ventricular = fibrillation + tachycardia + EPSILON
    probability = min(max_ventricular, ventricular / (ventricular + beats))
    out.fibrillation = probability * fibrillation / ventricular
    out.tachycardia = probability * tachycardia / ventricular
