"""Turn a detection into a measured, labelled beat."""

import numpy as np

from kernels.beats.beat_features import (
    BEAT_FEATURES,
    FEATURES_SIZE,
    compare_last_t_wave,
    compare_lead,
)
from kernels.beats.classify import classify_beat
from kernels.beats.delineate import find_deflections, find_p_wave, find_qrs, find_template_r
from kernels.beats.history import add_rr_pattern_features, update_beat_history
from kernels.beats.paced import (
    assign_pulses,
    has_ventricular_pulse,
    mark_paced_beat,
    measure_spike_strength,
)
from kernels.beats.rr_intervals import compute_heart_rate
from kernels.beats.templates import (
    ANCHOR,
    SAME_SHAPE_CORRELATION,
    WIDE_MS,
    extract_beat,
    fit_template,
    get_beat_window,
    match_beat,
    update_template_shape,
)
from kernels.conditioning.pacemaker import CHAMBERS, MIN_CYCLE, list_pulses
from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import SUPRAVENTRICULAR
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import SAMPLE_MS, TICK_MASK, TICK_SAMPLES, to_samples, to_ticks
from kernels.core.vectors import EPSILON, fill
from kernels.detection.detect import CONFIDENT_PROBABILITY
from kernels.detection.peak_features import FIRST_PASS_TICKS, PEAK_TICKS
from kernels.detection.quality import find_best_two_leads, measure_lead_quality

MIN_RR_SAMPLES = to_samples(140)  # two detections with closer R peaks are one QRS
MAX_ONSET_TICKS = to_ticks(192)  # from the onset of a QRS to the peak of its envelope
MAX_NOTCH_RATIO = 3.0  # the envelope may fall by this factor between two peaks of one QRS

# Amplitudes are measured on one primary lead, which changes only for a persistently better one.
WARMUP_BEATS = 8  # during which it may change at every beat
BETTER_LEAD_RATIO = 2.0  # of another lead's reliability to the primary lead's
LEAD_SWITCH_BEATS = 60  # consecutive beats above that ratio

FIBRILLATING_S = 1.9  # of ventricular fibrillation, after which its waves are not reported as beats
RATE_UNKNOWN_SAMPLES = to_samples(2000)  # from a stream's start, until a cycle can be measured
# Attaching electrodes causes false beats, whose shape would become the dominant template.
PROVISIONAL_BEATS = 2  # so a first template is discarded within this many intervals
READABLE_QUALITY = 0.35  # if its quality is below this
FAST_RR_MS = 560.0
WIDE_QRS_MS = 120.0


@kernel
def measure_beat(
    stream: Record,
    networks: Record,
    leads: Array,
    raw: Array,
    detection: Record,
    now: int,
    out: Record,
) -> bool:
    """Fill the BEAT row `out` for `detection`. Return False if it is not a new beat."""
    state, match, waves = stream.beats, stream.beats.match, stream.beats.waves
    best, second = find_best_two_leads(leads)
    if best < 0:
        return False
    centre = _find_energy_centroid(stream.detector.fused, detection.tick)
    out.quality = _extract_beat_windows(state, leads, detection.tick, centre, now)
    is_doubtful = detection.confidence < CONFIDENT_PROBABILITY
    expects_no_beats = (
        stream.signal_state.fibrillating_s >= FIBRILLATING_S
        or stream.signal_state.is_only_interference
        or (is_doubtful and stream.signal_state.is_clipped)
        or (is_doubtful and _starts_with_spike_train(stream.pulses, now, out.pulses))
    )
    if stream.signal_state.is_corrupt or (
        expects_no_beats and not _is_conducted(state, leads, detection)
    ):
        stream.detector.last_outage = detection.tick  # so that no interval spans this
        return False
    match_beat(state.bank, leads, match)
    values = allocate_on_stack(FEATURES_SIZE)
    fill(values, 0)
    features = values.view(BEAT_FEATURES)[0]
    compare_lead(leads[best], match, state.bank.dominant, features.best)
    if second >= 0:
        compare_lead(leads[second], match, state.bank.dominant, features.second)
    update_template_shape(leads, match)

    out.lead = _choose_lead(state, leads, best)
    start = centre + round(match.shift) - ANCHOR
    _delineate_qrs(networks.qrs_bounds, state, leads, out.lead)
    if start + waves.r - state.last_r < MIN_RR_SAMPLES:
        return False
    is_contiguous = stream.detector.last_outage * TICK_SAMPLES < state.last_r
    out.previous_r = state.last_r
    out.rr_ms = (start + waves.r - state.last_r) * SAMPLE_MS if is_contiguous else np.nan
    find_p_wave(networks.p_wave, state, leads, out.lead, start, out.rr_ms / SAMPLE_MS)
    _report_waves(waves, start, out)
    if is_contiguous:
        is_dominant = state.last_was_dominant
        compare_last_t_wave(leads[best], state.last_r, out.r, is_dominant, features.best)
        if second >= 0:
            compare_last_t_wave(leads[second], state.last_r, out.r, is_dominant, features.second)
    is_triggered = assign_pulses(stream, out, now)
    end = min(out.qrs_end, now - 2.0)
    spike = measure_spike_strength(stream.source, leads, raw, out.qrs_onset, end)
    features.spike = 1.0 if has_ventricular_pulse(out) else spike
    features.confidence, features.shape = detection.confidence, detection.shape
    features.recent_confidence = stream.detector.recent_confidence
    features.recent_shape = stream.detector.recent_shape
    update_beat_history(state, out, features)
    add_rr_pattern_features(state, networks.intervals, out.rr_ms, features)
    for i in range(FEATURES_SIZE):
        state.features[i], state.features[FEATURES_SIZE + i] = values[i], state.features[i]
    classify_beat(networks, state.features, state.last_quality, out)
    mark_paced_beat(stream, out, is_triggered, now)
    is_fast_and_wide = out.rr_ms < FAST_RR_MS and out.qrs_ms > WIDE_QRS_MS
    state.last_was_normal = out.label <= SUPRAVENTRICULAR and not is_fast_and_wide
    state.last_quality = out.quality
    _report_shape(match, features, out)
    out.heart_rate_bpm = compute_heart_rate(state.rhythm)
    if (
        state.count == 1
        and state.rhythm.count < PROVISIONAL_BEATS
        and out.quality < READABLE_QUALITY
    ):
        _discard_first_template(state, leads)
    out.decided, out.searched_back = now, detection.searched_back
    return True


@kernel
def _discard_first_template(state: Record, leads: Array) -> None:
    template = state.bank.templates[state.match.template]
    template.beats = template.support_s = state.count = 0
    for index in range(len(leads)):
        leads[index].shape_beats[state.match.template] = leads[index].dominant_beat_count = 0


@kernel
def _starts_with_spike_train(log: Record, now: int, scratch: Array) -> bool:
    """Return whether a new stream has spikes faster than any pacemaker's, like a rodent's QRSs.

    The first few are removed as pulses, so the next one looks like an isolated QRS.
    """
    if now >= RATE_UNKNOWN_SAMPLES:
        return False
    count = list_pulses(log, 0.0, float(now), scratch)
    return count > CHAMBERS and scratch[count - 1 - CHAMBERS] - scratch[count - 1] < MIN_CYCLE


@kernel
def _is_conducted(state: Record, leads: Array, detection: Record) -> bool:
    """Return whether `detection` is confidently the patient's dominant, narrow QRS."""
    bank = state.bank
    is_narrow = bank.templates[bank.dominant].qrs_ms < WIDE_MS
    is_dominant = fit_template(bank, leads, bank.dominant)[0] >= SAME_SHAPE_CORRELATION
    return is_narrow and is_dominant and detection.confidence > CONFIDENT_PROBABILITY


@kernel
def _report_shape(match: Record, features: Record, out: Record) -> None:
    closest = features.best.slope_mismatch
    if features.second.reliability > 0.5:
        closest = min(closest, features.second.slope_mismatch)
    out.correlation, out.closest_correlation = match.dominant_correlation, 1 - np.exp(closest)
    out.repetition = 1 - np.exp(features.best.last_beat_mismatch)
    out.widening, out.confidence = features.width_change, features.confidence


@kernel
def _find_energy_centroid(fused: Array, tick: int) -> int:
    """Return the centroid of the envelope's energy around `tick`, in analysis samples.

    It is more stable than the peak, which alternates between the maxima of a wide QRS.
    """
    weighted_sum, total = 0.0, EPSILON
    for offset in range(-PEAK_TICKS, PEAK_TICKS + 1):
        weight = fused[(tick + offset) & TICK_MASK] ** 2
        weighted_sum, total = weighted_sum + offset * weight, total + weight
    # A very wide QRS starts earlier, so include the envelope that is connected to the peak.
    max_height = fused[tick & TICK_MASK]
    for offset in range(-1, -MAX_ONSET_TICKS - 1, -1):
        height = fused[(tick + offset) & TICK_MASK]
        max_height = min(max_height, MAX_NOTCH_RATIO * height)
        if offset < -PEAK_TICKS:
            weight = min(height, max_height) ** 2
            weighted_sum, total = weighted_sum + offset * weight, total + weight
    return tick * TICK_SAMPLES + round((0.5 + weighted_sum / total) * TICK_SAMPLES)


@kernel
def _extract_beat_windows(state: Record, leads: Array, tick: int, centre: int, now: int) -> float:
    """Extract the beat's window from every lead, and return the highest lead quality."""
    best = 0.0
    for index in range(len(leads)):
        lead = leads[index]
        extract_beat(lead, centre, now)
        lead.quality = -1
        if lead.contributing:
            lead.quality = measure_lead_quality(lead, tick + FIRST_PASS_TICKS, True)
        best = max(best, lead.quality)
    return best


@kernel
def _choose_lead(state: Record, leads: Array, best: int) -> int:
    """Return the lead to measure on: the primary lead, unless it is currently much worse."""
    primary = leads[state.primary_lead]
    is_much_worse = leads[best].reliability > BETTER_LEAD_RATIO * primary.reliability
    state.primary_worse_count = state.primary_worse_count + 1 if is_much_worse else 0
    if state.count < WARMUP_BEATS:
        for index in range(len(leads)):
            lead, primary = leads[index], leads[state.primary_lead]
            if lead.level * lead.reliability**2 > primary.level * primary.reliability**2:
                state.primary_lead = index
        return state.primary_lead
    if state.primary_worse_count > LEAD_SWITCH_BEATS:
        state.primary_lead = best
    return best if is_much_worse else state.primary_lead


@kernel
def _delineate_qrs(network: Record, state: Record, leads: Array, lead_index: int) -> None:
    match, waves, lead = state.match, state.waves, leads[lead_index]
    find_qrs(network, state, leads)
    template = state.bank.templates[match.template]
    template_r = find_template_r(lead, match.template, waves)
    if lead_index == state.primary_lead or template.beats == 0:
        template.r_offset = template_r - ANCHOR
    find_deflections(
        get_beat_window(lead, match.shift), template_r, lead.r_sign[match.template], waves
    )


@kernel
def _report_waves(waves: Record, start: int, out: Record) -> None:
    out.r, out.qrs_onset, out.qrs_end = start + waves.r, start + waves.onset, start + waves.end
    out.q, out.qa_mv = (start + waves.q, waves.q_mv) if waves.has_q else (np.nan, np.nan)
    out.s, out.sa_mv = (start + waves.s, waves.s_mv) if waves.has_s else (np.nan, np.nan)
    out.p, out.p_onset = start + waves.p, start + waves.p_onset
    out.ra_mv, out.pa_mv = waves.r_mv, waves.p_mv
    out.qrs_ms = (waves.end - waves.onset) * SAMPLE_MS
    out.qs_ms = (waves.s - waves.q) * SAMPLE_MS
    out.qr_ms = (waves.r - waves.q) * SAMPLE_MS
    out.pq_ms = (waves.onset - waves.p_onset) * SAMPLE_MS
