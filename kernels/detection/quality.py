"""Per-lead signal quality, and the quality-weighted envelope of all leads."""

import numpy as np

from kernels.conditioning.condition import CONSTANT, RAILED
from kernels.conditioning.wavelet import ENVELOPE_LAG
from kernels.core.jit import Array, Record, kernel, reduction
from kernels.core.ring import read_ring
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import RING_MASK, TICK_MASK, TICK_SAMPLES, to_ticks
from kernels.core.vectors import EPSILON, clamp

TYPICAL_LEVEL = 0.4  # the envelope of a 1 mV QRS, assumed until a beat is seen
NOISE_POWER_RATE = 1 / to_ticks(800)
# Below this noise a cleaner lead is no better, so two clean leads get equal weights.
MIN_NOISE = 0.1  # as a fraction of the lead's level
QUANTISATION_LEVEL = 0.008  # the envelope that a few steps of a coarse ADC can produce
MIN_QRS_LEVEL = 2 * QUANTISATION_LEVEL
GAP_RECOVERY_TICKS = 2 * ENVELOPE_LAG  # the edge of a gap affects the envelope for this long
NOISE_TICKS = 64  # one second, the window of the noise floor
# The noise floor divided by the lead's level.
CLEAN_NOISE = 0.1  # gives quality 1
UNREADABLE_NOISE = 0.35  # gives quality 0
# Fast or wide beats raise the noise floor, but unlike noise they correlate with each other.
NOISE_CORRELATION = 0.93  # gives quality 0
CLEAN_CORRELATION = 0.98  # gives quality 1

QUALITY_FIELDS = [
    ("usable", "?"),
    ("usable_since", "i8"),
    ("contributing", "?"),  # usable, and not constant
    ("has_activity", "?"),  # its envelope has reached MIN_QRS_LEVEL
    ("level", "f4"),  # the envelope at recent beats
    ("noise_power", "f4"),  # the mean square of the envelope between beats
    ("weight", "f4"),  # the square of the lead's signal-to-noise ratio; 0 if it has no signal
    ("correlation", "f4"),  # how well recent beats correlate with earlier ones
]


def init_quality(leads: Array) -> None:
    leads["level"] = TYPICAL_LEVEL
    leads["usable"] = True
    leads["usable_since"] = -GAP_RECOVERY_TICKS * TICK_SAMPLES


@kernel
def fuse_leads(leads: Array, tick: int) -> tuple[float, bool]:
    """Return the fused envelope at `tick - ENVELOPE_LAG`, and whether any lead is usable.

    The envelope of a typical beat is 1.
    """
    now = (tick + 1) * TICK_SAMPLES
    fused = total_weight = np.float32(0)
    any_usable = False
    for index in range(len(leads)):
        lead = leads[index]
        status = lead.status[(now - 1) & RING_MASK]
        lead.usable = status < RAILED
        any_usable |= lead.usable
        if not lead.usable:
            lead.usable_since = now
        has_recovered = now - lead.usable_since > GAP_RECOVERY_TICKS * TICK_SAMPLES
        lead.contributing = has_recovered and status != CONSTANT
        if lead.contributing:
            floor = (np.float32(MIN_NOISE) * lead.level) ** 2 + np.float32(QUANTISATION_LEVEL**2)
            height = lead.envelope[(tick - ENVELOPE_LAG) & TICK_MASK]
            lead.has_activity |= height > np.float32(MIN_QRS_LEVEL)
            # A lead that is flat from the start has no noise, and would outweigh the others.
            gain = lead.level / (lead.noise_power + floor if lead.has_activity else np.float32(1))
            lead.weight = gain * lead.level
            fused += gain * height
            total_weight += lead.weight
        else:
            lead.weight = lead.envelope[(tick - ENVELOPE_LAG) & TICK_MASK] = 0
    return fused / (total_weight + np.float32(EPSILON)), any_usable


@kernel
def learn_noise_power(leads: Array, tick: int) -> None:
    """Update each lead's noise power with `tick`, which is outside any QRS."""
    for index in range(len(leads)):
        lead = leads[index]
        if lead.contributing:
            power = lead.envelope[tick & TICK_MASK] ** 2 + np.float32(EPSILON)
            lead.noise_power += np.float32(NOISE_POWER_RATE) * (power - lead.noise_power)


@kernel
def find_best_two_leads(leads: Array) -> tuple[int, int]:
    """Return the indices of the two leads with the highest weights; -1 for a missing one."""
    best = second = -1
    for index in range(len(leads)):
        weight = leads[index].weight
        if weight > (0 if best < 0 else leads[best].weight):
            best, second = index, best
        elif weight > (0 if second < 0 else leads[second].weight):
            second = index
    return best, second


@reduction
def measure_noise_floor(lead: Record, tick: int) -> float:
    """Return the mean of the below-average envelope values in the second before `tick`."""
    envelope = allocate_on_stack(NOISE_TICKS)
    read_ring(lead.envelope, tick + 1 - NOISE_TICKS, envelope)
    mean = total = count = np.float32(0)
    for i in range(NOISE_TICKS):
        mean += envelope[i] * np.float32(1 / NOISE_TICKS)
    for i in range(NOISE_TICKS):
        below = np.float32(envelope[i] <= mean)
        total += below * envelope[i]
        count += below
    return total / max(count, np.float32(1))


@kernel
def measure_lead_quality(lead: Record, tick: int, has_recent_beat: bool) -> float:
    """Return the quality of the second before `tick`, from 0 (only noise) to 1 (clean)."""
    noise = measure_noise_floor(lead, tick) / max(lead.level, QUANTISATION_LEVEL)
    noise_score = (UNREADABLE_NOISE - noise) / (UNREADABLE_NOISE - CLEAN_NOISE)
    correlation_score = (lead.correlation - NOISE_CORRELATION) / (
        CLEAN_CORRELATION - NOISE_CORRELATION
    )
    return clamp(max(noise_score, correlation_score if has_recent_beat else 0.0), 0.0, 1.0)
