"""Convert source samples to a filtered signal at the analysis rate.

After pacemaker pulses are removed, one FIR filter low-passes, rejects mains and resamples, and a
second-order Butterworth high-pass removes the baseline. Analysis sample n is at source position
n · fs / RATE_HZ. The FIR filter is centred there, so sample numbers include no delay.
"""

import math

import numpy as np

from kernels.conditioning.lowpass import PHASES
from kernels.conditioning.pulses import CURVATURE_LAG_S, HALF_WIDTH_S, compute_pulse_lookahead
from kernels.core.jit import Array, Record, kernel
from kernels.core.ring import read_ring, write_ring
from kernels.core.simd import LANES, add_product, broadcast, load, store_sums
from kernels.core.timebase import RATE_HZ, RING_MASK, RING_SAMPLES, TICK_SAMPLES, to_samples

# The status of a lead at one sample. RAILED and MISSING samples cannot be analysed.
LIVE, CONSTANT, RAILED, MISSING = range(4)

MAX_VALID_MV = 1e6  # larger values are treated as missing, like infinities
BRIDGE_S = 0.04  # a dropout up to this long is filled with the last value, so that no beat is lost
BASELINE_HZ = 0.5
# As in bedside monitors, a non-physiological excursion briefly raises the high-pass cut-off, so
# that the baseline recovers within a second and does not ring.
EXCURSION_MV = 10.0  # distance from the baseline that triggers the boost
RESTORE_BOOST = 8.0  # multiples of BASELINE_HZ that are added to the cut-off
RESTORE_S = 0.3  # time constant of the boost's decay
RAIL_MV = 2.0  # a constant segment this far from the baseline is a saturated amplifier
RAIL_SAMPLES = to_samples(40)  # in addition to the FIR filter's span: longer than a clipped QRS
CONSTANT_SAMPLES = to_samples(3000)  # longer than the baseline of a noiseless beat at 20 bpm
ROUNDING_TOLERANCE = 2e-6  # relative float32 error of a filtered constant
_PHASE_SUBDIVISIONS = 256  # resolution of a position within one FIR phase
_CUTOFF_RADIANS = 2 * math.pi * BASELINE_HZ / RATE_HZ
_BOOST_DECAY = math.exp(-1 / (RESTORE_S * RATE_HZ))
_MIN_BOOST = 0.01

SOURCE = np.dtype(
    [
        ("step", "f8"),  # source samples per analysis sample
        *(
            (name, "i8") for name in ("pulse_half_width", "curvature_lag", "lookahead")
        ),  # in source samples; see `pulses`
        ("bridge_samples", "i8"),
        ("half_span", "i8"),  # of the FIR filter, in source samples
        ("received", "i8"),
        ("conditioned", "i8"),
    ],
    align=True,
)
CONDITION_FIELDS = [
    ("last_valid_mv", "f4"),
    ("missing_run", "i8"),
    ("last_filtered_mv", "f8"),
    ("constant_run", "i8"),
    ("interrupted", "?"),
    ("baseline_mv", "f8"),
    ("baseline_slope", "f8"),
    ("cutoff_boost", "f8"),  # multiples of BASELINE_HZ that are currently added to the cut-off
    ("ecg", "f4", RING_SAMPLES),
    ("status", "u1", RING_SAMPLES),
]


def init_conditioning(source: Record, leads: Array, fs: float, tap_count: int) -> None:
    source["step"] = fs / RATE_HZ
    source["pulse_half_width"], source["curvature_lag"] = (
        math.ceil(HALF_WIDTH_S * fs),
        math.ceil(CURVATURE_LAG_S * fs),
    )
    source["bridge_samples"] = round(BRIDGE_S * fs)
    source["half_span"], source["lookahead"] = tap_count // 2, compute_pulse_lookahead(fs)
    leads["last_valid_mv"] = np.nan
    leads["interrupted"] = True


@kernel
def store_samples(source: Record, lead: Record, raw: Array, values: Array) -> None:
    """Append one lead's `values` to its ring buffer `raw`. Missing `values` are overwritten."""
    if source.received == 0 and abs(values[0]) < MAX_VALID_MV:
        for i in range(len(raw)):  # the filters start from the first sample's level
            raw[i] = values[0]
    all_valid = True
    for i in range(len(values)):
        all_valid &= abs(values[i]) < np.float32(MAX_VALID_MV)
    if all_valid:
        lead.last_valid_mv, lead.missing_run = values[-1], 0
    else:
        _bridge_dropouts(lead, values, source.bridge_samples)
    write_ring(raw, source.received, values)


@kernel
def _bridge_dropouts(lead: Record, values: Array, max_dropout_samples: int) -> None:
    for i in range(len(values)):
        if abs(values[i]) < MAX_VALID_MV:
            lead.last_valid_mv, lead.missing_run = values[i], 0
        else:
            lead.missing_run += 1
            values[i] = lead.last_valid_mv if lead.missing_run <= max_dropout_samples else np.nan


@kernel
def count_required_samples(source: Record, count: int) -> int:
    """Return the number of source samples needed to condition `count` analysis samples."""
    return int((count - 1) * source.step) + source.half_span + source.lookahead + 1


@kernel
def count_ready_samples(source: Record) -> int:
    """Return the number of analysis samples that the received source samples determine."""
    available_count = source.received - source.half_span - source.lookahead
    count = max(source.conditioned, int(available_count / source.step) - 1)
    while count_required_samples(source, count + 1) <= source.received:
        count += 1
    return count


@kernel
def condition_lead(
    source: Record, lead: Record, raw: Array, taps: Array, stop: int, scratch: Array
) -> None:
    """Extend one lead's conditioned signal up to analysis sample `stop`."""
    start = source.conditioned
    first = int(start * source.step)
    window = scratch[0, : int((stop - 1) * source.step) - first + 2 * source.half_span]
    filtered = scratch[1, : stop - start]
    read_ring(raw, first - source.half_span + 1, window)
    resample(window, taps, source.step, start, filtered)
    remove_baseline(lead, filtered, start)


@kernel
def resample(values: Array, taps: Array, step: float, start: int, out: Array) -> None:
    """Filter `values` into `out`, the analysis samples from `start`, one tick at a time.

    `values[0]` is the first source sample that analysis sample `start` depends on.
    """
    length, first, stride = (
        taps.shape[1],
        int(start * step),
        int(step * PHASES * _PHASE_SUBDIVISIONS),
    )
    for i in range(0, len(out), TICK_SAMPLES):
        position = int(((start + i) * step - first) * PHASES * _PHASE_SUBDIVISIONS)
        row_a, start_a = _locate_taps(position, length)
        row_b, start_b = _locate_taps(position + stride, length)
        row_c, start_c = _locate_taps(position + 2 * stride, length)
        row_d, start_d = _locate_taps(position + 3 * stride, length)
        a = b = c = d = broadcast(0)
        for k in range(0, length, LANES):
            a = add_product(a, load(taps, row_a + k), load(values, start_a + k))
            b = add_product(b, load(taps, row_b + k), load(values, start_b + k))
            c = add_product(c, load(taps, row_c + k), load(values, start_c + k))
            d = add_product(d, load(taps, row_d + k), load(values, start_d + k))
        store_sums(out, i, (a, b, c, d))


@kernel
def _locate_taps(position: int, length: int) -> tuple[int, int]:
    """Return the start indices into the taps and into the values for the output at `position`."""
    phase = position // _PHASE_SUBDIVISIONS
    return phase % PHASES * length, phase // PHASES


@kernel
def remove_baseline(lead: Record, filtered: Array, start: int) -> None:
    """High-pass `filtered` into the lead's ring buffer, and record each sample's status."""
    done_count = 0
    while done_count < len(filtered):
        if not (lead.interrupted or lead.cutoff_boost > _MIN_BOOST):
            done_count += _highpass_live_samples(lead, filtered[done_count:], start + done_count)
        if done_count < len(filtered):
            _highpass_sample(
                lead, np.float64(filtered[done_count]), (start + done_count) & RING_MASK
            )
            done_count += 1


@kernel
def _highpass_live_samples(lead: Record, filtered: Array, start: int) -> int:
    """Fast path of `_highpass_sample`, at a fifth of its cost. Return the count of samples done.

    It stops at the first sample that is missing, constant or part of an excursion.
    """
    last, baseline, slope, done_count = (
        lead.last_filtered_mv,
        lead.baseline_mv,
        lead.baseline_slope,
        0,
    )
    while done_count < len(filtered):
        value, slot = np.float64(filtered[done_count]), (start + done_count) & RING_MASK
        if (
            not abs(value - last) > ROUNDING_TOLERANCE * abs(value)
            or abs(value - baseline) > EXCURSION_MV
        ):
            break
        lead.ecg[slot], lead.status[slot] = value - baseline, LIVE
        baseline, slope = _update_baseline(baseline, slope, value, _CUTOFF_RADIANS)
        last, done_count = value, done_count + 1
    lead.last_filtered_mv, lead.baseline_mv, lead.baseline_slope = last, baseline, slope
    if done_count:
        lead.constant_run = 0
    return done_count


@kernel
def _highpass_sample(lead: Record, value: float, slot: int) -> None:
    is_constant = abs(value - lead.last_filtered_mv) <= ROUNDING_TOLERANCE * abs(value)
    lead.constant_run = lead.constant_run + 1 if is_constant else 0
    status = _classify_sample(value, lead.baseline_mv, lead.constant_run)
    if status == CONSTANT or (status == LIVE and lead.interrupted):
        lead.baseline_mv, lead.baseline_slope = value, 0.0
    lead.last_filtered_mv, lead.interrupted, ecg = value, status >= RAILED, 0.0
    if not lead.interrupted:
        ecg, cutoff_radians = value - lead.baseline_mv, _CUTOFF_RADIANS
        if lead.cutoff_boost > _MIN_BOOST or abs(ecg) > EXCURSION_MV:
            lead.cutoff_boost = (
                RESTORE_BOOST if abs(ecg) > EXCURSION_MV else lead.cutoff_boost * _BOOST_DECAY
            )
            cutoff_radians *= 1 + lead.cutoff_boost
        lead.baseline_mv, lead.baseline_slope = _update_baseline(
            lead.baseline_mv, lead.baseline_slope, value, cutoff_radians
        )
    lead.ecg[slot], lead.status[slot] = ecg, status


@kernel
def _update_baseline(
    baseline: float, slope: float, value: float, cutoff_radians: float
) -> tuple[float, float]:
    damping, ecg = math.sqrt(2) * cutoff_radians, value - baseline
    return (1 - damping) * baseline + (damping * value + slope), slope + cutoff_radians**2 * ecg


@kernel
def restore_baseline(lead: Record, start: int, out: Array) -> None:
    """Fill `out` from sample `start` with the signal before the high-pass, up to a linear trend."""
    baseline = slope = 0.0
    for i in range(len(out)):
        ecg = lead.ecg[(start + i) & RING_MASK]
        out[i] = ecg + baseline
        baseline += math.sqrt(2) * _CUTOFF_RADIANS * ecg + slope
        slope += _CUTOFF_RADIANS**2 * ecg


@kernel
def _classify_sample(value: float, baseline: float, constant_run: int) -> int:
    if np.isnan(value):
        return MISSING
    if constant_run >= RAIL_SAMPLES and abs(value - baseline) > RAIL_MV:
        return RAILED
    return CONSTANT if constant_run >= CONSTANT_SAMPLES else LIVE
