"""Detect pacemaker pulses in the source samples, log them, and remove them with their tails.

An amplifier widens a pulse to 10 to 20 ms, nearly the width of an infant's R wave, so a small
network classifies the shape of each sharp peak. A pulse is blanked: the signal is set to its
level before the pulse. An exponential tail often follows, and the part of the signal that decays
like one is subtracted. Anything else, such as a QRS, is preserved.
"""

import math

import numpy as np

from kernels.conditioning.pacemaker import is_on_cycle, is_pulse_expected, log_pulse
from kernels.core.jit import Array, Record, kernel
from kernels.core.network import infer, sigmoid
from kernels.core.ring import compute_curvature, get_sample, read_ring
from kernels.core.simd import LANES, broadcast, load, maximum, multiply, reduce_max, store, subtract
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import RATE_HZ
from kernels.core.vectors import EPSILON, clamp, mean, push_front

# Both of these add to the latency of every beat.
HALF_WIDTH_S = 0.012  # of the blanked segment
LOOKAHEAD_S = 0.016  # signal after a peak that its classification uses

# Only a peak with a high curvature (second difference) is classified.
CURVATURE_LAG_S = 0.004
MIN_CURVATURE_MV = 0.06
MIN_SHARPNESS = 0.33  # curvature divided by the range of the signal around the peak
MIN_CONTRAST = 4.0  # curvature divided by the mean curvature before the peak
_CURVATURE_THRESHOLD_MV = np.nextafter(np.float32(MIN_CURVATURE_MV), np.float32(1))
BACKGROUND_POINTS = 24  # for that mean, CURVATURE_LAG_S apart
MAX_MAINS_MV = 3.0  # a new stream has no background yet, so a smaller peak may be mains

# The network's inputs are the signal up to LOOKAHEAD_S, the sampling rate and the contrast.
INPUT_POINTS = 33
INPUT_STEP_S = 0.002
PULSE_INPUTS = INPUT_POINTS + 2
UNEXPECTED_PULSE_PROBABILITY = 0.92  # high, because removing a QRS is the costliest error
EXPECTED_PULSE_PROBABILITY = 0.45  # with an established pacemaker, or exactly on a cycle
MIN_LOGGED_MV = 0.18  # a smaller pulse is removed but not logged, since it may be noise
MIN_RETURN = 0.12  # fraction of its range by which a pulse returns, and a step does not

# No pacemaker fires BURST_PULSES times within BURST_S, but a mouse's heart and the mains do.
BURST_PULSES = 5
BURST_S = 0.76
AFTER_BURST_S = 2.0  # during which no peak is a pulse

# A taller pulse rings for longer. The time constant is the larger of these two.
RINGING_S = 0.0023
RINGING_SAMPLES = 0.58
RINGING_END_MV = 0.02  # blanking ends when the ringing has decayed to this
SLOWEST_TAIL_S = 0.13  # a time constant; the tails in the bench standard have 4 to 100 ms

PULSE_FIELDS = [
    ("burst_until", "i8"),  # in source samples, like the next two
    ("blank_until", "i8"),
    ("last_peaks", "i8", BURST_PULSES),  # that were classified as pulses, the latest first
    ("blank_level_mv", "f4"),  # the level before the latest pulse
    ("tail_mv", "f4"),
]


def compute_pulse_lookahead(fs: float) -> int:
    """Return the number of source samples by which pulse removal lags the input."""
    return math.ceil(HALF_WIDTH_S * fs) + math.ceil(LOOKAHEAD_S * fs)


@kernel
def remove_pulses(
    stream: Record, network: Record, lead: Record, raw: Array, count: int, scratch: Array
) -> None:
    """Remove pulses from one lead's ring buffer `raw`, which has `count` new samples."""
    source = stream.source
    half_width, lag = source.pulse_half_width, source.curvature_lag
    first = source.received - count - source.lookahead
    window, curvatures, margins = scratch[0, : count + 2 * half_width], scratch[1], scratch[2]
    read_ring(raw, first, window)
    _measure_curvatures(window, half_width, lag, curvatures, margins)
    is_removing = lead.tail_mv != 0 or first <= lead.blank_until
    for start in range(0, count, LANES):
        if not is_removing and reduce_max(load(margins, start)) < 0:
            continue
        for i in range(start, min(start + LANES, count)):
            is_peak = margins[np.uint64(i)] >= 0
            if is_peak and is_sharp_peak(
                window[i:], half_width, lag, curvatures[i + half_width - lag]
            ):
                is_removing |= _classify_peak(stream, network, lead, raw, first + i + half_width)
            if is_removing:
                is_removing = _subtract_pulse(source, lead, raw, first + i)


@kernel
def _measure_curvatures(
    window: Array, half_width: int, lag: int, curvatures: Array, margins: Array
) -> None:
    """Fill `curvatures` and `margins`. Only a sample with a non-negative margin is a candidate.

    A margin is the amount by which a curvature exceeds MIN_CURVATURE_MV and both neighbours.
    `curvatures[0]` belongs to `window[lag]`, and `margins[0]` to `window[half_width]`.
    """
    zero = broadcast(0)
    for i in range(0, len(window) - 2 * lag, LANES):
        doubled = multiply(broadcast(2), load(window, i + lag))
        curvature = subtract(subtract(doubled, load(window, i)), load(window, i + 2 * lag))
        store(
            curvatures, i, maximum(maximum(curvature, subtract(zero, curvature)), zero)
        )  # NaN gives 0
    for i in range(0, len(window) - 2 * half_width, LANES):
        index = i + half_width - lag
        threshold = maximum(
            maximum(load(curvatures, index - 1), load(curvatures, index + 1)),
            broadcast(_CURVATURE_THRESHOLD_MV),
        )
        store(margins, i, maximum(subtract(load(curvatures, index), threshold), broadcast(-1)))


@kernel
def is_sharp_peak(values: Array, half_width: int, lag: int, curvature: float) -> bool:
    """Return whether `curvature`, at `values[half_width]`, is a sharp local maximum."""
    before, centre, after = values, values[lag:], values[2 * lag :]
    for i in range(2 * (half_width - lag) + 1):
        other = abs(np.float32(2) * centre[i] - before[i] - after[i])
        if other > curvature or (other == curvature and i < half_width - lag):
            return False
    low = high = values[0]
    for i in range(2 * half_width + 1):
        low, high = min(low, values[i]), max(high, values[i])
    return curvature > MIN_SHARPNESS * (high - low)


@kernel
def describe_peak(source: Record, raw: Array, peak: int, tail_mv: float, out: Array) -> float:
    """Fill `out` with the network's inputs. Return the height in mV, or 0 if contrast is low.

    `tail_mv` has already been subtracted from the samples up to a half-width before `peak`.
    """
    fs, lag = source.step * RATE_HZ, source.curvature_lag
    curvature, background = compute_curvature(raw, peak, lag), 0.0
    for point in range(BACKGROUND_POINTS):
        background += abs(
            compute_curvature(raw, peak - source.pulse_half_width - (point + 2) * lag, lag)
        )
    contrast = abs(curvature) * BACKGROUND_POINTS / (background + EPSILON)
    if not contrast > MIN_CONTRAST:
        return 0.0
    for point in range(INPUT_POINTS):
        position = peak + (LOOKAHEAD_S - point * INPUT_STEP_S) * fs
        index = math.ceil(position) - 1
        early = get_sample(raw, index) - tail_mv * (index >= peak - source.pulse_half_width)
        late = get_sample(raw, index + 1) - tail_mv * (index + 1 >= peak - source.pulse_half_width)
        out[point] = early + (position - index) * (late - early)
    level, height = mean(out, INPUT_POINTS // 2, INPUT_POINTS), 0.0
    for point in range(INPUT_POINTS):
        height = max(height, abs(out[point] - level))
    for point in range(INPUT_POINTS):
        out[point] = (out[point] - level) / math.copysign(height + EPSILON, curvature)
    out[INPUT_POINTS], out[INPUT_POINTS + 1] = math.log(source.step), math.log(min(contrast, 100.0))
    return height if math.isfinite(mean(out, 0, INPUT_POINTS)) else 0.0


@kernel
def _classify_peak(stream: Record, network: Record, lead: Record, raw: Array, peak: int) -> bool:
    """Return whether `peak` is a pulse. If it is, log it and start blanking."""
    source = stream.source
    inputs, logit, fs = allocate_on_stack(PULSE_INPUTS), allocate_on_stack(1), source.step * RATE_HZ
    is_blanked = peak - source.pulse_half_width <= lead.blank_until
    height = describe_peak(source, raw, peak, 0.0 if is_blanked else lead.tail_mv, inputs)
    has_background = peak > BACKGROUND_POINTS * source.curvature_lag
    if not height > (0.0 if has_background else MAX_MAINS_MV) or _is_step(inputs):
        return False
    infer(network, inputs, logit)
    sample = max(int(peak / source.step + 0.5), 1)
    is_expected = is_pulse_expected(stream.pacemaker, sample)
    is_expected |= is_on_cycle(float(peak), lead.last_peaks, source.step)
    threshold = EXPECTED_PULSE_PROBABILITY if is_expected else UNEXPECTED_PULSE_PROBABILITY
    if sigmoid(logit[0]) < threshold:
        return False
    if not is_blanked:
        push_front(lead.last_peaks, peak)
        if lead.last_peaks[-1] > 0 and peak - lead.last_peaks[-1] < BURST_S * fs:
            lead.burst_until = peak + int(AFTER_BURST_S * fs)
    if peak < lead.burst_until:
        return False
    ringing = max(RINGING_S * fs, RINGING_SAMPLES) * math.log(height / RINGING_END_MV)
    lead.blank_until = max(
        lead.blank_until, peak + max(source.pulse_half_width, math.ceil(ringing))
    )
    if not is_blanked:
        lead.blank_level_mv = _measure_level_before(
            raw, peak - source.pulse_half_width, 4 * source.curvature_lag
        )
    if height > MIN_LOGGED_MV:
        log_pulse(stream.pulses, sample)
    return True


@kernel
def _is_step(inputs: Array) -> bool:
    """Return whether `inputs` show a step, as from a moving electrode.

    `inputs[0]` is the latest point, relative to the level before the peak.
    """
    low = high = np.float32(0)
    for value in inputs[: INPUT_POINTS // 2]:
        low, high = min(low, value), max(high, value)
    return abs(inputs[0]) > (1 - MIN_RETURN) * (high - low)


@kernel
def _measure_level_before(raw: Array, stop: int, count: int) -> float:
    """Return the mean of `count` samples before `stop`; some filters also ring before a pulse."""
    total = 0.0
    for index in range(stop - count, stop):
        total += get_sample(raw, index)
    return total / count


@kernel
def _subtract_pulse(source: Record, lead: Record, raw: Array, index: int) -> bool:
    """Subtract the pulse or its tail from sample `index`. Return whether it continues."""
    slot = index & (len(raw) - 1)
    excess = raw[slot] - lead.blank_level_mv
    if index > lead.blank_until:
        max_tail_mv = lead.tail_mv * (1 - 1 / (SLOWEST_TAIL_S * source.step * RATE_HZ))
        excess = clamp(excess, min(max_tail_mv, 0.0), max(max_tail_mv, 0.0))
    has_ended = (
        not math.isfinite(raw[slot] - lead.blank_level_mv) or abs(excess) < RINGING_END_MV / 100
    )
    lead.tail_mv = 0.0 if has_ended else excess
    raw[slot] -= lead.tail_mv
    return index < lead.blank_until or not has_ended
