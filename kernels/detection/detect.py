"""The online QRS detector.

A cursor scans the fused wavelet envelope and stops at each peak. Instead of the framework paper's
fixed threshold, a small network classifies the peak from running signal and noise levels, the
shape of earlier beats, their T waves and the rhythm. An unambiguous peak is decided in a first
pass, and an ambiguous one waits for a second pass with more lookahead. The most probable rejected
peak between two beats gets a third pass, the search-back, whose cost is therefore constant.
"""

import numpy as np

from kernels.conditioning.wavelet import ENVELOPE_LAG
from kernels.core.jit import Array, Record, kernel
from kernels.core.network import infer, sigmoid
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import RING_TICKS, TICK_MASK, to_ticks
from kernels.core.vectors import fill, median, push_front
from kernels.detection.blocked_p import (
    is_blocked_p_wave,
    learn_blocked_p_wave,
    may_show_p_wave,
    weigh_heart_block,
)
from kernels.detection.levels import (
    LEARNING_RATE,
    MAX_LEVEL_RATIO,
    correct_levels,
    update_lead_levels,
)
from kernels.detection.peak_features import (
    EARLIER_PEAKS,
    FIRST_PASS,
    FIRST_PASS_TICKS,
    PEAK_FEATURES,
    PEAK_FEATURES_SIZE,
    PEAK_TICKS,
    POST_BEAT_TICKS,
    SEARCH_BACK,
    SECOND_PASS,
    SECOND_PASS_TICKS,
    add_search_back_features,
    compute_peak_features,
    get_shape_score,
)
from kernels.detection.quality import MIN_QRS_LEVEL, NOISE_TICKS, fuse_leads, learn_noise_power

REFRACTORY_TICKS = to_ticks(176)  # just under the RR interval of 300 bpm
QRS_TICKS = to_ticks(112)  # on either side of a beat; excluded from the noise estimate
DEFAULT_RR_TICKS = to_ticks(800)  # assumed until there are two beats
MAX_RR_TICKS = to_ticks(3200)
# From the onset of an envelope peak to its second pass. With the filters' delay, this bounds a
# beat's latency at 500 ms.
MAX_WAIT_TICKS = to_ticks(320)
MIN_WAIT_TICKS = to_ticks(144)  # from the peak itself
ONSET_HEIGHT = 0.3  # fraction of a peak's height that defines its onset
SEPARATION_DEPTH = 0.62  # fraction of a peak's height; a deeper dip separates it from the next wave
SEARCH_BACK_RR = 1.3  # RR intervals for which a rejected peak waits for the next beat
SEARCH_BACK_TICKS = to_ticks(1600)  # upper bound on that wait

# The minimum height of a peak to classify, where a typical beat has 1, by time since the last beat.
EARLY_HEIGHT = 0.2  # before DUE_RR
DUE_HEIGHT = 0.1
OVERDUE_HEIGHT = 0.0  # after OVERDUE_RR
DUE_RR = 0.85  # in mean RR intervals
OVERDUE_RR = 1.5

IMMEDIATE_PROBABILITY = 0.99  # accepts a peak without a second pass
ACCEPT_PROBABILITY = 0.7
SEARCH_BACK_PROBABILITY = 0.5
MIN_CANDIDATE_PROBABILITY = 0.01  # for a second pass or a search-back
# In noise, missed and false beats are equally harmful and both are common, so the threshold drops.
NOISY_ACCEPT_PROBABILITY = 0.35
NOISY_CONFIDENCE = 0.96  # a lower mean probability of the recent beats indicates noise
# These three are on the scales of the peak's features.
NOISY_FLOOR = 0.35  # a noise floor of 9 % of the beats' level
COPY_SHAPE_SCORE = 0.7  # a correlation of 0.89
SMALL_SIZE = 0.4  # two thirds of the dominant beat
CONFIDENT_PROBABILITY = 0.95  # of the beats that anchor the rhythm in noise
MEDIAN_BEATS = 9

POST_BEAT_RATE = 1 / 8  # learning rate per beat

NO_TICK = -1

PEAK = np.dtype(
    [("tick", "i8"), ("probability", "f8"), ("features", "f4", PEAK_FEATURES_SIZE)], align=True
)
DETECTION = np.dtype(
    [("tick", "i8"), ("confidence", "f8"), ("shape", "f8"), ("searched_back", "?")], align=True
)
DETECTOR = np.dtype(
    [
        ("ticks", "i8"),  # processed so far
        ("cursor", "i8"),
        ("wait", "i8"),  # in ticks, from the peak at the cursor to its second pass; or 0
        ("last_outage", "i8"),  # the latest tick at which no lead was usable
        ("classified", "i8"),
        ("beats", "i8"),
        ("last_beat", "i8"),
        ("last_height", "f8"),
        ("last_confidence", "f8"),
        ("recent_confidence", "f8"),
        ("rr", "f8"),  # in ticks
        ("last_rr", "f8"),
        ("irregularity", "f8"),  # the mean deviation from `rr`, as a fraction of it
        ("intervals", "f4", MEDIAN_BEATS),  # the latest first
        ("median_rr", "f8"),
        ("median_deviation", "f8"),  # from `median_rr`, as a fraction of it
        ("last_confident_beat", "i8"),
        # Shape scores: of the last beat, their running mean, and the best rejected since.
        ("last_shape", "f8"),
        ("recent_shape", "f8"),
        ("best_rejected_shape", "f8"),
        ("highest_rejected", "f8"),  # of the peaks rejected since the last beat
        ("earlier_peaks", "i8", EARLIER_PEAKS),  # the last ones classified, the latest first
        ("peak", PEAK),
        ("search_back_peak", PEAK),  # the most probable peak rejected since the last beat
        ("fused", "f4", RING_TICKS),
        ("post_beat_envelope", "f4", POST_BEAT_TICKS),  # the mean at each tick after a beat
    ],
    align=True,
)
MAX_DETECTIONS = 2  # per tick: a beat, and one that search-back finds before it


@kernel
def reset_detector(detector: Record) -> None:
    """Reset `detector` to its state before the first beat."""
    fill(detector.intervals, DEFAULT_RR_TICKS)
    fill(detector.post_beat_envelope, 0)
    detector.rr = detector.last_rr = detector.median_rr = DEFAULT_RR_TICKS
    detector.last_beat = detector.last_confident_beat = detector.cursor - MAX_RR_TICKS
    detector.search_back_peak.tick, detector.beats = NO_TICK, 0
    detector.last_height = detector.last_confidence = detector.recent_confidence = 0.0
    detector.irregularity = detector.median_deviation = detector.highest_rejected = 0.0
    detector.last_shape = detector.recent_shape = detector.best_rejected_shape = 0.0


@kernel
def detect_beats(stream: Record, networks: Record, leads: Array, stop: int, log: Array) -> int:
    """Process ticks until one yields beats, or until tick `stop`. Return the count of beats.

    The beats are in `stream.detections`. Each classified peak is appended to `log` while that has
    capacity; training reads it.
    """
    detector, detections, count = stream.detector, stream.detections, 0
    while count == 0 and detector.ticks < stop:
        newest = detector.ticks - ENVELOPE_LAG
        detector.fused[newest & TICK_MASK], any_usable = fuse_leads(leads, detector.ticks)
        detector.ticks += 1
        if not any_usable:
            detector.last_outage = newest
        if detector.ticks % NOISE_TICKS == 0:
            for index in range(len(leads)):
                correct_levels(leads[index], newest)
        while count == 0:
            cursor = detector.cursor
            if cursor + max(detector.wait, FIRST_PASS_TICKS) > newest:
                break
            if detector.wait or (
                _is_candidate(detector, cursor) and _is_local_maximum(detector, leads)
            ):
                count = _process_peak(stream, networks, leads, log)
                if detector.wait:
                    continue
            elif _is_search_back_due(detector):
                count = _search_back(detector, networks, leads, False, detections, log)
            elif may_show_p_wave(detector, cursor) and _is_local_maximum(detector, leads):
                learn_blocked_p_wave(detector, leads, cursor)  # too small for a candidate
            _advance_cursor(detector, leads, cursor)
    return count


@kernel
def _is_candidate(detector: Record, tick: int) -> bool:
    """Return whether the envelope starts to fall at `tick`, from at least the minimum height."""
    height, elapsed = detector.fused[tick & TICK_MASK], tick - detector.last_beat
    min_height = EARLY_HEIGHT if elapsed < DUE_RR * detector.rr else DUE_HEIGHT
    min_height = min_height if elapsed < OVERDUE_RR * detector.rr else OVERDUE_HEIGHT
    is_falling = height > detector.fused[(tick + 1) & TICK_MASK]
    return (elapsed >= REFRACTORY_TICKS) & (height >= min_height) & is_falling


@kernel
def _is_local_maximum(detector: Record, leads: Array) -> bool:
    tick = detector.cursor
    height = detector.fused[tick & TICK_MASK]
    is_separated = False  # from the following wave, such as a taller T wave
    for distance in range(1, PEAK_TICKS + 1):
        before = detector.fused[(tick - distance) & TICK_MASK]
        after = detector.fused[(tick + distance) & TICK_MASK]
        is_separated |= after < SEPARATION_DEPTH * height
        if before > height or (after >= height and not is_separated):
            return False
    max_height = 0.0
    for index in range(len(leads)):
        if leads[index].contributing:
            max_height = max(max_height, leads[index].envelope[tick & TICK_MASK])
    return max_height > MIN_QRS_LEVEL


@kernel
def _process_peak(stream: Record, networks: Record, leads: Array, log: Array) -> int:
    detector, detections, peak = stream.detector, stream.detections, stream.detector.peak
    decision_stage = SECOND_PASS if detector.wait else FIRST_PASS
    peak.tick = detector.cursor
    fill(peak.features, 0)
    lookahead = max(detector.wait, FIRST_PASS_TICKS)
    compute_peak_features(
        stream, networks, leads, peak.tick, lookahead, peak.features.view(PEAK_FEATURES)[0]
    )
    _classify_peak(detector, networks, peak, log)
    is_ambiguous = (
        decision_stage == FIRST_PASS
        and MIN_CANDIDATE_PROBABILITY < peak.probability < IMMEDIATE_PROBABILITY
    )
    detector.wait = _compute_wait_ticks(detector, peak.tick) if is_ambiguous else 0
    if detector.wait:
        return 0
    push_front(detector.earlier_peaks, peak.tick)
    is_improbable = peak.probability < _choose_threshold(detector, peak)
    if is_improbable:
        _reject_peak(detector, peak)
    if is_improbable or is_blocked_p_wave(leads, peak.tick):
        learn_blocked_p_wave(detector, leads, peak.tick)
        return 0
    count = _search_back(detector, networks, leads, True, detections, log)
    _accept_peak(detector, leads, peak, decision_stage, detections[count])
    return count + 1


@kernel
def _choose_threshold(detector: Record, peak: Record) -> float:
    """Return the probability at which `peak` is accepted. It drops after doubtful beats.

    On a quiet lead those may be P waves, which a low threshold would keep accepting. There it drops
    only for a small copy of the dominant beat.
    """
    lead = peak.features.view(PEAK_FEATURES)[0].best
    is_small_copy = lead.dominant_correlation > COPY_SHAPE_SCORE and lead.relative_size < SMALL_SIZE
    is_lowered = detector.recent_confidence < NOISY_CONFIDENCE and (
        lead.floor > NOISY_FLOOR or is_small_copy
    )
    return NOISY_ACCEPT_PROBABILITY if is_lowered else ACCEPT_PROBABILITY


@kernel
def _compute_wait_ticks(detector: Record, tick: int) -> int:
    """Return the wait for a second pass: shorter after an early onset, since R may be there."""
    wait, onset_height = MAX_WAIT_TICKS, ONSET_HEIGHT * detector.fused[tick & TICK_MASK]
    while wait > MIN_WAIT_TICKS:
        if detector.fused[(tick + wait - MAX_WAIT_TICKS - 1) & TICK_MASK] < onset_height:
            break
        wait -= 1
    return min(wait, SECOND_PASS_TICKS)


@kernel
def _classify_peak(detector: Record, networks: Record, peak: Record, log: Array) -> None:
    logit = allocate_on_stack(1)
    infer(networks.detector, peak.features, logit)
    peak.probability = sigmoid(logit[0])
    if detector.classified < len(log):
        log[detector.classified] = peak
    detector.classified += 1


@kernel
def _reject_peak(detector: Record, peak: Record) -> None:
    detector.highest_rejected = max(
        detector.highest_rejected, detector.fused[peak.tick & TICK_MASK]
    )
    shape_score = get_shape_score(peak.features.view(PEAK_FEATURES)[0])
    detector.best_rejected_shape = max(detector.best_rejected_shape, shape_score)
    candidate = detector.search_back_peak
    if peak.probability > (
        MIN_CANDIDATE_PROBABILITY if candidate.tick == NO_TICK else candidate.probability
    ):
        candidate.tick, candidate.probability = peak.tick, peak.probability
        for i in range(PEAK_FEATURES_SIZE):
            candidate.features[i] = peak.features[i]


@kernel
def _is_search_back_due(detector: Record) -> bool:
    timeout_ticks = min(SEARCH_BACK_RR * detector.rr, SEARCH_BACK_TICKS)
    return (
        detector.search_back_peak.tick != NO_TICK
        and detector.cursor - detector.search_back_peak.tick > timeout_ticks
    )


@kernel
def _search_back(
    detector: Record, networks: Record, leads: Array, at_beat: bool, detections: Array, log: Array
) -> int:
    """Reclassify the best rejected peak, and return 1 if it is accepted.

    `at_beat` is True if the cursor is at the next beat, and False if the wait has timed out.
    """
    candidate = detector.search_back_peak
    count = 0
    if candidate.tick != NO_TICK and detector.cursor - candidate.tick >= REFRACTORY_TICKS:
        add_search_back_features(
            detector,
            candidate.tick,
            detector.cursor,
            at_beat,
            candidate.features.view(PEAK_FEATURES)[0],
        )
        _classify_peak(detector, networks, candidate, log)
        if candidate.probability > SEARCH_BACK_PROBABILITY and not is_blocked_p_wave(
            leads, candidate.tick
        ):
            _accept_peak(detector, leads, candidate, SEARCH_BACK, detections[0])
            count = 1
    candidate.tick = NO_TICK
    return count


@kernel
def _accept_peak(
    detector: Record, leads: Array, peak: Record, decision_stage: int, out: Record
) -> None:
    out.tick, out.confidence, out.searched_back = (
        peak.tick,
        peak.probability,
        decision_stage == SEARCH_BACK,
    )
    for index in range(len(leads)):
        if leads[index].contributing and leads[index].has_activity:
            update_lead_levels(leads[index], peak.tick, peak.probability)
    weigh_heart_block(leads, peak.tick, detector.last_beat)
    if detector.beats > 0:
        rr = min(peak.tick - detector.last_beat, MAX_RR_TICKS)
        deviation = min(abs(rr - detector.rr) / detector.rr, 0.5)
        detector.irregularity += LEARNING_RATE * (deviation - detector.irregularity)
        detector.rr += max(LEARNING_RATE, 1 / detector.beats) * (rr - detector.rr)
        detector.last_rr = rr
        _update_median_rr(detector, rr)
    detector.beats += 1
    detector.last_beat = peak.tick
    detector.last_height = min(detector.fused[peak.tick & TICK_MASK], MAX_LEVEL_RATIO)
    detector.last_confidence = peak.probability
    detector.recent_confidence += LEARNING_RATE * (peak.probability - detector.recent_confidence)
    out.shape = detector.last_shape = get_shape_score(peak.features.view(PEAK_FEATURES)[0])
    detector.recent_shape += 2 * LEARNING_RATE * (out.shape - detector.recent_shape)
    detector.highest_rejected = detector.best_rejected_shape = 0
    if peak.probability > CONFIDENT_PROBABILITY:
        detector.last_confident_beat = peak.tick


@kernel
def _update_median_rr(detector: Record, rr: int) -> None:
    push_front(detector.intervals, rr)
    count = min(detector.beats, MEDIAN_BEATS)
    detector.median_rr = median(detector.intervals[:count])
    deviations = allocate_on_stack(MEDIAN_BEATS)[:count]
    for i in range(count):
        deviations[i] = abs(detector.intervals[i] / detector.median_rr - 1)
    detector.median_deviation = median(deviations)


@kernel
def _advance_cursor(detector: Record, leads: Array, tick: int) -> None:
    """Update the post-beat envelope and the noise estimate with `tick`, and advance the cursor."""
    elapsed = tick - detector.last_beat
    if elapsed < POST_BEAT_TICKS:
        height = min(detector.fused[tick & TICK_MASK], np.float32(MAX_LEVEL_RATIO))
        detector.post_beat_envelope[elapsed] += np.float32(POST_BEAT_RATE) * (
            height - detector.post_beat_envelope[elapsed]
        )
    if elapsed > 2 * QRS_TICKS:
        learn_noise_power(leads, tick - QRS_TICKS)
    detector.cursor = tick + 1
