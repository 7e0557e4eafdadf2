"""Prefetch a stream's state, which in a large ward is evicted from the cache between its blocks.

Prefetching never changes a result, so a wrong range only costs time.
"""

from kernels.conditioning.wavelet import ENVELOPE_LAG, HALF_WIDTH
from kernels.core.jit import Record, kernel
from kernels.core.memory import prefetch, prefetch_ring
from kernels.core.rows import get_field_offset
from kernels.core.timebase import RATE_HZ, TICK_SAMPLES
from kernels.detection.peak_features import FIRST_PASS_TICKS
from kernels.handle import get_leads, get_raw, get_stream
from kernels.models.state import LEAD_MODEL, MODELS
from kernels.state import LEAD, STREAM

MAX_SAMPLES = 64  # beyond this, the hardware prefetcher detects the access pattern

# Byte ranges within a record.
_STREAM_SCALARS = 0, get_field_offset(STREAM, "detector.peak")
_STREAM_BEATS = get_field_offset(STREAM, "detections"), get_field_offset(STREAM, "pulses.bins")
_LEAD_SCALARS = 0, get_field_offset(LEAD, "ecg")
_LEAD_QRS = get_field_offset(LEAD, "matched_filters"), get_field_offset(LEAD, "shapes")
_LEAD_WAVES = get_field_offset(LEAD, "shape_beats"), LEAD.itemsize
_MODEL_SCALARS = 0, get_field_offset(MODELS, "drift")
_LEAD_MODEL_VECTORS = 0, get_field_offset(LEAD_MODEL, "pca.loadings")
_LEAD_BYTES = LEAD.itemsize
_LEAD_MODEL_BYTES = LEAD_MODEL.itemsize


@kernel
def prefetch_scalars(handle: Record) -> None:
    """Prefetch the scalars that `prefetch_block` reads; call this one block earlier than that."""
    prefetch(handle.stream, _STREAM_SCALARS)
    for index in range(handle.lead_count):
        prefetch(handle.leads + index * _LEAD_BYTES, _LEAD_SCALARS)


@kernel
def prefetch_block(handle: Record, length: int) -> None:
    """Prefetch the parts of the ring buffers that the next `length` source samples will touch."""
    stream, leads, raw = get_stream(handle), get_leads(handle), get_raw(handle)
    source, count = stream.source, min(int(length / stream.source.step), MAX_SAMPLES)
    start, stop = source.conditioned, source.conditioned + count + TICK_SAMPLES
    first_raw, stop_raw = (int(start * source.step), int(stop * source.step))
    first_tick, stop_tick = (start // TICK_SAMPLES, stop // TICK_SAMPLES)
    first_tick, stop_tick = first_tick - ENVELOPE_LAG, stop_tick - ENVELOPE_LAG + 2
    prefetch_ring(stream.detector.fused, first_tick - FIRST_PASS_TICKS, stop_tick)
    for index in range(len(leads)):
        lead = leads[index]
        prefetch_ring(
            raw[index], first_raw - source.half_span, source.received + stop_raw - first_raw
        )
        prefetch_ring(lead.ecg, start - 2 * HALF_WIDTH, stop)
        prefetch_ring(lead.status, start, stop)
        prefetch_ring(lead.slope, start - HALF_WIDTH, stop - HALF_WIDTH)
        prefetch_ring(lead.fine_product, first_tick - 2, stop_tick)
        prefetch_ring(lead.coarse_product, first_tick - 2, stop_tick)
        prefetch_ring(lead.envelope, first_tick - 2 * FIRST_PASS_TICKS, stop_tick)


@kernel
def prefetch_beat(handle: Record, now: int) -> None:
    """Prefetch the state that measuring and scoring a beat reads."""
    leads = get_leads(handle)
    prefetch(handle.stream, _STREAM_BEATS)
    prefetch(handle.models, _MODEL_SCALARS)
    for index in range(len(leads)):
        prefetch_ring(leads[index].ecg, now - RATE_HZ, now)
        prefetch(handle.leads + index * _LEAD_BYTES, _LEAD_QRS)
        prefetch(handle.leads + index * _LEAD_BYTES, _LEAD_WAVES)
        prefetch(handle.lead_models + index * _LEAD_MODEL_BYTES, _LEAD_MODEL_VECTORS)
