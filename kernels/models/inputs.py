"""Compute the models' inputs for a beat: its features, its patterns and the previous T wave."""

import numpy as np

from kernels.beats.pattern_vector import extract_pattern
from kernels.beats.repolarisation import measure_repolarisation
from kernels.beats.templates import MAX_SHIFT
from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import PA, RR
from kernels.core.vectors import fill
from kernels.models.landmarks import measure_qrs, update_landmark


@kernel
def describe_beat(
    stream: Record,
    t_end_network: Record,
    leads: Array,
    landmarks: Record,
    beat: Record,
    features: Array,
    patterns: Array,
    scratch: Array,
    previous: Record,
) -> None:
    """Fill `features`, `patterns` and `previous` for the beat that was just measured."""
    state, is_dominant = stream.beats, stream.beats.last_was_dominant
    landmark = update_landmark(landmarks, state, leads, beat.lead)
    shift, pending = state.match.shift, stream.pending_beat
    centre = beat.r - state.waves.r + landmark.centre + shift - round(shift)
    measure_repolarisation(
        t_end_network, pending, leads, beat, centre, is_dominant, scratch, previous
    )

    fill(features, np.nan)
    # Amplitudes from a substitute lead would look like a change in the patient.
    if beat.lead == state.primary_lead == landmark.lead:
        measure_qrs(leads[beat.lead], shift, state.waves, landmark, features)
        features[PA] = beat.pa_mv
    features[RR] = beat.rr_ms
    for index in range(len(leads)):
        extract_pattern(leads[index].surround, MAX_SHIFT + shift + landmark.centre, patterns[index])
