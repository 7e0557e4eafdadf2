"""Run the pipeline's first stages alone, and return their networks' inputs too."""

import numpy as np

from kernels.beats.beat_features import FEATURES_SIZE
from kernels.beats.dtypes import BEAT
from kernels.beats.measure import measure_beat
from kernels.conditioning.chunks import filter_chunk, get_max_chunk_length
from kernels.core.jit import Array, Record, allocating, kernel
from kernels.core.timebase import TICK_MS, TICK_SAMPLES
from kernels.detection.detect import DETECTION, MAX_DETECTIONS, PEAK, detect_beats
from kernels.patient_reset import reset_patient_state
from kernels.pipeline import MAX_BEATS_PER_SECOND
from training.conditioned import prepare_stream

MAX_PEAKS_PER_SECOND = 24


def find_beats(signal: Array, fs: float, networks: Array, log: bool = False) -> tuple[Array, Array]:
    """Return the detections in `signal` (samples, leads) and, with `log`, every classified peak."""
    inputs, seconds = prepare_stream(signal, fs), int(len(signal) / fs) + 1
    detections = np.zeros(seconds * MAX_BEATS_PER_SECOND + MAX_DETECTIONS, DETECTION)
    peaks = np.zeros(seconds * MAX_PEAKS_PER_SECOND if log else 0, PEAK)
    count = _run_detector(inputs, networks[0], detections, peaks)
    return detections[:count], peaks[: inputs[0]["detector"]["classified"]]


def label_beats(signal: Array, fs: float, networks: Array) -> tuple[Array, Array]:
    """Return the BEAT rows of `signal`, and the classifier's features for each."""
    beats = np.zeros((int(len(signal) / fs) + 1) * MAX_BEATS_PER_SECOND, BEAT)
    features = np.zeros((len(beats), FEATURES_SIZE), np.float32)
    count = _run_classifier(prepare_stream(signal, fs), networks[0], beats, features)
    return beats[:count], features[:count]


def to_seconds(ticks: Array) -> Array:
    return (ticks + 0.5) * TICK_MS / 1000


@kernel
def _run_detector(
    inputs: tuple[Record, ...], networks: Record, detections: Array, log: Array
) -> int:
    stream, leads, raw, taps, scratch, signal = inputs
    reset_patient_state(stream, leads)
    length, count = get_max_chunk_length(stream.source), 0
    for start in range(0, len(signal), length):
        chunk = signal[start : start + length]
        stop = filter_chunk(stream, networks, leads, raw, taps, chunk, scratch)
        while stream.detector.ticks < stop:
            for i in range(detect_beats(stream, networks, leads, stop, log)):
                detections[count] = stream.detections[i]
                count += 1
    return count


@allocating
def _run_classifier(
    inputs: tuple[Record, ...], networks: Record, beats: Array, features: Array
) -> int:
    stream, leads, raw, taps, scratch, signal = inputs
    reset_patient_state(stream, leads)
    length, count = get_max_chunk_length(stream.source), 0
    empty_log = np.empty(0, PEAK)
    for start in range(0, len(signal), length):
        chunk = signal[start : start + length]
        stop = filter_chunk(stream, networks, leads, raw, taps, chunk, scratch)
        while stream.detector.ticks < stop:
            for i in range(detect_beats(stream, networks, leads, stop, empty_log)):
                now = stream.detector.ticks * TICK_SAMPLES
                if measure_beat(
                    stream, networks, leads, raw, stream.detections[i], now, beats[count]
                ):
                    for feature in range(FEATURES_SIZE):
                        features[count, feature] = stream.beats.features[feature]
                    count += 1
    return count
