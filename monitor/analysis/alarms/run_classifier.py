"""A logistic model that classifies a fast run of beats as ventricular, from named measures."""

import json
import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from statistics import fmean, median
from typing import NamedTuple

from monitor.analysis.weights import WEIGHTS_DIRECTORY


class RunBeat(NamedTuple):
    """A beat that may belong to a run. Snapshots store it by position."""

    sample: int
    rr_ms: float
    ventricular: float
    correlation: float
    closest_correlation: float
    repetition: float
    widening: float
    confidence: float
    qrs_ms: float
    quality: float


class WaveformProbabilities(NamedTuple):
    """The highest probabilities in the signal statuses during a run."""

    ventricular: float = 0.0
    artefact: float = 0.0


def _to_log_odds(probability: float) -> float:
    return math.log((probability + 0.01) / (1.01 - probability))


def measure_run(
    beats: Sequence[RunBeat], waveform: WaveformProbabilities, quality_before: float
) -> dict[str, float]:
    """Return the model's inputs, under the keys of the weights and of the alarm's evidence."""
    (
        _,
        rr_ms,
        probabilities,
        correlation,
        closest,
        repetition,
        widening,
        confidence,
        qrs_ms,
        quality,
    ) = zip(*beats, strict=True)
    log_odds, intervals_ms = sorted(map(_to_log_odds, probabilities)), rr_ms[1:]
    median_ms = median(intervals_ms)
    return {
        "ventricular": fmean(log_odds),
        "least_ventricular": log_odds[0],
        "next_least_ventricular": log_odds[1],
        "likeness": fmean(correlation),
        "most_usual": max(closest),
        "usual_on_a_lead": fmean(closest),
        "repetition": fmean(repetition[1:]),
        "widening": median(widening),
        "width": median(qrs_ms) / 100,
        "confidence": fmean([_to_log_odds(value) for value in confidence]),
        "least_confidence": _to_log_odds(min(confidence)),
        "rate": math.log(600 / median_ms),
        "unevenness": fmean([min(abs(a - b) / median_ms, 0.6) for a, b in pairwise(intervals_ms)]),
        "longest_interval": math.log(max(intervals_ms) / 600),
        "quality": fmean(quality),
        "quality_before": quality_before,
        "waveform": _to_log_odds(waveform.ventricular),
        "artefact": _to_log_odds(waveform.artefact),
    }


@cache
def load_weights() -> dict[str, float]:
    return json.loads((WEIGHTS_DIRECTORY / "run_classifier.json").read_bytes())["weights"]


def compute_run_probability(measures: dict[str, float]) -> float:
    """Return the probability that the run with `measures` is ventricular tachycardia."""
    weights = load_weights()
    logit = weights["bias"] + sum(weights[name] * value for name, value in measures.items())
    return 1 / (1 + math.exp(-logit))
