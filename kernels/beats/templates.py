"""Templates of a patient's beat shapes, and the choice of the dominant (normal) one."""

import math

import numpy as np

from kernels.core.jit import Array, Record, inlined, kernel
from kernels.core.ring import read_ring
from kernels.core.timebase import to_samples
from kernels.core.vectors import (
    EPSILON,
    blend,
    clamp,
    correlate,
    dot,
    interpolate_peak_offset,
    squash_ratio,
    sum_squares,
)

TEMPLATE_COUNT = 12

# A beat's window spans from before its P wave into its T wave. ANCHOR is the middle of the QRS.
ANCHOR = to_samples(336)
BEAT_SAMPLES = ANCHOR + to_samples(176)
QRS_SAMPLES = to_samples(192)
QRS_START = ANCHOR - QRS_SAMPLES // 2
MAX_SHIFT = to_samples(32)
# A long PQ interval exceeds that window, so the signal before the anchor is also averaged in bins.
BIN_SAMPLES = 2
P_SAMPLES = to_samples(704)
P_BINS = P_SAMPLES // BIN_SAMPLES

# Correlations of the slopes.
SAME_SHAPE_CORRELATION = 0.92
CERTAIN_MATCH_CORRELATION = 0.97  # with the dominant template; the others are then not tried
DOMINANT_BIAS = 0.02  # so that a near duplicate of the dominant template loses its support
LEARNING_RATE = 1 / 12
MAX_BEAT_COUNT = 250  # the count saturates here, so that it cannot overflow
SUPPORT_MEMORY_S = 60.0
RECURRING_BEATS = 3  # noise does not repeat a shape this often
RETAINED_BEATS = 16  # up to this count, each beat protects a template from replacement by noise
HALF_RELIABILITY_WEIGHT = 8.0  # a lead of this weight counts half as much as a clean one

# The dominant template has the highest score: its log support plus these terms. They let a narrow,
# on-time beat with a P wave outrank an ectopic beat that is several times as frequent.
WIDTH_MS_PER_POINT = 30.0
NARROW_MS = 90.0  # the width is clamped to this range
WIDE_MS = 160.0
P_WAVE_POINTS = 0.7
PAUSE_POINTS = -3.0  # in bigeminy, the premature beat loses even if it is the narrower
INCUMBENT_POINTS = 0.4
# A fast run of wide beats gains support slowly, so that a tachycardia does not become dominant.
RUN_RR_MS = 600.0  # a shorter interval is fast
RUN_EXTRA_WIDTH_MS = 15.0  # relative to the dominant template
RUN_DISCOUNT = 0.05  # factor on the support of such a beat

TEMPLATE = np.dtype(
    [
        ("beats", "i8"),
        ("support_s", "f8"),  # the recent time occupied by beats of this shape
        ("r_offset", "f8"),  # from the anchor, in samples
        # Running means over its beats.
        ("qrs_ms", "f8"),
        ("p_wave", "f8"),  # the fraction of beats that have one
        ("pq_ms", "f8"),
        ("prematurity", "f8"),  # log(RR / sinus RR)
        ("pause", "f8"),  # log(next RR / RR)
        ("pause_count", "i8"),
        ("rr_ms", "f8"),
        ("rr_spread", "f8"),
        ("spike", "f8"),
    ],
    align=True,
)
BANK = np.dtype(
    [
        ("templates", TEMPLATE, TEMPLATE_COUNT),
        ("dominant", "i8"),
        ("fit", "f4", 2 * MAX_SHIFT + 1),  # working memory, as is the next
        ("lead_fit", "f4", 2 * MAX_SHIFT + 1),
    ],
    align=True,
)
MATCH = np.dtype(
    [
        ("template", "i8"),
        ("correlation", "f8"),  # to that template, or to the nearest if the shape is new
        ("shift", "f8"),  # from the centre of the beat's energy to its anchor, in samples
        ("reference", "i8"),  # that template or, if the shape is new, the nearest recurring one
        ("reference_shift", "f8"),
        ("dominant_correlation", "f8"),
        ("dominant_shift", "f8"),
    ],
    align=True,
)
TEMPLATE_FIELDS = [
    ("reliability", "f4"),
    ("surround", "f4", BEAT_SAMPLES + 2 * MAX_SHIFT),  # the beat's window, with a margin for shifts
    ("surround_slope", "f4", QRS_SAMPLES + 2 * MAX_SHIFT),
    ("shapes", "f4", (TEMPLATE_COUNT, BEAT_SAMPLES)),
    ("shape_slopes", "f4", (TEMPLATE_COUNT, QRS_SAMPLES)),
    ("p_templates", "f4", (TEMPLATE_COUNT, P_BINS)),
    (
        "shape_beats",
        "i4",
        TEMPLATE_COUNT,
    ),  # per lead, since a lead misses the beats while it is off
]


@kernel
def extract_beat(lead: Record, centre: int, now: int) -> None:
    """Copy the signal around `centre` to `lead.surround`, repeating the last sample after `now`."""
    start = centre - ANCHOR - MAX_SHIFT
    surround = lead.surround
    read_ring(lead.ecg, start, surround)
    for i in range(now - start, len(surround)):
        surround[i] = surround[i - 1]
    for i in range(len(lead.surround_slope)):
        lead.surround_slope[i] = surround[QRS_START + i + 1] - surround[QRS_START + i - 1]
    lead.reliability = squash_ratio(lead.weight, HALF_RELIABILITY_WEIGHT)


@inlined
def get_beat_window(lead: Record, shift: float) -> Array:
    """Return a view of the BEAT_SAMPLES around the anchor at `shift` from the centre."""
    start = MAX_SHIFT + round(shift)
    return lead.surround[start : start + BEAT_SAMPLES]


@kernel
def fit_template(bank: Record, leads: Array, template: int) -> tuple[float, float]:
    """Return the beat's best correlation with `template` over all leads, and its shift."""
    fit = bank.fit
    for offset in range(len(fit)):
        fit[offset] = 0
    total_reliability = EPSILON
    for index in range(len(leads)):
        lead = leads[index]
        if lead.reliability > 0 and lead.shape_beats[template] > 0:
            slope, beat = lead.shape_slopes[template], lead.surround_slope
            power = dot(slope, slope, 0) * sum_squares(beat, MAX_SHIFT, QRS_SAMPLES)
            scale = lead.reliability / math.sqrt(power + EPSILON)
            correlate(slope, beat, bank.lead_fit)
            for offset in range(len(fit)):
                fit[offset] += np.float32(scale) * bank.lead_fit[offset]
            total_reliability += lead.reliability
    best = MAX_SHIFT
    for offset in range(len(fit)):
        if fit[offset] > fit[best]:
            best = offset
    return min(fit[best] / total_reliability, 1.0), best - MAX_SHIFT + interpolate_peak_offset(
        fit, best
    )


@kernel
def match_beat(bank: Record, leads: Array, match: Record) -> None:
    """Fill `match` with the beat's template. A new shape replaces the least supported template."""
    match.template = match.reference = bank.dominant
    match.correlation, match.shift = fit_template(bank, leads, bank.dominant)
    match.dominant_correlation = reference_correlation = match.correlation
    match.dominant_shift = match.reference_shift = match.shift
    if match.correlation >= CERTAIN_MATCH_CORRELATION:
        return
    threshold = match.correlation + (
        DOMINANT_BIAS if match.correlation >= SAME_SHAPE_CORRELATION else 0
    )
    for template in range(TEMPLATE_COUNT):
        if template != bank.dominant and bank.templates[template].beats > 0:
            correlation, shift = fit_template(bank, leads, template)
            if correlation > threshold:
                match.template, match.correlation, match.shift = template, correlation, shift
                threshold = correlation
            is_recurring = bank.templates[template].beats >= RECURRING_BEATS
            if is_recurring and correlation > reference_correlation:
                match.reference, match.reference_shift = template, shift
                reference_correlation = correlation
    if match.correlation < SAME_SHAPE_CORRELATION:
        match.template, match.shift = _start_template(bank, leads), 0
    else:
        match.reference, match.reference_shift = match.template, match.shift


@kernel
def _start_template(bank: Record, leads: Array) -> int:
    selected = bank.dominant
    if bank.templates[selected].beats > 0:
        min_priority = np.inf
        for index in range(TEMPLATE_COUNT):
            template = bank.templates[index]
            priority = template.support_s * min(template.beats, RETAINED_BEATS) ** 2
            if index != bank.dominant and priority < min_priority:
                selected, min_priority = index, priority
    new_template = bank.templates[selected]
    new_template.beats = new_template.pause_count = 0
    new_template.support_s = new_template.pause = new_template.r_offset = 0
    for index in range(len(leads)):
        leads[index].shape_beats[selected] = 0
    return selected


@kernel
def update_template_shape(leads: Array, match: Record) -> None:
    offset = MAX_SHIFT + round(match.shift)
    for index in range(len(leads)):
        lead = leads[index]
        if lead.reliability > 0:
            count = min(lead.shape_beats[match.template] + 1, MAX_BEAT_COUNT)
            lead.shape_beats[match.template] = count
            rate = max(LEARNING_RATE, 1 / count)
            blend(lead.shapes[match.template], lead.surround, offset, rate)
            blend(lead.shape_slopes[match.template], lead.surround_slope, offset, rate)


@kernel
def add_support(bank: Record, template: int, rr_ms: float) -> None:
    """Add `rr_ms` to the support of `template`, and update the choice of the dominant one."""
    matched, dominant = bank.templates[template], bank.templates[bank.dominant]
    seconds = rr_ms / 1000
    if rr_ms < RUN_RR_MS and matched.qrs_ms > dominant.qrs_ms + RUN_EXTRA_WIDTH_MS:
        seconds *= RUN_DISCOUNT
    for other in range(TEMPLATE_COUNT):
        bank.templates[other].support_s *= 1 - seconds / SUPPORT_MEMORY_S
    matched.support_s += seconds
    if _score_normality(matched) > _score_normality(dominant) + INCUMBENT_POINTS:
        bank.dominant = template


@kernel
def _score_normality(template: Record) -> float:
    return (
        math.log(template.support_s + EPSILON)
        - clamp(template.qrs_ms, NARROW_MS, WIDE_MS) / WIDTH_MS_PER_POINT
        + P_WAVE_POINTS * template.p_wave
        + PAUSE_POINTS * clamp(template.pause, -0.5, 0.5)
    )
