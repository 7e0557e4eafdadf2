"""Each lead's running signal levels, updated from the beats that the detector accepts."""

import numpy as np

from kernels.core.jit import Record, kernel
from kernels.core.ring import read_ring
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import TICK_MASK, TICK_SAMPLES
from kernels.core.vectors import clamp, fill, find_min_max, push_front, select_by_rank
from kernels.detection.matched_filters import learn_filter
from kernels.detection.peak_features import measure_sharpness
from kernels.detection.quality import (
    NOISE_TICKS,
    QUANTISATION_LEVEL,
    TYPICAL_LEVEL,
    measure_noise_floor,
)

LEARNING_RATE = 1 / 8  # per beat
MAX_LEVEL_RATIO = 2.5  # clips a beat's height relative to the level, to limit artefacts' effect
# A beat's learning weight, its clarity, grows with its contrast to the noise. Otherwise noise
# would be learned as signal.
MIN_CONTRAST = 2.5  # height over noise at which the clarity starts to rise
FULL_CONTRAST = 5.0  # and at which it reaches 1
MIN_CLARITY = 0.03
CONFIDENT_CLARITY = 0.25  # minimum for a beat of probability 1, at any noise level
RECENT_BEATS = 3
LEVEL_TOLERANCE = 2.0  # the level stays within this factor of the RECENT_BEATS heights
CLEAR_PEAK = 8.0  # multiple of the noise floor that noise alone seldom reaches
WARMUP_BEATS = 4
AMPLITUDE_HISTORY_S = 8  # long enough for two escape beats
_SECOND_SAMPLES = NOISE_TICKS * TICK_SAMPLES

LEVEL_FIELDS = [
    ("sharpness", "f4"),
    ("amplitudes_mv", "f4", AMPLITUDE_HISTORY_S),  # peak to peak, one per second
    (
        "high_amplitude_mv",
        "f4",
    ),  # the second highest of those, so that a single wave does not count
    ("low_amplitude_mv", "f4"),  # the second lowest
    ("beats", "f4"),  # weighted by their clarity
    ("heights", "f4", RECENT_BEATS),  # the latest first; 0 where there has been none
]


@kernel
def update_lead_levels(lead: Record, tick: int, confidence: float) -> None:
    """Update the lead's level, sharpness and matched filters with the beat at `tick`."""
    height = max(lead.envelope[tick & TICK_MASK], QUANTISATION_LEVEL / 2)
    contrast = height / (np.sqrt(lead.noise_power) + QUANTISATION_LEVEL / 4)
    min_clarity = max(MIN_CLARITY, CONFIDENT_CLARITY * confidence**16)
    clarity = clamp((contrast - MIN_CONTRAST) / (FULL_CONTRAST - MIN_CONTRAST), min_clarity, 1.0)
    correlation, clarity = learn_filter(lead, tick, clarity)
    lead.correlation += 2 * LEARNING_RATE * (correlation - lead.correlation)
    # The update is multiplicative, so that it tracks a fall in gain as fast as a rise.
    ratio = clamp(
        height / lead.level, 1 / MAX_LEVEL_RATIO if lead.beats > 0 else 0.0, MAX_LEVEL_RATIO
    )
    lead.beats += clarity
    rate = clarity * max(LEARNING_RATE, 1 / lead.beats)
    lead.level *= ratio**rate
    lead.sharpness += rate * (measure_sharpness(lead, tick) - lead.sharpness)
    push_front(lead.heights, height)
    if lead.heights[-1] > 0:
        lowest = highest = height
        for earlier_height in lead.heights:
            lowest, highest = min(lowest, earlier_height), max(highest, earlier_height)
        # Strong noise on one lead has the same height at every beat, but low clarity.
        floor = lowest / LEVEL_TOLERANCE if clarity > 0.5 else 0.0
        lead.level = clamp(lead.level, floor, highest * LEVEL_TOLERANCE)


@kernel
def correct_levels(lead: Record, tick: int) -> None:
    """Correct the lead's levels where the second before `tick` contradicts them."""
    if not lead.contributing:
        return
    _update_amplitudes(lead, tick)
    floor, max_height = measure_noise_floor(lead, tick) + QUANTISATION_LEVEL / 4, 0.0
    for lag in range(NOISE_TICKS):
        max_height = max(max_height, lead.envelope[(tick - lag) & TICK_MASK])
    # The noise of a baseline excursion is discarded as soon as the excursion ends.
    lead.noise_power = min(lead.noise_power, max_height**2)
    # If a new lead's clear peaks count as noise, it learned its level at another lead's false beat.
    if 0 < lead.beats < WARMUP_BEATS and lead.weight < 1 and max_height > CLEAR_PEAK * floor:
        lead.level, lead.noise_power, lead.beats = min(max_height, TYPICAL_LEVEL), floor**2, 0


@kernel
def _update_amplitudes(lead: Record, tick: int) -> None:
    samples = allocate_on_stack(_SECOND_SAMPLES)
    read_ring(lead.ecg, tick * TICK_SAMPLES - _SECOND_SAMPLES, samples)
    low, high = find_min_max(samples, 0, _SECOND_SAMPLES)
    push_front(lead.amplitudes_mv, high - low)
    lead.high_amplitude_mv = select_by_rank(lead.amplitudes_mv, AMPLITUDE_HISTORY_S - 2)
    lead.low_amplitude_mv = select_by_rank(lead.amplitudes_mv, 1)


@kernel
def reset_levels(lead: Record) -> None:
    lead.level, lead.beats, lead.correlation, lead.sharpness = TYPICAL_LEVEL, 0.0, 0.0, 0.0
    lead.high_amplitude_mv = lead.low_amplitude_mv = lead.p_support = lead.block_evidence = 0.0
    fill(lead.amplitudes_mv, 0)
    fill(lead.heights, 0)
    fill(lead.filter_support, 0)
    for index in range(len(lead.matched_filters)):
        fill(lead.matched_filters[index], 0)
