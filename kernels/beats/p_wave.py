"""Locate a template's P wave with a network, and then find that wave before each of its beats.

The network reads the average of the signal before the template's beats, in which noise and
fibrillatory waves cancel. It is told where the previous beat lies, so that it rejects its T wave.
"""

import math

import numpy as np

from kernels.beats.boundaries import (
    END,
    FRAME_BINS,
    MARGIN_BINS,
    ONSET,
    PROMINENCE_BINS,
    WAVE_CHANNELS,
    describe_waves,
    locate_boundary,
)
from kernels.beats.qrs_bounds import get_template_weight, measure_qrs_height
from kernels.beats.templates import (
    ANCHOR,
    BIN_SAMPLES,
    LEARNING_RATE,
    P_BINS,
    P_SAMPLES,
    TEMPLATE_COUNT,
)
from kernels.core.jit import Array, Record, kernel
from kernels.core.memory import view_array
from kernels.core.network import GROUP_SIZE, infer
from kernels.core.ring import read_ring
from kernels.core.simd import LANES
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import MAX_LEADS, RATE_HZ, to_samples
from kernels.core.vectors import EPSILON, blend, clamp, correlate, fill, interpolate_peak_offset

PREVIOUS_QRS_SAMPLES = to_samples(112)  # after the previous R peak; earlier samples are masked
MAX_RR_SAMPLES = to_samples(2000)  # a longer interval is clipped, since its T wave is out of reach
MAX_IRREGULARITY = 0.25  # the relative difference of two RR intervals is clipped to this

# The network reads backwards from the QRS onset, so that it can stop at the previous beat.
SEARCH_BINS = to_samples(512) // BIN_SAMPLES
MIN_PQ_BINS = to_samples(48) // BIN_SAMPLES
MAX_PQ_BINS = to_samples(472) // BIN_SAMPLES  # 450 ms, and the error of a measurement
# Until an RR interval is known, an earlier wave may be the T wave of an undetected beat.
MAX_FIRST_PQ_BINS = to_samples(200) // BIN_SAMPLES
MIN_P_BINS = to_samples(40) // BIN_SAMPLES  # the duration of a P wave
MAX_P_BINS = to_samples(176) // BIN_SAMPLES
NEAR_BINS = to_samples(40) // BIN_SAMPLES
MIN_PROBABILITY = 0.4  # that the onset is within NEAR_BINS of the estimate

P_CHANNELS = WAVE_CHANNELS + 4
POSITION, PHASE, NOISE, IRREGULARITY = range(WAVE_CHANNELS, P_CHANNELS)
INPUT_BINS = SEARCH_BINS + 2 * MARGIN_BINS
P_INPUTS = INPUT_BINS * P_CHANNELS
P_OUTPUTS = SEARCH_BINS // FRAME_BINS * GROUP_SIZE
SCALED_QRS_HEIGHT = 50.0  # so that the slope of a P wave is about 1
MAX_PHASE = 0.8  # the time since the previous beat, over the square root of RR; beyond any T wave
_WAVE_BINS = INPUT_BINS + 2 * PROMINENCE_BINS
_WAVE_VALUES = MAX_LEADS * _WAVE_BINS

# A beat has the template's P wave if their covariance reaches both of these fractions.
MIN_TEMPLATE_FRACTION = 0.35  # of the template's power
MIN_BEAT_FRACTION = 0.25  # of the beat's power, which excludes a T wave at the same position
MAX_LAG_BINS = 3  # between the two
_LAG_COUNT = 2 * MAX_LAG_BINS + 2  # a multiple of 4, for `correlate`; the last is not used
_PATTERN_BINS = 3 * LANES  # at least MAX_P_BINS + 2
_PADDED_BINS = P_BINS + _PATTERN_BINS

P_WAVE_FIELDS = [
    ("p_template_beats", "i4", TEMPLATE_COUNT),
    ("p_segment", "f4", _PADDED_BINS),  # of the current beat
]
# What is known of one template's P wave.
P_WAVE = np.dtype(
    [
        *((name, "f8") for name in ("onset", "peak", "end")),  # in bins; NaN if there is no wave
        ("beat_count", "i8"),
        ("rr", "f8"),  # in samples, or 0 until one is known; a running mean, like the next
        ("irregularity", "f8"),
    ],
    align=True,
)


@kernel
def to_window_index(position: float) -> float:
    """Convert `position` in bins to an index into the beat's window, which may be negative."""
    return ANCHOR - P_SAMPLES + BIN_SAMPLES * position + 0.5


@kernel
def to_bin(window_index: float) -> float:
    return (window_index - 0.5 - ANCHOR + P_SAMPLES) / BIN_SAMPLES


@kernel
def update_p_templates(
    leads: Array, template: int, beat_count: int, anchor: int, rr: float
) -> None:
    """Bin the signal before sample `anchor` into each lead's `p_segment`, and average it.

    `beat_count` is that of `template`, with this beat. The previous R is `rr` samples earlier.
    """
    samples = allocate_on_stack(P_SAMPLES)
    first = int(clamp((P_SAMPLES + PREVIOUS_QRS_SAMPLES - rr) / BIN_SAMPLES, 0, P_BINS - 1))
    for index in range(len(leads)):
        lead = leads[index]
        if lead.reliability > 0:
            segment = lead.p_segment
            read_ring(lead.ecg, anchor - P_SAMPLES, samples)
            for i in range(P_BINS):
                segment[i] = np.float32(0.5) * (samples[2 * i] + samples[2 * i + 1])
            fill(segment[:first], segment[first])
            count = min(lead.p_template_beats[template] + 1, lead.shape_beats[template], beat_count)
            lead.p_template_beats[template] = count
            blend(lead.p_templates[template], segment, 0, max(LEARNING_RATE, 1 / count))


@kernel
def update_p_rhythm(p_wave: Record, rr: float, last_rr: float) -> None:
    """Add a beat's interval `rr` and the one before it, in samples or NaN, to the running means."""
    p_wave.beat_count += 1
    rate = max(LEARNING_RATE, 1 / p_wave.beat_count)
    irregularity = measure_irregularity(rr, last_rr)
    p_wave.irregularity += rate * (irregularity - p_wave.irregularity)
    if not np.isnan(rr):
        p_wave.rr += (rate if p_wave.rr else 1.0) * (min(rr, MAX_RR_SAMPLES) - p_wave.rr)


@kernel
def measure_irregularity(rr: float, last_rr: float) -> float:
    """Return the relative difference of two intervals, or 0 if either is NaN."""
    difference = abs(rr - last_rr) / rr
    return min(difference, MAX_IRREGULARITY) if difference > 0 else 0.0


@kernel
def count_search_bins(p_wave: Record, qrs_onset: float) -> int:
    """Return the number of bins between the previous QRS and the window index `qrs_onset`."""
    gap = (p_wave.rr or MAX_RR_SAMPLES) - PREVIOUS_QRS_SAMPLES - (ANCHOR - qrs_onset)
    return int(clamp(gap / BIN_SAMPLES, 0, SEARCH_BINS))


@kernel
def describe_p_wave(
    leads: Array, template: int, p_wave: Record, qrs_onset: float, out: Array
) -> int:
    """Fill `out` with the network's inputs. Return the stored bin that is the first searched."""
    values, power, origin = allocate_on_stack(_WAVE_VALUES), EPSILON, int(to_bin(qrs_onset))
    waves = view_array(values.ctypes.data, (len(leads), _WAVE_BINS), np.float32)
    origin = min(origin, P_BINS - 1)
    for index in range(len(leads)):
        lead = leads[index]
        power += (get_template_weight(lead, template) * measure_qrs_height(lead, template)) ** 2
    for index in range(len(leads)):
        lead = leads[index]
        gain = SCALED_QRS_HEIGHT * get_template_weight(lead, template) / math.sqrt(power)
        average, wave = lead.p_templates[template], waves[index]
        for i in range(_WAVE_BINS):
            source = min(max(origin + MARGIN_BINS + PROMINENCE_BINS - i, 0), origin)
            wave[i] = np.float32(gain) * average[source]
    describe_waves(waves, out, P_CHANNELS)
    rr = p_wave.rr or MAX_RR_SAMPLES
    qt_scale = math.sqrt(rr * RATE_HZ)
    noise = 1 / math.sqrt(min(p_wave.beat_count, 1 / LEARNING_RATE))
    for i in range(INPUT_BINS):
        offset, distance = i * P_CHANNELS, i - MARGIN_BINS
        phase = (rr - BIN_SAMPLES * (P_BINS - origin + distance)) / qt_scale
        out[offset + POSITION] = distance * (2 / SEARCH_BINS) - 1
        out[offset + PHASE] = 4 * clamp(phase, 0.0, MAX_PHASE) - 2
        out[offset + NOISE] = noise
        out[offset + IRREGULARITY] = p_wave.irregularity * (2 / MAX_IRREGULARITY)
    return origin


@kernel
def find_template_p_wave(
    network: Record, leads: Array, template: int, qrs_onset: float, p_wave: Record
) -> None:
    """Set the onset, peak and end of `p_wave`, before the window index `qrs_onset`."""
    p_wave.onset = p_wave.peak = p_wave.end = np.nan
    stop = count_search_bins(p_wave, qrs_onset)
    if stop <= MIN_PQ_BINS:
        return
    inputs, logits = allocate_on_stack(P_INPUTS), allocate_on_stack(P_OUTPUTS)
    origin = describe_p_wave(leads, template, p_wave, qrs_onset, inputs)
    infer(network, inputs, logits[: math.ceil(stop / FRAME_BINS) * GROUP_SIZE])
    onset, probability = locate_boundary(logits, ONSET, MIN_PQ_BINS, stop, NEAR_BINS)
    max_onset = MAX_PQ_BINS if p_wave.rr else MAX_FIRST_PQ_BINS
    if probability >= MIN_PROBABILITY and onset <= min(max_onset, origin - MAX_LAG_BINS):
        first, stop = max(round(onset) - MAX_P_BINS, 0), round(onset) - MIN_P_BINS + 1
        end, _ = locate_boundary(logits, END, first, stop, NEAR_BINS)
        p_wave.onset, p_wave.end = origin - onset, origin - end
        p_wave.peak = _find_peak(leads, template, round(p_wave.onset), round(p_wave.end))


@kernel
def _find_peak(leads: Array, template: int, onset: int, end: int) -> float:
    """Return the bin where the average is furthest from its chord from `onset` to `end`."""
    power, peak = allocate_on_stack(P_BINS), onset + 1
    fill(power, 0)
    for index in range(len(leads)):
        average = leads[index].p_templates[template]
        weight = get_template_weight(leads[index], template)
        slope = (average[end] - average[onset]) / (end - onset)
        for i in range(onset, end):
            power[i] += weight * (average[i] - average[onset] - slope * (i - onset)) ** 2
    for i in range(onset + 1, end):
        peak = i if power[i] > power[peak] else peak
    return peak + interpolate_peak_offset(power, peak)


@kernel
def match_p_wave(leads: Array, template: int, p_wave: Record, qrs_onset: float) -> float:
    """Return the lag in bins of the beat's P wave behind the template's, or NaN if it has none."""
    if np.isnan(p_wave.onset):
        return np.nan
    start = round(p_wave.onset)
    length = round(p_wave.end) + 1 - start
    pattern, lead_fit = allocate_on_stack(_PATTERN_BINS), allocate_on_stack(_LAG_COUNT)
    fit, template_power = allocate_on_stack(_LAG_COUNT), EPSILON
    fill(fit, 0)
    fill(pattern, 0)
    for index in range(len(leads)):
        lead = leads[index]
        if lead.reliability > 0:
            average = lead.p_templates[template]
            template_power += lead.reliability * _remove_trend(average, start, pattern[:length])
            correlate(pattern, lead.p_segment[start - MAX_LAG_BINS :], lead_fit)
            for i in range(_LAG_COUNT):
                fit[i] += lead.reliability * lead_fit[i]
    # A later window would include the QRS, whose size outweighs any P wave.
    lag_count = MAX_LAG_BINS + int(
        clamp(to_bin(qrs_onset) + 3 - start - length, 1, MAX_LAG_BINS + 1)
    )
    best, beat_power = 0, 0.0
    for i in range(lag_count):
        best = i if fit[i] > fit[best] else best
    for index in range(len(leads)):
        lead = leads[index]
        if lead.reliability > 0:
            power = _remove_trend(lead.p_segment, start + best - MAX_LAG_BINS, pattern[:length])
            beat_power += lead.reliability * power
    if fit[best] < max(MIN_TEMPLATE_FRACTION * template_power, MIN_BEAT_FRACTION * beat_power):
        return np.nan
    return best - MAX_LAG_BINS + interpolate_peak_offset(fit[:lag_count], best)


@kernel
def _remove_trend(values: Array, start: int, out: Array) -> float:
    """Fill `out` with `values[start:]` minus their least-squares line, and return its power."""
    count, middle = len(out), np.float32(0.5 * (len(out) - 1))
    total = moment = power = np.float32(0)
    for i in range(count):
        out[i] = values[np.uint64(start + i)]
        total, moment = total + out[i], moment + (np.float32(i) - middle) * out[i]
    level, slope = total / np.float32(count), moment * np.float32(12 / (count**3 - count))
    for i in range(count):
        out[i] -= level + slope * (np.float32(i) - middle)
        power += out[i] * out[i]
    return power
