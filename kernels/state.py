"""A stream's signal state: flat, fixed-size records to which each stage adds its fields."""

import numpy as np

from kernels.beats.beat_features import FEATURE_FIELDS
from kernels.beats.delineate import DELINEATION_FIELDS
from kernels.beats.dtypes import BEAT_FIELDS, BEAT_STATE
from kernels.beats.repolarisation import PENDING_BEAT, REPOLARISATION_FIELDS
from kernels.beats.templates import TEMPLATE_FIELDS
from kernels.conditioning.condition import CONDITION_FIELDS, SOURCE, init_conditioning
from kernels.conditioning.pacemaker import PACEMAKER, PULSE_LOG
from kernels.conditioning.pulses import PULSE_FIELDS
from kernels.conditioning.wavelet import WAVELET_FIELDS
from kernels.core.jit import Array
from kernels.detection.blocked_p import BLOCKED_P_FIELDS
from kernels.detection.detect import DEFAULT_RR_TICKS, DETECTION, DETECTOR, MAX_DETECTIONS, NO_TICK
from kernels.detection.levels import LEVEL_FIELDS
from kernels.detection.matched_filters import MATCHED_FILTER_FIELDS
from kernels.detection.quality import QUALITY_FIELDS, init_quality
from kernels.signal_quality.contact import CONTACT_FIELDS
from kernels.signal_quality.lead_state import LEAD_STATE_FIELDS
from kernels.signal_quality.status import SIGNAL_STATE

STREAM = np.dtype(
    [
        ("is_new_patient", "?"),  # requests a reset of the learned state before the next block
        ("source", SOURCE),
        ("detector", DETECTOR),
        ("detections", DETECTION, MAX_DETECTIONS),
        ("beats", BEAT_STATE),
        ("pending_beat", PENDING_BEAT),
        ("signal_state", SIGNAL_STATE),
        ("pacemaker", PACEMAKER),
        ("pulses", PULSE_LOG),
    ],
    align=True,
)
LEAD = np.dtype(
    [
        *QUALITY_FIELDS,
        *LEVEL_FIELDS,
        *BEAT_FIELDS,
        *LEAD_STATE_FIELDS,
        *CONTACT_FIELDS,
        *PULSE_FIELDS,
        *CONDITION_FIELDS,
        *WAVELET_FIELDS,
        *MATCHED_FILTER_FIELDS,
        *BLOCKED_P_FIELDS,
        *TEMPLATE_FIELDS,
        *DELINEATION_FIELDS,
        *FEATURE_FIELDS,
        *REPOLARISATION_FIELDS,
    ],
    align=True,
)


def create_state(fs: float, lead_count: int, tap_count: int) -> tuple[Array, Array]:
    """Return a one-element `STREAM` array and a `LEAD` array, initialised for the first sample."""
    stream, leads = np.zeros(1, STREAM), np.zeros(lead_count, LEAD)
    init_conditioning(stream[0]["source"], leads, fs, tap_count)
    init_quality(leads)
    leads["blank_until"] = np.iinfo(np.int64).min
    detector = stream[0]["detector"]
    # Defaults for a snapshot without these fields. A new stream's first block resets the others.
    detector["intervals"] = detector["median_rr"] = DEFAULT_RR_TICKS
    detector["search_back_peak"]["tick"] = NO_TICK
    detector["last_outage"], stream["is_new_patient"] = NO_TICK, True
    return stream, leads
