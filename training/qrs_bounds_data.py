"""Training examples for the QRS boundaries: averaged beats, warped in time.

ludb and qtdb have annotated boundaries. chapman has only diagnoses, which bound the width.
"""

import numpy as np
from numpy.random import Generator

from kernels.beats.qrs_bounds import FIRST_SAMPLE, ONSET_STOP, QRS_BINS, QRS_INPUTS, describe_qrs
from kernels.beats.templates import ANCHOR, BEAT_SAMPLES
from kernels.core.jit import Array
from kernels.core.timebase import SAMPLE_MS
from training.beat_groups import (
    QRS_END,
    QRS_ONSET,
    WINDOW_TIMES,
    BeatGroup,
    draw_beats,
    draw_leads,
    draw_noise,
    make_leads,
    read_beat_groups,
    read_segment,
    summarise_marks,
)
from training.examples import concatenate_examples
from training.wave_marks import PRESENT, list_annotated_records, read_diagnoses

EXAMPLES = {"ludb": 300, "qtdb": 600, "chapman": 30}  # per record
BLOCK_EXAMPLES = 300  # per chapman record with a bundle branch block
# A bundle branch block is diagnosed from 120 ms, and a conduction delay from 110 ms.
BLOCK_WIDTHS_MS = (124.0, 220.0)
NORMAL_WIDTHS_MS = (60.0, 108.0)
ANY_WIDTH_MS = (0.0, 400.0)


def build_all_examples(rng: Generator) -> list[Array]:
    batches = []
    for name in list_annotated_records():
        groups = [
            group
            for group in read_beat_groups(name)
            if np.isfinite(summarise_marks(group)[0, [QRS_ONSET, QRS_END]]).all()
        ]
        shares = np.sqrt([len(group.segments) for group in groups])
        for group, share in zip(groups, shares / shares.sum(), strict=True):
            count = round(share * EXAMPLES[name.partition("/")[0]])
            batches.append(build_examples(group, count, ANY_WIDTH_MS, rng))
    for name, diagnoses in read_diagnoses().items():
        for group in read_beat_groups(name)[:1]:
            if diagnoses & {"RBBB", "LBBB"}:
                batches.append(build_examples(group, BLOCK_EXAMPLES, BLOCK_WIDTHS_MS, rng))
            elif not diagnoses & {"IVB", "VPB"}:
                batches.append(build_examples(group, EXAMPLES["chapman"], NORMAL_WIDTHS_MS, rng))
    return concatenate_examples(batches)


def build_examples(
    group: BeatGroup, count: int, widths_ms: tuple[float, float], rng: Generator
) -> tuple[Array, Array, Array]:
    """Return inputs, targets and weights.

    A target has a row for the onset and the end, and a third that starts with `widths_ms` in bins.
    """
    inputs, targets = np.empty((count, QRS_INPUTS), "f4"), np.zeros((count, 3, 3), "f4")
    lead_marks = summarise_marks(group)
    for row, target in zip(inputs, targets, strict=True):
        (mixture, marks), beats = draw_leads(lead_marks, rng), draw_beats(group, rng)
        time_scale = np.exp(rng.normal(0, 0.12) if rng.random() < 0.85 else rng.uniform(-0.5, 0.55))
        shift = rng.normal(0, 2 if rng.random() < 0.8 else 6)
        # The samples after a beat's decision are not known yet.
        times = np.minimum(WINDOW_TIMES, rng.uniform(32, 60))
        average = mixture @ group.segments[beats].mean(axis=0)
        shapes = read_segment(average, (times - shift) / time_scale)
        shapes += _draw_st_shift(shapes, marks[QRS_END] * time_scale + shift, rng)
        shapes += draw_noise(np.ptp(shapes[:, ANCHOR // 2 :], axis=1), BEAT_SAMPLES, 1, rng)
        describe_qrs(make_leads(shapes), 0, row)
        bins = marks[[QRS_ONSET, QRS_END]] * time_scale + shift + ANCHOR - FIRST_SAMPLE
        target[:2, 0] = np.where(np.isnan(bins), PRESENT, bins)
        target[:2, 2] = ONSET_STOP, QRS_BINS
        target[2, :2] = np.multiply(widths_ms, time_scale / SAMPLE_MS)
        if len(mixture) < 3 and widths_ms == BLOCK_WIDTHS_MS:  # one lead may show only a part
            target[2, 0] *= 0.85
    return inputs.astype("f2"), targets, np.ones(count, "f4")


def _draw_st_shift(shapes: Array, qrs_end: float, rng: Generator) -> Array:
    """Return an ST deviation for `shapes` that is complete at `qrs_end`, in one case of five."""
    if np.isnan(qrs_end) or rng.random() > 0.2:
        return np.zeros(1)
    ramp = np.clip((WINDOW_TIMES - qrs_end) / rng.uniform(8, 14) + 1.1, 0, 1)
    return np.outer(rng.normal(0, 0.15, len(shapes)) * np.ptp(shapes, axis=1), ramp)
