"""Run every stage in order, for any number of streams in one call."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from kernels.beats.dtypes import BEAT
from kernels.beats.measure import measure_beat
from kernels.beats.repolarisation import REPOLARISATION
from kernels.conditioning.chunks import filter_chunk, get_max_chunk_length
from kernels.core.jit import Array, Record, inlined, kernel
from kernels.core.labels import FEATURES
from kernels.core.memory import view_array
from kernels.core.network import NETWORK
from kernels.core.networks import NETWORKS
from kernels.core.stage import Stage, make_array_type
from kernels.core.timebase import PATTERN_SIZE, RATE_HZ, TICK_SAMPLES
from kernels.detection.detect import DETECTION, PEAK, detect_beats
from kernels.handle import get_lead_models, get_leads, get_models, get_raw, get_stream, get_taps
from kernels.models.clinical_trends import update_clinical_trends
from kernels.models.inputs import describe_beat
from kernels.models.landmarks import LANDMARKS
from kernels.models.scoring import LEAD_MODEL, MODELS, SCORES, score_beat
from kernels.patient_reset import LONG_ABSENCE_S, reset_patient_state
from kernels.prefetching import prefetch_beat, prefetch_block, prefetch_scalars
from kernels.signal_quality.status import SIGNAL_STATUS, compute_signal_status
from kernels.state import LEAD, STREAM

# Output rows are ordered by stream and then by time. Each stream with output gets one row of this.
OUTPUT_OFFSETS = np.dtype([("stream_index", "i8"), ("beat_end", "i8"), ("status_end", "i8")])
MAX_BEATS_PER_SECOND = 6  # bounded by the refractory period
MAX_PENDING_BEATS = 6  # per stream: detected in earlier blocks but not yet reported

STAGES: list[Stage] = []  # the slowest to compile comes first


def _declare_stage[Function: Callable[..., Any]](
    function: Function, *argument_types: object
) -> Function:
    STAGES.append(Stage(function, *argument_types))
    return cast(Function, STAGES[-1].call)


_LEADS = make_array_type(LEAD)
_LEAD_MODELS = make_array_type(LEAD_MODEL)
_FEATURES = make_array_type("f8")
_VECTOR = make_array_type("f4")
_ROWS = make_array_type("f4", 2)
_score_beat = _declare_stage(
    score_beat, MODELS, _LEAD_MODELS, _FEATURES, _ROWS, _VECTOR, int, bool, float, float, SCORES
)
_measure_beat = _declare_stage(measure_beat, STREAM, NETWORKS, _LEADS, _ROWS, DETECTION, int, BEAT)
_detect_beats = _declare_stage(detect_beats, STREAM, NETWORKS, _LEADS, int, make_array_type(PEAK))
_compute_signal_status = _declare_stage(
    compute_signal_status, STREAM, NETWORK, _LEADS, _ROWS, int, SIGNAL_STATUS
)
_filter_chunk = _declare_stage(filter_chunk, STREAM, NETWORKS, _LEADS, _ROWS, _ROWS, _ROWS, _ROWS)
_describe_beat = _declare_stage(
    describe_beat,
    *(STREAM, NETWORK, _LEADS, LANDMARKS, BEAT, _FEATURES, _ROWS, _VECTOR, REPOLARISATION),
)
_update_clinical_trends = _declare_stage(
    update_clinical_trends, MODELS, NETWORKS, _LEAD_MODELS, BEAT, bool, float, SCORES
)


@kernel
def analyse_blocks(
    handles: Array,
    lengths: Array,
    samples: Array,
    networks: Array,
    scratch: Array,
    out: tuple[Array, ...],
) -> int:
    """Analyse the next `lengths[i]` rows of stream i. `samples` holds the blocks concatenated.

    `out` holds the BEAT, SCORES, SIGNAL_STATUS and OUTPUT_OFFSETS arrays to fill. Return the count
    of OUTPUT_OFFSETS rows. All `STAGES` must have been loaded.
    """
    offset_rows = out[3]
    start = output_count = beat_end = status_end = 0
    for index in range(len(handles)):
        if index + 2 < len(handles):
            prefetch_scalars(handles[index + 2])
            prefetch_block(handles[index + 1], lengths[index + 1])
        handle, offsets = handles[index], offset_rows[output_count]
        shape = lengths[index], handle.lead_count
        block = view_array(samples[start:].ctypes.data, shape, np.float32)
        offsets.stream_index, offsets.beat_end, offsets.status_end = index, beat_end, status_end
        _analyse_block(handle, block, networks[0], scratch, out, offsets)
        output_count += offsets.beat_end > beat_end or offsets.status_end > status_end
        start, beat_end, status_end = start + block.size, offsets.beat_end, offsets.status_end
    return output_count


@inlined
def _analyse_block(
    handle: Record,
    block: Array,
    networks: Record,
    scratch: Array,
    rows: tuple[Array, ...],
    offsets: Record,
) -> None:
    stream, leads, raw, taps = (
        get_stream(handle),
        get_leads(handle),
        get_raw(handle),
        get_taps(handle),
    )
    beats, scores, statuses, _ = rows
    if stream.is_new_patient:
        reset_patient_state(stream, leads)
    chunk_length = get_max_chunk_length(stream.source)
    empty_log = view_array(handle.stream, (0,), PEAK)
    for start in range(0, len(block), chunk_length):
        chunk = block[start : start + chunk_length]
        ready_ticks = _filter_chunk(stream, networks, leads, raw, taps, chunk, scratch)
        while stream.detector.ticks < ready_ticks:
            second_end_tick = _get_second_end_tick(stream.detector.ticks)
            stop = min(ready_ticks, second_end_tick)
            detection_count = _detect_beats(stream, networks, leads, stop, empty_log)
            now = stream.detector.ticks * TICK_SAMPLES
            for i in range(detection_count):
                beat = beats[offsets.beat_end]
                prefetch_beat(handle, now)
                if _measure_beat(stream, networks, leads, raw, stream.detections[i], now, beat):
                    _update_models(
                        handle, stream, networks, leads, beat, scratch, scores[offsets.beat_end]
                    )
                    offsets.beat_end += 1
            if stream.detector.ticks == second_end_tick:
                _compute_signal_status(
                    stream, networks.waveform, leads, raw, now, statuses[offsets.status_end]
                )
                if stream.signal_state.no_patient_s == LONG_ABSENCE_S:
                    reset_patient_state(stream, leads)
                offsets.status_end += 1


@kernel
def _get_second_end_tick(tick_count: int) -> int:
    """Return the tick at which the second that is in progress after `tick_count` ticks ends."""
    seconds = tick_count * TICK_SAMPLES // RATE_HZ + 1
    return (seconds * RATE_HZ + TICK_SAMPLES - 1) // TICK_SAMPLES


@inlined
def _update_models(
    handle: Record,
    stream: Record,
    networks: Record,
    leads: Array,
    beat: Record,
    scratch: Array,
    scores: Record,
) -> None:
    """Score the just measured `beat` with the PCA models, and update the clinical trends."""
    models, lead_models = get_models(handle), get_lead_models(handle)
    is_dominant, time_s = stream.beats.last_was_dominant, beat.r / RATE_HZ
    features = view_array(scratch.ctypes.data, (len(FEATURES),), np.float64)
    patterns = view_array(scratch[1].ctypes.data, (len(leads), PATTERN_SIZE), np.float32)
    qualities, landmarks, previous = scratch[2, : len(leads)], models.landmarks, scores.previous
    _describe_beat(
        stream, networks.t_end, leads, landmarks, beat, features, patterns, scratch[3], previous
    )
    for index in range(len(leads)):
        qualities[index] = leads[index].quality
    label, quality = beat.label, beat.quality
    _score_beat(
        models,
        lead_models,
        features,
        patterns,
        qualities,
        label,
        is_dominant,
        quality,
        time_s,
        scores,
    )
    _update_clinical_trends(models, networks, lead_models, beat, is_dominant, time_s, scores)


def allocate_output(stream_count: int, duration_s: float) -> tuple[Array, ...]:
    """Allocate output arrays for `stream_count` blocks with a total duration of `duration_s`."""
    status_count = int(duration_s) + 2 * stream_count
    beat_count = MAX_BEATS_PER_SECOND * status_count + MAX_PENDING_BEATS * stream_count
    return (
        np.empty(beat_count, BEAT),
        np.empty(beat_count, SCORES),
        np.empty(status_count, SIGNAL_STATUS),
        np.empty(stream_count, OUTPUT_OFFSETS),
    )
