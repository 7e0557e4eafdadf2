"""Update the templates' statistics and the rhythm with each beat."""

import numpy as np

from kernels.beats.beat_features import (
    compare_rhythm,
    compare_templates,
    compute_log_ratio,
    to_mismatch,
)
from kernels.beats.rr_intervals import (
    MAX_RR_MS,
    add_interval,
    reset_rhythm,
)
from kernels.beats.rr_pattern import (
    FIBRILLATING,
    LATEST_PREMATURE,
    PATTERN_OUTPUTS,
    PREVIOUS_PREMATURE,
    add_to_pattern,
    classify_pattern,
)
from kernels.beats.templates import (
    LEARNING_RATE,
    SAME_SHAPE_CORRELATION,
    add_support,
)
from kernels.core.jit import Record, kernel
from kernels.core.stack import allocate_on_stack
from kernels.core.vectors import clamp
from kernels.detection.peak_features import MAX_LOGIT

FIBRILLATION_LEARNING_RATE = 1 / 48  # per beat, for the mean atrial fibrillation score


@kernel
def reset_beat_state(state: Record) -> None:
    for template in state.bank.templates:
        template.beats = template.pause_count = 0
        template.support_s = template.pause = template.r_offset = 0.0
    reset_rhythm(state.rhythm)
    state.count = state.pattern.count = state.primary_worse_count = 0
    state.last_r, state.last_rr_ms, state.mean_fibrillation_score = -np.inf, np.nan, 0.0
    state.last_was_dominant = state.last_was_normal = False


@kernel
def add_rr_pattern_features(state: Record, network: Record, rr_ms: float, out: Record) -> None:
    add_to_pattern(state.pattern, rr_ms, not state.last_was_dominant)
    if state.pattern.count:
        logits = allocate_on_stack(PATTERN_OUTPUTS)
        classify_pattern(network, state.pattern, logits)
        out.premature = clamp(logits[LATEST_PREMATURE] / MAX_LOGIT, -1.0, 1.0)
        out.previous_premature = clamp(logits[PREVIOUS_PREMATURE] / MAX_LOGIT, -1.0, 1.0)
        out.fibrillation_score = clamp(logits[FIBRILLATING] / MAX_LOGIT, -1.0, 1.0)
        rate = max(1 / state.count, FIBRILLATION_LEARNING_RATE)
        state.mean_fibrillation_score += rate * (
            out.fibrillation_score - state.mean_fibrillation_score
        )
    out.mean_fibrillation_score = state.mean_fibrillation_score


@kernel
def update_beat_history(state: Record, beat: Record, features: Record) -> None:
    """Add `beat` to its template and to the rhythm, and fill in the `features` relative to both."""
    bank, match, rhythm = state.bank, state.match, state.rhythm
    compare_rhythm(rhythm, beat.rr_ms, features)
    rr_ms = rhythm.sinus_ms if np.isnan(beat.rr_ms) else min(beat.rr_ms, MAX_RR_MS)
    if not np.isnan(beat.rr_ms + state.last_rr_ms):
        last = bank.templates[state.last_template]
        last.pause_count += 1
        pause = compute_log_ratio(beat.rr_ms, state.last_rr_ms)
        last.pause += max(LEARNING_RATE, 1 / (last.pause_count + 1)) * (pause - last.pause)
    template = bank.templates[match.template]
    _update_template_statistics(template, beat, rr_ms, features)
    compare_templates(
        bank.templates[match.reference], bank.templates[bank.dominant], beat, features
    )
    is_dominant = (
        match.dominant_correlation >= SAME_SHAPE_CORRELATION or match.template == bank.dominant
    )
    features.is_dominant = match.template == bank.dominant
    features.after_dominant = state.last_was_dominant
    features.repeats_last = match.template == state.last_template
    features.dominant_mismatch = to_mismatch(match.dominant_correlation if state.count else 1.0)
    features.mismatch = to_mismatch(match.correlation if state.count else 1.0)

    add_support(bank, match.template, rr_ms)
    add_interval(rhythm, beat.rr_ms, is_dominant and state.last_was_dominant)
    state.count += 1
    state.last_r, state.last_rr_ms = beat.r, beat.rr_ms
    state.last_template, state.last_was_dominant = match.template, is_dominant


@kernel
def _update_template_statistics(
    template: Record, beat: Record, rr_ms: float, features: Record
) -> None:
    template.beats += 1
    rate = max(LEARNING_RATE, 1 / template.beats)
    has_p = not np.isnan(beat.pq_ms)
    template.qrs_ms += rate * (beat.qrs_ms - template.qrs_ms)
    template.p_wave += rate * (has_p - template.p_wave)
    if has_p:
        template.pq_ms += min(rate / template.p_wave, 1.0) * (beat.pq_ms - template.pq_ms)
    template.prematurity += rate * (features.over_sinus - template.prematurity)
    spread = min(abs(rr_ms - template.rr_ms) / rr_ms, 0.2) if template.beats > 1 else 0.05
    template.rr_spread += rate * (spread - template.rr_spread)
    template.rr_ms += rate * (rr_ms - template.rr_ms)
    template.spike += rate * (features.spike - template.spike)
