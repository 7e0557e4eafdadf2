"""Run the per-sample stages on one chunk of a block."""

import math

import numpy as np

from kernels.conditioning.condition import condition_lead, count_ready_samples, store_samples
from kernels.conditioning.pulses import remove_pulses
from kernels.conditioning.wavelet import extend_envelope
from kernels.core.jit import Array, Record, kernel
from kernels.core.timebase import CHUNK_SAMPLES, TICK_SAMPLES

RAW_HISTORY_S = 3.0  # buffered in addition to a chunk: enough for a beat that search-back finds
SCRATCH_SAMPLES = 2560  # a chunk at 2,000 Hz, plus the filters' half-width on either side


def allocate_raw(fs: float, lead_count: int) -> Array:
    """Allocate the ring buffer of source samples, with one row per lead."""
    length = 2 ** math.ceil(math.log2((RAW_HISTORY_S + 1.1) * fs))
    return np.full((lead_count, length), np.nan, np.float32)


@kernel
def get_max_chunk_length(source: Record) -> int:
    """Return the maximum number of source samples that `filter_chunk` accepts."""
    return int(CHUNK_SAMPLES * source.step)


def allocate_scratch() -> Array:
    """Allocate the working memory of `filter_chunk`, large enough for any sampling rate."""
    return np.empty((4, SCRATCH_SAMPLES), np.float32)


@kernel
def filter_chunk(
    stream: Record,
    networks: Record,
    leads: Array,
    raw: Array,
    taps: Array,
    chunk: Array,
    scratch: Array,
) -> int:
    """Condition and transform `chunk` (samples, leads), and return the count of complete ticks."""
    source, values = stream.source, scratch[0, : len(chunk)]
    for index in range(len(leads)):
        for i in range(len(chunk)):
            values[i] = chunk[i, index]
        store_samples(source, leads[index], raw[index], values)
    source.received += len(chunk)
    for index in range(len(leads)):
        remove_pulses(stream, networks.pulses, leads[index], raw[index], len(chunk), scratch)
    ready_count = count_ready_samples(source)
    first_tick, end_tick = source.conditioned // TICK_SAMPLES, ready_count // TICK_SAMPLES
    if end_tick > first_tick:
        for index in range(len(leads)):
            condition_lead(source, leads[index], raw[index], taps, end_tick * TICK_SAMPLES, scratch)
            extend_envelope(leads[index], first_tick, end_tick, scratch)
        source.conditioned = end_tick * TICK_SAMPLES
    return end_tick
