"""The models' inputs are continuous in the QRS shape, whichever wave is labelled R."""

import numpy as np
import pytest

from kernels.core.labels import FEATURES, QS
from monitor import Analyzer
from tests.model_events import filter_beats, filter_raised

FS = 250
BEATS = 260
STEADY_BEATS = 40  # before the shape starts to change
P_AND_T = (-0.16, 0.022, 0.14), (0.27, 0.045, 0.3)
# Each wave's time and width in s, and its height in mV before and after.
SHAPES = {
    "rS to RS": ((-0.02, 0.009, 0.15, 0.8), (0.015, 0.011, -0.8, -0.8)),
    "RS to rS": ((-0.02, 0.009, 0.8, 0.15), (0.015, 0.011, -0.8, -0.8)),
    "qR to QR": ((-0.025, 0.009, -0.1, -0.8), (0.005, 0.01, 1.0, 1.0)),
    "a Q appears": ((-0.03, 0.008, 0.0, -0.3), (0, 0.01, 1.0, 1.0)),
    "an S appears": ((0, 0.01, 1.0, 1.0), (0.03, 0.009, 0.0, -0.5)),
    "Rr to rR": ((-0.02, 0.009, 1.0, 0.6), (0.02, 0.009, 0.6, 1.0)),
}
# Limits on the change between consecutive beats, over which the shapes move by about 0.003 mV.
MAX_STEP_MV = 0.04
MAX_STEP_MS = 6.0


def make_morphing_beats(waves):
    """Return one row per one-second beat, each with a random sub-sample offset."""
    times_s = np.arange(FS) / FS - 0.4
    progress = np.clip(np.arange(-STEADY_BEATS, BEATS - STEADY_BEATS) / (BEATS - 60), 0, 1)
    offsets_s = times_s - np.random.default_rng(0).uniform(0, 1 / FS, (BEATS, 1))
    morphed_waves = [
        (centre_s, width, old + (new - old) * progress[:, None])
        for centre_s, width, old, new in waves
    ]
    return sum(
        mv * np.exp(-0.5 * ((offsets_s - centre_s) / sd_s) ** 2)
        for centre_s, sd_s, mv in (*morphed_waves, *P_AND_T)
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_feature_changes_continuously(shape, sign):
    analyzer, events, features, patterns = Analyzer(FS, ["II"]), [], [], []
    for second in sign * make_morphing_beats(SHAPES[shape]):
        events += analyzer.push(second[:, None])
        features.append(analyzer.models.state["latest"][0, : len(FEATURES) - 1].copy())
        patterns.append(analyzer.models.lead_state["latest"][0].copy())
    steps = np.abs(np.diff(features[20:], axis=0)).max(axis=0)
    limits = np.where(np.arange(len(steps)) < QS, MAX_STEP_MV, MAX_STEP_MS)
    assert [FEATURES[j] for j in np.flatnonzero(~(steps < limits))] == []
    assert np.abs(np.diff(patterns[20:], axis=0)).max() < MAX_STEP_MV
    measurements = [beat.previous for beat in filter_beats(events)[20:]]
    assert np.abs(np.diff([waves.st_mv["II"] for waves in measurements])).max() < MAX_STEP_MV / 2
    assert np.ptp([waves.t_end_sample % FS for waves in measurements]) <= 4


@pytest.mark.parametrize(("old", "new"), [(0.36, 0.44), (0.44, 0.52), (0.42, 0.33)])
def test_a_small_step_of_r_is_no_change_of_morphology(old, new):
    halves = (
        make_morphing_beats([(-0.02, 0.009, mv, mv), (0.015, 0.011, -0.7, -0.7)])
        for mv in (old, new)
    )
    signal = np.concatenate([half[:75].ravel() for half in halves])
    assert not filter_raised(Analyzer(FS, ["II"]).push(signal[:, None]), "morphology")
