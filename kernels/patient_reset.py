"""Reset all that the detector and the classifier have learned about a patient."""

from kernels.beats.history import reset_beat_state
from kernels.core.jit import Array, Record, kernel
from kernels.core.vectors import fill
from kernels.detection.detect import reset_detector
from kernels.detection.levels import reset_levels

LONG_ABSENCE_S = 30  # after this long without a patient, the leads may be on another person


@kernel
def reset_patient_state(stream: Record, leads: Array) -> None:
    reset_detector(stream.detector)
    stream.pacemaker.evidence = 0.0
    reset_beat_state(stream.beats)
    stream.pending_beat.dominant_beat_count = 0
    for index in range(len(leads)):
        lead = leads[index]
        reset_levels(lead)
        fill(lead.shape_beats, 0)
        fill(lead.last_qrs, 0)
        lead.dominant_beat_count = lead.t_wave_count = lead.t_template_bins = 0
        lead.has_shown_heart, lead.typical_interference_mv = False, 0.0
        lead.typical_qrs_mismatch = lead.typical_slope_mismatch = 0.0
        lead.typical_p_correlation = lead.typical_p_residual = 0.0
    stream.signal_state.shock_watch_s, stream.is_new_patient = 0, False
