"""Training examples for the P wave: the averaged signal before a QRS, warped in time.

An annotated P wave is separated from the rest of the signal, so that it can be moved to any PQ
interval or erased, while the previous T wave follows another heart rate. The rhythm labels of
other databases say only whether there is a P wave.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from kernels.beats.p_wave import (
    MAX_IRREGULARITY,
    MAX_RR_SAMPLES,
    MIN_PQ_BINS,
    P_INPUTS,
    P_WAVE,
    PREVIOUS_QRS_SAMPLES,
    count_search_bins,
    describe_p_wave,
    measure_irregularity,
    to_bin,
)
from kernels.beats.qrs_bounds import find_qrs_bounds
from kernels.beats.templates import ANCHOR, BIN_SAMPLES, P_BINS, P_SAMPLES
from kernels.core.jit import Array, Record
from kernels.core.timebase import RATE_HZ, to_samples
from monitor.analysis.weights.files import load_networks
from training.beat_groups import (
    BEFORE_SAMPLES,
    P_END,
    P_ONSET,
    QRS_ONSET,
    SEGMENT_TIMES,
    T_END,
    WINDOW_TIMES,
    BeatGroup,
    draw_beats,
    draw_leads,
    draw_noise,
    group_beats,
    make_leads,
    read_beat_groups,
    read_segment,
    summarise_marks,
)
from training.corpus import Excerpt, list_arrhythmia_records, read_excerpt
from training.examples import concatenate_examples
from training.variations import draw_log_uniform
from training.wave_marks import ABSENT, PRESENT, list_annotated_records, read_diagnoses

EXAMPLES = {"ludb": 500, "qtdb": 1400}  # per record
FIBRILLATION_EXAMPLES = 100  # per chapman record, like the next
SINUS_EXAMPLES = 40
HOLTER_EXCERPTS = 6  # per record, of sinus rhythm; each gives SINUS_EXAMPLES
HOLTER_BEATS = 24  # in an excerpt
MAX_SINUS_RR_CHANGE = 0.1  # between successive intervals
MAX_ONSET_SPREAD = to_samples(24)  # among a group's P waves; beyond it they are not conducted
TIMES = np.arange(-P_SAMPLES, WINDOW_TIMES[-1] + 1)  # of an example, in samples from the anchor


class Cycle(NamedTuple):
    """A signal from one beat to the next. Times are in samples from the second's anchor."""

    signal: Array  # (leads, TIMES)
    rr: float
    p_bounds: Array  # the onset and the end, or ABSENT or PRESENT for both


def build_all_examples(rng: Generator) -> list[Array]:
    network, batches = load_networks("qrs_bounds")[0]["qrs_bounds"], []
    for name in list_annotated_records():
        groups = read_beat_groups(name)
        for group in groups:
            share = len(group.segments) / sum(len(other.segments) for other in groups)
            count = round(share * EXAMPLES[name.partition("/")[0]])
            onsets = np.fmin.reduce(group.marks[:, :, P_ONSET], axis=1)
            known = onsets[np.isfinite(onsets)]
            if len(known) > len(onsets) / 2:
                if np.median(np.abs(known - np.median(known))) < MAX_ONSET_SPREAD:
                    batches.append(build_examples(group, count, None, network, rng))
            elif not len(known) and name.startswith("ludb"):  # qtdb omits some visible P waves
                batches.append(build_examples(group, count, ABSENT, network, rng))
    for name, diagnoses in read_diagnoses().items():
        for group in read_beat_groups(name)[:1]:
            if diagnoses & {"AFIB", "AFL"}:
                batches.append(build_examples(group, FIBRILLATION_EXAMPLES, ABSENT, network, rng))
            elif diagnoses & {"SB", "SR", "ST"} and not diagnoses & {"AVB", "PAC", "VPB"}:
                batches.append(build_examples(group, SINUS_EXAMPLES, PRESENT, network, rng))
    for name in list_arrhythmia_records():
        for excerpt in _cut_sinus_excerpts(read_excerpt(name), rng):
            for group in group_beats(excerpt.signal, excerpt.fs, [])[:1]:
                batches.append(build_examples(group, SINUS_EXAMPLES, PRESENT, network, rng))
    return concatenate_examples(batches)


def _cut_sinus_excerpts(record: Excerpt, rng: Generator) -> list[Excerpt]:
    """Return up to HOLTER_EXCERPTS of `record` whose beats are all normal and regular."""
    rr = np.diff(record.times)
    is_sinus = (np.abs(np.diff(rr)) < MAX_SINUS_RR_CHANGE * rr[1:]) & (record.labels[2:] == "N")
    starts = np.flatnonzero(sliding_window_view(is_sinus, HOLTER_BEATS).all(axis=1))
    return [
        record.cut(record.times[start + 1], rr[start + 1 : start + 1 + HOLTER_BEATS].sum())
        for start in rng.permutation(starts)[:HOLTER_EXCERPTS]
    ]


def build_examples(
    group: BeatGroup, count: int, presence: float | None, qrs_network: Record, rng: Generator
) -> tuple[Array, Array, Array]:
    """Return inputs, targets and weights. `presence` is None if the P wave is annotated."""
    inputs, targets = np.empty((count, P_INPUTS), "f4"), np.zeros((count, 2, 3), "f4")
    lead_marks, p_wave = summarise_marks(group), np.zeros(1, P_WAVE)[0]
    rr = np.fmin(group.intervals[:, 0], MAX_RR_SAMPLES)
    irregularities = np.array([measure_irregularity(*pair) for pair in group.intervals])
    unmasked = np.maximum(SEGMENT_TIMES, PREVIOUS_QRS_SAMPLES - rr[:, None, None]).astype(int)
    segments = np.take_along_axis(group.segments, unmasked + BEFORE_SAMPLES, axis=2)
    for row, target in zip(inputs, targets, strict=True):
        (mixture, marks), beats = draw_leads(lead_marks, rng), draw_beats(group, rng)
        average, mean_rr = mixture @ segments[beats].mean(axis=0), np.median(rr[beats])
        if presence is None:
            p_span = lead_marks[:, P_ONSET].min() - 2, lead_marks[:, P_END].max() + 2
            cycle = _warp_cycle(average, mean_rr, marks, p_span, rng)
        else:
            time_scale = np.exp(rng.normal(0, 0.1))
            signal = read_segment(average, TIMES / time_scale)
            cycle = Cycle(signal, min(mean_rr * time_scale, MAX_RR_SAMPLES), np.full(2, presence))
        heights = np.ptp(cycle.signal[:, P_SAMPLES - ANCHOR // 4 :], axis=1)
        signal = cycle.signal + draw_noise(heights, len(TIMES), len(beats) ** 0.5, rng)
        leads = make_leads(signal[:, -len(WINDOW_TIMES) :])
        first = max(round(P_SAMPLES + PREVIOUS_QRS_SAMPLES - cycle.rr), 0)
        signal[:, :first] = signal[:, [first]]
        bins = signal[:, :P_SAMPLES].reshape(-1, P_BINS, BIN_SAMPLES).mean(axis=2)
        leads["p_templates"][:, 0] = bins * np.exp(rng.normal(0, 0.25))
        p_wave["beat_count"], p_wave["rr"] = len(beats), cycle.rr
        # Ectopic beats make a sinus rhythm irregular, and fibrillation can be regular.
        is_random = rng.random() < 0.2
        random_irregularity = MAX_IRREGULARITY * rng.random()
        p_wave["irregularity"] = random_irregularity if is_random else irregularities[beats].mean()
        qrs_onset = find_qrs_bounds(qrs_network, leads, 0)[0] + rng.normal(0, 1)
        origin = describe_p_wave(leads, 0, p_wave, qrs_onset, row)
        stop = count_search_bins(p_wave, qrs_onset)
        target[:] = np.column_stack([cycle.p_bounds, (MIN_PQ_BINS, 0), (stop, stop)])
        if cycle.p_bounds[0] not in (ABSENT, PRESENT):
            target[:, 0] = [origin - to_bin(ANCHOR + time) for time in cycle.p_bounds]
            if target[0, 0] > stop:
                target[:, 0] = ABSENT
    is_valid = targets[:, 0, 2] > MIN_PQ_BINS
    return inputs[is_valid].astype("f2"), targets[is_valid], np.ones(is_valid.sum(), "f4")


def _warp_cycle(
    segment: Array, rr: float, marks: Array, p_span: tuple[float, float], rng: Generator
) -> Cycle:
    """Return `segment` with another rate, QT and PQ, and perhaps without the P wave in `p_span`."""
    bounds, qrs_onset = marks[[P_ONSET, P_END]], marks[QRS_ONSET]
    if rr == MAX_RR_SAMPLES or rng.random() < 0.22:
        return Cycle(read_segment(segment, TIMES), rr, bounds)
    start, stop = round(p_span[0]), round(min(p_span[1], qrs_onset))
    wave, span = np.zeros_like(segment), slice(start + BEFORE_SAMPLES, stop + BEFORE_SAMPLES + 1)
    chord = np.linspace(segment[:, span.start], segment[:, span.stop - 1], stop - start + 1, axis=1)
    wave[:, span] = segment[:, span] - chord

    draw, p_scale = rng.random(), np.exp(rng.normal(0, 0.12))
    is_erased, pq = draw < 0.33, (qrs_onset - bounds[0]) * p_scale
    if draw > 0.66:
        pq = max(to_samples(rng.uniform(90, 540)), np.ptp(bounds) * p_scale + 2)
    new_bounds = qrs_onset - pq + (bounds - bounds[0]) * p_scale

    t_end = marks[T_END] if np.isfinite(marks[T_END]) else 0.36 * np.sqrt(rr * RATE_HZ)
    t_end = min(t_end, rr + qrs_onset - 4)
    new_rr = RATE_HZ * draw_log_uniform(rng, 0.36, 1.0) if rng.random() < 0.65 else rr
    new_t_end = t_end * np.sqrt(new_rr / rr) * np.exp(rng.normal(0, 0.08))
    st_delay = to_samples(rng.uniform(0, 300)) * (rng.random() < 0.15)
    # The P wave may overlap the end of the T wave.
    earliest = qrs_onset - 4 if is_erased else min(new_bounds[0] + 16, qrs_onset - 4)
    if new_t_end + st_delay - new_rr > earliest:
        new_rr = new_t_end + st_delay - earliest + rng.exponential(20)
    old = np.array([0, 0.3 * t_end, 0.4 * t_end, t_end]) - rr
    new = np.array([0, 0.3 * new_t_end, 0.4 * new_t_end + st_delay, new_t_end + st_delay]) - new_rr
    fixed = qrs_onset - 2, TIMES[-1]
    signal = read_segment(segment - wave, np.interp(TIMES, [*new, *fixed], [*old, *fixed]))
    if is_erased:
        return Cycle(signal, min(new_rr, MAX_RR_SAMPLES), np.full(2, ABSENT))
    moved = read_segment(wave, bounds[0] + (TIMES - new_bounds[0]) / p_scale)
    gain = np.exp(rng.normal(0, 0.25)) * (-1 if rng.random() < 0.15 else 1)
    return Cycle(signal + gain * moved, min(new_rr, MAX_RR_SAMPLES), new_bounds)
