"""The classifier's input features: how a beat differs from the patient's dominant beat.

No feature depends on a lead's sign or gain, and leads are ranked by quality rather than by order.
"""

import math

import numpy as np

from kernels.beats.rr_intervals import HISTORY_LENGTH, MAX_RR_MS, compute_steady_fraction
from kernels.beats.templates import (
    ANCHOR,
    BEAT_SAMPLES,
    LEARNING_RATE,
    MAX_SHIFT,
    QRS_SAMPLES,
    QRS_START,
    SUPPORT_MEMORY_S,
    get_beat_window,
)
from kernels.core.jit import Array, Record, kernel, reduction
from kernels.core.simd import LANES, broadcast, load, maximum, reduce_max, subtract
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import RING_MASK, RING_SAMPLES, to_samples
from kernels.core.vectors import (
    EPSILON,
    clamp,
    dot,
    find_min_max,
    mean,
    median,
    select_by_rank,
    squash_ratio,
    sum_squares,
)

# Indices into a beat's window.
P_START = ANCHOR - to_samples(272)
P_STOP = ANCHOR - to_samples(64)
LEVEL_START = ANCHOR - to_samples(104)  # of the isoelectric segment
LEVEL_STOP = ANCHOR - to_samples(72)
ST_START = ANCHOR + to_samples(120)
BEFORE_QRS = QRS_START // LANES * LANES
QRS_STOP = QRS_START + QRS_SAMPLES
T_START = to_samples(96)  # from R
T_STEP = to_samples(12)
T_VALUES = 24
T_CLEARANCE = to_samples(80)  # before the next R
MIN_MISMATCH = 0.004  # a smaller 1 - correlation is rounding error


def _make_float_fields(*names: str) -> list[tuple[str, str]]:
    return [(name, "f4") for name in names]


LEAD_FEATURES = np.dtype(
    _make_float_fields(
        "matched_curvature_mismatch",
        "reliability",
        "quality",
        "qrs_mismatch",
        "typical_qrs_mismatch",
        "slope_mismatch",
        "typical_slope_mismatch",
        "template_mismatch",
        "matched_mismatch",
        "last_beat_mismatch",
        "size_change",
        "steepness",
        "steepness_change",
        "area",
        "area_change",
        "st_change",
        "st_discordance",
        "p_correlation",
        "typical_p_correlation",
        "template_p_correlation",
        "p_size",
        "p_residual",
        "typical_p_residual",
        "dominant_p_size",
        "dominant_projection",
        "curvature_mismatch",
        "pre_qrs_range",
        "baseline_offset",
        "last_p_correlation",
        "second_last_p_correlation",
        "last_t_correlation",
        "last_t_change",
        "last_t_relative_change",
    )
)
BEAT_FEATURES = np.dtype(
    [
        ("best", LEAD_FEATURES),
        ("second", LEAD_FEATURES),
        *_make_float_fields("width", "width_change", "dominant_width", "template_width_change"),
        *_make_float_fields("p_wave", "pq_change", "template_p_wave", "dominant_p_wave"),
        *_make_float_fields("spike", "template_spike", "dominant_spike"),
        *_make_float_fields(
            "is_dominant", "after_dominant", "repeats_last", "dominant_mismatch", "mismatch"
        ),
        *_make_float_fields("template_beats", "template_support", "dominant_support"),
        *_make_float_fields("template_prematurity", "template_pause", "template_rr_spread"),
        *_make_float_fields("dominant_pause", "dominant_rr_spread"),
        *_make_float_fields(
            "rr_known", "rr", "sinus_rr", "over_sinus", "over_long_term", "over_last"
        ),
        *_make_float_fields(
            "over_median", "over_long", "over_short", "rr_deviation", "last_over_sinus"
        ),
        *_make_float_fields("second_last_over_sinus", "jitter", "very_steady", "steady"),
        *_make_float_fields(
            "on_time_fraction",
            "repeating_fraction",
            "alternating_fraction",
            "second_last_rr_error",
            "bigeminal",
        ),
        *_make_float_fields("premature_run", "run_onset", "confidence", "beat_count"),
        *_make_float_fields("shape", "recent_shape", "recent_confidence", "pair_over_sinus"),
        *_make_float_fields(
            "premature", "previous_premature", "fibrillation_score", "mean_fibrillation_score"
        ),
    ]
)
FEATURES_SIZE = BEAT_FEATURES.itemsize // 4
FEATURE_FIELDS = [
    *_make_float_fields(
        "typical_qrs_mismatch",
        "typical_slope_mismatch",
        "typical_p_correlation",
        "typical_p_residual",
    ),
    ("dominant_beat_count", "i8"),
    ("last_qrs", "f4", QRS_SAMPLES),
    ("last_p_waves", "f4", (2, P_STOP - P_START)),
    ("dominant_t_wave", "f4", T_VALUES),
    ("typical_t_change", "f4"),
    ("t_wave_count", "i8"),
]


@kernel
def compute_log_ratio(value: float, reference: float) -> float:
    return clamp(math.log((value + EPSILON) / (reference + EPSILON)), -1.5, 1.5)


@kernel
def to_mismatch(correlation: float) -> float:
    """Map `correlation` to a log scale, on which 0.99 and 0.98 are as far apart as 0.8 and 0.6."""
    return math.log(max(1 - correlation, 0.0) + MIN_MISMATCH)


@reduction
def _compute_covariances(first: Array, second: Array) -> tuple[float, float, float]:
    """Return both sums of squares and the cross product of `first` and `second`, detrended."""
    count = len(first)
    mean_a, mean_b = np.float32(mean(first, 0, count)), np.float32(mean(second, 0, count))
    aa = bb = ab = at = bt = np.float32(0)
    for i in range(count):
        a, b, t = first[i] - mean_a, second[i] - mean_b, np.float32(i - (count - 1) / 2)
        aa, bb, ab, at, bt = aa + a * a, bb + b * b, ab + a * b, at + a * t, bt + b * t
    tt = count * (count * count - 1) / 12
    return max(aa - at * at / tt, EPSILON), max(bb - bt * bt / tt, EPSILON), ab - at * bt / tt


@kernel
def _correlate_detrended(first: Array, second: Array) -> float:
    aa, bb, ab = _compute_covariances(first, second)
    return clamp(ab / math.sqrt(aa * bb), -1.0, 1.0)


@reduction
def _correlate_curvatures(first: Array, second: Array) -> float:
    """Return the correlation of the second differences, which slow artefacts barely affect."""
    aa = bb = ab = np.float32(EPSILON)
    for i in range(len(first) - 2):
        a = first[i] + first[i + 2] - np.float32(2) * first[i + 1]
        b = second[i] + second[i + 2] - np.float32(2) * second[i + 1]
        aa, bb, ab = aa + a * a, bb + b * b, ab + a * b
    return ab / math.sqrt(np.float64(aa) * bb)


@kernel
def _measure_outline(beat: Array) -> tuple[float, float, float, float]:
    """Return the QRS amplitude and, relative to it, the maximum slope, signed area and ST level."""
    level = mean(beat, LEVEL_START, LEVEL_STOP)
    low, high = find_min_max(beat, QRS_START, QRS_SAMPLES)
    max_slopes = broadcast(0)
    for i in range(QRS_START, QRS_STOP, LANES):
        before, after = load(beat, i - 1), load(beat, i + 1)
        max_slopes = maximum(max_slopes, maximum(subtract(after, before), subtract(before, after)))
    max_slope = reduce_max(max_slopes)
    size = high - low + EPSILON
    area = mean(beat, QRS_START, QRS_STOP) - level
    return size, max_slope / size, area / size, (mean(beat, ST_START, BEAT_SAMPLES) - level) / size


@kernel
def compare_lead(lead: Record, match: Record, dominant: int, out: Record) -> None:
    """Compare one lead's beat with the dominant template, its reference one and the last beat."""
    beat, matched_beat = (
        get_beat_window(lead, match.dominant_shift),
        get_beat_window(lead, match.shift),
    )
    dominant_shape = lead.shapes[dominant] if lead.shape_beats[dominant] else beat
    reference_beat = get_beat_window(lead, match.reference_shift)
    has_reference = lead.shape_beats[match.reference] > 0
    reference_shape = lead.shapes[match.reference] if has_reference else reference_beat
    qrs, dominant_qrs = beat[QRS_START:QRS_STOP], dominant_shape[QRS_START:QRS_STOP]
    matched_qrs = matched_beat[QRS_START:QRS_STOP]
    out.reliability, out.quality = lead.reliability, lead.quality

    slope, offset = lead.shape_slopes[dominant], MAX_SHIFT + round(match.dominant_shift)
    power = dot(slope, slope, 0) * sum_squares(lead.surround_slope, offset, QRS_SAMPLES)
    slope_correlation = dot(slope, lead.surround_slope, offset) / math.sqrt(power + EPSILON)
    out.slope_mismatch = to_mismatch(slope_correlation if lead.shape_beats[dominant] else 1.0)
    # An artefact added to a dominant beat preserves that beat's slopes and curvature.
    projection = dot(slope, lead.surround_slope, offset) / (dot(slope, slope, 0) + EPSILON)
    out.dominant_projection = clamp(projection, -0.5, 2.5) if lead.shape_beats[dominant] else 1.0
    out.curvature_mismatch = to_mismatch(_correlate_curvatures(qrs, dominant_qrs))
    out.qrs_mismatch = to_mismatch(_correlate_detrended(qrs, dominant_qrs))
    aligned_qrs = reference_beat[QRS_START:QRS_STOP]
    reference_qrs = reference_shape[QRS_START:QRS_STOP]
    out.matched_mismatch = to_mismatch(_correlate_detrended(aligned_qrs, reference_qrs))
    out.matched_curvature_mismatch = to_mismatch(_correlate_curvatures(aligned_qrs, reference_qrs))
    out.last_beat_mismatch = to_mismatch(_correlate_detrended(matched_qrs, lead.last_qrs))
    lag = round(match.dominant_shift) - round(match.reference_shift)
    matched_aligned = reference_shape[QRS_START + lag : QRS_STOP + lag]
    out.template_mismatch = to_mismatch(_correlate_detrended(matched_aligned, dominant_qrs))

    size, steepness, area, st = _measure_outline(matched_beat)
    dominant_size, dominant_steepness, dominant_area, dominant_st = _measure_outline(dominant_shape)
    out.size_change = compute_log_ratio(size, dominant_size)
    out.steepness = min(steepness, 2.0)  # clipped, since a flat lead gives 0 / 0
    out.steepness_change = compute_log_ratio(steepness, dominant_steepness)
    out.area, out.area_change = min(abs(area), 1.0), min(abs(area - dominant_area), 1.0)
    out.st_change = min(abs(st - dominant_st), 1.0)
    out.st_discordance = clamp((st - dominant_st) * math.copysign(1.0, area), -1.0, 1.0)

    dominant_p = dominant_shape[P_START:P_STOP]
    beat_power, dominant_power, covariance = _compute_covariances(beat[P_START:P_STOP], dominant_p)
    out.p_correlation = clamp(covariance / math.sqrt(beat_power * dominant_power), -1.0, 1.0)
    out.p_size = clamp(covariance / dominant_power, -1.0, 2.0)
    out.p_residual = squash_ratio(
        max(beat_power + dominant_power - 2 * covariance, 0.0), dominant_power
    )
    out.dominant_p_size = squash_ratio(
        math.sqrt(dominant_power / len(dominant_p)), 0.03 * dominant_size
    )
    low, high = find_min_max(beat, 0, BEFORE_QRS)
    out.pre_qrs_range = squash_ratio(high - low, dominant_size)
    out.baseline_offset = squash_ratio(
        abs(mean(beat, LEVEL_START, LEVEL_STOP)), 0.5 * dominant_size
    )
    out.template_p_correlation = _correlate_detrended(
        reference_shape[P_START + lag : P_STOP + lag], dominant_p
    )

    p_wave = matched_beat[P_START:P_STOP]
    out.last_p_correlation = _correlate_detrended(p_wave, lead.last_p_waves[0])
    out.second_last_p_correlation = _correlate_detrended(p_wave, lead.last_p_waves[1])
    for i in range(len(p_wave)):
        lead.last_p_waves[0, i], lead.last_p_waves[1, i] = p_wave[i], lead.last_p_waves[0, i]

    out.typical_qrs_mismatch = lead.typical_qrs_mismatch
    out.typical_slope_mismatch = lead.typical_slope_mismatch
    out.typical_p_correlation, out.typical_p_residual = (
        lead.typical_p_correlation,
        lead.typical_p_residual,
    )
    _update_lead_history(lead, matched_qrs, match.template == dominant, out)


@kernel
def _update_lead_history(lead: Record, qrs: Array, is_dominant: bool, features: Record) -> None:
    """Store `qrs` for the next beat, and update the typical mismatches of dominant beats."""
    for i in range(QRS_SAMPLES):
        lead.last_qrs[i] = qrs[i]
    if is_dominant:
        lead.dominant_beat_count += 1
        rate = max(LEARNING_RATE, 1 / lead.dominant_beat_count)
        lead.typical_qrs_mismatch += rate * (features.qrs_mismatch - lead.typical_qrs_mismatch)
        lead.typical_slope_mismatch += rate * (
            features.slope_mismatch - lead.typical_slope_mismatch
        )
        lead.typical_p_correlation += rate * (features.p_correlation - lead.typical_p_correlation)
        lead.typical_p_residual += rate * (features.p_residual - lead.typical_p_residual)


@kernel
def compare_last_t_wave(
    lead: Record, last_r: float, r: float, is_dominant: bool, out: Record
) -> None:
    """Compare the previous beat's T wave with the dominant one.

    The previous beat was reported before its T wave arrived, so these features belong to this beat.
    """
    count = int(min((r - last_r - T_CLEARANCE - T_START) / T_STEP, T_VALUES))
    if count < T_VALUES // 3 or r - last_r > RING_SAMPLES // 2:
        return
    wave, dominant_shape, first = (
        allocate_on_stack(T_VALUES)[:count],
        lead.dominant_t_wave[:count],
        round(last_r),
    )
    level = lead.ecg[(first - T_START) & RING_MASK]
    for i in range(count):
        wave[i] = lead.ecg[(first + T_START + i * T_STEP) & RING_MASK] - level
    beat_power, dominant_power, covariance = _compute_covariances(wave, dominant_shape)
    change = math.sqrt(max(beat_power + dominant_power - 2 * covariance, 0.0) / count) / lead.level
    if lead.t_wave_count:
        out.last_t_correlation = clamp(
            covariance / math.sqrt(beat_power * dominant_power), -1.0, 1.0
        )
        out.last_t_change = squash_ratio(change, 0.15)
        out.last_t_relative_change = compute_log_ratio(
            change + 0.01, 2 * lead.typical_t_change + 0.01
        )
    if is_dominant:
        lead.t_wave_count += 1
        rate = max(LEARNING_RATE, 1 / lead.t_wave_count)
        lead.typical_t_change += rate * (min(change, 0.5) - lead.typical_t_change)
        for i in range(count):
            dominant_shape[i] += rate * (wave[i] - dominant_shape[i])


@kernel
def compare_templates(template: Record, dominant: Record, beat: Record, out: Record) -> None:
    """Compare the measurements of `beat` and the statistics of its `template` with `dominant`."""
    out.width, out.dominant_width = beat.qrs_ms / 100, dominant.qrs_ms / 100
    out.width_change = compute_log_ratio(beat.qrs_ms, dominant.qrs_ms)
    out.template_width_change = compute_log_ratio(template.qrs_ms, dominant.qrs_ms)
    out.p_wave = not np.isnan(beat.pq_ms)
    out.pq_change = compute_log_ratio(beat.pq_ms, dominant.pq_ms) if out.p_wave else 0.0
    out.template_p_wave, out.dominant_p_wave = template.p_wave, dominant.p_wave
    out.template_spike, out.dominant_spike = template.spike, dominant.spike
    out.template_beats = squash_ratio(min(template.beats, 100), 5.0)
    out.template_support = math.sqrt(template.support_s / SUPPORT_MEMORY_S)
    out.dominant_support = math.sqrt(dominant.support_s / SUPPORT_MEMORY_S)
    out.template_prematurity, out.template_pause = template.prematurity, template.pause
    out.template_rr_spread = squash_ratio(template.rr_spread, 0.05)
    out.dominant_pause, out.dominant_rr_spread = (
        dominant.pause,
        squash_ratio(dominant.rr_spread, 0.05),
    )


@kernel
def compare_rhythm(rhythm: Record, rr_ms: float, out: Record) -> None:
    """Compare `rr_ms`, the interval before the beat, with the earlier intervals."""
    out.rr_known = rhythm.count > 0 and not np.isnan(rr_ms)
    rr_ms = min(rr_ms, MAX_RR_MS) if out.rr_known else rhythm.sinus_ms
    out.rr, out.sinus_rr = (
        compute_log_ratio(rr_ms, 800.0),
        compute_log_ratio(rhythm.sinus_ms, 800.0),
    )
    out.over_sinus = compute_log_ratio(rr_ms, rhythm.sinus_ms)
    out.pair_over_sinus = compute_log_ratio(rr_ms + rhythm.intervals[0], 2 * rhythm.sinus_ms)
    out.over_long_term = compute_log_ratio(rr_ms, rhythm.long_term_ms)
    out.over_last = compute_log_ratio(rr_ms, rhythm.intervals[0])
    out.over_median = compute_log_ratio(rr_ms, median(rhythm.intervals[:5]))
    out.over_long = compute_log_ratio(rr_ms, select_by_rank(rhythm.intervals, HISTORY_LENGTH - 5))
    out.over_short = compute_log_ratio(rr_ms, select_by_rank(rhythm.intervals, 3))
    out.rr_deviation = math.tanh(out.over_median / (6 * rhythm.jitter + 0.03))
    out.last_over_sinus = compute_log_ratio(rhythm.intervals[0], rhythm.sinus_ms)
    out.second_last_over_sinus = compute_log_ratio(rhythm.intervals[1], rhythm.sinus_ms)
    out.jitter = squash_ratio(rhythm.jitter, 0.03)
    out.very_steady, out.steady = (
        compute_steady_fraction(rhythm, 0.025),
        compute_steady_fraction(rhythm, 0.07),
    )
    out.on_time_fraction, out.repeating_fraction = (
        rhythm.on_time_fraction,
        rhythm.repeating_fraction,
    )
    out.alternating_fraction = rhythm.alternating_fraction
    out.second_last_rr_error = squash_ratio(abs(rr_ms - rhythm.intervals[1]), 0.05 * rr_ms)
    out.bigeminal = rhythm.alternating_fraction * math.tanh(10 * out.over_last)
    out.premature_run, out.run_onset = squash_ratio(rhythm.premature_run, 3.0), rhythm.run_onset
    out.beat_count = squash_ratio(min(rhythm.count, 40), 4.0)
