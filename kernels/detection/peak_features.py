"""The input features of the detector's network for one peak of the envelope.

Nearly every feature is a ratio to the patient's own running levels, and none has a sign, so gain,
polarity and lead order have no effect. An ambiguous peak's shape is also classified.
"""

import numpy as np

from kernels.conditioning.pacemaker import find_last_pulse
from kernels.conditioning.wavelet import smooth_product
from kernels.core.jit import Array, Record, kernel
from kernels.core.ring import read_ring
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import RING_TICKS, TICK_MASK, TICK_SAMPLES, to_samples, to_ticks
from kernels.core.vectors import clamp, find_min_max, squash_ratio
from kernels.detection.matched_filters import (
    MAX_SHIFT,
    WIDE_SHIFT,
    WINDOW_SAMPLES,
    apply_filter,
    match_curvature,
    read_window,
)
from kernels.detection.qrs_shape import (
    AFTER_PEAK,
    AT_PEAK,
    BEFORE_PEAK,
    QRS_OUTPUTS,
    classify_shape,
)
from kernels.detection.quality import (
    QUANTISATION_LEVEL,
    TYPICAL_LEVEL,
    find_best_two_leads,
    measure_noise_floor,
)

# A peak is classified up to three times, each with more lookahead.
FIRST_PASS, SECOND_PASS, SEARCH_BACK = range(3)
FIRST_PASS_TICKS = to_ticks(96)
SECOND_PASS_TICKS = to_ticks(288)
PEAK_TICKS = to_ticks(96)  # a peak is the highest point within this on either side
POST_BEAT_TICKS = to_ticks(640)  # the maximum duration of a beat's T wave

EARLIER_PEAKS = 2  # a run of abnormal beats repeats at every peak or, with T waves, every other
# A peak is compared with the earlier peaks only if its shape is new and it is high enough.
KNOWN_SHAPE_SCORE = 0.8  # cubed correlation with the dominant matched filter
MIN_REPETITION_HEIGHT = 0.45  # where a typical beat has 1

MAX_LOGIT = 8.0

_SURROUNDING_OFFSETS = np.array([-28, -24, -20, -16, -13, -10, -7, -5, -3, 3, 5, 6])
_LATER_OFFSETS = np.array([9, 11, 13, 15, 18])
_HALF_SECOND = to_ticks(500)
_QRS_SAMPLES = to_samples(192)
_CAPTURE_SAMPLES = to_samples(240)  # from a pacemaker pulse to the QRS that it triggers
MAX_P_WAVE_MV = 0.4

LEAD_PEAK_FEATURES = np.dtype(
    [
        (name, "f4")
        for name in (
            "present",
            "height",
            "over_level",
            "over_noise",
            "amplitude",
            "over_high_amplitude",
            "intermittence",
            "over_floor",
            "over_before",
            "over_after",
            "weight",
            "floor",
            "sharpness",
            "typical_sharpness",
            "dominant_correlation",
            "relative_size",
            "size_error",
            "other_correlation",
            "other_support",
            "recent_correlation",
            "beat_count",
            "curvature_correlation",
            "curvature_size",
            "curvature_size_error",
            "curvature_shift",
            "curvature_grid_error",
            "qrs_at_peak",
            "qrs_after_peak",
            "qrs_before_peak",
        )
    ]
)
PEAK_FEATURES = np.dtype(
    [
        ("best", LEAD_PEAK_FEATURES),
        ("second", LEAD_PEAK_FEATURES),
        ("around", "f4", len(_SURROUNDING_OFFSETS)),
        ("later", "f4", len(_LATER_OFFSETS)),
        *(
            (name, "f4")
            for name in (
                "height",
                "disagreement",
                "at_pulse",
                "after_pulse",
                "over_last_beat",
                "over_post_beat",
                "over_rejected",
                "elapsed",
                "elapsed_over_rr",
                "rr_error",
                "last_rr_error",
                "pair_over_rr",
                "rr",
                "irregularity",
                "median_rr_error",
                "grid_error",
                "since_confident",
                "median_deviation",
                "beat_count",
                "last_shape",
                "recent_shape",
                "best_rejected_shape",
                "last_confidence",
                "recent_confidence",
                "last_peak_correlation",
                "second_last_peak_correlation",
                "peak_regularity",
                "lookahead",
                "over_competitor",
                "competitor_rr_error",
                "competitor_correlation",
                "search_back",
                "has_next_beat",
                "until_next",
                "until_next_over_rr",
                "gap_over_rr",
                "next_grid_error",
                "gap_grid_error",
                "gap_over_median",
                "next_confidence",
            )
        ),
    ]
)
PEAK_FEATURES_SIZE = PEAK_FEATURES.itemsize // 4


@kernel
def measure_sharpness(lead: Record, tick: int) -> float:
    """Return the fine product's fraction of the envelope: high for a QRS, low for a T wave."""
    return squash_ratio(
        smooth_product(lead.fine_product, tick), smooth_product(lead.coarse_product, tick)
    )


@kernel
def measure_amplitude(lead: Record, tick: int) -> float:
    """Return the peak-to-peak amplitude in mV around `tick`.

    A sharp P wave has the envelope of a wide QRS, but not its amplitude.
    """
    wave = allocate_on_stack(_QRS_SAMPLES)
    read_ring(lead.ecg, tick * TICK_SAMPLES - _QRS_SAMPLES // 2, wave)
    low, high = find_min_max(wave, 0, _QRS_SAMPLES)
    return high - low


@kernel
def compute_peak_features(
    stream: Record, networks: Record, leads: Array, tick: int, lookahead: int, out: Record
) -> None:
    """Fill `out`, which must be zeroed, for the peak at `tick` with `lookahead` ticks after it."""
    detector = stream.detector
    best, second = find_best_two_leads(leads)
    if best >= 0:
        offset = _describe_lead(leads[best], tick, lookahead, out.best)
        if second >= 0:
            offset -= _describe_lead(leads[second], tick, lookahead, out.second)
            out.disagreement = squash_ratio(abs(offset), 2.0)
        if (
            out.best.dominant_correlation < KNOWN_SHAPE_SCORE
            and detector.fused[tick & TICK_MASK] > MIN_REPETITION_HEIGHT
        ):
            _describe_repetition(detector, leads[best], tick, out)
    _describe_height(detector, tick, out)
    _describe_timing(detector, tick, out)
    _describe_pulse(stream.pulses, tick, out)
    if lookahead > FIRST_PASS_TICKS and best >= 0:
        _describe_lookahead(detector, leads[best], tick, lookahead, out)
        _describe_shape(detector, networks.qrs_shape, leads[best], tick, lookahead, out.best)
        if second >= 0:
            _describe_shape(
                detector, networks.qrs_shape, leads[second], tick, lookahead, out.second
            )


@kernel
def _describe_shape(
    detector: Record, network: Record, lead: Record, tick: int, lookahead: int, out: Record
) -> None:
    correlation, size, shift = match_curvature(lead, tick)
    out.curvature_correlation, out.curvature_size = correlation**2, squash_ratio(size, 1.0)
    out.curvature_size_error, out.curvature_shift = (
        squash_ratio(abs(size - 1), 0.3),
        abs(shift) / WIDE_SHIFT,
    )
    out.curvature_grid_error = _compute_grid_error(
        detector, tick + shift / TICK_SAMPLES - detector.last_confident_beat
    )
    logits = allocate_on_stack(QRS_OUTPUTS)
    classify_shape(network, lead, tick, lookahead, logits)
    out.qrs_at_peak = clamp(logits[AT_PEAK] / MAX_LOGIT, -1.0, 1.0)
    out.qrs_after_peak = clamp(logits[AFTER_PEAK] / MAX_LOGIT, -1.0, 1.0)
    out.qrs_before_peak = clamp(logits[BEFORE_PEAK] / MAX_LOGIT, -1.0, 1.0)


@kernel
def get_shape_score(features: Record) -> float:
    """Return the higher of both leads' QRS shape scores, from -1 to 1; 0 if not computed."""
    best, second = features.best.qrs_at_peak, features.second.qrs_at_peak
    return max(best, second) if features.second.present else best


@kernel
def add_search_back_features(
    detector: Record, tick: int, until: int, has_next_beat: bool, out: Record
) -> None:
    """Add the features of the interval from `tick` to `until`, the next beat or the present."""
    out.search_back = 1
    out.has_next_beat = has_next_beat
    out.until_next = squash_ratio(until - tick, _HALF_SECOND)
    out.until_next_over_rr = squash_ratio(until - tick, detector.rr)
    out.gap_over_rr = squash_ratio(until - detector.last_beat, 2 * detector.rr)
    out.next_grid_error = _compute_grid_error(detector, until - tick) * has_next_beat
    out.gap_grid_error = _compute_grid_error(detector, until - detector.last_beat) * has_next_beat
    out.gap_over_median = squash_ratio(until - detector.last_beat, 2 * detector.median_rr)
    out.next_confidence = detector.peak.probability**4 * has_next_beat


@kernel
def _compute_grid_error(detector: Record, elapsed: float) -> float:
    """Return the distance of `elapsed` ticks from a multiple of the median RR interval."""
    median_rr = detector.median_rr
    return squash_ratio(
        abs(elapsed - max(1, round(elapsed / median_rr)) * median_rr), 0.12 * median_rr
    )


@kernel
def _average_ring(envelope: Array, start: int, stop: int) -> float:
    total = 0.0
    for tick in range(start, stop):
        total += envelope[tick & TICK_MASK]
    return total / (stop - start)


@kernel
def _describe_lead(lead: Record, tick: int, lookahead: int, out: Record) -> int:
    """Fill `out`, and return the dominant filter's best offset, on which leads agree at a beat."""
    height = lead.envelope[tick & TICK_MASK]
    floor = measure_noise_floor(lead, tick + lookahead) + QUANTISATION_LEVEL / 4
    out.present = 1
    out.height = squash_ratio(height, TYPICAL_LEVEL / 2)
    out.over_level = squash_ratio(height, lead.level)
    out.over_noise = squash_ratio(height, 3 * np.sqrt(lead.noise_power))
    amplitude = measure_amplitude(lead, tick)
    out.amplitude, out.over_high_amplitude = (
        squash_ratio(amplitude, MAX_P_WAVE_MV),
        squash_ratio(3 * amplitude, lead.high_amplitude_mv),
    )
    out.intermittence = squash_ratio(lead.high_amplitude_mv, 3 * lead.low_amplitude_mv)
    out.over_floor = squash_ratio(height, 6 * floor)
    out.over_before = squash_ratio(
        height, 3 * _average_ring(lead.envelope, tick - 3 * PEAK_TICKS, tick - 4)
    )
    out.over_after = squash_ratio(
        height, 3 * _average_ring(lead.envelope, tick + 5, tick + lookahead + 1)
    )
    out.weight = squash_ratio(lead.weight, 25.0)
    out.floor = squash_ratio(6 * floor, lead.level)
    out.sharpness = measure_sharpness(lead, tick)
    out.typical_sharpness = lead.sharpness
    window = allocate_on_stack(WINDOW_SAMPLES)
    read_window(lead, tick, window)
    correlation, size, offset = apply_filter(lead.matched_filters[lead.dominant_filter], window)
    out.dominant_correlation, out.relative_size = correlation**3, squash_ratio(size, 1.0)
    out.size_error = squash_ratio(abs(size - 1), 0.3)
    out.other_correlation = (
        apply_filter(lead.matched_filters[1 - lead.dominant_filter], window)[0] ** 3
    )
    out.other_support = squash_ratio(lead.filter_support[1 - lead.dominant_filter], 2.0)
    out.recent_correlation = lead.correlation**3
    out.beat_count = squash_ratio(min(lead.beats, 16.0), 3.0)
    return offset


@kernel
def _describe_repetition(detector: Record, lead: Record, tick: int, out: Record) -> None:
    """Compare the peak with the last two peaks: a tachycardia repeats, and noise does not."""
    last, second_last = detector.earlier_peaks
    out.last_peak_correlation = _correlate_peaks(lead, tick, last)
    out.second_last_peak_correlation = _correlate_peaks(lead, tick, second_last)
    out.peak_regularity = squash_ratio(0.15 * (tick - last), abs(tick - 2 * last + second_last))


@kernel
def _correlate_peaks(lead: Record, tick: int, earlier: int) -> float:
    if tick - earlier > RING_TICKS // 2:
        return 0.0
    earlier_window, window = allocate_on_stack(WINDOW_SAMPLES), allocate_on_stack(WINDOW_SAMPLES)
    read_window(lead, earlier, earlier_window)
    read_window(lead, tick, window)
    return apply_filter(earlier_window[MAX_SHIFT:-MAX_SHIFT], window)[0] ** 6


@kernel
def _describe_height(detector: Record, tick: int, out: Record) -> None:
    height = detector.fused[tick & TICK_MASK]
    elapsed = tick - detector.last_beat
    out.height = squash_ratio(height, 1.0)
    out.over_last_beat = squash_ratio(height, detector.last_height)
    out.over_post_beat = squash_ratio(
        height, 2 * detector.post_beat_envelope[elapsed] if elapsed < POST_BEAT_TICKS else 0.0
    )
    out.over_rejected = squash_ratio(height, detector.highest_rejected)
    for i in range(len(_SURROUNDING_OFFSETS)):
        out.around[i] = squash_ratio(
            detector.fused[(tick + _SURROUNDING_OFFSETS[i]) & TICK_MASK], height
        )


@kernel
def _describe_pulse(pulses: Record, tick: int, out: Record) -> None:
    """Locate the peak relative to a pulse: a residue coincides with it, and a paced QRS follows."""
    peak = (tick + 0.5) * TICK_SAMPLES
    since_pulse = peak - find_last_pulse(
        pulses, peak - _CAPTURE_SAMPLES, peak + _CAPTURE_SAMPLES // 4
    )
    if not np.isnan(since_pulse):
        out.at_pulse, out.after_pulse = (
            1 - abs(since_pulse) / _CAPTURE_SAMPLES,
            since_pulse / _CAPTURE_SAMPLES,
        )


@kernel
def _describe_timing(detector: Record, tick: int, out: Record) -> None:
    elapsed = tick - detector.last_beat
    out.elapsed = squash_ratio(elapsed, _HALF_SECOND)
    out.elapsed_over_rr = squash_ratio(elapsed, detector.rr)
    out.rr_error = squash_ratio(abs(elapsed - detector.rr), 0.15 * detector.rr)
    out.last_rr_error = squash_ratio(abs(elapsed - detector.last_rr), 0.15 * detector.last_rr)
    out.pair_over_rr = squash_ratio(elapsed + detector.last_rr, 2 * detector.rr)
    out.rr = squash_ratio(detector.rr, _HALF_SECOND)
    out.irregularity = squash_ratio(detector.irregularity, 0.1)
    out.beat_count = squash_ratio(min(detector.beats, 16), 3.0)
    out.last_confidence = detector.last_confidence
    out.recent_confidence = detector.recent_confidence
    out.last_shape, out.recent_shape = detector.last_shape, detector.recent_shape
    out.best_rejected_shape = detector.best_rejected_shape
    # Noise adds and hides beats, but the median and the last confident beat still predict the next.
    median_rr, since_confident = detector.median_rr, tick - detector.last_confident_beat
    out.median_rr_error = squash_ratio(abs(elapsed - median_rr), 0.12 * median_rr)
    out.grid_error = _compute_grid_error(detector, since_confident)
    out.since_confident = squash_ratio(since_confident, 2 * median_rr)
    out.median_deviation = squash_ratio(detector.median_deviation, 0.06)


@kernel
def _describe_lookahead(
    detector: Record, lead: Record, tick: int, lookahead: int, out: Record
) -> None:
    """Describe the envelope after the peak, and its highest point there, the competitor."""
    height = detector.fused[tick & TICK_MASK]
    out.lookahead = lookahead / SECOND_PASS_TICKS
    for i in range(len(_LATER_OFFSETS)):
        out.later[i] = squash_ratio(
            detector.fused[(tick + min(_LATER_OFFSETS[i], lookahead)) & TICK_MASK], height
        )
    competitor = tick + PEAK_TICKS + 1
    for later in range(competitor + 1, tick + lookahead + 1):
        if detector.fused[later & TICK_MASK] > detector.fused[competitor & TICK_MASK]:
            competitor = later
    out.over_competitor = squash_ratio(height, detector.fused[competitor & TICK_MASK])
    out.competitor_rr_error = squash_ratio(
        abs(competitor - detector.last_beat - detector.rr), 0.15 * detector.rr
    )
    if competitor + PEAK_TICKS <= tick + lookahead:  # enough signal has arrived to correlate it
        window = allocate_on_stack(WINDOW_SAMPLES)
        read_window(lead, competitor, window)
        out.competitor_correlation = (
            apply_filter(lead.matched_filters[lead.dominant_filter], window)[0] ** 3
        )
