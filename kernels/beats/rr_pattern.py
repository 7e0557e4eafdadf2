"""Classify the recent RR intervals alone, by a network fitted on day-long recordings."""

import math

import numpy as np

from kernels.core.jit import Array, Record, kernel
from kernels.core.network import infer
from kernels.core.stack import allocate_on_stack
from kernels.core.vectors import clamp, median, push_front

PATTERN_BEATS = 24
MEDIAN_BEATS = 9
CHANNELS = 4  # per beat: whether its interval is unknown, two scalings of it, and its shape
PATTERN_INPUTS = PATTERN_BEATS * CHANNELS
# The network's logits: the latest beat is S, the one before it is, and the atria fibrillate.
LATEST_PREMATURE, PREVIOUS_PREMATURE, FIBRILLATING = range(3)
PATTERN_OUTPUTS = 3

RR_PATTERN = np.dtype(
    [
        ("log_rr", "f4", PATTERN_BEATS),  # of seconds, the latest first
        ("is_non_dominant", "f4", PATTERN_BEATS),  # 1 for a beat that is not of the dominant shape
        ("count", "i8"),  # since the last gap
    ],
    align=True,
)


@kernel
def add_to_pattern(pattern: Record, rr_ms: float, is_non_dominant: bool) -> None:
    if np.isnan(rr_ms):
        pattern.count = 0
    else:
        push_front(pattern.log_rr, math.log(rr_ms / 1000))
        push_front(pattern.is_non_dominant, is_non_dominant)
        pattern.count = min(pattern.count + 1, PATTERN_BEATS)


@kernel
def describe_pattern(pattern: Record, out: Array) -> None:
    median_log_rr = median(pattern.log_rr[: min(pattern.count, MEDIAN_BEATS)])
    for beat in range(PATTERN_BEATS):
        is_known, index = beat < pattern.count, beat * CHANNELS
        out[index] = not is_known
        out[index + 1] = (
            5 * clamp(pattern.log_rr[beat] - median_log_rr, -0.8, 0.8) if is_known else 0.0
        )
        out[index + 2] = clamp(pattern.log_rr[beat] + 0.3, -1.0, 1.0) if is_known else 0.0
        out[index + 3] = pattern.is_non_dominant[beat] if is_known else 0.0


@kernel
def classify_pattern(network: Record, pattern: Record, logits: Array) -> None:
    inputs = allocate_on_stack(PATTERN_INPUTS)
    describe_pattern(pattern, inputs)
    infer(network, inputs, logits)
