"""Run the live conditioning on one lead, for the networks whose input is the waveform."""

from functools import cache

import numpy as np

from kernels.conditioning.chunks import (
    allocate_raw,
    allocate_scratch,
    filter_chunk,
    get_max_chunk_length,
)
from kernels.conditioning.lowpass import design_lowpass
from kernels.conditioning.wavelet import ENVELOPE_LAG
from kernels.core.jit import Array, Record, kernel
from kernels.core.ring import read_ring
from kernels.core.timebase import RATE_HZ, RING_SAMPLES, TICK_SAMPLES
from kernels.state import create_state
from monitor.analysis.weights.files import load_networks
from training.corpus import Excerpt


def prepare_stream(signal: Array, fs: float) -> tuple[Array, ...]:
    """Return a new stream's arrays, followed by `signal` (samples, leads) as float32."""
    taps, lead_count = design_lowpass(fs), signal.shape[1]
    stream, leads = create_state(fs, lead_count, taps.shape[1])
    signal = np.ascontiguousarray(signal, np.float32)
    return stream[0], leads, allocate_raw(fs, lead_count), taps, allocate_scratch(), signal


@cache
def load_pulse_network() -> Array:
    return load_networks("pulses")


def condition_lead(lead: Array, fs: float) -> tuple[Array, Array]:
    """Return the conditioned `lead`, padded with RING_SAMPLES zeros per side, and its envelope."""
    ticks = int(len(lead) / fs * RATE_HZ / TICK_SAMPLES) + 1
    ecg = np.zeros(ticks * TICK_SAMPLES + 2 * RING_SAMPLES, "f4")
    envelope = np.zeros(ticks + ENVELOPE_LAG, "f4")
    ticks = _run_conditioning(
        prepare_stream(lead[:, None], fs), load_pulse_network()[0], ecg[RING_SAMPLES:], envelope
    )
    return ecg, envelope[ENVELOPE_LAG:ticks]


def has_pulses(excerpt: Excerpt) -> bool:
    """Return whether `excerpt` is paced: at least three segments of 16 s have many pulses."""
    paced_count = 0
    for lead in excerpt.signal.T[:2]:
        for start in range(0, len(lead), length := round(16 * excerpt.fs)):
            inputs = prepare_stream(lead[start : start + length, None], excerpt.fs)
            _run_conditioning(
                inputs, load_pulse_network()[0], *np.zeros((2, 2 * RING_SAMPLES), "f4")
            )
            paced_count += np.count_nonzero(inputs[0]["pulses"]["bins"]) > 8
    return paced_count >= 3


@kernel
def _run_conditioning(
    inputs: tuple[Record, ...], networks: Record, ecg: Array, envelope: Array
) -> int:
    stream, leads, raw, taps, scratch, signal = inputs
    length, done_ticks = get_max_chunk_length(stream.source), 0
    for start in range(0, len(signal), length):
        stop = filter_chunk(
            stream, networks, leads, raw, taps, signal[start : start + length], scratch
        )
        read_ring(
            leads[0].ecg,
            done_ticks * TICK_SAMPLES,
            ecg[done_ticks * TICK_SAMPLES : stop * TICK_SAMPLES],
        )
        read_ring(leads[0].envelope, done_ticks - ENVELOPE_LAG, envelope[done_ticks:stop])
        done_ticks = stop
    return done_ticks
