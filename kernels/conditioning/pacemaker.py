"""The log of removed pulses, and the belief that they come from a pacemaker.

Muscle noise and a notch in a QRS can have the shape of a pulse. Only a pacemaker's pulses repeat a
cycle, or precede the beats by a constant delay. Each pulse adds its log-likelihood ratio to the
evidence, and no pulse or paced beat is reported until that is sufficient.
"""

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.timebase import CHUNK_SAMPLES, to_samples
from kernels.core.vectors import clamp, push_front

# The log holds the first pulse in each bin of analysis samples, for the last 16 s.
BIN_SAMPLES = to_samples(64)
PULSE_BINS = 256
SAME_PULSE_SAMPLES = to_samples(48)  # maximum skew of one pulse between leads
MAX_LISTED_PULSES = 8

CHAMBERS = 2  # pulses per cycle, at most
MIN_CYCLE, MAX_CYCLE = to_samples(330), to_samples(2100)
SAME_CYCLE = to_samples(12)  # the peak of a pulse is uncertain by a source sample or two
MIN_DELAY, MAX_DELAY = to_samples(20), to_samples(420)  # from a pulse to the R that it triggers
SAME_DELAY = to_samples(20)

CYCLE_EVIDENCE = 4.0
DELAY_EVIDENCE = 3.0
STRAY_EVIDENCE = -2.0  # of a pulse that repeats neither, unless it is one of the first two
MIN_EVIDENCE, MAX_EVIDENCE = -16.0, 40.0
ESTABLISHED_EVIDENCE = 7.5
ABANDONED_EVIDENCE = 1.0
DECAY = 1 - 1 / 300  # per second, so that a pacemaker that is idle is remembered for 18 minutes
# Pulse removal runs up to a chunk ahead. It follows a change of the belief after a longer delay, so
# that it does not depend on the block size.
REMOVAL_DELAY = 2 * CHUNK_SAMPLES

PULSE_LOG = np.dtype([("latest", "i8"), ("bins", "i8", PULSE_BINS)], align=True)
PACEMAKER = np.dtype(
    [
        ("evidence", "f8"),
        ("is_established", "?"),
        ("removal_follows_from", "i8"),  # the sample from which pulse removal uses `is_established`
        ("weighed_until", "f8"),
        ("new_pulses", "f8", MAX_LISTED_PULSES),  # working memory
        ("last_pulses", "f8", 2 * CHAMBERS),  # the latest first, like the next
        ("last_delays", "f8", CHAMBERS),
    ],
    align=True,
)


@kernel
def log_pulse(log: Record, sample: int) -> None:
    bin_index = sample // BIN_SAMPLES
    logged_sample = log.bins[bin_index % PULSE_BINS]
    if logged_sample == 0 or logged_sample // BIN_SAMPLES != bin_index or sample < logged_sample:
        log.bins[bin_index % PULSE_BINS] = sample
    log.latest = max(log.latest, sample)


@kernel
def find_last_pulse(log: Record, start: float, stop: float) -> float:
    """Return the latest pulse between analysis samples `start` and `stop`, or NaN."""
    pulse_sample = np.nan
    if log.latest >= max(start, 1):
        first = int(max(start, stop - BIN_SAMPLES * PULSE_BINS // 2, 0)) // BIN_SAMPLES
        for bin_index in range(int(stop) // BIN_SAMPLES, first - 1, -1):
            sample = log.bins[bin_index % PULSE_BINS]
            if sample > 0 and sample // BIN_SAMPLES == bin_index and start <= sample < stop:
                if pulse_sample - sample > SAME_PULSE_SAMPLES:
                    break
                pulse_sample = sample
    return pulse_sample


@kernel
def list_pulses(log: Record, start: float, stop: float, out: Array) -> int:
    """Fill `out` with the pulses from `start` to `stop`, the latest first; return their count."""
    count = 0
    for i in range(len(out)):
        out[i] = find_last_pulse(log, start, stop) if stop > 0 else np.nan
        count += not np.isnan(out[i])
        stop = out[i] - SAME_PULSE_SAMPLES
    return count


@kernel
def is_pulse_expected(pacemaker: Record, sample: float) -> bool:
    """Return the belief that pulse removal holds at analysis sample `sample`."""
    return pacemaker.is_established == (sample >= pacemaker.removal_follows_from)


@kernel
def weigh_pulses(pacemaker: Record, log: Record, stop: float, r: float, now: int) -> bool:
    """Add the evidence of the new pulses before `stop`. `r` is the beat after them, or NaN.

    Return whether one of them precedes `r` by the same delay as earlier pulses did.
    """
    pulses, repeats_delay = pacemaker.new_pulses, False
    for i in range(list_pulses(log, pacemaker.weighed_until, stop, pulses) - 1, -1, -1):
        has_earlier_cycle = pacemaker.last_pulses[1] > max(pulses[i] - 2 * MAX_CYCLE, 0)
        evidence = DELAY_EVIDENCE * _add_delay(pacemaker, r - pulses[i])
        repeats_delay |= evidence > 0
        evidence += CYCLE_EVIDENCE * is_on_cycle(pulses[i], pacemaker.last_pulses, 1.0)
        push_front(pacemaker.last_pulses, pulses[i])
        add_evidence(pacemaker, evidence if evidence else STRAY_EVIDENCE * has_earlier_cycle, now)
        stop = max(stop, pulses[i] + SAME_PULSE_SAMPLES)
    pacemaker.weighed_until = max(pacemaker.weighed_until, stop)
    return repeats_delay


@kernel
def is_on_cycle(pulse: float, last_pulses: Array, scale: float) -> bool:
    """Return whether `pulse` continues the cycle of `last_pulses`, in one chamber or in two.

    `scale` is the number of their units in an analysis sample.
    """
    is_repeated = False
    for step in range(1, CHAMBERS + 1):
        last, second_last = last_pulses[step - 1], last_pulses[2 * step - 1]
        is_equal = abs(pulse - 2 * last + second_last) <= SAME_CYCLE * scale
        is_repeated |= (
            is_equal and second_last > 0 and MIN_CYCLE <= (pulse - last) / scale <= MAX_CYCLE
        )
    return is_repeated


@kernel
def _add_delay(pacemaker: Record, delay: float) -> bool:
    """Store a `delay` that a pacemaker can have, and return whether it repeats a recent one."""
    is_repeated = False
    if MIN_DELAY <= delay <= MAX_DELAY:
        for earlier in pacemaker.last_delays:
            is_repeated |= earlier > 0 and abs(delay - earlier) <= SAME_DELAY
        push_front(pacemaker.last_delays, delay)
    return is_repeated


@kernel
def add_evidence(pacemaker: Record, evidence: float, now: int) -> None:
    pacemaker.evidence = clamp(pacemaker.evidence + evidence, MIN_EVIDENCE, MAX_EVIDENCE)
    threshold = ABANDONED_EVIDENCE if pacemaker.is_established else ESTABLISHED_EVIDENCE
    is_changed = pacemaker.is_established != (pacemaker.evidence >= threshold)
    if is_changed and now >= pacemaker.removal_follows_from:
        pacemaker.is_established = not pacemaker.is_established
        pacemaker.removal_follows_from = now + REMOVAL_DELAY


@kernel
def decay_evidence(pacemaker: Record, now: int) -> None:
    """Apply one second's decay."""
    add_evidence(pacemaker, (DECAY - 1) * pacemaker.evidence, now)
