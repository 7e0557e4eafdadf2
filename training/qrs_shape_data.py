"""Training examples for the QRS shape network: windows around the peaks of single leads."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import maximum_filter1d

from kernels.core.jit import Array, kernel
from kernels.core.timebase import RING_SAMPLES, TICK_MS, TICK_SAMPLES
from kernels.detection.detect import MIN_WAIT_TICKS
from kernels.detection.peak_features import PEAK_TICKS, SECOND_PASS_TICKS
from kernels.detection.qrs_shape import QRS_WINDOW, extract_qrs_window
from kernels.detection.quality import MIN_QRS_LEVEL
from training.augmented import Patients, are_beats, draw_augmented_excerpt, get_qrs_centres
from training.conditioned import condition_lead
from training.variations import measure_qrs_sizes

EXCERPT_S = 20
MIN_QRS_MV = 0.08  # on a smaller lead the targets cannot be inferred from the signal
NEIGHBOUR_S = 0.1, 0.45  # the range of distances from a peak to the beat before or after it


def build_examples(patients: Patients, rng: Generator) -> tuple[Array, Array, Array]:
    """Return the window, targets and weight of each peak on one lead of a random excerpt."""
    excerpt, _ = draw_augmented_excerpt(patients, EXCERPT_S, 0.65, rng)
    sizes = measure_qrs_sizes(excerpt)
    lead = rng.choice(np.flatnonzero(sizes >= min(sizes.max(), MIN_QRS_MV)))
    ecg, envelope = condition_lead(excerpt.signal[:, lead], excerpt.fs)
    is_peak = (envelope == maximum_filter1d(envelope, 2 * PEAK_TICKS + 1)) & (
        envelope > MIN_QRS_LEVEL
    )
    ticks = np.flatnonzero(is_peak[:-SECOND_PASS_TICKS])
    times = (ticks + 0.5) * TICK_MS / 1000
    lookaheads = np.minimum(rng.integers(MIN_WAIT_TICKS, 32, len(ticks)), SECOND_PASS_TICKS)
    offsets_s = get_qrs_centres(excerpt) - times[:, None]
    after = (offsets_s > NEIGHBOUR_S[0]) & (offsets_s < lookaheads[:, None] * TICK_MS / 1000)
    before = (-offsets_s > NEIGHBOUR_S[0]) & (-offsets_s < NEIGHBOUR_S[1])
    targets = np.column_stack([are_beats(times, excerpt), after.any(axis=1), before.any(axis=1)])
    # The live peak comes from the fused envelope, so it may be offset on any one lead.
    ticks += rng.choice([-2, -1, 0, 1, 2], len(ticks), p=[0.05, 0.15, 0.6, 0.15, 0.05])
    windows = np.empty((len(ticks), QRS_WINDOW), "f4")
    _extract_windows(ecg, ticks, lookaheads, windows)
    is_scored = excerpt.is_scored(times)
    return (
        windows[is_scored].astype("f2"),
        targets[is_scored].astype("i1"),
        np.ones(is_scored.sum(), "f4"),
    )


@kernel
def _extract_windows(ecg: Array, ticks: Array, lookaheads: Array, windows: Array) -> None:
    middle = RING_SAMPLES // 2
    for i, tick in enumerate(ticks):
        ring = ecg[tick * TICK_SAMPLES + middle :][:RING_SAMPLES]
        extract_qrs_window(ring, middle // TICK_SAMPLES, lookaheads[i], windows[i])
