"""The analysis sampling rate, common to all streams, and the sizes derived from it."""

import numpy as np

RATE_HZ = 250
SAMPLE_MS = 1000 / RATE_HZ

MAX_LEADS = 64

# 16 s of conditioned signal. Sample n of a stream is at index `n & RING_MASK`.
RING_SAMPLES = 4096
RING_MASK = RING_SAMPLES - 1

# The detector advances one tick per TICK_SAMPLES samples, and buffers 8 s of ticks.
TICK_SAMPLES = 4
TICK_MS = TICK_SAMPLES * SAMPLE_MS
RING_TICKS = 512
TICK_MASK = RING_TICKS - 1

# The filters run up to this far ahead of the detector, so that their loops vectorise well.
CHUNK_SAMPLES = 256

# A beat's pattern vector on one lead spans a ventricular QRS, with a step that is fine enough
# for a signal low-passed at 40 Hz.
PATTERN_SIZE = 32
PATTERN_STEP_MS = 6.0
PATTERN_START_MS = -90.0
PATTERN_TIMES_MS = PATTERN_START_MS + PATTERN_STEP_MS * np.arange(PATTERN_SIZE)


def to_samples(ms: float) -> int:
    """Convert the duration `ms` to the nearest number of analysis samples."""
    return round(ms / SAMPLE_MS)


def to_ticks(ms: float) -> int:
    """Convert the duration `ms` to the nearest number of ticks."""
    return round(ms / TICK_MS)
